"""Rows that are no random directions in the whole space, as those of real instruments are not.

Their back-projection does not resemble the tensor, and a residual does not measure its error. So
each must say where to start, which readings to hide, and what a miss on those means. In return each
knows the picture's modes, and can make the least change to a tensor that explains its readings.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.operators.base import Rows


@dataclass(frozen=True)
class Scene:
    """What is known of a tensor before it is seen."""

    picture: tuple[int, ...] = ()
    """The modes that are spatial. If none are named, they are read from the estimate."""
    channels: tuple[int, ...] = ()
    """Modes without an order."""
    is_mixed: bool = False
    """Whether a reading adds up slices, so that an early estimate bears the mask's imprint."""
    may_move: bool = True
    """False where slices are known to be bands, so that there is nothing to follow."""
    bounds: tuple[float, float] | None = None
    """Of its entries."""


@dataclass(frozen=True)
class Condensed:
    """A problem in its most compact and even form, with the way back."""

    rows: "OpticalRows"
    values: Array
    noise: Array | None
    """Each reading's standard deviation, if the instrument tells it."""
    expand: Callable[[Array], Array] = lambda tensor: tensor
    weights: Array | float = 1.0
    """Per reading: what an error in its slice is worth in the whole tensor."""
    error: float = 0.0
    """The norm of what condensing has got wrong."""
    rejected: Array = field(default_factory=lambda: np.empty(0, np.int64))
    """The original rows that were taken for corrupted."""
    to_original: Callable[[Array], Array] | None = None
    """From a number per row to one per original row, as the readings go."""


class OpticalRows(Rows):
    """They take and give float32 or float64, as they are given."""

    is_isotropic = spans_all = False
    sweeps_per_row = False
    is_scrambled = False
    """Whether the patterns at least are random, so that a low rank can be fitted too."""

    @abstractmethod
    def take(self, rows: Array | slice) -> Self: ...

    @abstractmethod
    def condensed(self, values: Array, noise: Array | None) -> Condensed: ...

    @abstractmethod
    def scene(self, values: Array) -> Scene: ...

    @abstractmethod
    def multipliers(self, residuals: Array) -> Array:
        """About (A A^T)^-1 r, and never more. Their `adjoint` is that least change."""

    @abstractmethod
    def start(self, values: Array, noise: Array | None) -> Array:
        """A smooth estimate, in float32."""

    @abstractmethod
    def squared_error(
        self,
        estimate: Array,
        hidden: Array,
        misses: Array,
        problem: Condensed,
        rng: np.random.Generator,
    ) -> float:
        """That of the `estimate`, if one made without the `hidden` rows had these misses."""

    def blind_spot(self) -> str | None:
        """The part of the error that the readings cannot show, in words."""
        return None
