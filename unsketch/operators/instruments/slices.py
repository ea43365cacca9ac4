"""A tensor as a stack of slices, each of which one pattern spans."""

import math
from dataclasses import dataclass

import numpy as np

from unsketch.compute.arrays import Array, Shape
from unsketch.spec import OperatorSpec

SEEDS = 2**53


@dataclass(frozen=True)
class Slices:
    shape: Shape
    modes: tuple[int, ...]

    @classmethod
    def of(cls, spec: OperatorSpec) -> "Slices":
        return cls(spec.shape, spec.spanned)

    @property
    def plane(self) -> Shape:
        return tuple(self.shape[mode] for mode in self.modes)

    @property
    def count(self) -> int:
        return math.prod(self.shape) // math.prod(self.plane)

    @property
    def _order(self) -> list[int]:
        return [*self.modes, *(k for k in range(len(self.shape)) if k not in self.modes)]

    def stacked(self, tensor: Array) -> Array:
        """With shape (*plane, count). Any further axes stay last."""
        further = range(len(self.shape), tensor.ndim)
        moved = tensor.transpose(*self._order, *further)
        return moved.reshape(*self.plane, self.count, *tensor.shape[len(self.shape) :])

    def unstacked(self, stack: Array) -> Array:
        moved = stack.reshape([self.shape[mode] for mode in self._order])
        return np.ascontiguousarray(moved.transpose(np.argsort(self._order)))

    def each(self, tensor: Array) -> list[Array]:
        """Views of the slices, which leave a memory map on its disk."""
        moved = tensor.transpose(self._order)
        return [moved[(..., *index)] for index in np.ndindex(moved.shape[len(self.modes) :])]

    def with_count(self, count: int) -> "Slices":
        return Slices((*self.plane, count), tuple(range(len(self.modes))))
