"""TrimTIHT: TIHT on all rows but the `trim` with the largest residuals.

The paper's Algorithm 1, as printed, keeps that many rows. Its equations and experiments drop them,
and so does this.

Dropping too few rows diverges, and dropping too many crawls. The paper tunes the number against the
true tensor. `trim="auto"` has only the residual: it trims a little less after each calm iteration,
and more when the residual grows or flips its sign, which marks a step that overshot.
"""

import numpy as np

from unsketch.solvers.fit import Fit
from unsketch.solvers.paper.thresholding import threshold
from unsketch.solvers.run import Run

_FIRST_SHARE, _MAX_SHARE = 0.05, 0.6
_RELAX, _TIGHTEN, _RETRY = 0.97, 1.06, 1.25
_BLOW_UP = 2.5
"""A step that multiplies the residual by this is taken again with more trimming."""


class TrimTiht:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._share = _FIRST_SHARE

    def __call__(self, fit: Fit) -> Fit:
        trim, count = self._run.options.trim, fit.readings.count
        if isinstance(trim, int):
            return self._step(fit, trim)
        while True:
            trial = self._step(fit, min(round(self._share * count), count - 1))
            if trial.residual < _BLOW_UP * fit.residual or self._share >= _MAX_SHARE:
                break
            self._adjust(_RETRY, count)
        overshot = trial.residual > fit.residual or trial.residuals @ fit.residuals < 0
        self._adjust(_TIGHTEN if overshot else _RELAX, count)
        return trial

    def _adjust(self, factor: float, count: int) -> None:
        self._share = min(max(self._share * factor, 0.5 / count), _MAX_SHARE)

    def _step(self, fit: Fit, trim: int) -> Fit:
        rows, step = fit.readings.rows, self._run.options.step or 1.0
        kept = rows.count - trim
        weights = fit.residuals * (step / kept)
        weights[np.argpartition(np.abs(fit.residuals), kept - 1)[kept:]] = 0
        return threshold(fit, rows.adjoint(weights), self._run)
