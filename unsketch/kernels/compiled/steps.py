"""Products along the modes of small tensors, sixteen at a time: one in each lane.

Every product is then a number of the matrix times a whole vector, whatever the tensor's shape.
A step transforms the first axis and leaves it last, or the reverse, so a round of steps restores
the order, and one loop serves any number of modes.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from unsketch.compute.arrays import Array, Shape
from unsketch.kernels.compiled.compiler import LANES, Code, Memory, Value, Variable, accumulators

_FIELDS = 8
_LONGEST_UNROLLED = 8


def room(size: int) -> Array:
    """For so many vectors. One that straddles two cache lines takes twice as long to load."""
    numbers = np.empty((size + 1) * LANES, np.float32)
    return numbers[-numbers.ctypes.data // 4 % LANES :][: size * LANES]


def planned(
    shape: Shape, forwards: Sequence[Array | None], backwards: Sequence[Array] = ()
) -> tuple[Array, Array]:
    """The fields of each step, and the matrices' numbers. None leaves its mode as it is."""
    matrices = [*forwards, *backwards]
    rows = tuple(0 if matrix is None else len(matrix) for matrix in matrices)
    numbers = np.concatenate([m for m in matrices if m is not None], axis=None, dtype=np.float32)
    return _fields(shape, rows, len(forwards)), numbers


@lru_cache(1024)
def _fields(shape: Shape, heights: Shape, forwards: int) -> Array:
    steps, start = [], 0
    for number, height in enumerate(heights):
        is_forward = number < forwards
        length = shape[0 if is_forward else -1]
        fibres, rows = math.prod(shape) // length, height or length
        strides = (fibres, 1, 1, rows) if is_forward else (1, length, fibres, 1)
        steps.append((start if height else -1, length, rows, fibres, *(LANES * s for s in strides)))
        start += length * height
        shape = (*shape[1:], rows) if is_forward else (rows, *shape[:-1])
    return np.array(steps, np.int32)


def take(
    code: Code, step: Value, source: Memory, target: Memory, steps: Memory, matrices: Memory
) -> None:
    fields = [(steps + step * _FIELDS)[k] for k in range(_FIELDS)]
    start, length, rows, fibres, along, across, out_along, out_across = fields
    with code.when(start < 0), code.loop(fibres) as fibre, code.loop(length) as entry:
        moved = source.vector(entry * along + fibre * across)
        target[entry * out_along + fibre * out_across] = moved
    is_short = (start >= 0) & rows.equals(length) & (length <= _LONGEST_UNROLLED)
    for size in range(1, _LONGEST_UNROLLED + 1):
        with code.when(is_short & length.equals(size)), code.loop(fibres) as fibre:
            vectors = [(source + fibre * across).vector(along * k) for k in range(size)]
            for out in range(size):
                first, *terms = (
                    (matrices + start)[out * size + k] * v for k, v in enumerate(vectors)
                )
                (target + fibre * out_across)[out_along * out] = sum(terms, first)
    tall, wide = (4, 4) if accumulators() >= 16 else (4, 1)
    is_long = (start >= 0) & is_short.equals(0)
    with code.when(is_long), code.loop(fibres, wide) as fibre, code.loop(rows, tall) as row:
        # Past the end, the last row or fibre is merely done again.
        some_rows = [(row + k).at_most(rows - 1) for k in range(tall)]
        some_fibres = [(fibre + k).at_most(fibres - 1) for k in range(wide)]
        lines = [matrices + (start + r * length) for r in some_rows]
        columns = [source + f * across for f in some_fibres]
        sums = [[Variable(code.zeros()) for _ in columns] for _ in lines]
        with code.loop(length) as entry:
            vectors = [column.vector(entry * along) for column in columns]
            for line, line_sums in zip(lines, sums, strict=True):
                for vector, running in zip(vectors, line_sums, strict=True):
                    running.value += line[entry] * vector
        for r, line_sums in zip(some_rows, sums, strict=True):
            for f, running in zip(some_fibres, line_sums, strict=True):
                target[r * out_along + f * out_across] = running.value
