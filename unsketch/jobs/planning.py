"""How many measurements a tensor needs."""

import math

from unsketch.compute.arrays import Shape
from unsketch.errors import invalid
from unsketch.jobs.memory import estimate_bytes, result_bytes
from unsketch.jobs.recovery import resolve_rank
from unsketch.lowrank import LowRank, Ranks, Tucker
from unsketch.operators import Instrument, instrument_of
from unsketch.operators.random import KINDS
from unsketch.spec import Kind, Plan, PlanRequest, SolverSpec

_FRESH_MARGIN = 1.5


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
    power = min(ratio, 1e6) ** 4
    return power / (power + 1)


def make_plan(request: PlanRequest) -> Plan:
    return planned(request)[0]


def planned(request: PlanRequest) -> tuple[Plan, int, int]:
    """The plan, the readings that it leads to, and the memory that those cannot do without."""
    spec = request.operator
    if spec.kind not in KINDS or (spec.modes and not spec.fresh):
        raise invalid(
            "/operator",
            "A plan counts rows that are random in the whole tensor, and these are not: no rank "
            "sets how many they need. Use `unsketch trial` on a sample of your scenes.",
        )
    instrument, (form, ranks) = instrument_of(spec), resolve_rank(request.rank, spec.shape)
    if ranks is None:
        raise invalid(
            f"/rank/{form.name}",
            "A plan needs a rank, since the count grows with it. Give the rank that you expect; "
            "the job itself can still choose its own.",
        )
    count = recommended_patterns(instrument, form, ranks)
    rows = count * math.prod(instrument.per_pattern)
    least = estimate_bytes(instrument, form, ranks, rows, "auto")
    plan = Plan(
        rank={form.name: form.describe_ranks(ranks)},
        degrees_of_freedom=form.count_dof(spec.shape, ranks),
        recommended_measurements=count,
        compression=math.prod(spec.shape) / (count * instrument.readings_per_pattern),
        memory_bytes=least + instrument.held_bytes(rows)[1],
    )
    return plan, count * instrument.readings_per_pattern, least


def planned_result_bytes(request: PlanRequest, count: int, memory_limit: int) -> tuple[int, int]:
    """With the plan's rank given, and with the solver left to choose one."""
    instrument = instrument_of(request.operator)
    form, ranks = resolve_rank(request.rank, instrument.shape)
    spare = memory_limit - estimate_bytes(
        instrument, form, (1,) * len(instrument.shape), count, "auto"
    )
    given, chosen = (
        result_bytes(instrument, form, r, count, SolverSpec(), spare) for r in (ranks, None)
    )
    return given, chosen


def recommended_patterns(instrument: Instrument, form: type[LowRank], ranks: Ranks) -> int:
    count = recommended_measurements(instrument.spec.kind, instrument.shape, form, ranks)
    if not instrument.others:
        return count
    # Rows of one slice each have heavier tails, and every slice needs its own share of the rank.
    each = max(_FRESH_MARGIN * count / math.prod(instrument.others), 2 * max(ranks) + 4)
    return int(min(math.ceil(each), instrument.pattern_limit))
