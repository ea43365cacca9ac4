"""Face-splitting rows: each is an outer product of one random vector per mode."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from unsketch.compute.arrays import Array, Shape, slabs, spans
from unsketch.lowrank import LowRank
from unsketch.lowrank.multilinear import (
    column_blocks,
    contract_columns,
    entrywise,
    khatri_rao,
    sum_outer_products,
)
from unsketch.operators.base import Rows
from unsketch.operators.philox import PhiloxMatrix
from unsketch.operators.random.kinds import TabulatedRows
from unsketch.spec import OperatorSpec

_MEASURE_ENTRIES = 1 << 22
"""The most entries of the tensor, and of the operator, that measuring holds at a time."""


class FaceSplittingRows(TabulatedRows):
    works_on_factors = True

    def __init__(self, vectors: Sequence[Array]) -> None:
        self.vectors = list(vectors)
        """Per mode, an n_k by m matrix whose column i belongs to row i."""
        self.shape = tuple(map(len, vectors))
        self.count = vectors[0].shape[1]
        self.dtype = vectors[0].dtype

    @classmethod
    def generate(cls, spec: OperatorSpec, rows: Array, dtype: DTypeLike = np.float64) -> Self:
        return cls(
            [
                PhiloxMatrix(spec.key, mode, size, str(spec.distribution)).transposed_rows(
                    rows, dtype
                )
                for mode, size in enumerate(spec.shape)
            ]
        )

    @classmethod
    def measure(cls, spec: OperatorSpec, tensor: Array, start: int, count: int) -> Array:
        # Walking the modes in storage order reads a memory-mapped file front to back.
        order = np.argsort(-np.abs(tensor.strides), kind="stable")
        stored = tensor.transpose(order)
        values = np.zeros(count)
        for span in spans(count, _MEASURE_ENTRIES // sum(spec.shape)):
            vectors = cls.generate(spec, np.arange(start + span.start, start + span.stop)).vectors
            for box in slabs(stored.shape, _MEASURE_ENTRIES):
                slab = np.ascontiguousarray(stored[box], np.float64)
                parts = [vectors[mode][part] for mode, part in zip(order, box, strict=True)]
                values[span] += contract_columns(slab, parts)
        return values

    @staticmethod
    def entries_per_row(shape: Shape) -> int:
        return sum(shape)

    @staticmethod
    def working_bytes(shape: Shape, ranks: Shape, count: int) -> int:
        return 0

    @staticmethod
    def tails(shape: Shape) -> int:
        return len(shape)

    @property
    def thin_pass_work(self) -> float:
        return self.jacobian_work(0) / len(self.shape)

    def jacobian_work(self, parameters: int) -> float:
        return 20 * self.count * sum(self.shape)  # It runs at the speed of memory.

    @classmethod
    def from_tables(cls, tables: Sequence[Array]) -> Self:
        return cls(tables)

    @property
    def tables(self) -> list[Array]:
        return self.vectors

    def apply(self, tensor: Array) -> Array:
        return contract_columns(tensor.astype(self.dtype, copy=False), self.vectors)

    def adjoint(self, values: Array) -> Array:
        if len(self.shape) > 2 and np.count_nonzero(values) < 0.95 * self.count and values.any():
            # A row costs as much as the whole tensor, so trimmed ones are worth leaving out.
            return self.take(np.flatnonzero(values)).adjoint(values[values != 0])
        return sum_outer_products(values.astype(self.dtype, copy=False), self.vectors)

    def gram(self) -> Array:
        return entrywise([v.T @ v for v in self.vectors])

    def squared_norms(self) -> Array:
        return entrywise([np.einsum("ji,ji->i", v, v).astype(np.float64) for v in self.vectors])

    def transposed_matrix(self) -> Array:
        return khatri_rao(self.vectors)

    def _projections(self, bases: Sequence[Array | None]) -> list[Array]:
        return [
            v if basis is None else basis.T.astype(self.dtype, copy=False) @ v
            for v, basis in zip(self.vectors, bases, strict=True)
        ]

    def project(self, bases: Sequence[Array | None]) -> Self:
        return type(self)(self._projections(bases))

    def predict(self, model: LowRank) -> Array:
        return model.contract(self._projections(model.factors))

    def jacobian(self, model: LowRank, blocks: Sequence[int] | None = None) -> list[Rows]:
        projections = self._projections(model.factors)
        return [
            type(self)(
                [self.vectors[k], model.partial(projections, k)]
                if k < len(projections)
                else projections
            )
            for k in (range(len(model.parameters)) if blocks is None else blocks)
        ]

    def mode_sketch(self, values: Array, mode: int) -> Callable[[Array | None], Array]:
        """Weigh a mode's vectors by the size of their measurements, as in phase retrieval.

        A measurement is large when its vector a lies along the mode's subspace: for Gaussian
        rows E[b^2 a a^T] = |X|^2 I + 2 X_(k) X_(k)^T. The logarithm tames the tails.
        """
        spread = 2.0 ** len(self.shape)
        weights = np.log(np.clip(np.abs(values), 1 / spread, spread))
        weights = (weights - weights.mean()).astype(self.dtype)
        vectors = self.vectors[mode]

        def times(basis: Array | None) -> Array:
            other = vectors if basis is None else basis.T.astype(self.dtype) @ vectors
            sketch = np.zeros((len(vectors), len(other)))
            for block in column_blocks(self.count, len(other)):
                sketch += vectors[:, block] @ (other[:, block] * weights[block]).T
            return sketch

        return times
