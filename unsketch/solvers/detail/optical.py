"""The detail stage for rows that are not isotropic. The rows say all that is particular to them.

From their start, the threshold falls geometrically towards a multiple of the miss on hidden
readings, and a running mean is the estimate. Clean readings gain to the very end. On noisy ones the
miss stops falling, and the descent ends before it fits the noise. Where it has gained nothing, the
start is the answer. A last few iterations take in the hidden readings.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from unsketch.compute import deadline
from unsketch.compute.arrays import Array
from unsketch.operators.optical import Condensed, OpticalRows
from unsketch.solvers.detail.closing import Picture
from unsketch.solvers.detail.denoiser import Denoiser, Judge
from unsketch.solvers.detail.projection import Gains, Projection
from unsketch.solvers.detail.updates import move
from unsketch.solvers.detail.variation import TotalVariation
from unsketch.solvers.readings import Readings
from unsketch.solvers.robust import root_mean_square
from unsketch.solvers.run import Run


@dataclass(frozen=True)
class _Course:
    gains: Gains
    warming: int
    """Iterations with total variation."""
    falling: int
    finishing: int
    first: float
    """The first threshold, in misses per entry."""
    last: float
    """In misses per entry."""


_PATTERNED = _Course(Gains(0.5, 0.0, 0.8, 0.8), 0, 44, 10, first=3.0, last=0.7)
_MIXED = _Course(Gains(0.68, 0.68, 1.0, 0.37), 12, 64, 10, first=3.5, last=0.3)
"""A pixel says little of each slice that it adds up, which much momentum makes up for."""
_QUICK_PATTERNED = replace(_PATTERNED, falling=16, finishing=5)
_QUICK_MIXED = replace(_MIXED, warming=8, falling=16, finishing=3, last=0.8)
_WARM_FROM, _WARM_TO = 0.3, 0.09
"""The weight of total variation, in the picture's brightness."""
_BRIGHTEST = 0.6
"""The highest threshold, likewise."""
_WARY_LAST, _WARY_KEPT = 1.2, 0.8
"""With a mask that is not quite right, the threshold stays higher, and what is owed fades."""
_NOISY_KEPT, _NOISY_THRESHOLD = 0.6, 2.0
"""On noisy readings the last iterations forget what is owed, and shrink harder."""
_SMOOTHING = 0.4
"""The newest estimate's weight in the running mean."""
_WINDOW = 14
"""So many iterations without a gain end the descent."""
_GAIN = 0.995
_LINEAR_SHARE = 0.9
_STEADY_GAIN = 0.99
"""Readings are taken for noisy if the last third of the descent gains less than this."""
_NOISE_FLOOR = 1.5
"""The least threshold, in the noise per entry, where that is known."""
_MEAN_SIZE = math.sqrt(2 / math.pi)
"""Of a standard Gaussian."""


@dataclass(frozen=True)
class _Outcome:
    estimate: Array
    """From all readings."""
    misses: Array
    """Those of an estimate without the hidden ones."""
    unseen: Array | None = None
    """What each row's residual would be without its own pull."""
    note: str | None = None


def recover(readings: Readings, rows: OpticalRows, run: Run) -> Picture:
    problem = rows.condensed(readings.values, readings.noise)
    hidden = problem.rows.hidden(run.rng)
    found = _descended(problem, hidden, run)
    with deadline.within(math.inf):
        squared = problem.error**2
        if len(hidden):
            squared += problem.rows.squared_error(
                found.estimate, hidden, found.misses, problem, run.rng
            )
        tensor = problem.expand(found.estimate)
    # Where nothing could be spared to judge by, nothing is claimed.
    error = math.sqrt(squared) if len(hidden) else 2 * float(np.linalg.norm(tensor))
    unseen = np.empty(0)
    if rows.is_scrambled and problem.to_original and found.unseen is not None:
        unseen = problem.to_original(found.unseen)
    note = " ".join(filter(None, [problem.rows.blind_spot(), found.note])) or None
    return Picture(
        readings, tensor, error, error, problem.rejected, unseen, note=note, cut_short=run.exhausted
    )


def _descended(problem: Condensed, hidden: Array, run: Run) -> _Outcome:
    rows, values, noise = problem.rows, problem.values, problem.noise
    seen = np.delete(np.arange(rows.count), hidden)
    start = rows.take(seen).start(values[seen], None if noise is None else noise[seen])
    descent = _Descent(problem, hidden, start, run)
    if descent.descend():
        found = descent.finish()
        if noise is not None:  # Denoising has also taken some of what the readings did show.
            with deadline.within(math.inf):
                found.estimate[...] += rows.start(values - rows.apply(found.estimate), noise)
                # The less it has gained on the start, the more the two differ by chance alone.
                move(found.estimate, rows.start(values, noise), _LINEAR_SHARE * descent.left**4)
        return found
    try:
        return _Outcome(rows.start(values, noise), descent.misses, descent.unseen())
    except deadline.OutOfTimeError:
        return _Outcome(descent.best, descent.misses)


def _is_falling(errors: list[float], window: int, gain: float) -> bool:
    return len(errors) <= window or min(errors[-window:]) < gain * min(errors[:-window])


class _Descent:
    def __init__(self, problem: Condensed, hidden: Array, start: Array, run: Run) -> None:
        rows, scene = problem.rows, problem.rows.scene(problem.values)
        courses = (_MIXED, _QUICK_MIXED) if scene.is_mixed else (_PATTERNED, _QUICK_PATTERNED)
        self._course, self._hidden, self._run = courses[run.is_quick], hidden, run
        readings, self.best = Readings(rows, problem.values), start.copy()
        self._iteration = Projection(readings, rows, start, self._course.gains, scene.bounds)
        self._iteration.hide(hidden)
        self.denoiser = Denoiser(rows.shape, scene, run)
        self._weights = np.broadcast_to(problem.weights, rows.count)
        scales, weights = rows.scales(), self._weights[hidden]
        self._worth = scales[hidden] * weights / (root_mean_square(weights) or 1)
        self.misses = self._iteration.residuals[hidden]
        """Those of `best`."""
        self._error, self._threshold = self._size(self.misses), math.inf
        self._owed, self._is_clean = self._iteration.owed, problem.noise is None
        self._floor = (
            0.0
            if problem.noise is None
            else _NOISE_FLOOR * float(np.median(problem.noise * scales))
        )
        self._is_orthogonal = rows.orthogonal
        self.left = 1.0
        """Of the start's miss."""
        self._unit = root_mean_square(problem.values)

    def _size(self, misses: Array) -> float:
        """Per entry. A few misses at edges would rule a mean of squares."""
        return float(np.abs(misses * self._worth).sum()) / max(len(misses), 1) / _MEAN_SIZE

    def _miss(self, tensor: Array) -> float:
        return self._size(self._iteration.residuals_of(tensor)[self._hidden])

    def descend(self) -> bool:
        """Whether it has gained on the start."""
        iteration, course, at_start = self._iteration, self._course, self._error
        if not at_start:
            return False
        highest = _BRIGHTEST * self._warm_up() if course.warming else math.inf
        mean, unseen = iteration.estimate.copy(), iteration.residuals[self._hidden]
        level, errors = self._size(unseen), list[float]()
        threshold = min(course.first * level, highest)
        lowest = 1e-4 * threshold
        judge = Judge(len(self._hidden), self._miss)
        for left in range(course.falling, 0, -1):
            # What was owed at a higher threshold would overshoot at this one.
            last = _WARY_LAST if self.denoiser.is_wary else course.last
            fall = (max(last * level, lowest) / threshold) ** (1 / left) if errors else 1.0
            before, threshold = threshold, max(threshold * fall, self._floor)
            denoise = partial(self.denoiser, threshold=threshold, error=level, judge=judge)
            if not self._advance(denoise, 1.0 if course.warming else min(threshold / before, 1)):
                break
            move(mean, iteration.estimate, _SMOOTHING)
            unseen = unseen + _SMOOTHING * (iteration.residuals[self._hidden] - unseen)
            errors.append(self._size(unseen))
            level = min(level, errors[-1])
            if errors[-1] < self._error:
                self.best[...] = mean
                self._error, self.misses = errors[-1], unseen
                self._owed, self._threshold = iteration.owed, threshold
            if len(errors) > 0.7 * course.falling and not _is_falling(errors, _WINDOW, _GAIN):
                break
        # Orthogonal rows do not magnify noise, so matching them costs little even with some.
        self._is_clean &= self._is_orthogonal or _is_falling(
            errors, course.falling // 3, _STEADY_GAIN
        )
        self.left = self._error / at_start
        return self.left < _GAIN

    def _warm_up(self) -> float:
        """Gives the picture's brightness."""
        brightness = math.sqrt(float(np.mean(np.square(self.best[::3, ::3]))))
        smooth = TotalVariation(self.best.shape)
        for weight in np.geomspace(_WARM_FROM, _WARM_TO, self._course.warming).tolist():
            if not self._advance(partial(smooth, weight=weight * brightness)):
                break
        return brightness

    def finish(self) -> _Outcome:
        iteration = self._iteration
        with deadline.within(math.inf):
            iteration.hide(self._hidden[:0])
            iteration.resume(self.best, self._owed)
        is_calmed = not (self._is_clean or self.denoiser.is_wary)
        threshold = self._threshold * (_NOISY_THRESHOLD if is_calmed else 1)
        denoise = partial(self.denoiser, threshold=threshold, error=self._error, judge=None)
        for _ in range(self._course.finishing):
            if not self._advance(denoise, _NOISY_KEPT if is_calmed else 1.0):
                break
            move(self.best, iteration.estimate, _SMOOTHING)
        if self._is_clean and not self.denoiser.is_wary:
            with deadline.within(math.inf):
                self.best += iteration.least_change(iteration.residuals_of(self.best))
        return _Outcome(self.best, self.misses, self.unseen(), self.denoiser.note)

    def unseen(self) -> Array:
        """What is owed, scaled to the size of the misses in each component."""
        owed, parts = self._iteration.owed, np.unique(self._weights, return_inverse=True)[1]
        sizes = [
            np.bincount(some, np.abs(values), parts.max() + 1)
            / np.bincount(some, None, parts.max() + 1).clip(1)
            for some, values in ((parts[self._hidden], self.misses), (parts, owed))
        ]
        return np.asarray(owed * (sizes[0] / (sizes[1] + 1e-300))[parts])

    def _advance(self, denoise: Callable[[Array, Array], object], kept: float = 1.0) -> bool:
        kept *= _WARY_KEPT if self.denoiser.is_wary else 1
        if not self._run.step(partial(self._iteration.advance, denoise, kept)):
            return False
        self._run.record(root_mean_square(self._iteration.residuals) / self._unit)
        return True
