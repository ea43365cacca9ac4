"""Shrinking blocks, sixteen at a time: one in each lane."""

import math

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.kernels.compiled import steps
from unsketch.kernels.compiled.compiler import (
    FLOAT,
    INT,
    LANES,
    Code,
    Memory,
    Value,
    Variable,
    compiled,
)
from unsketch.kernels.tasks import CONTEXT, Blocks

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
    backwards = [transform.T for transform in blocks.transforms[::-1]]
    fields, numbers = steps.planned(
        blocks.shape, [*blocks.transforms, *blocks.neighbours], backwards
    )
    kept = tuple(map(len, blocks.transforms))
    size, slopes = len(blocks.offsets), np.empty(len(corners) + LANES, np.float32)
    compiled(_write, "FFIiIiiIiFFffF")(
        tensor.reshape(-1)[first:], total.reshape(-1)[first:], (corners - first).astype(np.int32),
        len(corners), blocks.offsets, size, math.prod(kept), fields, len(kept), numbers,
        steps.room(3 * size), threshold, weight, slopes,
    )  # fmt: skip
    return float(slopes[: len(corners)].sum(dtype=np.float64))


def _write(
    code: Code, tensor: Memory, total: Memory, corners: Memory, count: Value, offsets: Memory,
    size: Value, kept: Value, fields: Memory, modes: Value, matrices: Memory, work: Memory,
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
            steps.take(code, step, work + now.value, work + spare.value, fields, matrices)
            now.value, spare.value = spare.value, now.value
        with code.loop(size, _RUN) as start, code.loop((count - first).at_most(LANES)) as lane:
            block, source = total + corners[first + lane], work + (now.value + lane)
            with code.loop((start + _RUN).at_most(size), start=start) as entry:
                (block + offsets[entry])[0] += source[entry * LANES] * scale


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
