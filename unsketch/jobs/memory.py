"""Upper estimates of a solve's peak memory and of its result, made before anything is allocated.

`python -m benchmarks.memory` compares the first with measured peaks.
"""

import math

from unsketch.compute.arrays import Shape
from unsketch.lowrank import LowRank, Ranks, Tucker
from unsketch.operators import Instrument
from unsketch.spec import Method, SolverSpec

DIRECT_SOLVE_WORK = 2e9
"""A Jacobian is written out only while (rows) * (columns)^2 is below this."""
DESIGN_ENTRIES = 2_000_000
"""Annealing writes out the Jacobian by one parameter only if it has at most this many entries."""
DETAIL_BUDGET = 3.6e12
"""The multiplications that `detail: "auto"` may take: about two minutes of a core."""
_DETAIL_PASSES = 100
"""The stage takes at least so many passes over the operator."""
_DETAIL_BYTES = 44
"""Per entry: five float32 tensors, four more for groups, and temporaries."""
_OPTICAL_BYTES = 52
"""The same where rows are not isotropic, with what total variation holds."""
_KERNELS = 96 << 20
"""LLVM, and what compiling takes."""
_WRITTEN_OUT = 88 << 20
"""Covers what the first two constants allow."""
_TEMPORARIES = 8 << 20


def estimate_bytes(
    instrument: Instrument,
    form: type[LowRank],
    ranks: Ranks,
    count: int,
    method: Method,
    detail_entries: int = 0,
) -> int:
    """What the job cannot do without. Holding a large operator takes more, and saves time."""
    size, needs = math.prod(instrument.shape), [0]
    if not instrument.is_isotropic:
        needs.append(_KERNELS + _OPTICAL_BYTES * size)
    if instrument.is_random:
        fitting = _fitting_bytes(instrument.shape, form, ranks, count)
        fitting += instrument.fitting_bytes(ranks, count)
        fitting += _KERNELS + _DETAIL_BYTES * detail_entries if detail_entries else 0
        needs.append(fitting + (0 if method == "auto" else 8 * size * (len(ranks) + 6)))
    return _TEMPORARIES + instrument.held_bytes(count)[0] + max(needs)


def _fitting_bytes(shape: Shape, form: type[LowRank], ranks: Ranks, count: int) -> int:
    dof, sizes = form.count_dof(shape, ranks), [n * r for n, r in zip(shape, ranks, strict=True)]
    total = count * (12 * sum(ranks) + 180)  # A few fits' vectors.
    total += 200 * (dof + sum(sizes)) + 8_000 * max(shape)
    total += 24 * max(shape) * min(math.prod(shape) // max(shape), dof // min(ranks))
    # The search for a rank passes through the lowest too.
    is_written = (
        count * sum(shape) ** 2 <= DIRECT_SOLVE_WORK or count * max(shape) <= DESIGN_ENTRIES
    )
    return total + _WRITTEN_OUT * is_written


def result_bytes(
    instrument: Instrument,
    form: type[LowRank],
    ranks: Ranks | None,
    count: int,
    solver: SolverSpec,
    spare_bytes: int,
) -> int:
    """An upper estimate of the factors' size."""
    shape = instrument.shape
    if ranks:
        core = math.prod(ranks) if form is Tucker else ranks[0]
        return 8 * (core + sum(n * r for n, r in zip(shape, ranks, strict=True)))
    # A chosen rank has fewer free parameters than there are readings.
    entries = min(2 * count, (len(shape) + 1) * math.prod(shape))
    if form is Tucker and solver.method == "auto" and solver.detail is not False:
        core = most_detail_entries(instrument, count * (not solver.detail), spare_bytes)
        entries = max(entries, core + sum(n * min(n, core // n) for n in shape))
    return 8 * entries


def most_detail_entries(instrument: Instrument, count: int, spare_bytes: int) -> int:
    """The largest tensor that the detail stage could work on. A count of 0 lifts its budget."""
    shape = instrument.shape
    if not instrument.is_isotropic:
        return math.prod(shape)
    most = min(math.prod(shape), max(spare_bytes - _KERNELS, 0) // _DETAIL_BYTES)
    if count and instrument.sweeps_per_row:
        most = min(most, int(DETAIL_BUDGET / (_DETAIL_PASSES * count)))
    # It can cut one mode, and only where two others are left.
    least = math.prod(shape) // (max(shape) if len(shape) > 2 else 1)
    return most if most >= least else 0
