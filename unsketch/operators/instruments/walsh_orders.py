"""The orders of Walsh patterns, as docs/generator.md defines them. They are frozen.

A pattern (a, b) is known by its place a * n1 + b.
"""

from functools import lru_cache

import numpy as np

from unsketch.compute.arrays import Array, Shape
from unsketch.operators.philox import words

_SPREAD_KEY = 2
_DRAW_BITS = 30


@lru_cache(4)
def _squared_frequencies(plane: Shape) -> Array:
    """(a n1)^2 + (b n0)^2, over the square of the smaller size."""
    a, b = (np.arange(size, dtype=np.uint64) * np.uint64(max(plane) // size) for size in plane)
    return np.add.outer(a * a, b * b).ravel()


def _first(keys: Array, count: int) -> Array:
    """The places of the smallest keys, ties by place."""
    if not count:
        return np.empty(0, np.int64)
    near = np.flatnonzero(keys <= np.partition(keys, count - 1)[count - 1])
    return near[np.argsort(keys[near], kind="stable")[:count]]


def coarse_first(plane: Shape, count: int) -> Array:
    return _first(_squared_frequencies(plane), count)


def spread(plane: Shape, count: int, seed: int) -> Array:
    """A pattern's chance to be among the first falls as the square of its frequency."""
    squares = _squared_frequencies(plane)
    draws = words(seed, _SPREAD_KEY, 0, len(squares)) >> np.uint64(64 - _DRAW_BITS)
    return _first((draws + np.uint64(1)) * squares, count)


def in_transform(size: int) -> Array:
    """For each number of sign changes, the row of Sylvester's matrix that has so many."""
    changes, bits = np.arange(size), size.bit_length() - 1
    gray = changes ^ (changes >> 1)
    return sum((((gray >> k) & 1) << (bits - 1 - k) for k in range(bits)), 0 * gray)
