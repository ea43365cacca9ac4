"""CP tensors: sums of rank-one terms. A normalized term has the same norm in every mode."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from unsketch.compute.arrays import Array, Shape
from unsketch.lowrank.base import LowRank, Ranks, leanings, listed_factors, named_factors
from unsketch.lowrank.multilinear import entrywise, khatri_rao, sum_outer_products, unfold, without

_ALS_SWEEPS = 50
_ALS_TOLERANCE = 1e-4


class CP(LowRank):
    name = "cp"

    def __init__(self, factors: Sequence[Array]) -> None:
        self.factors = list(factors)

    @staticmethod
    def count_dof(shape: Shape, ranks: Ranks) -> int:
        rank, sizes = ranks[0], [size for size in shape if size > 1]
        if len(sizes) == 2:  # A matrix's terms can be mixed freely, which a tensor's cannot.
            return rank * (sum(sizes) - rank)
        return min(rank * (sum(shape) - len(shape) + 1), math.prod(shape))

    @staticmethod
    def resolve_ranks(shape: Shape, rank: int | Sequence[int]) -> Ranks:
        if not isinstance(rank, int):
            raise ValueError("A CP rank is one number, not one per mode.")
        ranks = CP.cap_ranks(shape, (rank,) * len(shape))
        if ranks[0] < rank:
            raise ValueError(
                f"No tensor of shape {list(shape)} needs CP rank {rank}. Use at most {ranks[0]}."
            )
        return ranks

    @staticmethod
    def describe_ranks(ranks: Ranks) -> int:
        return ranks[0]

    @staticmethod
    def cap_ranks(shape: Shape, ranks: Ranks) -> Ranks:
        return (min(*ranks, math.prod(shape) // max(shape)),) * len(shape)

    @property
    def parameters(self) -> list[Array]:
        return list(self.factors)

    def with_parameters(self, parameters: Sequence[Array]) -> Self:
        return type(self)(parameters)

    @classmethod
    def zero(cls, shape: Shape, ranks: Ranks) -> Self:
        return cls([np.zeros((size, ranks[0])) for size in shape])

    @classmethod
    def from_subspaces(
        cls, core: Array, bases: Sequence[Array], ranks: Ranks, rng: np.random.Generator
    ) -> Self:
        guess = cls([rng.standard_normal((size, ranks[0])) for size in core.shape])
        # A noisy core's best fit often has huge terms that cancel; the ridge keeps them apart.
        small = guess._alternate(core, ridge=0.02)
        return cls([basis @ f for basis, f in zip(bases, small.factors, strict=True)]).normalized()

    def refitted(self, tensor: Array) -> Self:
        return self._alternate(tensor, ridge=1e-13)

    def _alternate(self, tensor: Array, ridge: float) -> Self:
        """Alternating least squares, with a ridge relative to each term's own size."""
        factors = list(self.factors)
        grams = [factor.T @ factor for factor in factors]
        unfoldings = [unfold(tensor, mode) for mode in range(tensor.ndim)]
        total, misfit = float(np.vdot(tensor, tensor)), math.inf
        for _ in range(_ALS_SWEEPS):
            for mode, unfolded in enumerate(unfoldings):
                gram = _product_of_others(mode, grams)
                target = unfolded @ khatri_rao(without(factors, mode))
                factors[mode] = np.linalg.solve(_with_ridge(gram, ridge), target.T).T
                grams[mode] = factors[mode].T @ factors[mode]
            before = misfit
            misfit = total - 2 * np.vdot(target, factors[-1]) + np.vdot(gram, grams[-1])
            if before - misfit <= _ALS_TOLERANCE * abs(misfit):
                break
        return type(self)(factors).normalized()

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        first, *others = listed_factors(arrays)
        return cls([first * arrays["weights"], *others])

    def to_arrays(self) -> dict[str, Array]:
        weights = self._weights
        order = np.argsort(-weights, kind="stable")
        units = [_unit_columns(factor)[:, order] for factor in self.factors]
        return {"weights": weights[order], **named_factors(units)}

    def to_tensorly(self) -> Any:
        from tensorly.cp_tensor import CPTensor

        arrays = self.to_arrays()
        return CPTensor((arrays["weights"], listed_factors(arrays)))

    def to_tensor(self) -> Array:
        return sum_outer_products(np.ones(self.ranks[0]), self.factors)

    def inner(self, other: Self) -> float:
        overlaps = [u.T @ v for u, v in zip(self.factors, other.factors, strict=True)]
        return float(entrywise(overlaps).sum())

    def scaled(self, scale: float) -> Self:
        return type(self)([f * scale ** (1 / len(self.factors)) for f in self.factors])

    @property
    def _weights(self) -> Array:
        return entrywise([_column_norms(factor) for factor in self.factors])

    def normalized(self) -> Self:
        share = self._weights ** (1 / len(self.factors))
        return type(self)([_unit_columns(factor) * share for factor in self.factors])

    def with_signs(self) -> Self:
        """A term that is negative on the whole shows that in the mode where it leans least."""
        leaning = np.array([leanings(_unit_columns(factor)) for factor in self.factors])
        signs = np.sign(leaning)
        least = np.argmin(np.round(np.abs(leaning), 4), axis=0)
        signs[least, np.arange(self.ranks[0])] *= signs.prod(axis=0)
        return type(self)([f * sign for f, sign in zip(self.factors, signs, strict=True)])

    def cofactor(self, mode: int) -> Array:
        return khatri_rao(without(self.factors, mode))

    def contract(self, projections: Sequence[Array]) -> Array:
        values: Array = entrywise(projections).sum(axis=0)
        return values

    def partial(self, projections: Sequence[Array], mode: int) -> Array:
        return _product_of_others(mode, projections)

    def prior_precisions(self) -> list[float]:
        return [size * self.ranks[0] ** (1 / len(self.shape)) for size in self.shape]

    @cached_property
    def whitening(self) -> list[Array]:
        grams = [factor.T @ factor for factor in self.factors]
        matrices = []
        for mode in range(len(grams)):
            gram = _product_of_others(mode, grams)
            sizes = np.sqrt(gram.diagonal() + 1e-20 * gram.trace() + 1e-60)
            values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
            matrices.append(vectors / np.sqrt(np.abs(values) + 1e-3) / sizes[:, None])
        return matrices

    def without_gauge(self, step: Sequence[Array]) -> list[Array]:
        # Only the terms' scales are redundant, too few directions to slow a solve.
        return list(step)

    def moved(self, step: Sequence[Array]) -> Self:
        triples = zip(self.factors, step, self.whitening, strict=True)
        return type(self)([u + v @ m.T for u, v, m in triples]).normalized()

    @property
    def hides_lower_rank(self) -> bool:
        """One factor with independent columns gives an unfolding of full rank, which settles it."""
        ranks = [np.linalg.matrix_rank(_unit_columns(factor), 1e-4) for factor in self.factors]
        return bool(max(ranks) < self.ranks[0])

    @property
    def shared_bases(self) -> list[Array]:
        return [np.empty((size, 0)) for size in self.shape]

    def plus(self, other: Self) -> Self:
        pairs = zip(self.factors, other.factors, strict=True)
        return type(self)([np.hstack(pair) for pair in pairs]).normalized()

    def truncated(self, ranks: Ranks) -> Self:
        model = self
        while model.ranks[0] > ranks[0]:
            model, _ = model.without_weakest()
        return model

    def without_weakest(self) -> tuple[Self, float]:
        """Drop the term that the others make up for best.

        The smallest term need not be it: a fit may have split one large term into two.
        """
        grams = [factor.T @ factor for factor in self.factors]
        losses = []
        for mode, gram in enumerate(grams):
            inverse = np.linalg.inv(_with_ridge(_product_of_others(mode, grams), 1e-14))
            losses.append(gram.diagonal() / np.abs(inverse.diagonal()))
        # That is each term's cost if one mode alone may adapt. For the cheapest, let all adapt.
        cheapest = np.argsort(np.min(losses, axis=0))[:3].tolist()
        options = [self._without(term, int(np.argmin(losses, axis=0)[term])) for term in cheapest]
        return min(options, key=lambda option: option[1])

    def _without(self, term: int, first_mode: int) -> tuple[Self, float]:
        """Alternating least squares against this tensor with one term less, and the misfit."""
        factors = [np.delete(factor, term, axis=1) for factor in self.factors]
        grams = [factor.T @ factor for factor in factors]
        overlaps = [old.T @ new for old, new in zip(self.factors, factors, strict=True)]
        total, misfit = self.inner(self), math.inf
        for _ in range(_ALS_SWEEPS):
            for mode in np.roll(np.arange(len(factors)), -first_mode).tolist():
                target = self.factors[mode] @ _product_of_others(mode, overlaps)
                gram = _with_ridge(_product_of_others(mode, grams), 1e-13)
                factor = factors[mode] = np.linalg.solve(gram, target.T).T
                grams[mode], overlaps[mode] = factor.T @ factor, self.factors[mode].T @ factor
            before, misfit = misfit, max(total - float(np.vdot(target, factor)), 0.0)
            if misfit >= 0.9 * before:
                break
        return type(self)(factors).normalized(), misfit

    def padded(self, ranks: Ranks, rng: np.random.Generator) -> Self:
        extra = ranks[0] - self.ranks[0]
        return type(self)([np.pad(factor, ((0, 0), (0, extra))) for factor in self.factors])


def _product_of_others(mode: int, matrices: Sequence[Array]) -> Array:
    """Given the factors' Gram matrices, that of `cofactor(mode)`."""
    return entrywise(without(matrices, mode))


def _with_ridge(gram: Array, share: float) -> Array:
    damped: Array = gram + np.diag(share * gram.diagonal() + 1e-100)
    return damped


def _column_norms(factor: Array) -> Array:
    norms: Array = np.hypot.reduce(factor, axis=0, initial=0.0)  # Squares could overflow.
    return norms


def _unit_columns(factor: Array) -> Array:
    norms = _column_norms(factor)
    units: Array = factor / np.where(norms > 0, norms, 1.0)
    return units
