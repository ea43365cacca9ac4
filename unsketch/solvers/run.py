"""The state that all stages of one recovery share: its options, budget and history."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from unsketch.compute.deadline import OutOfTimeError
from unsketch.lowrank import Ranks
from unsketch.solvers.readings import Readings
from unsketch.spec import Progress, SolverSpec

_OVERTIME, _GRACE = 1.08, 0.4
"""Work is interrupted at this multiple of the limit, plus these seconds."""
_CLOSING = 4
"""Making a Tucker tensor of a full estimate takes as long as this many iterations."""
_OVERHEAD_READINGS = 2000
"""The Python overhead of a step is worth this many readings."""


def effort_of(steps: float, readings: Readings) -> float:
    return steps * (readings.count + _OVERHEAD_READINGS)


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

    @property
    def is_quick(self) -> bool:
        return self.options.effort == "quick"

    def is_met_by(self, residual: float) -> bool:
        return residual <= self.options.tolerance

    def spend(self, steps: float, readings: Readings) -> None:
        self.effort += effort_of(steps, readings)

    def step(self, iterate: Callable[[], object]) -> bool:
        """One iteration of the detail stage. False if a limit is in the way."""
        if self.exhausted:
            return False
        started = self.seconds
        try:
            iterate()
        except OutOfTimeError:
            return False
        self.reserve = _CLOSING * (self.seconds - started)
        return True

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
