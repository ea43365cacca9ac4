"""The detail stage for rows that are not isotropic. The rows say all that is particular to them.

From their start, the threshold falls geometrically towards a fraction of the miss on hidden
readings, and a running mean is the estimate. Simulated readings gain to the very end. Recorded ones
have noise, and a mask that is not quite the calibration. There the miss stops falling, and the
descent ends before speckle grows. A last few iterations take in the hidden readings.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from unsketch.compute import deadline
from unsketch.compute.arrays import Array
from unsketch.operators.optical import Condensed, OpticalRows
from unsketch.solvers.detail.closing import Picture
from unsketch.solvers.detail.denoiser import Denoiser
from unsketch.solvers.detail.projection import Projection, move
from unsketch.solvers.detail.variation import TotalVariation
from unsketch.solvers.readings import Readings
from unsketch.solvers.robust import root_mean_square
from unsketch.solvers.run import Run

_WARM, _WARM_FROM, _WARM_TO = 20, 0.3, 0.09
_FALLING, _FINISHING = 60, 10
_FIRST_MIXED, _LAST_MIXED = 0.6, 0.3
_FIRST, _LAST, _FALLING_PLAIN = 4.0, 1.0, 30
_SMOOTHING = 0.4
_WINDOW = 10
_GAIN = 0.99
_NOISE_FLOOR = 1.5
TRACE = None


def recover(readings: Readings, rows: OpticalRows, run: Run) -> Picture:
    problem = rows.condensed(readings.values, readings.noise)
    hidden = problem.rows.hidden(run.rng)
    estimate, misses, note = _descended(problem, hidden, run)
    with deadline.within(math.inf):
        squared = problem.rows.squared_error(hidden, misses, problem, run.rng) if len(hidden) else 0
        error, tensor = math.sqrt(squared + problem.error**2), problem.expand(estimate)
    notes = " ".join(filter(None, [problem.rows.blind_spot(), note])) or None
    return Picture(
        readings,
        tensor,
        error,
        error,
        problem.rejected,
        np.empty(0),
        note=notes,
        cut_short=run.exhausted,
    )


def _descended(problem: Condensed, hidden: Array, run: Run) -> tuple[Array, Array, str | None]:
    """The estimate from all readings, the misses of one without the hidden ones, and a note."""
    rows, values, noise = problem.rows, problem.values, problem.noise
    seen = np.delete(np.arange(rows.count), hidden)
    start = rows.take(seen).start(values[seen], None if noise is None else noise[seen])
    descent = _Descent(problem, hidden, start, run)
    if len(hidden):
        descent.descend()
    if descent.has_gained:
        return descent.finish(), descent.misses, descent.denoiser.note
    with deadline.within(math.inf):
        return (start if run.out_of_time else rows.start(values, noise)), descent.misses, None


class _Descent:
    def __init__(self, problem: Condensed, hidden: Array, start: Array, run: Run) -> None:
        rows, self._hidden, self._run = problem.rows, hidden, run
        self._problem, self._scene = problem, rows.scene(problem.values)
        self._iteration = Projection(
            Readings(rows, problem.values), rows, start, self._scene.is_positive
        )
        self._iteration.hide(hidden)
        self.denoiser = Denoiser(rows.shape, self._scene, run)
        self._scales = rows.scales()[hidden] if len(hidden) else np.empty(0)
        weights = np.broadcast_to(problem.weights, rows.count)[hidden]
        self._worth = self._scales * weights / (root_mean_square(weights) or 1)
        self._best, self._owed, self._threshold = start.copy(), self._iteration.owed, math.inf
        self.misses = self._iteration.residuals[hidden]
        self._first_error = self._error = self._size(self.misses)
        noise = problem.noise
        self._floor = (
            0.0 if noise is None else _NOISE_FLOOR * float(np.median(noise * rows.scales()))
        )
        self._is_clean = noise is None
        self._unit = root_mean_square(problem.values)

    def _size(self, misses: Array) -> float:
        return (
            float(np.abs(misses * self._worth).sum()) / max(len(misses), 1) * 1.25
            if self._scene.is_mixed
            else root_mean_square(misses * self._worth)
        )

    @property
    def has_gained(self) -> bool:
        return self._error < (
            _GAIN * self._first_error if not self._scene.is_mixed else self._first_error
        )

    def _judge(self, tensor: Array) -> Array:
        return self._iteration.residuals_of(tensor)[self._hidden] * self._worth

    def descend(self) -> None:
        iteration, is_mixed = self._iteration, self._scene.is_mixed
        if not self._error:
            return
        if is_mixed:
            brightness = math.sqrt(float(np.mean(np.square(iteration.estimate[::3, ::3]))))
            self._warm_up(brightness)
        mean, unseen = iteration.estimate.copy(), iteration.residuals[self._hidden]
        level, errors = self._size(unseen), []
        first, last, steps = (
            (_FIRST_MIXED * brightness, _LAST_MIXED, _FALLING)
            if is_mixed
            else (_FIRST * level, _LAST, _FALLING_PLAIN)
        )
        threshold = first
        for count in range(steps):
            if count:
                target = max(last * level, self._floor, 1e-4 * first)
                threshold *= (target / threshold) ** (1 / (steps - count))
            threshold = max(threshold, self._floor)
            denoise = partial(self._denoise, threshold, level, self._judge)
            if not self._advance(denoise, threshold):
                break
            move(mean, iteration.estimate, _SMOOTHING)
            unseen = unseen + _SMOOTHING * (iteration.residuals[self._hidden] - unseen)
            errors.append(self._size(unseen))
            level = min(level, errors[-1])
            if TRACE:
                TRACE(self, mean, threshold, errors[-1])
            if errors[-1] < self._error:
                self._best[...] = mean
                self._error, self.misses = errors[-1], unseen
                self._owed, self._threshold = iteration.owed, threshold
            if count > 1.5 * _WINDOW and min(errors[-_WINDOW:]) > _GAIN * min(errors[:-_WINDOW]):
                self._is_clean = False
                break

    def _warm_up(self, brightness: float) -> None:
        smooth = TotalVariation(self._best.shape)
        for weight in (brightness * np.geomspace(_WARM_FROM, _WARM_TO, _WARM)).tolist():
            if not self._advance(
                lambda noisy, estimate, weight=weight: smooth(noisy, weight, estimate), 1e9
            ):
                return

    def _denoise(
        self,
        threshold: float,
        level: float,
        judge: Callable[[Array], Array] | None,
        noisy: Array,
        estimate: Array,
    ) -> None:
        self.denoiser(noisy, threshold, estimate, level, judge)

    def finish(self) -> Array:
        iteration = self._iteration
        with deadline.within(math.inf):
            iteration.hide(self._hidden[:0])
            iteration.resume(self._best, self._owed)
        for _ in range(_FINISHING):
            if not self._advance(
                partial(self._denoise, self._threshold, self._error, None), self._threshold
            ):
                break
            move(self._best, iteration.estimate, _SMOOTHING)
        if self._is_clean:
            with deadline.within(math.inf):
                self._best += iteration.least_change(iteration.residuals_of(self._best))
        return self._best

    def _advance(self, denoise: Callable[[Array, Array], object], limit: float) -> bool:
        if not self._run.step(lambda: self._iteration.advance(denoise, limit)):
            return False
        self._run.record(root_mean_square(self._iteration.residuals) / self._unit)
        return True
