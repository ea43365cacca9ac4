"""What operators and solvers may ask of a low-rank tensor, whatever its format."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from unsketch.compute.arrays import Array, Shape

Ranks: TypeAlias = tuple[int, ...]
"""The number of columns of each mode's factor."""

_TOO_SHORT_FOR_ORDER = 4
_CHANCE = 3.0
"""The standard deviations by which a shuffled mode may seem ordered."""
_CLEAR_ORDER = 0.7
"""A departure from chance that counts however short the mode is."""


class LowRank(ABC):
    """An immutable tensor X, linear in each of its `parameters`.

    For each mode k, unfold(X, k) = factors[k] @ cofactor(k).T. The parameters are the factors,
    followed by the core where the format has a free one.
    """

    name: ClassVar[str]
    factors: list[Array]

    @property
    def shape(self) -> Shape:
        return tuple(len(factor) for factor in self.factors)

    @property
    def ranks(self) -> Ranks:
        return tuple(factor.shape[1] for factor in self.factors)

    @property
    def dof(self) -> int:
        return self.count_dof(self.shape, self.ranks)

    def norm(self) -> float:
        return math.sqrt(max(self.inner(self), 0.0))

    def distance(self, other: Self) -> float:
        """The norm of the difference, accurate to about 1e-8 of the tensors' size."""
        return math.sqrt(max(self.inner(self) - 2 * self.inner(other) + other.inner(other), 0.0))

    def restricted(self, indices: Sequence[slice | Array]) -> Self:
        """The sub-tensor with the given indices of each mode."""
        factors = [factor[index] for factor, index in zip(self.factors, indices, strict=True)]
        return self.with_parameters(factors + self.parameters[len(factors) :])

    @cached_property
    def has_order(self) -> bool:
        """Whether shuffling some mode would show, as it does in a picture.

        Shuffled, neighbouring slices differ as much as any two, give or take 1 / sqrt(size).
        """
        for mode, factor in enumerate(self.factors):
            if len(factor) > _TOO_SHORT_FOR_ORDER:
                steps, spread = (
                    self.with_parameters([*self.parameters[:mode], f, *self.parameters[mode + 1 :]])
                    for f in (np.diff(factor, axis=0), factor - factor.mean(axis=0))
                )
                near, far = steps.inner(steps), 2 * spread.inner(spread)
                if abs(near - far) > far * min(_CHANCE / math.sqrt(len(factor)), _CLEAR_ORDER):
                    return True
        return False

    # Ranks

    @staticmethod
    @abstractmethod
    def count_dof(shape: Shape, ranks: Ranks) -> int:
        """The free parameters: no method recovers the tensor from fewer measurements."""

    @staticmethod
    @abstractmethod
    def resolve_ranks(shape: Shape, rank: int | Sequence[int]) -> Ranks:
        """The ranks that a user's value stands for; ValueError if no tensor has them."""

    @staticmethod
    @abstractmethod
    def describe_ranks(ranks: Ranks) -> int | list[int]:
        """The ranks as users write them."""

    @staticmethod
    @abstractmethod
    def cap_ranks(shape: Shape, ranks: Ranks) -> Ranks:
        """The largest possible ranks that do not exceed the given ones."""

    # Construction and exchange

    @property
    @abstractmethod
    def parameters(self) -> list[Array]: ...

    @abstractmethod
    def with_parameters(self, parameters: Sequence[Array]) -> Self: ...

    @classmethod
    @abstractmethod
    def zero(cls, shape: Shape, ranks: Ranks) -> Self: ...

    @classmethod
    @abstractmethod
    def from_subspaces(
        cls, core: Array, bases: Sequence[Array], ranks: Ranks, rng: np.random.Generator
    ) -> Self:
        """A tensor of the given ranks near `core` multiplied by orthonormal `bases`."""

    @abstractmethod
    def refitted(self, tensor: Array) -> Self:
        """The tensor of these ranks nearest to a full one, searched for from here."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self: ...

    @abstractmethod
    def to_arrays(self) -> dict[str, Array]:
        """The contents of factors.npz."""

    @abstractmethod
    def to_tensorly(self) -> Any: ...

    @abstractmethod
    def to_tensor(self) -> Array: ...

    # Algebra

    @abstractmethod
    def inner(self, other: Self) -> float: ...

    @abstractmethod
    def scaled(self, scale: float) -> Self: ...

    @abstractmethod
    def normalized(self) -> Self:
        """The same tensor in the form that `whitening`, `moved` and changes of rank expect."""

    @abstractmethod
    def with_signs(self) -> Self:
        """The same tensor, with the factors' columns as positive as they can be."""

    def canonical(self) -> Self:
        """The same tensor, in a form that does not depend on how it was found."""
        return self.with_signs()

    @abstractmethod
    def cofactor(self, mode: int) -> Array: ...

    @abstractmethod
    def contract(self, projections: Sequence[Array]) -> Array:
        """Inner products with rank-one tensors, from their vectors' products with the factors.

        projections[k] is r_k by m, for m rank-one tensors.
        """

    @abstractmethod
    def partial(self, projections: Sequence[Array], mode: int) -> Array:
        """The derivative of `contract` by projections[mode], in the same shape."""

    @abstractmethod
    def prior_precisions(self) -> list[float]:
        """Per parameter, 1 / variance of Gaussian entries that make a tensor of about unit norm."""

    # Steps

    @property
    @abstractmethod
    def whitening(self) -> list[Array]:
        """Per mode, M such that cofactor @ M has about orthonormal columns.

        A step holds one array per parameter. V in a factor's place means a change of V @ M.T,
        which changes the tensor by about the norm of V.
        """

    @abstractmethod
    def without_gauge(self, step: Sequence[Array]) -> list[Array]:
        """Project a step off the directions in which another parameter moves the tensor too."""

    @abstractmethod
    def moved(self, step: Sequence[Array]) -> Self:
        """The normalized tensor of the same ranks that a step leads to."""

    # Changes of rank

    @abstractmethod
    def without_weakest(self) -> tuple[Self, float]:
        """Drop the component worth least per free parameter; also give the squared norm lost.

        The tensor must not be of rank one.
        """

    @property
    @abstractmethod
    def hides_lower_rank(self) -> bool:
        """Whether quite other factors of lower rank might give this tensor."""

    @property
    @abstractmethod
    def shared_bases(self) -> list[Array]:
        """Per mode, orthonormal directions that a new component may use at no cost in rank."""

    @abstractmethod
    def plus(self, other: Self) -> Self:
        """The sum with a tensor whose subspaces include `shared_bases`."""

    @abstractmethod
    def truncated(self, ranks: Ranks) -> Self:
        """Keep the strongest components."""

    @abstractmethod
    def padded(self, ranks: Ranks, rng: np.random.Generator) -> Self:
        """The same tensor, written with higher ranks."""


def leanings(factor: Array) -> Array:
    """Per column, from -1 if no entry is positive to 1 if none is negative; never 0."""
    sizes = np.abs(factor)
    # Where both sides weigh the same, the earlier entries settle it.
    weights = sizes * (1 + 1e-3 / np.arange(1, len(factor) + 1))[:, None]
    lean = np.sum(factor * weights, axis=0) / (np.sum(sizes * weights, axis=0) + 1e-300)
    return np.where(lean == 0, 1e-300, lean)


def named_factors(factors: Sequence[Array]) -> dict[str, Array]:
    return {f"factor_{mode}": factor for mode, factor in enumerate(factors)}


def listed_factors(arrays: Mapping[str, Array]) -> list[Array]:
    count = sum(name.startswith("factor_") for name in arrays)
    return [arrays[f"factor_{mode}"] for mode in range(count)]
