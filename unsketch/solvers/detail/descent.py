"""Lowering the threshold, with rows that the estimate has not seen as the judge.

Rows are isotropic, so the residuals of a few hidden ones measure the error. The threshold starts at
the noise that back-projection makes of that error, and falls geometrically to a fraction of the
error itself. A running mean over the random block offsets is the answer. On noisy readings it gets
worse again once the noise is being fitted, so from then on the readings are given slack. The best
mean is kept. A last few iterations then
take in the hidden rows too.
"""

import math

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.solvers.detail.iteration import Iteration, error_of
from unsketch.solvers.detail.updates import move
from unsketch.solvers.run import Run

_FIRST_THRESHOLD = 1.5
"""In standard deviations of the back-projection's noise."""
_LAST_THRESHOLD = 1.1
"""In errors per entry."""
_FALLING, _FINISHING = 42, 14
_QUICK_FALLING, _QUICK_FINISHING = 17, 4
USUAL_ITERATIONS = _FALLING + _FINISHING
_SMOOTHING = 0.25
"""The newest estimate's weight in the running mean."""
_WINDOW = 6
"""The iterations over which a trend is judged."""
_STEEP, _QUICK_STEEP = 0.9, 0.6
"""While a window lowers the error to less than this share, the descent goes on past its end."""
_OVERFITTED = 1.01
"""A window that stays this far above the best error shows that noise is being fitted."""
_SLACK = 0.7
_FIRST_VERDICT = 12
"""The first thresholds are high, so the error may rise for this long before it falls."""


class Descent:
    def __init__(self, iteration: Iteration, hidden: Array, run: Run) -> None:
        self._iteration, self._hidden, self._run = iteration, hidden, run
        self.estimate = iteration.estimate.copy()
        self.unseen = iteration.residuals[hidden]
        """The estimate's residuals on the hidden rows."""
        self.error = error_of(self.unseen)
        self._finishing = _QUICK_FINISHING if run.is_quick else _FINISHING
        self._threshold, self._multipliers = math.inf, iteration.multipliers

    def descend(self, hopeless: float, max_iterations: int) -> None:
        """Give up if the error settles above `hopeless`."""
        iteration, errors = self._iteration, [self.error]
        falling, steep = (
            (_QUICK_FALLING, _QUICK_STEEP) if self._run.is_quick else (_FALLING, _STEEP)
        )
        mean, unseen, level = iteration.estimate.copy(), self.unseen, self.error
        multiples = np.geomspace(
            _FIRST_THRESHOLD / math.sqrt(iteration.share), _LAST_THRESHOLD, falling
        ).tolist()
        end = falling - 1
        for count in range(max_iterations - self._finishing):
            if level == 0:
                break
            threshold = level * multiples[min(count, falling - 1)]
            if not self._advance(threshold, level, self._hidden):
                break
            newest = iteration.residuals[self._hidden]
            weight = max(_SMOOTHING, 1 - count / _FIRST_VERDICT)
            move(mean, iteration.estimate, weight)
            unseen = unseen + weight * (newest - unseen)
            level = min(level, error_of(newest))
            errors.append(error_of(unseen))
            if errors[-1] < self.error:
                self.estimate[...] = mean
                self.error, self.unseen = errors[-1], unseen
                self._threshold, self._multipliers = threshold, iteration.multipliers
            if count < _FIRST_VERDICT or errors[-1] < steep * errors[-1 - _WINDOW]:
                continue
            rising = errors[-1] > errors[-1 - _WINDOW]
            if errors[-1] > hopeless:
                break
            if rising and not iteration.slack and min(errors[-_WINDOW:]) > _OVERFITTED * self.error:
                iteration.slack, end = _SLACK, count + 3 * _WINDOW
            elif count >= end:
                break

    def finish(self) -> None:
        """Go on from the best estimate with all rows. None is then left to renew `error`."""
        iteration = self._iteration
        if not math.isfinite(self._threshold) or self._run.exhausted:
            return
        iteration.resume(self.estimate, self._multipliers, self._threshold)
        for _ in range(self._finishing):
            if not self._advance(self._threshold, self.error, self._hidden[:0]):
                break
            move(self.estimate, iteration.estimate, _SMOOTHING)

    def _advance(self, threshold: float, error: float, hidden: Array) -> bool:
        """False if a limit is in the way."""
        if not self._run.step(lambda: self._iteration.advance(threshold, error, hidden)):
            return False
        self._run.record(self._iteration.misfit(error))
        return True
