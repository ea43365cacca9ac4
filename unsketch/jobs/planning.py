"""How many measurements a tensor needs."""

import math

from unsketch.compute.arrays import Shape
from unsketch.errors import invalid
from unsketch.jobs.memory import estimate_bytes
from unsketch.jobs.recovery import resolve_rank
from unsketch.lowrank import LowRank, Ranks, Tucker
from unsketch.operators import KINDS, operator_bytes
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
    count = math.ceil(oversampling * in_factors + 1.3 * (dof - in_factors)) + 10
    if not KINDS[kind].sweeps_per_row and sum(size > 1 for size in shape) > 2:
        # Without annealing, the start must see the subspaces in the back-projection's noise.
        count = max(count, math.ceil(3.5 * math.sqrt(math.prod(shape)) * _alone(kind, shape, dof)))
    return int(min(count, KINDS[kind].row_limit(shape)))


def _oversampling(kind: Kind, shape: Shape, dof: int, *, has_core: bool) -> float:
    """Measurements per parameter of the factors."""
    sizes = [size for size in shape if size > 1]
    if len(sizes) <= 2:
        return 2.0
    typical_size = math.prod(sizes) ** (1 / len(sizes))
    alone = _alone(kind, shape, dof)
    if KINDS[kind].works_on_factors and len(sizes) == 3 and has_core:
        # Annealing by iterative draws makes up for half of that, while it is within its budget.
        # It recovers CP from as few, but takes many seconds where Gauss-Newton takes one.
        alone *= (1 + _past(dof * sum(sizes) / 6e6)) / 2
    oversampling = (1.7 + 1.5 * alone) * math.pow(max(typical_size / 100, 1), 0.15)
    # Each mode past three makes the rows' tails heavier. A free core helps, up to five modes.
    for extra in range(min(KINDS[kind].tails(shape), len(sizes)) - 3):
        oversampling *= (1.5 if has_core and extra < 2 else 2.1) * (typical_size / 12) ** 0.15
    return oversampling


def _alone(kind: Kind, shape: Shape, dof: int) -> float:
    """From 0 to 1 as annealing by exact draws outgrows its budget."""
    size = dof / 700
    if not KINDS[kind].sweeps_per_row:  # Each parameter then takes a transform of the tensor.
        size = max(size, dof * math.prod(shape) / 4e6)
    return _past(size)


def _past(ratio: float) -> float:
    """A soft step at 1."""
    return ratio**4 / (ratio**4 + 1)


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
        memory_bytes=least_memory(request, count) + operator_bytes(kind, shape, count)[1],
    )


def least_memory(request: PlanRequest, count: int) -> int:
    """What the planned job needs if none of a large operator is held."""
    shape = request.operator.shape
    form, ranks = resolve_rank(request.rank, shape)
    return estimate_bytes(request.operator.kind, shape, form, ranks or (), count, "auto")
