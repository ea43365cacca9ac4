"""TrimTIHT: TIHT on all rows but the `trim` with the largest residuals.

The paper's Algorithm 1, as printed, keeps that many rows. Its equations and experiments drop them,
and so does this.

Dropping too few rows diverges, and dropping too many crawls. The paper tunes the number against the
true tensor. `trim="auto"` has only the residual: each iteration tries a larger and a smaller number
than the last, and keeps the one that lowers the residual more.
"""

import numpy as np

from unsketch.solvers.fit import Fit
from unsketch.solvers.run import Run
from unsketch.solvers.thresholding import threshold

_FIRST_SHARE = 0.1
_MAX_SHARE = 0.5
_FACTOR = 1.5


class TrimTiht:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._share = _FIRST_SHARE

    def __call__(self, fit: Fit) -> Fit:
        trim, count = self._run.options.trim, fit.readings.count
        if isinstance(trim, int):
            return self._step(fit, trim)
        shares = (max(self._share / _FACTOR, 1 / count), min(self._share * _FACTOR, _MAX_SHARE))
        trials = {share: self._step(fit, round(share * count)) for share in shares}
        self._share = min(trials, key=lambda share: trials[share].loss(fit.scale))
        return trials[self._share]

    def _step(self, fit: Fit, trim: int) -> Fit:
        rows, step = fit.readings.rows, self._run.options.step or 1.0
        kept = rows.count - trim
        weights = fit.residuals * (step / kept)
        weights[np.argpartition(np.abs(fit.residuals), kept - 1)[kept:]] = 0
        return threshold(fit, rows.adjoint(weights), self._run)
