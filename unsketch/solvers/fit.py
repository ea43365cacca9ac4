"""A model with its residuals, and the robust statistics of those.

Two kinds of large residual must be told apart. Corrupted readings should be rejected. But a clean
residual is a measurement of the model's error, so it can have tails as heavy as a product of d
Gaussians. Both are weighted down, with Cauchy weights. A reading is *reported* only if even those
tails cannot explain it, by the Benjamini-Hochberg rule.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.special import gammaincc, gammaincinv

from unsketch.compute.arrays import Array, order_statistic
from unsketch.lowrank import LowRank
from unsketch.solvers.readings import Readings
from unsketch.solvers.robust import CAUCHY_WIDTH, deviation, is_lopsided, location, root_mean_square

_FALSE_DISCOVERY_RATE = 0.005
_PARAMETER_WEIGHT = 1.2
_UNEVEN = 1.25
_COARSE = 2e-4
"""Residuals above this share of the readings are right to a few thousandths in float32."""
_NEGLIGIBLE = 1e-6
"""A reading that is right to this share of the typical one is never called corrupted."""


@dataclass(frozen=True)
class Fit:
    readings: Readings
    model: LowRank

    @cached_property
    def _unexplained(self) -> Array:
        rows, values = self.readings.rows, self.readings.values
        if rows.is_large:
            rough: Array = values - rows.single.predict(self.model)
            if deviation(rough - np.median(rough)) > _COARSE * self.readings.size:
                return rough
        return np.asarray(values - rows.predict(self.model))

    @cached_property
    def offset(self) -> float:
        return location(self._unexplained) if self.readings.floating else 0.0

    @cached_property
    def residuals(self) -> Array:
        return self._unexplained - self.offset if self.offset else self._unexplained

    @cached_property
    def spare(self) -> int:
        """Readings beyond the free parameters: the only ones that can contradict the model."""
        return self.readings.count - self.model.dof - self.readings.floating

    @cached_property
    def scale(self) -> float:
        """The median residual, leaving out as many small ones as the model could force to zero.

        Readings of zero are left out too: dead or not, the zero tensor would fit them all.
        """
        sizes = np.abs(self.residuals[self.readings.values != 0])
        middle = len(sizes) - 1 - max(len(sizes) - self.model.dof - 1, 0) // 2
        return max(order_statistic(sizes, middle) if len(sizes) else 0.0, 1e-15)

    @cached_property
    def _saturated(self) -> Array:
        return self.readings.saturated(self.residuals)

    @cached_property
    def weights(self) -> Array:
        weights: Array = 1 / (1 + (self.residuals / (CAUCHY_WIDTH * self.scale)) ** 2)
        weights[self._saturated] = 0
        return weights

    def loss(self, scale: float) -> float:
        """What the weights minimise. Two fits compare only at the same scale."""
        losses = np.log1p((self.residuals / (CAUCHY_WIDTH * scale)) ** 2)
        losses[self._saturated] = 0
        return float(losses.mean()) + 1e-300

    @cached_property
    def outliers(self) -> Array:
        """The positions of the corrupted readings, in increasing order."""
        sizes, order = np.abs(self.residuals), self.readings.tail_order
        return corrupted(sizes, self.scale, order, _NEGLIGIBLE * self.readings.size)

    def with_offset_if_evident(self) -> "Fit":
        if self.readings.floating or not is_lopsided(self.residuals):
            return self
        return Fit(replace(self.readings, floating=True), self.model)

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
    def is_uneven(self) -> bool:
        """Whether the residuals, outliers aside, have heavier tails than Gaussian noise."""
        residuals = self.inliers(self.residuals)
        return 0 < _UNEVEN * deviation(residuals) < root_mean_square(residuals)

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
    def unseen_residual(self) -> float:
        return self.residual * self.optimism

    @property
    def score(self) -> float:
        """A robust, relative prediction error, by which fits of any ranks compare."""
        return math.sqrt(self.noise) * self.optimism / self.readings.size


def corrupted(sizes: Array, median_size: float, order: int, negligible: float = 0.0) -> Array:
    """The positions of the residuals that a product of `order` Gaussians cannot explain."""
    shape, median, unlikely = _clean_tails(order)
    suspects = np.flatnonzero(sizes > max(unlikely * median_size, negligible))
    if not len(suspects):
        return suspects
    suspects = suspects[np.argsort(-sizes[suspects], kind="stable")]
    chances = gammaincc(shape, median * (sizes[suspects] / median_size) ** (2 / order))
    bounds = _FALSE_DISCOVERY_RATE * np.arange(1, len(suspects) + 1) / len(sizes)
    rejected = np.flatnonzero(chances <= bounds)
    return np.sort(suspects[: rejected[-1] + 1 if len(rejected) else 0])


@cache
def _clean_tails(order: int) -> tuple[float, float, float]:
    """A law for the size s of a product of `order` Gaussians, in medians.

    s^(2 / order) is a geometric mean of squares, and nearly gamma distributed. This gives the shape
    that matches two moments, that law's median, and the s below which nothing can be rejected.
    """
    mean, square = (
        (2 ** (p / order) * math.gamma(0.5 + p / order) / math.gamma(0.5)) ** order for p in (1, 2)
    )
    shape = mean**2 / (square - mean**2)
    median, rare = gammaincinv(shape, [0.5, 1 - _FALSE_DISCOVERY_RATE / 2]).tolist()
    return shape, median, (rare / median) ** (order / 2)
