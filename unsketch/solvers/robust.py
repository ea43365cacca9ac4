"""Sizes and centres of readings and residuals, of which some may be corrupted."""

import math

import numpy as np

from unsketch.compute.arrays import Array, order_statistic

ROUNDING = 1e-12
"""A reading this far below the typical one is zero: with rows of +1 and -1, many cancel."""
EVIDENT = 5.0
"""In standard deviations. Chance gives that once in two million tries."""
CAUCHY_WIDTH = 3.5
"""In median residuals: 95% as efficient as least squares on Gaussian noise."""
GAUSSIAN_MEDIAN = 0.6745
"""The median size of a standard Gaussian."""


def root_mean_square(values: Array) -> float:
    return math.sqrt(float(values @ values) / max(1, len(values)))


def typical_size(values: Array) -> float:
    """The median magnitude of the entries that are not zero; zero if none is."""
    sizes = np.abs(values[values != 0])
    if not len(sizes):
        return 0.0
    sizes = sizes[sizes >= ROUNDING * order_statistic(sizes, len(sizes) * 7 // 10)]
    return order_statistic(sizes, len(sizes) // 2)


def clipped(values: Array) -> Array:
    limit = 5 * typical_size(values)
    return np.clip(values, -limit, limit)


def deviation(values: Array) -> float:
    """The standard deviation of Gaussians with the same median size as the entries not zero."""
    sizes = np.abs(values[values != 0])
    return order_statistic(sizes, len(sizes) // 2) / GAUSSIAN_MEDIAN if len(sizes) else 0.0


def location(values: Array) -> float:
    """Where the values are centred: their median, improved by a few Cauchy-weighted means."""
    centre = order_statistic(values, len(values) // 2)
    width = CAUCHY_WIDTH * GAUSSIAN_MEDIAN * deviation(values - centre)
    for _ in range(4 if width > 1e-100 else 0):
        weights = 1 / (1 + ((values - centre) / width) ** 2)
        centre += float(weights @ (values - centre) / weights.sum())
    return centre


def is_lopsided(values: Array) -> bool:
    """Whether one sign is more common than chance allows, which is evidence of an offset."""
    positive, negative = np.count_nonzero(values > 0), np.count_nonzero(values < 0)
    return bool(abs(positive - negative) > EVIDENT * math.sqrt(positive + negative))


def rails(values: Array) -> Array:
    """Where several readings share the largest or smallest value: a saturated sensor."""
    extremes = (max(values.max(), 1e-300), min(values.min(), -1e-300))
    found = [np.flatnonzero(values == extreme) for extreme in extremes]
    return np.concatenate([rail if len(rail) >= 3 else rail[:0] for rail in found])
