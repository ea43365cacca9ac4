"""CP tensors: sums of rank-one terms. A normalized term has the same norm in every mode."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np

from unsketch.arrays import Array, Shape
from unsketch.lowrank.base import LowRank, Ranks, listed_factors, named_factors
from unsketch.lowrank.multilinear import khatri_rao, sum_outer_products, unfold, without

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
        factors, rank = list(self.factors), self.ranks[0]
        grams = [factor.T @ factor for factor in factors]
        unfoldings = [unfold(tensor, mode) for mode in range(tensor.ndim)]
        total, misfit = float(np.vdot(tensor, tensor)), math.inf
        for _ in range(_ALS_SWEEPS):
            for mode, unfolded in enumerate(unfoldings):
                gram = self.cofactor_gram(mode, grams)
                target = unfolded @ khatri_rao(without(factors, mode))
                damped = gram * (1 + ridge * np.eye(rank)) + 1e-100 * np.eye(rank)
                factors[mode] = np.linalg.solve(damped, target.T).T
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
        return float(_entrywise(overlaps).sum())

    def scaled(self, scale: float) -> Self:
        return type(self)([f * scale ** (1 / len(self.factors)) for f in self.factors])

    @property
    def _weights(self) -> Array:
        return _entrywise([_column_norms(factor) for factor in self.factors])

    def normalized(self) -> Self:
        share = self._weights ** (1 / len(self.factors))
        return type(self)([_unit_columns(factor) * share for factor in self.factors])

    def cofactor(self, mode: int) -> Array:
        return khatri_rao(without(self.factors, mode))

    def cofactor_gram(self, mode: int, grams: Sequence[Array]) -> Array:
        return _entrywise(without(grams, mode))

    def contract(self, projections: Sequence[Array]) -> Array:
        values: Array = _entrywise(projections).sum(axis=0)
        return values

    def partial(self, projections: Sequence[Array], mode: int) -> Array:
        return _entrywise(without(projections, mode))

    def prior_precisions(self) -> list[float]:
        return [size * self.ranks[0] ** (1 / len(self.shape)) for size in self.shape]

    @cached_property
    def whitening(self) -> list[Array]:
        grams = [factor.T @ factor for factor in self.factors]
        matrices = []
        for mode in range(len(grams)):
            gram = self.cofactor_gram(mode, grams)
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

        Two terms that differ in one mode only are one term in disguise, so the others may
        change any one mode's factor to take the dropped term over.
        """
        units = [_unit_columns(factor) for factor in self.factors]
        grams, weights = [unit.T @ unit for unit in units], self._weights
        ridge = 1e-14 * np.eye(len(weights))
        inverses = [np.linalg.inv(self.cofactor_gram(k, grams) + ridge) for k in range(len(units))]
        losses = np.array([weights**2 / np.abs(inverse.diagonal()) for inverse in inverses])
        mode, term = (int(j) for j in np.unravel_index(losses.argmin(), losses.shape))
        carrier, shares = units[mode] * weights, inverses[mode][term]
        units[mode] = carrier - np.outer(carrier[:, term], shares / shares[term])
        fewer = type(self)([np.delete(unit, term, axis=1) for unit in units])
        return fewer.normalized(), float(losses[mode, term])

    def padded(self, ranks: Ranks, rng: np.random.Generator) -> Self:
        extra = ranks[0] - self.ranks[0]
        return type(self)([np.pad(factor, ((0, 0), (0, extra))) for factor in self.factors])


def _entrywise(matrices: Sequence[Array]) -> Array:
    return reduce(np.multiply, matrices)


def _column_norms(factor: Array) -> Array:
    norms: Array = np.hypot.reduce(factor, axis=0, initial=0.0)  # Squares could overflow.
    return norms


def _unit_columns(factor: Array) -> Array:
    norms = _column_norms(factor)
    units: Array = factor / np.where(norms > 0, norms, 1.0)
    return units
