"""What a kernel is told of its work."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce

import numpy as np

from unsketch.compute.arrays import Array, Shape

CONTEXT = 0.55
"""How much large neighbours lower a coefficient's threshold. At 0, errors are about 5% larger."""
RIDGE = 6e-7
"""The least knee, as a share of a group's energy. It keeps float32 clear of a singular matrix."""
WINDOW = 16
"""In each frame, a square of so many corners a side is searched: one vector per row."""
REACH = 24
"""No match lies further from its patch, however fast that moves."""
MOST_FRAMES = 8
"""That are searched for one group."""
MOST_MEMBERS = 96
RUN = 4
"""The pixels of a patch that are copied at once."""


@dataclass(frozen=True)
class Blocks:
    """Blocks of one shape in a C-ordered tensor, and the basis in which each is shrunk."""

    strides: Shape
    """The tensor's, in entries."""
    transforms: list[Array]
    """Per mode, orthonormal rows as long as the block."""
    neighbours: list[Array | None]
    """Per mode, the weights by which coefficients count as each other's neighbours."""

    @cached_property
    def shape(self) -> Shape:
        return tuple(transform.shape[1] for transform in self.transforms)

    @property
    def offsets(self) -> Array:
        """Of a block's entries from its corner."""
        return _offsets(self.shape, self.strides)


def places(indices: Iterable[Array], strides: Shape) -> Array:
    """The flat position of each combination of the modes' indices."""
    return np.ravel(reduce(np.add.outer, map(np.multiply, indices, strides)))


@lru_cache(256)
def _offsets(shape: Shape, strides: Shape) -> Array:
    offsets = places(map(np.arange, shape), strides)
    if offsets[-1] >= 2**31:
        raise MemoryError
    return offsets.astype(np.int32)


@dataclass(frozen=True)
class Grouping:
    """The sizes of a group. Sides are multiples of RUN, their product of 16, and members of 8."""

    height: int
    width: int
    members: int
    by_pilot: bool = False
    """Whether the pilot's patches tell what to keep, rather than the noisy ones."""

    @property
    def size(self) -> int:
        return self.height * self.width

    def fits(self, shape: Shape) -> bool:
        """Whether a clip of frames, rows and columns holds one search."""
        return shape[1] >= self.height + WINDOW - 1 and shape[2] >= self.width + WINDOW - 1

    @property
    def noise_edge(self) -> float:
        """The largest eigenvalue that noise of variance 1 gives a group's Gram matrix."""
        return (math.sqrt(self.members) + math.sqrt(self.size)) ** 2
