"""The state that all stages of one recovery share: its data, budget and history."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from unsketch.arrays import Array, order_statistic
from unsketch.lowrank import Ranks
from unsketch.operators import Rows
from unsketch.spec import Progress, SolverSpec

ROUNDING = 1e-12
"""A reading this far below the typical one is zero: with rows of +1 and -1, many cancel."""
EVIDENT = 5.0
"""In standard deviations. Chance gives that once in two million tries."""
_OVERTIME, _GRACE = 1.08, 0.4
_OVERHEAD_READINGS = 2000
"""The Python overhead of a step is worth this many readings."""
CAUCHY_WIDTH = 3.5
"""In median residuals: 95% as efficient as least squares on Gaussian noise."""
GAUSSIAN_MEDIAN = 0.6745
"""The median size of a standard Gaussian."""


@dataclass(frozen=True)
class Readings:
    """Measurements scaled to about unit size, with their rows of the operator."""

    rows: Rows
    values: Array
    floating: bool = False
    """Whether they share an unknown offset."""
    is_noisy: bool = False
    """Whether residuals are known to be noise, rather than measurements of a model's error."""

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
        """Where several readings share the largest or smallest value: a saturated sensor."""
        values = self.values
        extremes = (max(values.max(), 1e-300), min(values.min(), -1e-300))
        rails = [np.flatnonzero(values == extreme) for extreme in extremes]
        return np.concatenate([rail if len(rail) >= 3 else rail[:0] for rail in rails])

    def saturated(self, residuals: Array) -> Array:
        """Where a prediction lies beyond a saturated reading, which does not contradict it."""
        railed = self._railed
        beyond: Array = railed[residuals[railed] * self.values[railed] < 0]
        return beyond

    def take(self, rows: Array) -> "Readings":
        return replace(self, rows=self.rows.take(rows), values=self.values[rows])

    def without(self, rows: Array) -> "Readings":
        return self.take(np.delete(np.arange(self.count), rows))


class Run:
    def __init__(
        self,
        options: SolverSpec,
        affordable: Callable[[Ranks, int], bool] = lambda ranks, entries: True,
        on_progress: Callable[[Progress], None] | None = None,
    ) -> None:
        self.options = options
        self.affordable = affordable
        """Whether memory allows a model of these ranks, and detail on this many entries."""
        self.rng = np.random.default_rng(options.seed)
        self.history: list[float] = []
        self.is_aside = False
        self.effort = 0.0
        """The work done, in readings times steps: a measure of time that is the same everywhere."""
        self.latest: Any = None
        """The `Fit` to fall back on if the time runs out in the middle of a step."""
        self.reserve = 0.0
        """Seconds of the limit that are kept for making an answer of the estimate."""
        self._on_progress = on_progress
        self._started = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def out_of_time(self) -> bool:
        return self.seconds + self.reserve >= (self.options.time_limit or math.inf)

    @property
    def seconds_allowed(self) -> float:
        """From now until work is interrupted. Past the limit, that leaves some for assessing."""
        return _OVERTIME * (self.options.time_limit or math.inf) + _GRACE - self.seconds

    @property
    def exhausted(self) -> bool:
        return self.out_of_time or len(self.history) >= (self.options.max_iterations or math.inf)

    def is_met_by(self, residual: float) -> bool:
        return residual <= self.options.tolerance

    def spend(self, steps: float, readings: Readings) -> None:
        self.effort += steps * (readings.count + _OVERHEAD_READINGS)

    def record(self, residual: float) -> None:
        """Count one iteration."""
        self.history.append(residual)
        if self._on_progress:
            self._on_progress(Progress(iteration=len(self.history), residual=residual))

    def aside(self) -> "Run":
        """A run for the assessment's own fits: unrecorded, with a little time past the limit."""
        limit = self.options.time_limit
        left = limit and max(self.seconds_allowed - _GRACE + 0.05, 1e-9)
        seed, tolerance = int(self.rng.integers(2**53)), min(self.options.tolerance, 1e-8)
        run = Run(SolverSpec(seed=seed, tolerance=tolerance, time_limit=left), self.affordable)
        run.is_aside = True
        return run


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
