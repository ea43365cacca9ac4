"""How many measurements a tensor needs."""

import math

from unsketch.arrays import Shape
from unsketch.errors import invalid
from unsketch.lowrank import LowRank, Ranks
from unsketch.memory import estimate_bytes
from unsketch.operators import KINDS
from unsketch.problem import resolve_rank
from unsketch.spec import Kind, Plan, PlanRequest


def recommended_measurements(kind: Kind, shape: Shape, form: type[LowRank], ranks: Ranks) -> int:
    """A count at which 95% of exactly low-rank tensors are recovered.

    The constants are fitted to `python -m benchmarks.planning --only calibration`. Finding the
    subspaces is the hard part, and gets harder with each factor in a row's heavy tails, and with
    larger modes. Once they are found, the core is a linear problem.
    """
    sizes = [size for size in shape if size > 1] or [1]
    excess = max(0, min(KINDS[kind].tail_order(shape), len(sizes)) - 2)
    typical_size = max(math.prod(sizes) ** (1 / len(sizes)), 6)
    oversampling: float = (
        2 * (typical_size / 8) ** (0.19 * min(excess, 3)) * math.exp(0.085 * excess**2)
    )
    dof = form.count_dof(shape, ranks)
    in_factors = min(dof, sum(n * r for n, r in zip(shape, ranks, strict=True)))
    return math.ceil(oversampling * in_factors + 1.3 * (dof - in_factors)) + 10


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
