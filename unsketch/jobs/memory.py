"""An upper estimate of a solve's peak memory, made before anything is allocated.

`python -m benchmarks.memory` compares it with measured peaks.
"""

import math

from unsketch.lowrank import LowRank, Ranks
from unsketch.operators import Instrument
from unsketch.spec import Method

DIRECT_SOLVE_WORK = 2e9
"""A Jacobian is written out only while (rows) * (columns)^2 is below this."""
DESIGN_ENTRIES = 2_000_000
"""Annealing writes out the Jacobian by one parameter only if it has at most this many entries."""
DETAIL_BUDGET = 3.6e12
"""The multiplications that `detail: "auto"` may take: about two minutes of a core."""
_DETAIL_PASSES = 100
"""The stage takes at least so many passes over the operator."""
_DETAIL_BYTES = 32
"""Per entry: five float32 tensors, their temporaries, and in the end two in float64."""
_OPTICAL_BYTES = 52
"""The same where rows are not isotropic."""
_WORKSPACE = 96 << 20
"""Covers what the first two allow, and the blocked kernels' temporaries."""


def estimate_bytes(
    instrument: Instrument,
    form: type[LowRank],
    ranks: Ranks,
    count: int,
    method: Method,
    detail_entries: int = 0,
) -> int:
    """What the job cannot do without. Holding a large operator takes more, and saves time."""
    shape = instrument.shape
    size, held = math.prod(shape), _WORKSPACE + instrument.held_bytes(count)[0]
    picture = (
        0
        if instrument.is_isotropic
        else _OPTICAL_BYTES * size + 48 * max(instrument.plane) ** 2 * (len(instrument.plane) == 2)
    )
    if not instrument.is_random:
        return held + picture
    factor_entries = sum(n * r for n, r in zip(shape, ranks, strict=True))
    # A few fits' vectors.
    total = count * (40 * sum(ranks) + 250)
    total += 200 * (form.count_dof(shape, ranks) + factor_entries) + 8_000 * max(shape)
    total += 40 * max(shape) * min(size // max(shape), form.count_dof(shape, ranks) // min(ranks))
    total += instrument.fitting_bytes(ranks, count)
    total += _DETAIL_BYTES * detail_entries
    if method != "auto":
        total += 8 * size * (len(shape) + 6)
    return held + max(total, picture)


def most_detail_entries(instrument: Instrument, count: int, spare_bytes: int) -> int:
    """The largest tensor that the detail stage could work on. A count of 0 lifts its budget."""
    shape = instrument.shape
    if not instrument.is_isotropic:
        return math.prod(shape)
    most = min(math.prod(shape), max(spare_bytes, 0) // _DETAIL_BYTES)
    if count and instrument.sweeps_per_row:
        most = min(most, int(DETAIL_BUDGET / (_DETAIL_PASSES * count)))
    # It can cut one mode, and only where two others are left.
    least = math.prod(shape) // (max(shape) if len(shape) > 2 else 1)
    return most if most >= least else 0
