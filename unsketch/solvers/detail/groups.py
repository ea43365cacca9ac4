"""Shrinkage of groups of similar patches, across frames.

What moves is of low rank once it is followed, and so are a picture's edges and textures. So each
of a grid of patches is stacked with its nearest matches, and the stack is shrunk towards low rank.
That is the idea of Liu, Yuan, Suo, Brady and Dai, "Rank minimization for snapshot compressive
imaging" (2019). The search moves with the best match from frame to frame.

With S the stack, a patch in each row, and t the knee, shrinking takes away

    S (I + S^T S / t)^-2,    or with the pilot's stack P,    S (I + P^T P / t)^-1.

The first is a smooth step in the singular values, and the second is Wiener's filter. Neither needs
a decomposition. Patches change their shape from call to call, which costs nothing, and gains more
than any one shape does.

Tiles that are two apart share no entry, so threads take them parity by parity, and each waits only
for its own neighbours.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from unsketch.compute import threads
from unsketch.compute.arrays import Array, Shape, spans
from unsketch.kernels import Grouping, kernels
from unsketch.kernels.tasks import MOST_FRAMES, REACH
from unsketch.lowrank.multilinear import multi_mode_product

_TILE = (MOST_FRAMES, 2 * REACH + 16, 2 * REACH + 16)
"""The least frames, rows and columns of one: how far a group spreads, with the longest patch."""
_SPARSE = 0.02
"""Of the mean cover. Where few patches lie, the estimate stays as it was."""
_BAND_ENTRIES = 1 << 16


@dataclass(frozen=True)
class Recipe:
    groupings: tuple[Grouping, ...]
    """They take turns."""
    stride: int
    """Of the grid."""
    knee: float
    """In the largest eigenvalue that noise at the threshold would give."""
    weight: float
    """Against the estimate that the groups are blended into."""


@dataclass(frozen=True)
class Clip:
    """How a tensor is seen as frames: its strongest mixture of colours, with the picture last."""

    picture: tuple[int, ...]
    mixtures: Mapping[int, Array]

    def shape(self, shape: Shape) -> Shape:
        others = (n for k, n in enumerate(shape) if k not in (*self.picture, *self.mixtures))
        return math.prod(others), *(shape[mode] for mode in self.picture)

    def _moved(self, tensor: Array) -> Array:
        return np.moveaxis(tensor, self.picture, (-2, -1))

    def room(self, shape: Shape, count: int) -> Array:
        """For so many clips. Were each allocated by itself, its pages would be mapped anew."""
        return np.empty((count, *self.shape(shape)), np.float32)

    def frames(self, tensor: Array, out: Array) -> Array:
        mixed = multi_mode_product(tensor, [self.mixtures.get(k) for k in range(tensor.ndim)])
        moved = self._moved(mixed)
        frames = out.reshape(moved.shape)
        threads.each(
            lambda band: np.copyto(frames[..., band, :], moved[..., band, :]), _bands(moved)
        )
        return out

    def add(self, frames: Array, tensor: Array) -> None:
        columns = [self.mixtures[k].T if k in self.mixtures else None for k in range(tensor.ndim)]
        spread = self._moved(multi_mode_product(np.ones((1,) * tensor.ndim, np.float32), columns))
        moved = self._moved(tensor)
        frames = frames.reshape([n // k for n, k in zip(moved.shape, spread.shape, strict=True)])

        def add(band: slice) -> None:
            moved[..., band, :] += frames[..., band, :] * spread

        threads.each(add, _bands(moved))


def _bands(frames: Array) -> Iterator[slice]:
    return spans(frames.shape[-2], _BAND_ENTRIES * frames.shape[-2] // frames.size)


def change(
    recipe: Recipe,
    turn: int,
    noisy: Array,
    pilot: Array,
    base: Array,
    threshold: float,
    rng: np.random.Generator,
    sums: Array,
) -> Array:
    """What blending in the groups of `noisy` adds to `base`. They are matched in `pilot`.

    `sums` is room for two clips, and the answer is one of them.
    """
    fitting = [grouping for grouping in recipe.groupings if grouping.fits(noisy.shape)]
    grouping, shrink = fitting[turn % len(fitting)], kernels().shrink_groups
    knee = recipe.knee * grouping.noise_edge * threshold**2
    threads.each(lambda band: sums[:, :, band].fill(0), _bands(noisy))
    corners = _corners(noisy.shape, grouping, recipe.stride, rng)

    def shrink_tile(some: Array) -> None:
        # Only the frames within reach are passed, so that their places fit in 32 bits.
        first = max(int(some[:, 0].min()) - MOST_FRAMES, 0)
        near = slice(first, int(some[:, 0].max()) + MOST_FRAMES)
        some[:, 0] -= first
        shrink(grouping, noisy[near], pilot[near], some, knee, sums[:, near])

    threads.each(shrink_tile, *_tiles(corners, noisy.shape))
    floor = np.float32(_SPARSE * len(corners) * grouping.members * grouping.size / noisy.size)

    def blend(band: slice) -> None:
        total, cover = sums[0, :, band], sums[1, :, band]
        total += cover * (noisy[:, band] - base[:, band])
        total /= cover / np.float32(recipe.weight) + floor

    threads.each(blend, _bands(noisy))
    return np.asarray(sums[0])


def _corners(shape: Shape, grouping: Grouping, stride: int, rng: np.random.Generator) -> Array:
    """A grid in each frame, at an offset of its own."""
    lasts = shape[1] - grouping.height, shape[2] - grouping.width
    ys, xs = (
        (
            np.arange(0, last + stride, stride)
            - rng.integers(stride, size=(shape[0], 1))
            + stride // 2
        ).clip(0, last)
        for last in lasts
    )
    grids = np.broadcast_arrays(np.arange(shape[0])[:, None, None], ys[:, :, None], xs[:, None])
    return np.stack(grids, axis=-1).reshape(-1, 3).astype(np.int32)


def _tiles(corners: Array, shape: Shape) -> tuple[list[Array], list[list[int]]]:
    """The corners in each tile, and the earlier tiles that it touches."""
    counts = np.maximum(np.floor_divide(shape, _TILE), 1)
    tiles = corners * counts // shape
    numbers = np.ravel_multi_index(tuple(tiles.T), counts) + (tiles % 2) @ [4, 2, 1] * counts.prod()
    order = np.argsort(numbers, kind="stable")
    starts = np.flatnonzero(np.diff(numbers[order], prepend=-1))
    places = tiles[order[starts]] + 1
    turns = np.full(counts + 2, len(starts))
    turns[tuple(places.T)] = np.arange(len(starts))
    around = sliding_window_view(turns, (3, 3, 3))[tuple(places.T - 1)].reshape(len(starts), -1)
    earlier = [[k for k in row if k < turn] for turn, row in enumerate(around.tolist())]
    return np.split(corners[order], starts[1:]), earlier
