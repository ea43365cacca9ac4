"""The orders of Walsh patterns, as docs/generator.md defines them. They are frozen.

A pattern (a, b) is known by its place a * n1 + b.
"""

import math
from functools import lru_cache

import numpy as np

from unsketch.compute.arrays import Array, Shape
from unsketch.operators.philox import words

_SPREAD_KEY = 2
_DRAW_BITS = 30
_BREADTH = np.uint64(12)
_GOLDEN = 0x9E3779B97F4A7C15


def _frequencies(plane: Shape) -> list[Array]:
    """a n1 and b n0, over the smaller size."""
    return [np.arange(size, dtype=np.uint64) * np.uint64(max(plane) // size) for size in plane]


@lru_cache(2)
def _rarities_and_phases(plane: Shape) -> tuple[Array, Array]:
    a, b = np.ix_(*_frequencies(plane))
    return (a * b + _BREADTH * (a + b)).ravel(), words(0, _SPREAD_KEY, 0, math.prod(plane))


def _first(keys: Array, count: int) -> Array:
    """The places of the smallest keys, ties by place."""
    if not count:
        return np.empty(0, np.int64)
    near = np.flatnonzero(keys <= np.partition(keys, count - 1)[count - 1])
    return near[np.argsort(keys[near], kind="stable")[:count]]


def coarse_first(plane: Shape, count: int) -> Array:
    a, b = np.ix_(*_frequencies(plane))
    return _first((a * a + b * b).ravel(), count)


def spread(plane: Shape, count: int, seed: int) -> Array:
    """A pattern's chance to be among the first falls with its frequency, least along the axes.

    That is how edges spread their energy. Each next seed turns every draw by the golden ratio, so
    consecutive frames take a fine pattern in turn, and none is left out for long.
    """
    rarities, phases = _rarities_and_phases(plane)
    draws = (phases + np.uint64(seed * _GOLDEN % 2**64)) >> np.uint64(64 - _DRAW_BITS)
    return _first((draws + np.uint64(1)) * rarities, count)


def in_transform(size: int) -> Array:
    """For each number of sign changes, the row of Sylvester's matrix that has so many."""
    changes, bits = np.arange(size), size.bit_length() - 1
    gray = changes ^ (changes >> 1)
    return sum((((gray >> k) & 1) << (bits - 1 - k) for k in range(bits)), 0 * gray)
