"""Shrinking blocks, sixteen at a time: one in each lane.

Every product is then a number of the matrix times a whole vector, whatever the block's shape.
A step transforms the first axis and leaves it last, or the reverse, so a round of steps restores
the order, and one loop serves any number of modes.
"""

import math
from functools import lru_cache

import numpy as np

from unsketch.compute.arrays import Array, Shape
from unsketch.kernels.compiled.compiler import (
    FLOAT,
    INT,
    LANES,
    Code,
    Memory,
    Value,
    Variable,
    accumulators,
    compiled,
)
from unsketch.kernels.tasks import CONTEXT, Blocks

_STEP_FIELDS = 8
_LONGEST_UNROLLED = 8
_RUN = 64
"""The entries of one block that are copied before the next block's turn: they stay in cache."""
_MANTISSA = 1 << 23
_LOG2 = (1.4385479, -0.6780912, 0.3236501, -0.0842970)
"""log2(1 + m) / m on [0, 1], to 1e-4."""
_EXP2 = (0.6955020, 0.2262700, 0.0780247)
"""(2^m - 1) / m, likewise."""


def shrink_blocks(
    blocks: Blocks, corners: Array, tensor: Array, threshold: float, total: Array, weight: float
) -> float:
    first = int(corners[0])  # Only distances from here need to fit in 32 bits.
    if corners[-1] - first >= 2**31:
        raise MemoryError
    matrices = [
        *blocks.transforms,
        *blocks.neighbours,
        *(transform.T for transform in blocks.transforms[::-1]),
    ]
    kept = tuple(map(len, blocks.transforms))
    steps = _steps(blocks.shape, kept, tuple(matrix is None for matrix in matrices))
    numbers = np.concatenate([m for m in matrices if m is not None], axis=None, dtype=np.float32)
    size, slopes = len(blocks.offsets), np.empty(len(corners) + LANES, np.float32)
    compiled(_write, "FFIiIiiIiFFffF")(
        tensor.reshape(-1)[first:], total.reshape(-1)[first:], (corners - first).astype(np.int32),
        len(corners), blocks.offsets, size, math.prod(kept), steps, len(kept), numbers,
        _aligned(3 * size * LANES), threshold, weight, slopes,
    )  # fmt: skip
    return float(slopes[: len(corners)].sum(dtype=np.float64))


def _aligned(size: int) -> Array:
    """A vector that straddles two cache lines takes twice as long to load."""
    room = np.empty(size + LANES, np.float32)
    return room[-room.ctypes.data // 4 % LANES :][:size]


@lru_cache(1024)
def _steps(shape: Shape, kept: Shape, skipped: tuple[bool, ...]) -> Array:
    """The fields of each step: forwards, among neighbours, and back."""
    steps, start, size = [], 0, math.prod(shape)
    sizes = zip(shape + kept + kept[::-1], kept + kept + shape[::-1], skipped, strict=True)
    for number, (length, rows, is_skipped) in enumerate(sizes):
        fibres = size // length
        strides = (fibres, 1, 1, rows) if number < 2 * len(shape) else (1, length, fibres, 1)
        steps.append(
            (-1 if is_skipped else start, length, rows, fibres, *(LANES * s for s in strides))
        )
        start, size = start + length * rows * (not is_skipped), fibres * rows
    return np.array(steps, np.int32)


def _write(
    code: Code, tensor: Memory, total: Memory, corners: Memory, count: Value, offsets: Memory,
    size: Value, kept: Value, steps: Memory, modes: Value, matrices: Memory, work: Memory,
    threshold: Value, weight: Value, slopes: Memory,
) -> None:  # fmt: skip
    room, to_unit, scale = size * LANES, 1.0 / threshold, threshold * weight
    # The three parts of `work` change roles, so these are offsets into it.
    now, spare, held = (Variable(room * part) for part in range(3))
    with code.loop(count, LANES) as first:
        # Lanes past the last block repeat it, and are not written back.
        starts = [corners[(first + lane).at_most(count - 1)] for lane in range(LANES)]
        with code.loop(size) as entry:
            place = tensor + offsets[entry]
            work[now.value + entry * LANES] = code.stacked([place[s] for s in starts]) * to_unit
        with code.loop(3 * modes) as step:
            with code.when(step.equals(modes)):
                _take_logarithms(code, work + now.value, work + held.value, kept)
                now.value, held.value = held.value, now.value
            with code.when(step.equals(2 * modes)):
                slopes[first] = _garrote(code, work + held.value, work + now.value, kept)
            fields = [(steps + step * _STEP_FIELDS)[k] for k in range(_STEP_FIELDS)]
            _multiply(code, work + now.value, work + spare.value, matrices, fields)
            now.value, spare.value = spare.value, now.value
        with code.loop(size, _RUN) as start, code.loop((count - first).at_most(LANES)) as lane:
            block, source = total + corners[first + lane], work + (now.value + lane)
            with code.loop((start + _RUN).at_most(size), start=start) as entry:
                (block + offsets[entry])[0] += source[entry * LANES] * scale


def _multiply(
    code: Code, source: Memory, target: Memory, matrices: Memory, fields: list[Value]
) -> None:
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
    tall, wide = (4, 4) if accumulators() >= 16 else (2, 2)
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


def _polynomial(coefficients: tuple[float, ...], x: Value) -> Value:
    """Without a constant term."""
    value = x * coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = (value + coefficient) * x
    return value


def _take_logarithms(code: Code, coefficients: Memory, levels: Memory, count: Value) -> None:
    """To base 2, from the bits of 1 + c^2."""
    with code.loop(count * LANES, LANES) as place:
        coefficient = coefficients.vector(place)
        bits = (coefficient * coefficient + 1.0).bits_as(INT)
        fraction = (bits & (_MANTISSA - 1)).to_float() * (1 / _MANTISSA)
        levels[place] = ((bits >> 23) - 127).to_float() + _polynomial(_LOG2, fraction)


def _garrote(code: Code, coefficients: Memory, levels: Memory, count: Value) -> Value:
    """Leaves the shrunk coefficients in `levels`, and gives the sum of the slopes."""
    slopes = Variable(code.zeros())
    with code.loop(count * LANES, LANES) as place:
        coefficient, exponent = coefficients.vector(place), 127.0 - CONTEXT * levels.vector(place)
        whole = exponent.to_int()
        power = (whole * _MANTISSA).bits_as(FLOAT)
        bar = power + power * _polynomial(_EXP2, exponent - whole.to_float())
        square = coefficient * coefficient
        lost = bar / square.at_least(bar)
        slopes.value += (square > bar).choose(1.0 + lost, 0.0)
        levels[place] = coefficient - coefficient * lost
    return slopes.value
