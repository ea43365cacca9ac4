"""What an operator kind adds to `Rows`: how a seed makes them, and what they will cost."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from unsketch.compute.arrays import Array, Shape
from unsketch.operators.base import Rows
from unsketch.spec import OperatorSpec

_MANY, _WRITTEN_ENTRIES = 4, 1 << 20
"""For so many tensors at once, rows with up to so many entries in all are written out."""


class SeededRows(Rows):
    """An operator kind: rows that a seed generates."""

    @classmethod
    @abstractmethod
    def generate(cls, spec: OperatorSpec, rows: Array) -> Self:
        """The rows with the given increasing indices."""

    @classmethod
    def measure(cls, spec: OperatorSpec, tensor: Array, start: int, count: int) -> Array:
        """Measurements from row `start` on. Overrides hold little of tensor or operator."""
        rows = cls.generate(spec, np.arange(start, start + count))
        return rows.apply(np.asarray(tensor, np.float64))

    @staticmethod
    def row_limit(shape: Shape) -> float:
        """How many rows there are."""
        return math.inf

    @staticmethod
    def entries_per_row(shape: Shape) -> int:
        """How many numbers one row takes to store."""
        return math.prod(shape)

    @staticmethod
    def working_bytes(shape: Shape, ranks: Shape, count: int) -> int:
        """What fitting a model takes besides the rows. The defaults work on whole tensors."""
        size = math.prod(shape)
        return 32 * size + 16 * sum(size // n * r for n, r in zip(shape, ranks, strict=True))

    @staticmethod
    def tails(shape: Shape) -> int:
        """The `tail_order` of such rows."""
        return 1

    @property
    def tail_order(self) -> int:
        return self.tails(self.shape)


class TabulatedRows(SeededRows):
    """A kind whose rows are tables of the generator's numbers, with the rows on the last axis."""

    @classmethod
    @abstractmethod
    def generate(cls, spec: OperatorSpec, rows: Array, dtype: DTypeLike = np.float64) -> Self: ...

    @classmethod
    @abstractmethod
    def from_tables(cls, tables: Sequence[Array]) -> Self: ...

    @property
    @abstractmethod
    def tables(self) -> list[Array]: ...

    @cached_property
    def single(self) -> Self:
        return self.from_tables([table.astype(np.float32, copy=False) for table in self.tables])

    def apply_each(self, tensors: Array) -> Array:
        if tensors.shape[-1] < _MANY or self.count * math.prod(self.shape) > _WRITTEN_ENTRIES:
            return super().apply_each(tensors)
        flat = tensors.reshape(-1, tensors.shape[-1]).astype(self.dtype, copy=False)
        return np.asarray(self.transposed_matrix().T @ flat)

    def take(self, rows: Array | slice) -> Self:
        return self.from_tables([np.ascontiguousarray(table[..., rows]) for table in self.tables])
