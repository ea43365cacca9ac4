"""What solvers may ask of a measurement operator, whatever its kind."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import DTypeLike

from unsketch.compute.arrays import Array, Shape, spans
from unsketch.lowrank import LowRank
from unsketch.lowrank.multilinear import mode_product, multi_mode_product, unfold

_BATCH_ENTRIES = 1 << 18
"""Tensors that go through an operator together hold about this many entries in all."""
_SHORTEST_ROW = 0.1
"""Rows are scaled to unit length, but none by so much that its noise drowns the others."""
_HIDDEN_SHARE, _FEWEST_HIDDEN, _MOST_HIDDEN = 0.05, 100, 2000


def hidden_count(available: int) -> int:
    """Enough to judge by, and few enough not to be missed."""
    wanted = round(min(max(_HIDDEN_SHARE * available, _FEWEST_HIDDEN), _MOST_HIDDEN))
    return min(wanted, available // 4)


class Rows(ABC):
    """`count` rows of a linear map A on tensors of `shape`.

    Only `apply` and `adjoint` are required. All else has a default built on those two, which a
    kind overrides where its structure gives a shorter way. The defaults are those of isotropic
    rows: random directions, of mean square 1 per entry. `optical.py` has the others.
    """

    shape: Shape
    count: int
    dtype: DTypeLike = np.float64
    orthogonal: bool = False
    """Whether A @ A.T is a multiple of the identity: for isotropic rows, N times it."""
    is_large: bool = False
    """Whether a pass takes long enough for `single` to be worth trying first."""
    works_on_factors: bool = False
    """Whether a low-rank tensor is measured from its factors, without being formed."""
    sweeps_per_row: bool = True
    """Whether each row costs a sweep over the tensor, rather than one transform giving them all."""
    is_isotropic: bool = True
    """Whether residuals on any unseen rows measure the error, and A^T b resembles the tensor."""
    spans_all: bool = True
    """Whether each row sees every entry, so that any readings beyond the unknowns check them."""

    @abstractmethod
    def apply(self, tensor: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, values: Array) -> Array: ...

    @property
    def pass_work(self) -> float:
        """About the multiplications that one `apply` is worth."""
        return self.count * math.prod(self.shape)

    @property
    def thin_pass_work(self) -> float:
        """The same for one block of a `jacobian`."""
        return 2 * self.pass_work

    @property
    def tail_order(self) -> int:
        """A measurement's tails are at most those of a product of this many Gaussians."""
        return 1

    @property
    def single(self) -> "Rows":
        """These rows in float32: twice as fast, and enough for whatever only picks a direction."""
        return self

    @property
    def compiled(self) -> "Rows":
        """`single`, for a job that has the memory for compiled kernels."""
        return self.single

    def take(self, rows: Array | slice) -> "Rows":
        return _Subset(self, np.arange(self.count)[rows])

    def apply_each(self, tensors: Array) -> Array:
        """`apply` to tensors that are stacked along a last axis. So are the answers."""
        return np.stack([self.apply(tensor) for tensor in np.moveaxis(tensors, -1, 0)], axis=-1)

    def adjoint_each(self, values: Array) -> Array:
        return np.stack([self.adjoint(column) for column in values.T], axis=-1)

    def transposed_matrix(self) -> Array:
        """A.T written out."""
        matrix = np.empty((self.count, math.prod(self.shape)))
        for index, row in enumerate(matrix):
            row[:] = self.adjoint(np.eye(1, self.count, index)[0]).ravel()
        return matrix.T

    @property
    def writing_work(self) -> float:
        """What `transposed_matrix` takes beyond filling its entries, for a block of a Jacobian."""
        return 0.0

    def gram(self) -> Array:
        """A @ A.T."""
        if self.orthogonal and self.is_isotropic:
            return math.prod(self.shape) * np.eye(self.count)
        matrix = self.transposed_matrix()
        gram: Array = matrix.T @ matrix
        return gram

    def squared_norms(self) -> Array:
        """The diagonal of `gram`, or what is expected of it where rows differ little."""
        return np.full(self.count, float(math.prod(self.shape)))

    def scales(self) -> Array:
        """Times these, residuals on unseen rows are as large as the error in one entry."""
        norms = self.squared_norms()
        scales = 1 / (norms + _SHORTEST_ROW * norms.mean())
        return np.asarray(np.sqrt(scales / np.mean(scales * norms)))

    def units(self) -> Array:
        """A number per row. Rows with the same one tell of each other, and are hidden together."""
        return np.arange(self.count)

    def hidden(self, rng: np.random.Generator) -> Array:
        """The rows to set aside, and judge an estimate by."""
        return rng.choice(self.count, hidden_count(self.count), replace=False)

    def project(self, bases: Sequence[Array | None]) -> "Rows":
        """The map from a core to A(core multiplied by `bases`); None keeps a mode whole."""
        bases = [None if basis is None else basis.astype(self.dtype) for basis in bases]
        inverse = [None if basis is None else basis.T for basis in bases]
        sizes = zip(self.shape, bases, strict=True)
        return _Composed(
            self,
            tuple(size if basis is None else basis.shape[1] for size, basis in sizes),
            lambda core: multi_mode_product(core.astype(self.dtype, copy=False), bases),
            lambda tensor: multi_mode_product(tensor, inverse),
        )

    def predict(self, model: LowRank) -> Array:
        """A(model). One such evaluation is a pass."""
        return self.apply(model.to_tensor())

    def jacobian(self, model: LowRank, blocks: Sequence[int] | None = None) -> list["Rows"]:
        """The derivative of `predict` by each of the model's parameters, or by those listed."""
        return [
            self._by_factor(model, k) if k < len(self.shape) else self.project(model.factors)
            for k in (range(len(model.parameters)) if blocks is None else blocks)
        ]

    def jacobian_work(self, parameters: int) -> float:
        """About the multiplications in writing out the derivative by one array of parameters."""
        return parameters * self.pass_work

    def _by_factor(self, model: LowRank, mode: int) -> "Rows":
        before, after = math.prod(self.shape[:mode]), math.prod(self.shape[mode + 1 :])
        cofactor = model.cofactor(mode).astype(self.dtype)
        others = np.ascontiguousarray(cofactor.reshape(before, after, -1).transpose(0, 2, 1))

        def expand(factor: Array) -> Array:
            if factor.ndim == 2:
                return mode_product(others, factor.astype(others.dtype), 1).reshape(self.shape)
            stacked = others.transpose(0, 2, 1)[:, None] @ factor.astype(others.dtype)
            return np.reshape(stacked, (*self.shape, -1))

        def reduce(tensor: Array) -> Array:
            if after == 1:
                return np.asarray(tensor.reshape(before, -1).T @ cofactor)
            return np.asarray(np.sum(tensor.reshape(before, -1, after) @ others.mT, axis=0))

        return _Composed(self, model.factors[mode].shape, expand, reduce)

    @staticmethod
    def apply_blocks(blocks: Sequence["Rows"], parts: Sequence[Array]) -> Array:
        """The blocks of one `jacobian`, side by side, times one array of parameters each."""
        first, *others = (block.apply(part) for block, part in zip(blocks, parts, strict=True))
        return sum(others, first)

    @staticmethod
    def adjoint_blocks(blocks: Sequence["Rows"], values: Array) -> list[Array]:
        return [block.adjoint(values) for block in blocks]

    @classmethod
    def normal_blocks(
        cls, blocks: Sequence["Rows"], parts: Sequence[Array], weights: Array
    ) -> tuple[Array, Callable[[], list[Array]]]:
        """`apply_blocks`, and on demand `adjoint_blocks` of that times the weights."""
        image = cls.apply_blocks(blocks, parts)
        return image, lambda: cls.adjoint_blocks(blocks, weights * image)

    def mode_sketch(self, values: Array, mode: int) -> Callable[[Array | None], Array]:
        """A symmetric S whose top eigenvectors hint at a mode's subspace, as basis -> S @ basis.

        None gives S itself. `values` are measurements of the tensor in question, scaled to a median
        size of 1. By default S is the Gram matrix of the back-projection's unfolding.
        """
        unfolded = unfold(self.adjoint(np.clip(values, -5, 5)), mode)
        return lambda basis: unfolded @ (unfolded.T if basis is None else unfolded.T @ basis)


class _Subset(Rows):
    def __init__(self, rows: Rows, chosen: Array) -> None:
        self._rows, self._chosen = rows, chosen
        self.shape, self.count, self.orthogonal = rows.shape, len(chosen), rows.orthogonal
        self.spans_all, self.sweeps_per_row = rows.spans_all, rows.sweeps_per_row

    @property
    def pass_work(self) -> float:
        return self._rows.pass_work

    @property
    def tail_order(self) -> int:
        return self._rows.tail_order

    def jacobian_work(self, parameters: int) -> float:
        return self._rows.jacobian_work(parameters)

    def apply_each(self, tensors: Array) -> Array:
        return np.asarray(self._rows.apply_each(tensors)[self._chosen])

    def apply(self, tensor: Array) -> Array:
        values: Array = self._rows.apply(tensor)[self._chosen]
        return values

    def adjoint(self, values: Array) -> Array:
        return self._rows.adjoint(np.bincount(self._chosen, values, self._rows.count))


class _Composed(Rows):
    """A(expand(.)) for a linear `expand`, which also takes arrays stacked along a last axis."""

    def __init__(
        self,
        rows: Rows,
        shape: Shape,
        expand: Callable[[Array], Array],
        reduce: Callable[[Array], Array],
    ) -> None:
        self._rows, self._expand, self._reduce = rows, expand, reduce
        self.shape, self.count, self.dtype = shape, rows.count, rows.dtype

    @property
    def pass_work(self) -> float:
        return self._rows.pass_work

    def apply(self, tensor: Array) -> Array:
        return self._rows.apply(self._expand(tensor))

    def adjoint(self, values: Array) -> Array:
        return self._reduce(self._rows.adjoint(values))

    def project(self, bases: Sequence[Array | None]) -> Rows:
        step = super().project(bases)
        assert isinstance(step, _Composed)
        return _Composed(
            self._rows,
            step.shape,
            lambda core: self._expand(step._expand(core)),
            lambda tensor: step._reduce(self._reduce(tensor)),
        )

    def transposed_matrix(self) -> Array:
        """A column at a time, since a model has far fewer parameters than there are rows."""
        size, parts = math.prod(self.shape), []
        for span in spans(size, _BATCH_ENTRIES // math.prod(self._rows.shape)):
            units = np.eye(size, span.stop - span.start, -span.start).reshape(*self.shape, -1)
            parts.append(self._rows.apply_each(self._expand(units)).T)
        return np.concatenate(parts)

    @property
    def writing_work(self) -> float:
        return self._rows.jacobian_work(math.prod(self.shape))

    @staticmethod
    def apply_blocks(blocks: Sequence[Rows], parts: Sequence[Array]) -> Array:
        """Summing the tensors first takes one pass instead of one per block."""
        first, *others = _all_composed(blocks)
        total = first._expand(parts[0])
        for block, part in zip(others, parts[1:], strict=True):
            total += block._expand(part)
        return first._rows.apply(total)

    @staticmethod
    def adjoint_blocks(blocks: Sequence[Rows], values: Array) -> list[Array]:
        composed = _all_composed(blocks)
        tensor = composed[0]._rows.adjoint(values)
        return [block._reduce(tensor) for block in composed]


def _all_composed(blocks: Sequence[Rows]) -> list[_Composed]:
    composed = [block for block in blocks if isinstance(block, _Composed)]
    assert len(composed) == len(blocks)
    return composed
