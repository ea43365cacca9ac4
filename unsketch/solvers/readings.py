"""What a method is given."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.operators import Rows
from unsketch.solvers.robust import clipped, rails, root_mean_square


@dataclass(frozen=True)
class Readings:
    """Measurements scaled to about unit size, with their rows of the operator."""

    rows: Rows
    values: Array
    floating: bool = False
    """Whether they share an unknown offset."""
    is_noisy: bool = False
    """Whether residuals are known to be noise, rather than measurements of a model's error."""
    noise: Array | None = None
    """The standard deviation of each, where the instrument tells it."""

    @property
    def tail_order(self) -> int:
        return 1 if self.is_noisy else self.rows.tail_order

    @property
    def count(self) -> int:
        return self.rows.count

    @cached_property
    def size(self) -> float:
        """A root mean square that corrupted readings cannot inflate much."""
        return root_mean_square(clipped(self.values))

    @cached_property
    def _railed(self) -> Array:
        return rails(self.values)

    def saturated(self, residuals: Array) -> Array:
        """Where a prediction lies beyond a saturated reading, which does not contradict it."""
        railed = self._railed
        beyond: Array = railed[residuals[railed] * self.values[railed] < 0]
        return beyond

    def take(self, rows: Array) -> "Readings":
        noise = None if self.noise is None else self.noise[rows]
        return replace(self, rows=self.rows.take(rows), values=self.values[rows], noise=noise)

    def without(self, rows: Array) -> "Readings":
        return self.take(np.delete(np.arange(self.count), rows))
