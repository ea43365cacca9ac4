"""Shrinkage in one orthonormal basis of the tensor.

A picture is sparse in local cosines along its spatial modes, and in singular vectors along time,
colour or wavelength. A frame gives each mode one or the other. With c a coefficient in units of
the threshold, shrinking maps it to

    c * max(0, 1 - w / c^2),    w = exp(-CONTEXT * mean of log(1 + c^2) over its neighbours).

That is the non-negative garrote (Breiman, 1995), which leaves large coefficients nearly unbiased.
Neighbours are the next frequencies of the same block. Edges excite them together, so a coefficient
among large ones has a lower threshold.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from unsketch.compute import threads
from unsketch.compute.arrays import Array, Shape, spans
from unsketch.kernels import Blocks, kernels, plain
from unsketch.kernels.plain import coefficients_of
from unsketch.kernels.tasks import places

_NEIGHBOUR = 0.7
"""A neighbour that is j frequencies away counts this to the power j^2."""
SHORT = 4
"""A mode up to this size, such as colour, is too short to show whether it has an order."""
_PIECE_ENTRIES = 1 << 17
"""About what a thread takes at a time."""
_FEWEST_BLOCKS = 16
"""The kernel shrinks so many at once."""
_LARGE = 20_000
"""Sixteen blocks of more entries would not stay in cache. BLAS is faster on one at a time."""
_SAMPLE_ENTRIES = 1 << 19
"""A code length is taken from blocks with about so many entries, evenly spread."""


@dataclass(frozen=True)
class Frame:
    block: int
    """The length of the cosines."""
    bases: Mapping[int, Array]
    """The modes that take singular vectors instead, with the stronger of those as rows."""
    apart: frozenset[int] = frozenset()
    """The modes that take neither."""

    def shrink(
        self, tensor: Array, threshold: float, total: Array, weight: float, rng: np.random.Generator
    ) -> float:
        """Add the shrunk tensor, times `weight`, to `total`. Gives the mean slope."""

        def shrink(piece: tuple[Blocks, Array]) -> float:
            kernel = plain if math.prod(piece[0].shape) > _LARGE else kernels()
            return kernel.shrink_blocks(*piece, tensor, threshold, total, weight)

        pieces = self._pieces(tensor.shape, rng.integers(self.block, size=tensor.ndim))
        return sum(threads.each(shrink, pieces)) / tensor.size

    def code_length(self, tensor: Array, precision: float) -> float:
        """The sum of log(1 + (c / precision)^2), which is lower the sparser the tensor is here."""
        length, every = 0.0, max(1, tensor.size // _SAMPLE_ENTRIES) | 1
        for blocks, corners in self._pieces(tensor.shape, np.zeros(tensor.ndim, int)):
            sample = corners[len(corners[:every]) // 2 :: every]
            squares, energy = coefficients_of(blocks, sample, tensor, precision)
            squares *= squares
            # What truncated bases leave out is small, where the logarithm is linear.
            left_out = energy - squares.sum(dtype=np.float64)
            length += float(left_out + np.log(squares + 1).sum()) * len(corners) / len(sample)
        return length

    def _pieces(self, shape: Shape, offsets: Array) -> Iterator[tuple[Blocks, Array]]:
        """Blocks of one shape, with their corners. Those at either end of a mode are cut short."""
        # Singular vectors go first, as they may shorten their modes.
        order = sorted(range(len(shape)), key=lambda mode: mode not in self.bases)
        strides = tuple(math.prod(shape[mode + 1 :]) for mode in order)
        choices = [self._runs(mode, shape[mode], int(offsets[mode])) for mode in order]
        for choice in itertools.product(*choices):
            starts, transforms, neighbours = zip(*choice, strict=True)
            blocks = Blocks(strides, list(transforms), list(neighbours))
            corners = places(starts, strides)
            size = math.prod(blocks.shape)
            batches = max(_PIECE_ENTRIES // (_FEWEST_BLOCKS * size), 1)
            for span in spans(len(corners), 1 if size > _LARGE else batches * _FEWEST_BLOCKS):
                yield blocks, corners[span]

    def _runs(self, mode: int, size: int, offset: int) -> list[tuple[Array, Array, Array | None]]:
        """Per length of block in this mode: where they start, their transform, their neighbours."""
        if (basis := self.bases.get(mode)) is not None:
            # Colours share their edges. The components of a long mode tell little about each other.
            return [(np.zeros(1, int), basis, _block(len(basis))[1] if size <= SHORT else None)]
        if mode in self.apart:
            return [(np.arange(size), *_block(1))]
        edges = np.unique(np.r_[0, offset : size : self.block, size])
        lengths = np.diff(edges)
        return [(edges[:-1][lengths == n], *_block(n)) for n in np.unique(lengths).tolist()]


def cosines(size: int, count: int) -> Array:
    """The first `count` rows of the orthonormal cosine transform."""
    waves = np.cos(np.outer(np.arange(count), np.arange(size) + 0.5) * (np.pi / size))
    return np.asarray(waves / np.linalg.norm(waves, axis=1, keepdims=True))


@lru_cache(32)
def _block(length: int) -> tuple[Array, Array]:
    weights = _NEIGHBOUR ** np.subtract.outer(np.arange(length), np.arange(length)) ** 2
    weights[weights < 1e-3] = 0
    weights /= weights.sum(axis=1, keepdims=True)
    return cosines(length, length).astype(np.float32), weights.astype(np.float32)
