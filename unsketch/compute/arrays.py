"""Array types, and how a large tensor is walked in pieces of bounded size."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from unsketch.compute.deadline import check_deadline

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
Box: TypeAlias = tuple[slice, ...]

REAL_KINDS = "biuf"
"""The `dtype.kind` codes that hold real numbers."""


def spans(count: int, length: int) -> Iterator[slice]:
    """Cover range(count) with consecutive slices of at most `length`.

    Every long kernel loops over these, so this is where a time limit interrupts it.
    """
    length = max(1, length)
    for start in range(0, count, length):
        check_deadline()
        yield slice(start, min(start + length, count))


def slabs(shape: Shape, max_entries: int) -> Iterator[Box]:
    """Cover a tensor with boxes of at most `max_entries`, each a run of its C order."""
    cut = next(k for k in range(len(shape)) if math.prod(shape[k + 1 :]) <= max_entries)
    whole = tuple(slice(0, size) for size in shape[cut + 1 :])
    thickness = max_entries // max(1, math.prod(shape[cut + 1 :]))
    for outer in itertools.product(*map(range, shape[:cut])):
        for span in spans(shape[cut], thickness):
            yield (*(slice(j, j + 1) for j in outer), span, *whole)


def order_statistic(values: Array, index: int) -> float:
    """The entry that sorting would put at `index`."""
    return float(np.partition(values, index)[index])


def column_medians(table: Array) -> Array:
    """Without NaN, unless a column has nothing else. Of two in the middle, the higher."""
    if not len(table):
        return np.full(table.shape[1], np.nan)
    middles = np.count_nonzero(~np.isnan(table), axis=0) // 2
    return np.take_along_axis(np.sort(table, axis=0), middles[None], axis=0).ravel()
