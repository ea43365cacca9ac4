"""Rows that a seed generates, each a random direction among all entries of their tensor."""

import math

from unsketch.compute.arrays import Array, Shape
from unsketch.operators.base import Rows
from unsketch.operators.random.blocked import BLOCK_ENTRIES, HELD_BYTES, HELD_PRECISION, BlockedRows
from unsketch.operators.random.dense import DenseRows
from unsketch.operators.random.face_splitting import FaceSplittingRows
from unsketch.operators.random.hadamard import HadamardRows
from unsketch.operators.random.kinds import SeededRows, TabulatedRows
from unsketch.spec import Kind, OperatorSpec

KINDS: dict[str, type[SeededRows]] = {
    "face_splitting": FaceSplittingRows,
    "dense": DenseRows,
    "hadamard": HadamardRows,
}
_SMALL_ENTRIES = 1 << 21
"""An operator up to this size is kept whole, in both precisions, which spares the blocks' loops."""
_SMALL_BYTES = 26
"""Per entry of such a one: both precisions, and a copy without some of the rows."""
_BLOCK_BYTES = 14
"""Per entry of the block that is being made or used: float64, float32, and a temporary."""


def generate(spec: OperatorSpec, rows: Array, room: float = math.inf, tolerance: float = 1) -> Rows:
    """The rows with these increasing indices. A large operator holds at most `room` bytes."""
    kind = KINDS[spec.kind]
    small = len(rows) * kind.entries_per_row(spec.shape) <= _SMALL_ENTRIES
    if small or not issubclass(kind, TabulatedRows):
        return kind.generate(spec, rows)
    return BlockedRows.generate(kind, spec, rows, room, exact=tolerance < HELD_PRECISION)


def operator_bytes(kind: Kind, shape: Shape, count: int) -> tuple[int, int]:
    """The memory that an operator needs, and what more it takes to hold all of it."""
    width = KINDS[kind].entries_per_row(shape)
    if count * width <= _SMALL_ENTRIES or not issubclass(KINDS[kind], TabulatedRows):
        return _SMALL_BYTES * count * width, 0
    return _BLOCK_BYTES * max(BLOCK_ENTRIES, 16 * width), HELD_BYTES * count * width
