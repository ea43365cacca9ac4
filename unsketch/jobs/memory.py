"""An upper estimate of a solve's peak memory, made before anything is allocated.

`python -m benchmarks.memory` compares it with measured peaks.
"""

import math

from unsketch.compute.arrays import Shape
from unsketch.lowrank import LowRank, Ranks
from unsketch.operators import KINDS, operator_bytes
from unsketch.spec import Kind, Method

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
_WORKSPACE = 96 << 20
"""Covers what the first two allow, and the blocked kernels' temporaries."""


def estimate_bytes(
    kind: Kind,
    shape: Shape,
    form: type[LowRank],
    ranks: Ranks,
    count: int,
    method: Method,
    detail_entries: int = 0,
) -> int:
    """What the job cannot do without. Holding a large operator takes more, and saves time."""
    size = math.prod(shape)
    factor_entries = sum(n * r for n, r in zip(shape, ranks, strict=True))
    # The operator, and a few fits' vectors.
    total = operator_bytes(kind, shape, count)[0] + count * (40 * sum(ranks) + 250)
    total += 200 * (form.count_dof(shape, ranks) + factor_entries) + 8_000 * max(shape)
    total += 40 * max(shape) * min(size // max(shape), form.count_dof(shape, ranks) // min(ranks))
    total += KINDS[kind].working_bytes(shape, ranks, count)
    total += _DETAIL_BYTES * detail_entries
    if method != "auto":
        total += 8 * size * (len(shape) + 6)
    return _WORKSPACE + total


def most_detail_entries(kind: Kind, shape: Shape, count: int, spare_bytes: int) -> int:
    """The largest tensor that the detail stage could work on. A count of 0 lifts its budget."""
    most = min(math.prod(shape), max(spare_bytes, 0) // _DETAIL_BYTES)
    if count and KINDS[kind].sweeps_per_row:
        most = min(most, int(DETAIL_BUDGET / (_DETAIL_PASSES * count)))
    # It can cut one mode, and only where two others are left.
    least = math.prod(shape) // (max(shape) if len(shape) > 2 else 1)
    return most if most >= least else 0
