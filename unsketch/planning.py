"""How many measurements a tensor needs."""

import math

from unsketch.arrays import Shape
from unsketch.errors import invalid
from unsketch.lowrank import LowRank, Ranks
from unsketch.memory import estimate_bytes
from unsketch.problem import resolve_rank
from unsketch.spec import Kind, Plan, PlanRequest


def recommended_measurements(kind: Kind, shape: Shape, form: type[LowRank], ranks: Ranks) -> int:
    return math.ceil(2 * form.count_dof(shape, ranks))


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
