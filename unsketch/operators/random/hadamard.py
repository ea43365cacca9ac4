"""The kind `hadamard`, as docs/generator.md defines it.

Each entry's sign is flipped at random, every mode is transformed, and the results are sent in a
seeded order. So one fast transform gives all the rows, and they are orthogonal.
"""

import math
from collections.abc import Callable, Iterator
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from unsketch.compute import threads
from unsketch.compute.arrays import Array, Shape, spans
from unsketch.operators.philox import words
from unsketch.operators.random.kinds import SeededRows
from unsketch.operators.transform import Axis, axes_of, transform, transform_compiled
from unsketch.spec import OperatorSpec

_Transform: TypeAlias = Callable[[Array, list[Axis]], None]

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FEISTEL_ROUNDS = 6
_BLOCK_ROWS = 1 << 14
"""Rows that are placed at a time: the temporaries stay in cache."""
_MEASURE_ENTRIES = 1 << 22
"""Measuring holds this many entries of the tensor at a time, or as many as twice the count."""
_LARGE_ENTRIES = 1 << 17
_FLIPPED_ENTRIES = 1 << 18
_WORK_PER_ENTRY = 250
"""The multiplications of a large matrix product that take as long as the transform, per entry."""


class HadamardRows(SeededRows):
    orthogonal = True
    sweeps_per_row = False

    def __init__(
        self, signs: Array, places: Array, dtype: DTypeLike = np.float64, by: _Transform = transform
    ) -> None:
        self._signs, self._places, self.dtype = signs, places, dtype
        self._axes, self._transform = axes_of(signs.shape), by
        self.shape, self.count = signs.shape, len(places)
        self.is_large = signs.size > _LARGE_ENTRIES

    @classmethod
    def generate(cls, spec: OperatorSpec, rows: Array) -> Self:
        size = math.prod(spec.shape)
        return cls(signs(spec.key, 0, size).reshape(spec.shape), places(spec.key, size, rows))

    @classmethod
    def measure(cls, spec: OperatorSpec, tensor: Array, start: int, count: int) -> Array:
        """Transform each slab along the axes that it spans, and add its share to every sum."""
        axes = axes_of(spec.shape)
        split = tensor.reshape([axis.size for axis in axes])
        spanned = _spanned(split, max(_MEASURE_ENTRIES, 2 * count))
        inner = [k for k in range(len(axes)) if k in spanned]
        outer = [k for k in range(len(axes)) if k not in spanned]
        where = places(spec.key, tensor.size, np.arange(start, start + count))
        within = _renumbered(where, split.shape, inner) if outer else where
        across = [_renumbered(where, split.shape, [k]) for k in outer]
        values = np.zeros(count)
        for index, slab in _signed_slabs(spec.key, split, outer):
            transform(slab, [axes[k] for k in inner])
            share = slab.ravel()[within]
            for k, digits, column in zip(outer, across, index, strict=True):
                share *= _column(axes[k], column)[digits]
            values += share
        return values

    @staticmethod
    def row_limit(shape: Shape) -> float:
        return math.prod(shape)

    @staticmethod
    def entries_per_row(shape: Shape) -> int:
        return 1

    @property
    def pass_work(self) -> float:
        return _WORK_PER_ENTRY * self._signs.size

    @property
    def single(self) -> Self:
        return type(self)(self._signs, self._places, np.float32)

    @property
    def compiled(self) -> Self:
        return type(self)(self._signs, self._places, np.float32, transform_compiled)

    def take(self, rows: Array | slice) -> Self:
        return type(self)(self._signs, self._places[rows], self.dtype, self._transform)

    def _flip(self, tensors: Array, out: Array) -> None:
        def flip(slab: slice) -> None:
            np.multiply(tensors[slab], self._signs[slab, ..., None], out[slab], dtype=self.dtype)

        threads.each(flip, spans(len(out), _FLIPPED_ENTRIES * len(out) // out.size))

    def apply(self, tensor: Array) -> Array:
        return self.apply_each(tensor[..., None])[:, 0]

    def apply_each(self, tensors: Array) -> Array:
        self._flip(tensors, mixed := np.empty(tensors.shape, self.dtype))
        self._transform(mixed, self._axes)
        return np.take(np.reshape(mixed, (self._signs.size, -1)), self._places, axis=0)

    def adjoint(self, values: Array) -> Array:
        return self.adjoint_each(values[:, None])[..., 0]

    def adjoint_each(self, values: Array) -> Array:
        tensors = np.zeros((*self.shape, values.shape[1]), self.dtype)
        tensors.reshape(self._signs.size, -1)[self._places] = values
        self._transform(tensors, self._axes)
        self._flip(tensors, tensors)
        return tensors


def signs(seed: int, start: int, count: int) -> Array:
    """The signs of `count` entries from flat index `start` on, as int8."""
    first, skipped = divmod(start, 64)
    packed = words(seed, 0, first, -(-(skipped + count) // 64)).astype("<u8", copy=False)
    bits = np.unpackbits(packed.view(np.uint8), bitorder="little").view(np.int8)
    bits *= -2
    bits += 1
    return bits[skipped : skipped + count]


def places(seed: int, size: int, rows: Array) -> Array:
    """The flat index in the transformed tensor that each of the rows sends."""
    half = np.uint64(max(1, ((size - 1).bit_length() + 1) // 2))
    keys, found = words(seed, 1, 0, _FEISTEL_ROUNDS), rows.astype(np.uint64)
    for span in spans(len(rows), _BLOCK_ROWS):
        block = found[span]
        walking = np.arange(len(block))
        while len(walking):
            block[walking] = moved = _feistel(block[walking], keys, half)
            walking = walking[moved >= size]
    return found.view(np.int64)


def _feistel(values: Array, keys: Array, half: np.uint64) -> Array:
    left, right = values >> half, values & ((np.uint64(1) << half) - np.uint64(1))
    for key in keys:
        mixed = (right + key) * _GOLDEN
        mixed ^= mixed >> np.uint64(32)
        mixed *= _GOLDEN
        left ^= mixed >> (np.uint64(64) - half)
        left, right = right, left
    return np.asarray((left << half) | right)


def _spanned(split: Array, max_entries: int) -> set[int]:
    """The axes that a slab spans.

    Those that are stored closest together read a file front to back. But each slab costs a pass
    over the sums, so where a long axis leaves only thin ones, the longest axes are taken instead.
    """
    choices = []
    for order in (np.argsort(np.abs(split.strides)), np.argsort(split.shape)[::-1]):
        chosen, entries = set(), 1
        for k in order.tolist():
            if entries * split.shape[k] > max(max_entries, *split.shape):
                break
            chosen.add(k)
            entries *= split.shape[k]
        choices.append((entries, chosen))
    (nearest_entries, nearest), (longest_entries, longest) = choices
    return nearest if nearest_entries << 5 >= longest_entries else longest


def _signed_slabs(seed: int, split: Array, outer: list[int]) -> Iterator[tuple[Shape, Array]]:
    """For each index of the `outer` axes, the entries there times their signs, in float64."""
    moved = np.moveaxis(split, outer, range(len(outer)))
    slab = np.empty(moved.shape[len(outer) :])
    in_c_order = outer == list(range(len(outer)))
    if not in_c_order:
        # Such a slab's signs are spread over the whole stream, which takes a bit per entry.
        packed = words(seed, 0, 0, -(-split.size // 64)).astype("<u8", copy=False).view(np.uint8)
        steps = [math.prod(split.shape[k + 1 :]) for k in range(split.ndim)]
        grids = np.ix_(
            *(np.arange(n) * steps[k] for k, n in enumerate(split.shape) if k not in outer)
        )
        offsets = np.asarray(sum(grids))
    for number, index in enumerate(np.ndindex(moved.shape[: len(outer)])):
        if in_c_order:
            flips = signs(seed, number * slab.size, slab.size).reshape(slab.shape)
        else:
            first = sum(j * steps[k] for j, k in zip(index, outer, strict=True))
            flips = _scattered_signs(packed, offsets, first)
        yield index, np.multiply(moved[index], flips, out=slab, dtype=np.float64)


def _scattered_signs(packed: Array, offsets: Array, first: int) -> Array:
    flips = np.empty(offsets.size, np.int8)
    for span in spans(offsets.size, _BLOCK_ROWS):
        flat = offsets.ravel()[span] + first
        flips[span] = 1 - 2 * (packed[flat >> 3] >> (flat & 7) & 1)
    return flips.reshape(offsets.shape)


def _renumbered(flat: Array, shape: Shape, kept: list[int]) -> Array:
    """Flat indices into `shape`, as flat indices into the `kept` axes alone."""
    if kept == list(range(len(shape) - len(kept), len(shape))):
        return flat % math.prod(shape[k] for k in kept)
    index = np.zeros_like(flat)
    for k in kept:
        index = index * shape[k] + flat // math.prod(shape[k + 1 :]) % shape[k]
    return index


def _column(axis: Axis, column: int) -> Array:
    return axis.entries(np.arange(axis.size), column)
