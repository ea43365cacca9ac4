"""What solvers may ask of a measurement operator, whatever its kind."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from unsketch.arrays import Array, Shape
from unsketch.lowrank import LowRank
from unsketch.spec import OperatorSpec


class Rows(ABC):
    """`count` rows of a linear map A on tensors of `shape`.

    A kind is closed under `project` and `jacobian`, so solvers handle the derivative by each
    factor with the same methods as the operator itself.
    """

    shape: Shape
    count: int

    @classmethod
    @abstractmethod
    def generate(cls, spec: OperatorSpec, rows: Array) -> Self:
        """The rows with the given increasing indices."""

    @classmethod
    @abstractmethod
    def measure(cls, spec: OperatorSpec, tensor: Array, start: int, count: int) -> Array:
        """Measurements from row `start` on, holding little of either tensor or operator."""

    @staticmethod
    @abstractmethod
    def entries_per_row(shape: Shape) -> int:
        """How many numbers one row takes to store."""

    @staticmethod
    @abstractmethod
    def tail_order(shape: Shape) -> int:
        """A measurement's tails are at most those of a product of this many Gaussians."""

    @abstractmethod
    def take(self, rows: Array | slice) -> Self: ...

    @abstractmethod
    def astype(self, dtype: DTypeLike) -> Self: ...

    @cached_property
    def single(self) -> Self:
        """A float32 copy: twice as fast, and enough for whatever only picks a direction."""
        return self.astype(np.float32)

    @abstractmethod
    def apply(self, tensor: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, values: Array) -> Array: ...

    @abstractmethod
    def gram(self) -> Array:
        """A @ A.T."""

    @abstractmethod
    def transposed_matrix(self) -> Array:
        """A.T written out. Meant for the derivative by one parameter, which is small."""

    @abstractmethod
    def project(self, bases: Sequence[Array | None]) -> Self:
        """The map from a core to A(core multiplied by `bases`); None keeps a mode whole."""

    @abstractmethod
    def predict(self, model: LowRank) -> Array:
        """A(model). One such evaluation is a pass."""

    @abstractmethod
    def jacobian(self, model: LowRank, blocks: Sequence[int] | None = None) -> list[Self]:
        """The derivative of `predict` by each of the model's parameters, or by those listed."""

    @abstractmethod
    def mode_sketch(self, values: Array, mode: int, basis: Array | None) -> Array:
        """S @ basis, or S, for a symmetric S whose top eigenvectors hint at a mode's subspace.

        `values` are measurements of the tensor in question, scaled to a median size of 1.
        """
