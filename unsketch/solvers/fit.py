"""A model with its residuals, and the robust statistics of those.

Two kinds of large residual must be told apart. Corrupted readings should be rejected. But a clean
residual is a measurement of the model's error, so it can have tails as heavy as a product of d
Gaussians. Both are weighted down, with Cauchy weights. A reading is *reported* only if even those
tails cannot explain it, by the Benjamini-Hochberg rule.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import gammaincc, gammaincinv

from unsketch.arrays import Array, order_statistic
from unsketch.lowrank import LowRank
from unsketch.solvers.run import Readings, root_mean_square

_CAUCHY_WIDTH = 3.5
"""In median residuals: 95% as efficient as least squares on Gaussian noise."""
_FALSE_DISCOVERY_RATE = 0.005
_PARAMETER_WEIGHT = 1.2
_NEGLIGIBLE = 1e-6
"""A reading that is right to this share of the typical one is never called corrupted."""


@dataclass(frozen=True)
class Fit:
    readings: Readings
    model: LowRank

    @cached_property
    def residuals(self) -> Array:
        residuals: Array = self.readings.values - self.readings.rows.predict(self.model)
        return residuals

    @cached_property
    def spare(self) -> int:
        """Readings beyond the free parameters: the only ones that can contradict the model."""
        return self.readings.count - self.model.dof

    @cached_property
    def scale(self) -> float:
        """The median residual, leaving out as many small ones as the model could force to zero."""
        count = self.readings.count
        median = order_statistic(np.abs(self.residuals), count - 1 - max(self.spare - 1, 0) // 2)
        return max(median, 1e-15)

    @cached_property
    def weights(self) -> Array:
        weights: Array = 1 / (1 + (self.residuals / (_CAUCHY_WIDTH * self.scale)) ** 2)
        return weights

    def loss(self, scale: float) -> float:
        """What the weights minimise. Two fits compare only at the same scale."""
        return float(np.log1p((self.residuals / (_CAUCHY_WIDTH * scale)) ** 2).mean())

    @cached_property
    def outliers(self) -> Array:
        """The positions of the corrupted readings, in increasing order."""
        sizes = np.abs(self.residuals) / self.scale
        suspects = np.flatnonzero(sizes > max(4, _NEGLIGIBLE * self.readings.size / self.scale))
        suspects = suspects[np.argsort(-sizes[suspects], kind="stable")]
        chances = _clean_tail(sizes[suspects], self.readings.rows.tail_order)
        bounds = _FALSE_DISCOVERY_RATE * np.arange(1, len(suspects) + 1) / len(sizes)
        rejected = np.flatnonzero(chances <= bounds)
        return np.sort(suspects[: rejected[-1] + 1 if len(rejected) else 0])

    def inliers(self, per_reading: Array) -> Array:
        return np.delete(per_reading, self.outliers) if len(self.outliers) else per_reading

    def relative(self, errors: Array) -> float:
        """The size of per-reading errors over that of the readings, outliers aside."""
        signal = root_mean_square(self.inliers(self.readings.values))
        return root_mean_square(self.inliers(errors)) / signal if signal else 1.0

    @cached_property
    def residual(self) -> float:
        return self.relative(self.residuals)

    @cached_property
    def noise(self) -> float:
        """The variance of the Gaussian noise that would disturb the weighted fit as much."""
        pulls = self.weights * self.residuals
        return float(pulls @ pulls) / len(pulls) / float(self.weights.mean()) ** 2

    @property
    def optimism(self) -> float:
        """How much larger residuals would be on readings that the fit has not seen.

        Linear theory says m / (m - dof). Free to turn its subspaces towards the noise, a low-rank
        model fits more of it than a linear one, so each parameter counts for more than one.
        """
        count = self.readings.count
        return count / max(count - _PARAMETER_WEIGHT * self.model.dof, 0.1 * self.spare, 0.01)

    @property
    def score(self) -> float:
        """A robust, relative prediction error, by which fits of any ranks compare."""
        return math.sqrt(self.noise) * self.optimism / self.readings.size


@cache
def _gamma_law(order: int) -> tuple[float, float]:
    """The shape and median of the gamma law that matches a geometric mean of squared Gaussians."""
    mean, square = (
        (2 ** (s / order) * math.gamma(0.5 + s / order) / math.gamma(0.5)) ** order for s in (1, 2)
    )
    shape = mean**2 / (square - mean**2)
    return shape, float(gammaincinv(shape, 0.5))


def _clean_tail(sizes: Array, order: int) -> Array:
    """The chance that a product of `order` Gaussians exceeds these multiples of its median."""
    shape, median = _gamma_law(order)
    chances: Array = gammaincc(shape, median * sizes ** (2 / order))
    return chances
