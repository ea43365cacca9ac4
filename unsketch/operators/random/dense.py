"""Dense rows: one independent random number for each entry of the tensor."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from unsketch.compute.arrays import Array, Shape, slabs, spans
from unsketch.lowrank import LowRank
from unsketch.lowrank.multilinear import multi_mode_product
from unsketch.operators.philox import PhiloxMatrix
from unsketch.operators.random.kinds import TabulatedRows
from unsketch.spec import OperatorSpec

_MEASURE_ENTRIES = 1 << 20
"""The most entries of the tensor, and of the operator, that measuring holds at a time."""


class DenseRows(TabulatedRows):
    def __init__(self, entries: Array) -> None:
        self.entries = entries
        """entries[..., i] is row i, in the tensor's shape."""
        self.shape = entries.shape[:-1]
        self.count, self.dtype = entries.shape[-1], entries.dtype

    @staticmethod
    def _matrix(spec: OperatorSpec) -> PhiloxMatrix:
        return PhiloxMatrix(spec.key, 0, math.prod(spec.shape), str(spec.distribution))

    @classmethod
    def generate(cls, spec: OperatorSpec, rows: Array, dtype: DTypeLike = np.float64) -> Self:
        return cls(cls._matrix(spec).transposed_rows(rows, dtype).reshape(*spec.shape, len(rows)))

    @classmethod
    def measure(cls, spec: OperatorSpec, tensor: Array, start: int, count: int) -> Array:
        matrix, values, offset = cls._matrix(spec), np.zeros(count), 0
        for box in slabs(tensor.shape, _MEASURE_ENTRIES):
            slab = np.ascontiguousarray(tensor[box], np.float64).ravel()
            for span in spans(count, _MEASURE_ENTRIES // len(slab)):
                rows = range(start + span.start, start + span.stop)
                parts = [matrix.row_part(row, offset, offset + len(slab)) for row in rows]
                values[span] += np.array(parts) @ slab
            offset += len(slab)
        return values

    @staticmethod
    def working_bytes(shape: Shape, ranks: Shape, count: int) -> int:
        """The Jacobian is written out, from products as large as the tensor."""
        size, factors = math.prod(shape), sum(n * r for n, r in zip(shape, ranks, strict=True))
        return 12 * count * (factors + math.prod(ranks)) + 24 * size * (max(ranks) + 2)

    @property
    def pass_work(self) -> float:
        return 20 * self.entries.size  # It runs at the speed of memory.

    def jacobian_work(self, parameters: int) -> float:
        return self.pass_work

    @classmethod
    def from_tables(cls, tables: Sequence[Array]) -> Self:
        return cls(*tables)

    @property
    def tables(self) -> list[Array]:
        return [self.entries]

    def _like_entries(self, array: Array) -> Array:
        return array.astype(self.dtype, copy=False)

    def apply(self, tensor: Array) -> Array:
        values: Array = self._like_entries(tensor).ravel() @ self.transposed_matrix()
        return values

    def adjoint(self, values: Array) -> Array:
        flat: Array = self.transposed_matrix() @ self._like_entries(values)
        return flat.reshape(self.shape)

    def transposed_matrix(self) -> Array:
        return self.entries.reshape(-1, self.count)

    def project(self, bases: Sequence[Array | None]) -> Self:
        matrices = [None if basis is None else self._like_entries(basis.T) for basis in bases]
        return type(self)(multi_mode_product(self.entries, matrices))

    def _by_factor(self, model: LowRank, mode: int) -> Self:
        before, size = math.prod(self.shape[:mode]), self.shape[mode]
        entries = self.entries.reshape(before, size, -1, self.count)
        cofactor = self._like_entries(model.cofactor(mode)).reshape(before, entries.shape[2], -1)
        # Looping over the smaller side of the mode avoids a transposed copy of the operator.
        if before > entries.shape[2]:
            entries, cofactor = entries.swapaxes(0, 2), cofactor.swapaxes(0, 1)
        block = np.zeros((size, cofactor.shape[2], self.count), entries.dtype)
        for part, weights in zip(entries, cofactor, strict=True):
            block += np.ascontiguousarray(weights.T) @ part
        return type(self)(block)
