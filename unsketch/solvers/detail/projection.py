"""The iteration for rows that can make the least change to fit their readings.

With x the estimate, D the denoiser, and P(r) that change for the residuals r = b - A x:

    owed += integral * (r + foresight * (r - r_before))
    x = D(x + momentum * (x - x_before) + P(owed + direct * (r + foresight * (r - r_before)))).

Without `owed` this is generalised alternating projection (Liao, Li and Carin, 2014), and with all
gains at 1 and no momentum it is ADMM. What is owed restores the contrast that denoising takes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.operators.optical import OpticalRows
from unsketch.solvers.detail.updates import confine, extrapolate
from unsketch.solvers.readings import Readings


@dataclass(frozen=True)
class Gains:
    momentum: float
    foresight: float
    direct: float
    integral: float


class Projection:
    def __init__(
        self,
        readings: Readings,
        rows: OpticalRows,
        start: Array,
        gains: Gains,
        bounds: tuple[float, float] | None,
    ) -> None:
        self._readings, self._rows, self._gains, self._bounds = (
            readings,
            rows,
            gains,
            bounds,
        )
        self.estimate, self._before = start, start.copy()
        self.residuals = self._earlier = self.residuals_of(start)
        self.owed = np.zeros(rows.count, np.float32)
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

    def advance(self, denoise: Callable[[Array, Array], object], kept: float = 1.0) -> None:
        """`denoise` overwrites its second argument, the estimate, with that of the first.

        Only the share `kept` is still owed.
        """
        gains, owed = self._gains, np.zeros_like(self.owed)
        ahead = self.residuals + gains.foresight * (self.residuals - self._earlier)
        owed[self._seen] = (kept * self.owed + gains.integral * ahead)[self._seen]
        noisy = self.least_change(gains.direct * ahead + owed)
        extrapolate(noisy, self.estimate, self._before, gains.momentum)
        denoise(noisy, self.estimate)
        if self._bounds:
            confine(self.estimate, *self._bounds)
        self.owed, self._earlier = owed, self.residuals
        self.residuals = self.residuals_of(self.estimate)
