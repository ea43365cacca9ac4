"""The iteration for rows that can make the least change to fit their readings.

With x the estimate, D the denoiser, and P(r) that change for the residuals r:

    v = x + momentum * (x - x_before),    r = b - A v
    owed += share * r
    x = D(v + P(r + owed)).

Without `owed` this is generalised alternating projection (Liao, Li and Carin, 2014), and with all
of r it is ADMM. A part of r restores the contrast that denoising takes, and stays stable under a
momentum that makes up for how little each reading says of one entry.
"""

from collections.abc import Callable

import numpy as np

from unsketch.compute import threads
from unsketch.compute.arrays import Array, spans
from unsketch.operators.optical import OpticalRows
from unsketch.solvers.readings import Readings

_MOMENTUM, _OWED = 0.7, 0.4
_KEEP, _HARDEST = 1.0, 1e9
_PIECE = 1 << 16


class Projection:
    def __init__(
        self, readings: Readings, rows: OpticalRows, start: Array, is_positive: bool
    ) -> None:
        self._readings, self._rows, self._is_positive = readings, rows, is_positive
        self.estimate, self._before = start, start.copy()
        self.residuals = self._earlier = self.residuals_of(start)
        self.owed = np.zeros(rows.count, np.float32)
        self._scales = rows.scales()
        self.hide(np.empty(0, int))

    def hide(self, hidden: Array) -> None:
        self._seen = np.delete(np.arange(self._rows.count), hidden)
        self._seen_rows = self._rows.take(self._seen) if len(hidden) else self._rows

    def residuals_of(self, tensor: Array) -> Array:
        residuals = (self._readings.values - self._rows.apply(tensor)).astype(np.float32)
        residuals[self._readings.saturated(residuals)] = 0
        return np.asarray(residuals)

    def resume(self, estimate: Array, owed: Array) -> None:
        self.estimate[...] = self._before[...] = estimate
        self.residuals = self._earlier = self.residuals_of(estimate)
        self.owed = owed

    def least_change(self, residuals: Array) -> Array:
        multipliers = self._seen_rows.multipliers(residuals[self._seen])
        return self._seen_rows.adjoint(multipliers.astype(np.float32, copy=False))

    def advance(self, denoise: Callable[[Array, Array], object], limit: float) -> None:
        """`denoise` overwrites its second argument, the estimate, with that of the first."""
        ahead = self.residuals + np.float32(_MOMENTUM) * (self.residuals - self._earlier)
        owed = np.zeros_like(ahead)
        owed[self._seen] = (self.owed * np.float32(_KEEP) + np.float32(_OWED) * ahead)[self._seen]
        bound = (_HARDEST * limit / self._scales).astype(np.float32)
        owed = owed.clip(-bound, bound)
        noisy = self.least_change((ahead + owed).clip(-bound, bound))
        extrapolate(noisy, self.estimate, self._before, _MOMENTUM)
        denoise(noisy, self.estimate)
        if self._is_positive:
            np.maximum(self.estimate, 0, out=self.estimate)
        self.owed, self._earlier = owed, self.residuals
        self.residuals = self.residuals_of(self.estimate)


def extrapolate(total: Array, estimate: Array, before: Array, momentum: float) -> None:
    """Add estimate + momentum * (estimate - before) to `total`, and make `before` the estimate."""
    total, estimate, before = (array.reshape(-1) for array in (total, estimate, before))

    def piece(span: slice) -> None:
        total[span] += estimate[span] + np.float32(momentum) * (estimate[span] - before[span])
        before[span] = estimate[span]

    threads.each(piece, spans(len(total), _PIECE))


def move(mean: Array, newest: Array, weight: float) -> None:
    """mean += weight * (newest - mean)."""
    mean, newest = mean.reshape(-1), newest.reshape(-1)

    def piece(span: slice) -> None:
        mean[span] += np.float32(weight) * (newest[span] - mean[span])

    threads.each(piece, spans(len(mean), _PIECE))
