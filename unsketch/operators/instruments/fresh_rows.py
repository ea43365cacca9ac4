"""Scrambled patterns that are new for each slice.

A row sees one slice only, but all of them together see every direction alike. Scaled by the root of
the number of slices, they are isotropic rows of the whole tensor.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.operators.base import Rows
from unsketch.operators.instruments.slices import Slices

_LARGE_ENTRIES = 1 << 17
_CALL_WORK = 1e6
"""What a slice's Python overhead is worth, in multiplications."""


class FreshRows(Rows):
    spans_all = False

    def __init__(
        self, slices: Slices, parts: Sequence[Rows], positions: Sequence[Array], is_centred: bool
    ) -> None:
        """Each slice has its rows, and their places among all.

        If `is_centred`, a slice's readings have lost their mean, which held half of its light.
        """
        self._slices, self._parts, self._positions = slices, parts, positions
        self._is_centred, self._gain = is_centred, math.sqrt(slices.count)
        self._used = [k for k, own in enumerate(positions) if len(own)]
        self.shape, self.count, self.dtype = slices.shape, sum(map(len, positions)), parts[0].dtype
        self.orthogonal, self.sweeps_per_row = parts[0].orthogonal, parts[0].sweeps_per_row
        self.is_large = math.prod(self.shape) > _LARGE_ENTRIES

    @cached_property
    def single(self) -> "FreshRows":
        parts = [part.single for part in self._parts]
        return FreshRows(self._slices, parts, self._positions, self._is_centred)

    @property
    def pass_work(self) -> float:
        return sum(part.pass_work + _CALL_WORK for part in self._parts)

    def jacobian_work(self, parameters: int) -> float:
        return parameters * sum(part.pass_work for part in self._parts) + self.pass_work

    @property
    def tail_order(self) -> int:
        return self._parts[0].tail_order + 1  # Slices differ in size.

    def _scaled(self, values: Array) -> Array:
        return np.asarray(
            (values - values.mean(axis=0) if self._is_centred else values) * self._gain
        )

    def apply(self, tensor: Array) -> Array:
        return self.apply_each(tensor[..., None])[:, 0]

    def apply_each(self, tensors: Array) -> Array:
        stack, values = (
            self._slices.stacked(tensors),
            np.empty((self.count, tensors.shape[-1]), self.dtype),
        )
        stack = np.ascontiguousarray(np.moveaxis(stack, -2, 0), self.dtype)
        for k in self._used:
            values[self._positions[k]] = self._scaled(self._parts[k].apply_each(stack[k]))
        return values

    def adjoint(self, values: Array) -> Array:
        stack = np.zeros((self._slices.count, *self._slices.plane), self.dtype)
        for k in self._used:
            stack[k] = self._parts[k].adjoint(self._scaled(values[self._positions[k]]))
        return self._slices.unstacked(np.moveaxis(stack, 0, -1))

    def squared_norms(self) -> Array:
        norms = np.empty(self.count)
        for k in self._used:
            norms[self._positions[k]] = self._slices.count * self._parts[k].squared_norms()
        return norms
