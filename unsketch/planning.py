"""How many measurements a tensor needs."""

import math

from unsketch.arrays import Shape
from unsketch.errors import invalid
from unsketch.lowrank import LowRank, Ranks, Tucker
from unsketch.memory import estimate_bytes
from unsketch.operators import KINDS
from unsketch.problem import resolve_rank
from unsketch.spec import Kind, Plan, PlanRequest


def recommended_measurements(kind: Kind, shape: Shape, form: type[LowRank], ranks: Ranks) -> int:
    """A count at which 95% of exactly low-rank tensors are recovered.

    The constants are fitted to `python -m benchmarks.planning --only calibration`. Finding the
    subspaces is the hard part. Once they are found, the core is a linear problem.
    """
    dof = form.count_dof(shape, ranks)
    in_factors = min(dof, sum(n * r for n, r in zip(shape, ranks, strict=True)))
    oversampling = _oversampling(kind, shape, dof, has_core=form is Tucker and max(ranks) > 1)
    if max(ranks) == 1:
        oversampling = max(oversampling, 2.5)
    return math.ceil(oversampling * in_factors + 1.3 * (dof - in_factors)) + 10


def _oversampling(kind: Kind, shape: Shape, dof: int, *, has_core: bool) -> float:
    """Measurements per parameter of the factors."""
    sizes = [size for size in shape if size > 1]
    if len(sizes) <= 2:
        return 2.0
    # Around 700 parameters, annealing outgrows its budget and Gauss-Newton is on its own.
    alone = dof**4 / (dof**4 + 700**4)
    typical_size = math.prod(sizes) ** (1 / len(sizes))
    oversampling = (1.7 + 1.5 * alone) * math.pow(max(typical_size / 100, 1), 0.15)
    # Each mode past three makes the rows' tails heavier. A free core helps, up to five modes.
    for extra in range(min(KINDS[kind].tail_order(shape), len(sizes)) - 3):
        oversampling *= (1.5 if has_core and extra < 2 else 2.1) * (typical_size / 12) ** 0.15
    return oversampling


def make_plan(request: PlanRequest) -> Plan:
    shape, kind = request.operator.shape, request.operator.kind
    form, ranks = resolve_rank(request.rank, shape)
    if ranks is None:
        raise invalid(
            f"/rank/{form.name}",
            "A plan needs a rank, since the count grows with it. Give the rank that you expect; "
            "the job itself can still choose its own.",
        )
    count = recommended_measurements(kind, shape, form, ranks)
    return Plan(
        rank={form.name: form.describe_ranks(ranks)},
        degrees_of_freedom=form.count_dof(shape, ranks),
        recommended_measurements=count,
        compression=math.prod(shape) / count,
        memory_bytes=estimate_bytes(kind, shape, form, ranks, count, "auto"),
    )
