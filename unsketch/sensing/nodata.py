"""Entries of a tensor that stand for no data, such as -9999.

Every measurement is a sum over all entries, so one such value can outweigh the whole tensor. The
recovery then reproduces it faithfully, and its relative error says nothing about the rest.
"""

import math
import numbers
import tempfile
import warnings
from typing import Any

import numpy as np

from unsketch.compute.arrays import Array, slabs
from unsketch.compute.foreign import as_array
from unsketch.errors import InvalidInputError

_SLAB_ENTRIES = 1 << 18
_IN_MEMORY_ENTRIES = 1 << 25
"""The filled copy of a larger tensor is kept in a temporary file."""
_HUGE, _ROUNDED = 1e30, 0.01
"""People round a huge marker such as -3.4028235e38, so it matches within this share."""
_GAP, _DOMINANT = 20, 0.8
"""A value is suspect if it is this many times any other, and holds this share of the energy."""
_SAMPLE = 1000


def warn_of_markers(tensor: Array) -> None:
    stored = tensor.transpose(np.argsort(-np.abs(tensor.strides), kind="stable"))
    boxes = list(slabs(stored.shape, _SLAB_ENTRIES))
    # Sampled on the way: by itself, that would map a whole file faster than it can be trimmed.
    ends, samples, every = list[Any](), [], max(1, stored.size // _SAMPLE)
    for box in boxes:
        ends += [stored[box].min(), stored[box].max()]
        samples.append(stored[box].flat[::every])
    peak = max(ends, key=lambda end: abs(float(end)))
    size, sample = abs(float(peak)), np.concatenate(samples)
    if not _GAP * np.abs(sample[sample != peak].astype(float)).max(initial=0) < size < math.inf:
        return
    count, others, largest = 0, 0.0, 0.0
    for box in boxes:
        rest = stored[box][stored[box] != peak].astype(float) / size
        count += stored[box].size - rest.size
        others, largest = others + float(rest @ rest), max(largest, np.abs(rest).max(initial=0))
    if 0 < _GAP * largest < 1 and count > _DOMINANT * (count + others):
        warnings.warn(
            f"The value {peak!s}, in {count:,} of {tensor.size:,} entries, holds nearly all of the "
            f"tensor's energy, so the rest will come back poorly. If it marks missing data, give "
            f"nodata={peak!s} (--nodata={peak!s}).",
            stacklevel=3,
        )


def filled(tensor: Array, nodata: Any) -> Array:
    """The tensor with the marked, masked and NaN entries interpolated from their neighbours."""
    if (mask := as_array(nodata)).dtype == bool and mask.shape == tensor.shape:
        tensor, nodata = np.ma.masked_array(tensor, mask), math.nan
    elif nodata is np.ma.masked:
        nodata = math.nan
    if not isinstance(nodata, numbers.Real) or isinstance(nodata, bool):
        raise InvalidInputError(
            "nodata must be the number that marks missing entries, NaN, or a boolean mask of the "
            "tensor's shape."
        )
    boxes, marker = list(slabs(tensor.shape, _SLAB_ENTRIES)), float(nodata)
    total, count = 0.0, 0
    for box in boxes:
        valid = np.ma.getdata(tensor[box])[~_missing(tensor[box], marker)]
        total, count = total + float(valid.sum(dtype=np.float64)), count + valid.size
    if not count:
        raise InvalidInputError("Every entry is marked as no data. Check the value of nodata.")
    if count == tensor.size:
        return np.ma.getdata(tensor)
    if tensor.size <= _IN_MEMORY_ENTRIES:
        copy = np.empty(tensor.shape)
    else:
        with tempfile.TemporaryFile() as file:
            copy = np.memmap(file, np.float64, "w+", shape=tensor.shape)
    for box in boxes:
        slab = np.ma.getdata(tensor[box]).astype(np.float64)
        copy[box] = _interpolated(slab, _missing(tensor[box], marker), total / count)
    return copy


def _missing(slab: Array, marker: float) -> Array:
    values = np.ma.getdata(slab)
    with np.errstate(over="ignore", invalid="ignore"):
        marked = values == marker  # NumPy compares a Python float in the array's own precision.
        if _HUGE < abs(marker) < math.inf:
            marked |= np.abs(values.astype(np.float64) / marker - 1) < _ROUNDED
    return np.asarray(marked | np.isnan(values) | np.ma.getmaskarray(slab))


def _interpolated(slab: Array, missing: Array, mean: float) -> Array:
    """Weigh the nearest valid entry each way along each mode by how alike such entries are."""
    slab[missing] = mean
    while missing.any() and not missing.all():
        where, total, weights = np.nonzero(missing), 0.0, np.zeros(np.count_nonzero(missing))
        for mode, size in enumerate(slab.shape):
            steps = np.diff(np.where(missing, np.nan, slab), axis=mode)
            steps = np.abs(steps[~np.isnan(steps)])
            roughness = (steps.mean() if steps.size else abs(mean)) + 1e-6 * abs(mean) + 1e-100
            index = np.arange(size).reshape(-1, *[1] * (slab.ndim - mode - 1))
            before = np.maximum.accumulate(np.where(missing, -1, index), axis=mode)
            after = np.minimum.accumulate(np.flip(np.where(missing, size, index), mode), axis=mode)
            for nearest in (before[where], np.flip(after, mode)[where]):
                found = (nearest >= 0) & (nearest < size)
                weight = found / (np.abs(nearest - where[mode]) * roughness**2)
                total += weight * slab[(*where[:mode], nearest % size, *where[mode + 1 :])]
                weights += weight
        if not weights.any():
            break
        slab[where] = np.divide(total, weights, out=slab[where], where=weights > 0)
        missing[where] = weights == 0
    return slab
