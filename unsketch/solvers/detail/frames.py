"""Shrinkage in one orthonormal basis of the tensor.

A picture is sparse in local cosines along its spatial modes, and in singular vectors along time,
colour or wavelength. A frame gives each mode one or the other. With c a coefficient in units of
the threshold, shrinking maps it to

    c * max(0, 1 - w / c^2),    w = exp(-CONTEXT * mean of log(1 + c^2) over its neighbours).

That is the non-negative garrote (Breiman, 1995), which leaves large coefficients nearly unbiased.
Neighbours are the next frequencies of the same block. Edges excite them together, so a coefficient
among large ones has a lower threshold.

The tensor is walked in tiles of whole blocks, each of which is transformed, shrunk and transformed
back while it is in cache.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from unsketch.compute.arrays import Array, Box, Shape
from unsketch.lowrank.multilinear import multi_mode_product

_CONTEXT = 0.55
"""At 0 neighbours are ignored, which makes errors about 5% larger."""
_NEIGHBOUR = 0.7
"""A neighbour that is j frequencies away counts this to the power j^2."""
SHORT = 4
"""A mode up to this size, such as colour, is too short to show whether it has an order."""
_TILE_ENTRIES = 40_000
_LONGEST_PIECE = 96
"""A piece's blocks are one matrix, whose zeros are multiplied too."""


@dataclass(frozen=True)
class Frame:
    block: int
    """The length of the cosines."""
    bases: Mapping[int, Array]
    """The modes that take singular vectors instead, with the stronger of those as rows."""

    def shrink(
        self, tensor: Array, threshold: float, total: Array, weight: float, rng: np.random.Generator
    ) -> float:
        """Add the shrunk tensor, times `weight`, to `total`. Gives the mean slope."""
        slopes, unit = 0.0, np.float32(threshold)
        for box, steps in self._tiles(tensor.shape, rng.integers(self.block, size=tensor.ndim)):
            coefficients = tensor[box] / unit
            coefficients = multi_mode_product(coefficients, [matrix for matrix, _ in steps])
            squares = coefficients * coefficients
            levels = squares + 1
            np.log(levels, out=levels)
            levels = multi_mode_product(levels, [neighbours for _, neighbours in steps])
            levels *= -_CONTEXT
            np.exp(levels, out=levels)
            np.maximum(squares, levels, out=squares)
            gains = np.subtract(1, np.divide(levels, squares, out=levels), out=levels)
            slopes += 2 * np.count_nonzero(gains > 0) - float(gains.sum())
            coefficients *= gains
            first, *others = (matrix.T for matrix, _ in steps)
            total[box] += multi_mode_product(coefficients, [first * (unit * weight), *others])
        return slopes / tensor.size

    def code_length(self, tensor: Array, precision: float) -> float:
        """The sum of log(1 + (c / precision)^2), which is lower the sparser the tensor is here."""
        length = 0.0
        for box, steps in self._tiles(tensor.shape, np.zeros(tensor.ndim, int)):
            coefficients = tensor[box] / np.float32(precision)
            energy = float(np.square(coefficients).sum(dtype=np.float64))
            coefficients = multi_mode_product(coefficients, [matrix for matrix, _ in steps])
            coefficients *= coefficients
            # What truncated bases leave out is small, where the logarithm is linear.
            length += energy - float(coefficients.sum(dtype=np.float64))
            coefficients += 1
            length += float(np.log(coefficients, out=coefficients).sum())
        return length

    def _tiles(
        self, shape: Shape, offsets: Array
    ) -> Iterator[tuple[Box, list[tuple[Array, Array | None]]]]:
        """Each tile, with each mode's transform and its weights of neighbours."""
        room = _TILE_ENTRIES / math.prod(len(basis) for basis in self.bases.values())
        pieces = {
            mode: [(slice(None), (basis, _singular_neighbours(len(basis), shape[mode])))]
            for mode, basis in self.bases.items()
        }
        for mode in sorted(set(range(len(shape))) - set(pieces), key=shape.__getitem__):
            extent = min(room ** (1 / (len(shape) - len(pieces))), _LONGEST_PIECE)
            pieces[mode] = self._pieces(shape[mode], int(offsets[mode]), extent)
            room /= shape[mode] / len(pieces[mode])
        for tile in itertools.product(*(pieces[mode] for mode in range(len(shape)))):
            yield tuple(span for span, _ in tile), [step for _, step in tile]

    def _pieces(
        self, size: int, offset: int, extent: float
    ) -> list[tuple[slice, tuple[Array, Array | None]]]:
        """Runs of whole blocks, about `extent` long. Blocks are cut short at both ends."""
        edges = sorted({0, size, *range(offset, size, self.block)})
        parts = max(1, min(round(size / extent), size // self.block))
        cuts = np.linspace(0, len(edges) - 1, parts + 1).round().astype(int).tolist()
        pieces: list[tuple[slice, tuple[Array, Array | None]]] = []
        for first, last in itertools.pairwise(cuts):
            lengths = tuple(b - a for a, b in itertools.pairwise(edges[first : last + 1]))
            pieces.append((slice(edges[first], edges[last]), _blocks(lengths)))
        return pieces


def cosines(size: int, count: int) -> Array:
    """The first `count` rows of the orthonormal cosine transform."""
    waves = np.cos(np.outer(np.arange(count), np.arange(size) + 0.5) * (np.pi / size))
    return np.asarray(waves / np.linalg.norm(waves, axis=1, keepdims=True))


@lru_cache(256)
def _blocks(lengths: tuple[int, ...]) -> tuple[Array, Array]:
    transform, neighbours = np.zeros((2, sum(lengths), sum(lengths)), np.float32)
    for length, end in zip(lengths, itertools.accumulate(lengths), strict=True):
        place = (slice(end - length, end),) * 2
        transform[place], neighbours[place] = _block(length)
    return transform, neighbours


@lru_cache(16)
def _block(length: int) -> tuple[Array, Array]:
    weights = _NEIGHBOUR ** np.subtract.outer(np.arange(length), np.arange(length)) ** 2
    weights[weights < 1e-3] = 0
    return cosines(length, length), (weights / weights.sum(axis=1, keepdims=True)).astype(
        np.float32
    )


def _singular_neighbours(kept: int, size: int) -> Array | None:
    """Colours share their edges. The components of a long mode tell little about each other."""
    return _block(kept)[1] if size <= SHORT else None
