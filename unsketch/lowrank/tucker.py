"""Tucker tensors: a core multiplied by one factor per mode. Normalized factors are orthonormal."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from unsketch.compute.arrays import Array, Shape
from unsketch.lowrank.base import LowRank, Ranks, leanings, listed_factors, named_factors
from unsketch.lowrank.multilinear import (
    column_blocks,
    contract_columns,
    khatri_rao,
    leading_vectors,
    mode_gram,
    mode_product,
    multi_mode_product,
    unfold,
    without,
)

_HOOI_SWEEPS = 20
_HOOI_TOLERANCE = 1e-6


class Tucker(LowRank):
    name = "tucker"

    def __init__(self, core: Array, factors: Sequence[Array]) -> None:
        self.core = core
        self.factors = list(factors)

    @staticmethod
    def count_dof(shape: Shape, ranks: Ranks) -> int:
        return math.prod(ranks) + sum(r * (n - r) for n, r in zip(shape, ranks, strict=True))

    @staticmethod
    def resolve_ranks(shape: Shape, rank: int | Sequence[int]) -> Ranks:
        if isinstance(rank, int):
            return Tucker.cap_ranks(shape, (rank,) * len(shape))
        if len(rank) != len(shape):
            raise ValueError(
                f"{len(rank)} ranks were given for a shape of {len(shape)} modes. "
                "Give one rank per mode, or a single number for all."
            )
        for mode, (size, r) in enumerate(zip(shape, rank, strict=True)):
            if r > size:
                raise ValueError(
                    f"Rank {r} of mode {mode} is above that mode's size. Use at most {size}."
                )
        for mode, r in enumerate(rank):
            if r > (others := math.prod(rank) // r):
                raise ValueError(
                    f"No tensor has Tucker rank {list(rank)}: rank {r} of mode {mode} exceeds the "
                    f"product of the others. Lower it to {others}, or raise the others."
                )
        return tuple(rank)

    @staticmethod
    def describe_ranks(ranks: Ranks) -> list[int]:
        return list(ranks)

    @staticmethod
    def cap_ranks(shape: Shape, ranks: Ranks) -> Ranks:
        capped = [min(pair) for pair in zip(shape, ranks, strict=True)]
        return tuple(min(r, math.prod(capped) // r) for r in capped)

    @property
    def parameters(self) -> list[Array]:
        return [*self.factors, self.core]

    def with_parameters(self, parameters: Sequence[Array]) -> Self:
        return type(self)(parameters[-1], parameters[:-1])

    @classmethod
    def zero(cls, shape: Shape, ranks: Ranks) -> Self:
        return cls(np.zeros(ranks), [np.eye(n, r) for n, r in zip(shape, ranks, strict=True)])

    @classmethod
    def from_subspaces(
        cls, core: Array, bases: Sequence[Array], ranks: Ranks, rng: np.random.Generator
    ) -> Self:
        return cls(core, bases).truncated(ranks)

    def refitted(self, tensor: Array) -> Self:
        """Higher-order orthogonal iteration (De Lathauwer, De Moor and Vandewalle, 2000)."""
        bases = [factor.T for factor in self.factors]
        captured = 0.0
        for _ in range(_HOOI_SWEEPS):
            for mode, rank in enumerate(self.ranks):
                reduced = multi_mode_product(tensor, _except(bases, mode))
                bases[mode] = leading_vectors(unfold(reduced, mode), rank).T
            core = mode_product(reduced, bases[-1], len(bases) - 1)
            before, captured = captured, float(np.vdot(core, core))
            if captured - before <= _HOOI_TOLERANCE * captured:
                break
        return type(self)(core, [basis.T for basis in bases])

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        return cls(arrays["core"], listed_factors(arrays))

    def to_arrays(self) -> dict[str, Array]:
        return {"core": self.core, **named_factors(self.factors)}

    def to_tensorly(self) -> Any:
        from tensorly.tucker_tensor import TuckerTensor

        return TuckerTensor((self.core, list(self.factors)))

    def to_tensor(self) -> Array:
        return multi_mode_product(self.core, self.factors)

    def inner(self, other: Self) -> float:
        overlaps = [u.T @ v for u, v in zip(self.factors, other.factors, strict=True)]
        return float(np.vdot(self.core, multi_mode_product(other.core, overlaps)))

    def scaled(self, scale: float) -> Self:
        return type(self)(self.core * scale, self.factors)

    def normalized(self) -> Self:
        bases, triangles = zip(*map(np.linalg.qr, self.factors), strict=True)
        return type(self)(multi_mode_product(self.core, triangles), bases)

    def with_signs(self) -> Self:
        core, factors = self.core.copy(), []
        for mode, factor in enumerate(self.factors):
            signs = np.sign(leanings(factor))
            core *= signs.reshape(-1, *[1] * (core.ndim - mode - 1))
            factors.append(factor * signs)
        return type(self)(core, factors)

    def canonical(self) -> Self:
        """The factors become singular vectors, the strongest first."""
        turns = [np.linalg.eigh(mode_gram(self.core, k))[1][:, ::-1] for k in range(self.core.ndim)]
        core = multi_mode_product(self.core, [turn.T for turn in turns])
        return type(self)(core, list(map(np.matmul, self.factors, turns))).with_signs()

    def cofactor(self, mode: int) -> Array:
        return unfold(multi_mode_product(self.core, _except(self.factors, mode)), mode).T

    def contract(self, projections: Sequence[Array]) -> Array:
        return contract_columns(self.core.astype(projections[0].dtype, copy=False), projections)

    def partial(self, projections: Sequence[Array], mode: int) -> Array:
        partial = np.empty_like(projections[mode])
        unfolded = unfold(self.core, mode).astype(partial.dtype, copy=False)
        others = without(projections, mode)
        for block in column_blocks(partial.shape[1], unfolded.shape[1]):
            partial[:, block] = unfolded @ khatri_rao([other[:, block] for other in others])
        return partial

    def prior_precisions(self) -> list[float]:
        return [*self.shape, self.core.size]

    @cached_property
    def _spectra(self) -> list[tuple[Array, Array]]:
        """The left singular vectors and the singular values of each unfolding of the core."""
        unfoldings = (unfold(self.core, mode) for mode in range(self.core.ndim))
        return [np.linalg.svd(matrix, full_matrices=False)[:2] for matrix in unfoldings]

    @cached_property
    def whitening(self) -> list[Array]:
        return [vectors / (values + 1e-12 * values[0] + 1e-30) for vectors, values in self._spectra]

    def without_gauge(self, step: Sequence[Array]) -> list[Array]:
        outside = [v - u @ (u.T @ v) for u, v in zip(self.factors, step, strict=False)]
        return [*outside, step[-1]]

    def moved(self, step: Sequence[Array]) -> Self:
        """Update each basis from the tangent tensor, then project that tensor on the new bases.

        Adding the step to the factors would divide by the core's small singular values. This
        retraction does not (Ceruti and Lubich's unconventional integrator, 2022).
        """
        core = self.core + step[-1]
        directions = [mode_product(self.core, m.T, k) for k, m in enumerate(self.whitening)]
        bases = [
            np.linalg.qr(factor @ (unfold(core, k) @ unfold(directions[k], k).T) + step[k])[0]
            for k, factor in enumerate(self.factors)
        ]
        overlaps = [new.T @ old for new, old in zip(bases, self.factors, strict=True)]
        core = multi_mode_product(core, overlaps)
        for k, direction in enumerate(directions):
            turned = [*overlaps[:k], bases[k].T @ step[k], *overlaps[k + 1 :]]
            core += multi_mode_product(direction, turned)
        return type(self)(core, bases)

    def without_weakest(self) -> tuple[Self, float]:
        options = []
        for mode, rank in enumerate(self.ranks):
            if rank > 1:
                lower = (*self.ranks[:mode], rank - 1, *self.ranks[mode + 1 :])
                lower = self.cap_ranks(self.shape, lower)
                loss = float(self._spectra[mode][1][-1] ** 2)
                saved = max(1, self.dof - self.count_dof(self.shape, lower))
                options.append((loss / saved, loss, lower))
        _, loss, ranks = min(options)
        return self.truncated(ranks), loss

    @property
    def hides_lower_rank(self) -> bool:
        return False  # The core's singular values show all there is.

    @property
    def shared_bases(self) -> list[Array]:
        return self.factors

    def plus(self, other: Self) -> Self:
        overlaps = [new.T @ old for new, old in zip(other.factors, self.factors, strict=True)]
        return type(self)(other.core + multi_mode_product(self.core, overlaps), other.factors)

    def truncated(self, ranks: Ranks) -> Self:
        core, factors = self.core, list(self.factors)
        for mode, rank in enumerate(ranks):
            if rank < core.shape[mode]:
                kept = leading_vectors(unfold(core, mode), rank)
                core, factors[mode] = mode_product(core, kept.T, mode), factors[mode] @ kept
        return type(self)(core, factors)

    def padded(self, ranks: Ranks, rng: np.random.Generator) -> Self:
        extras = [new - old for new, old in zip(ranks, self.ranks, strict=True)]
        factors = [
            np.hstack([factor, rng.standard_normal((len(factor), extra))])
            for factor, extra in zip(self.factors, extras, strict=True)
        ]
        core = np.pad(self.core, [(0, extra) for extra in extras])
        return type(self)(core, factors).normalized()


def _except(matrices: Sequence[Array], mode: int) -> list[Array | None]:
    return [None if k == mode else matrix for k, matrix in enumerate(matrices)]
