"""The transform behind `hadamard` rows: Hartley's times Walsh and Hadamard's, along every mode.

A mode of size q * 2^k splits into axes: one of size q, and a few whose sizes are powers of two.
The whole transform is the Kronecker product of one small symmetric matrix per axis. Small matrix
products beat butterflies in NumPy, provided that they run on tiles which stay in cache. A compiled
kernel is two to three times as fast again, since BLAS spends long on packing such thin matrices.
"""

import math
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from numpy.typing import DTypeLike

from unsketch import kernels
from unsketch.compute import threads
from unsketch.compute.arrays import Array, Shape, spans
from unsketch.lowrank.multilinear import mode_product

_WALSH_BITS = 5
"""A power of two is split into axes of at most this many bits."""
_LARGEST_MATRIX = 400
"""Along a longer axis, the FFT is faster than the matrix."""
_TILE_ENTRIES = 1 << 16
_NARROWEST_TILE = 64
"""A tile that is cut across the storage order keeps runs of at least this many entries."""
_KERNEL_BITS, _KERNEL_SPAN, _KERNEL_ENTRIES = 3, 1024, 1 << 18
"""The kernel's axes, fibres and pieces. A tensor within one piece is not worth compiling for."""


@dataclass(frozen=True)
class Axis:
    """Odd sizes take Hartley's transform, and powers of two Walsh and Hadamard's."""

    size: int

    def entries(self, rows: Array, columns: Array | int) -> Array:
        if self.size % 2 == 0:
            return np.asarray(1.0 - 2.0 * (np.bitwise_count(rows & columns) & 1))
        angles = (rows * columns % self.size) * (2 * np.pi / self.size)
        return np.asarray(np.cos(angles) + np.sin(angles))

    def transform(self, tile: Array, axis: int) -> Array:
        if self.size <= _LARGEST_MATRIX:
            return mode_product(tile, _matrix(self, tile.dtype), axis)
        spectrum = np.fft.fft(tile, axis=axis)
        return np.asarray(spectrum.real - spectrum.imag)


@lru_cache(64)
def _matrix(axis: Axis, dtype: DTypeLike) -> Array:
    indices = np.arange(axis.size)
    return axis.entries(indices[:, None], indices).astype(dtype)


def axes_of(shape: Shape, most_bits: int = _WALSH_BITS) -> list[Axis]:
    """The axes that the modes split into, in C order. Those of size 1 are left out."""
    sizes = []
    for size in shape:
        bits = (size & -size).bit_length() - 1
        parts = -(-bits // most_bits)
        sizes += [size >> bits, *(1 << (bits + part) // parts for part in range(parts))]
    return [Axis(size) for size in sizes if size > 1]


def transform(array: Array, axes: list[Axis]) -> None:
    """Overwrite a C-ordered array with its transform. What follows `axes` is left as it is."""
    after = array.size // math.prod(axis.size for axis in axes)
    for group in _groups(axes, after, _TILE_ENTRIES, _NARROWEST_TILE):
        span = math.prod(axis.size for axis in group)
        view = array.reshape(-1, span, after)
        width = max(_NARROWEST_TILE, _TILE_ENTRIES // span)
        outers = spans(len(view), _TILE_ENTRIES // (span * after))
        places = (view[outer, :, inner] for outer in outers for inner in spans(after, width))
        threads.each(partial(_transform_tile, group), places)
        after *= span


def transform_compiled(array: Array, axes: list[Axis]) -> None:
    """The same, by the kernel where that serves. It loads LLVM."""
    suits = array.dtype == np.float32 and _KERNEL_ENTRIES < array.size < 2**31
    if not (suits and max(a.size for a in axes) <= _LARGEST_MATRIX and kernels.are_compiled()):
        transform(array, axes)
        return
    from unsketch.kernels.compiled.compiler import LANES
    from unsketch.kernels.compiled.transforms import transform_fibres

    axes = axes_of(tuple(axis.size for axis in axes), _KERNEL_BITS)
    after = array.size // math.prod(axis.size for axis in axes)
    for group in _groups(axes, after, _KERNEL_SPAN, 1):
        span, matrices = math.prod(a.size for a in group), [_matrix(a, np.float32) for a in group]
        work = partial(transform_fibres, matrices, array.reshape(-1, span, after))
        threads.each(work, spans(array.size // span, _KERNEL_ENTRIES // span // LANES * LANES))
        after *= span


def _transform_tile(group: list[Axis], place: Array) -> None:
    inner = place.shape[2:] * (place.shape[2] > 1)
    tile = place.reshape(len(place), *(axis.size for axis in group), *inner)
    for position, axis in enumerate(group, start=1):
        tile = axis.transform(tile, position)
    place[...] = tile.reshape(place.shape)


def _groups(axes: list[Axis], after: int, entries: int, narrowest: int) -> list[list[Axis]]:
    """Runs of axes that fit in one tile, from the last to the first."""
    groups: list[list[Axis]] = []
    span = 1
    for axis in reversed(axes):
        if not groups or span * axis.size * min(after, narrowest) > entries:
            groups.append([])
            after, span = after * span, 1
        groups[-1].insert(0, axis)
        span *= axis.size
    return groups
