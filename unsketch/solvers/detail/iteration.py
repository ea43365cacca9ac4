"""A primal-dual iteration that makes a denoiser's output agree with the readings.

With D_s the denoiser at threshold s, z the estimate and one multiplier per reading,

    multipliers += step * (2 r - r_before),    r = b - A z
    z = D_s(z + momentum * (z - z_before) + A^T multipliers).

This is Chambolle and Pock's method with D_s in place of a proximal map. At a fixed point z
reproduces the readings, and is as sparse in the denoiser's frames as they allow. An iteration takes
one `apply` and one `adjoint`, whatever the kind of rows. ADMM is the case of a step of 1.

The step can be far larger. With rows of unit length, a share d = m / N of them, and a denoiser that
passes a share a of all directions, the loop's gain is at most about (sqrt(a) + sqrt(d))^2, the edge
of the Marchenko-Pastur law. The step is a fraction of its inverse, which takes a third of ADMM's
iterations.

A multiplier is the pull of one reading. Bounding it is Huber's loss, so no corrupted reading pulls
much harder than a clean one, and one that the others contradict is let go. Multipliers that
leak leave a residual, as a penalty on the squared misfit would.
"""

import math
from functools import partial

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.operators import Rows
from unsketch.solvers.detail.denoiser import Denoiser, Judge
from unsketch.solvers.detail.updates import extrapolate
from unsketch.solvers.readings import Readings
from unsketch.solvers.robust import deviation, location, root_mean_square

_STEP = 0.65
"""The fraction above. Near 1, some clips oscillate."""
_MOMENTUM = 0.4
_HARDEST_PULL = 3.5
"""In standard deviations of the multipliers."""
_LET_GO = 3.3
"""In standard deviations too. That costs one clean reading in a thousand."""
FAR_OUT = 4.5
"""In standard deviations of the residuals on unseen rows."""


class Iteration:
    """Residuals are per entry: on an unseen row, their mean square is that of the error."""

    def __init__(self, readings: Readings, rows: Rows, start: Array, denoiser: Denoiser) -> None:
        """`rows` are those of the readings, or their restriction to the space of `start`."""
        self._readings, self._rows, self.denoiser = readings, rows, denoiser
        self.scales = rows.scales()
        self.estimate, self._before = start, start.copy()
        self.residuals = self._earlier = self.residuals_of(start)
        self.multipliers = np.zeros(rows.count)
        self.slack = 0.0
        """For noisy readings: the residuals that are left, over the part of them that is fitted."""
        self.share = rows.count / start.size
        self._slope, self._threshold = self.share, math.inf

    def residuals_of(self, tensor: Array) -> Array:
        """Also sets `offset`."""
        residuals = self._readings.values - self._rows.apply(tensor)
        self.offset = location(residuals) if self._readings.floating else 0.0
        return self.scaled(residuals - self.offset)

    def _miss(self, hidden: Array, tensor: Array) -> float:
        misses = self._readings.values[hidden] - self.offset - self._rows.take(hidden).apply(tensor)
        return error_of(misses * self.scales[hidden])

    def scaled(self, residuals: Array) -> Array:
        residuals[self._readings.saturated(residuals)] = 0
        return np.asarray(residuals * self.scales)

    def unseen(self, error: float) -> Array:
        """What each row's residual would be without its own pull. Those are of size `error`."""
        pulling = self.multipliers != 0
        gained = max(error - deviation(self.residuals[pulling]), 0.0)
        unseen: Array = (
            self.residuals + gained / (deviation(self.multipliers) or 1) * self.multipliers
        )
        return unseen

    def misfit(self, error: float) -> float:
        """The residual, relative to the readings, less the rows that were let go."""
        kept = np.abs(self.residuals) <= FAR_OUT * error
        signal = root_mean_square((self._readings.values * self.scales)[kept])
        return root_mean_square(self.residuals[kept]) / signal if signal else 1.0

    def resume(self, estimate: Array, multipliers: Array, threshold: float) -> None:
        """Go back to an earlier state."""
        self.estimate[...] = self._before[...] = estimate
        self.multipliers, self._threshold = multipliers, threshold
        self.residuals = self._earlier = self.residuals_of(estimate)

    def advance(self, threshold: float, error: float, hidden: Array) -> None:
        """One iteration without the `hidden` rows. `error` is the size of residuals on those."""
        gain = (math.sqrt(self._slope) + math.sqrt(self.share)) ** 2
        step = _STEP / (min(gain, 1.0) if self._rows.orthogonal else gain)
        pulls = self.multipliers * min(threshold / self._threshold, 1.0)
        pulls += step * (2 * self.residuals - self._earlier)
        pulls[hidden] = 0
        pulls[np.abs(self.unseen(error)) > _LET_GO * error] = 0
        if self.slack:
            pulls /= 1 + step * self.slack * error / (deviation(pulls) + 1e-300)
        limit = _HARDEST_PULL * deviation(pulls)
        self.multipliers = np.clip(pulls, -limit, limit, out=pulls)
        if self._readings.floating and pulls.any():
            # An offset moves all readings alike, so together they may not pull that way.
            alike = self.scales * (pulls != 0)
            pulls -= alike * (pulls @ alike / (alike @ alike))
        noisy = np.ascontiguousarray(self._rows.adjoint(pulls * self.scales), np.float32)
        extrapolate(noisy, self.estimate, self._before, _MOMENTUM)
        judge = Judge(len(hidden), partial(self._miss, hidden)) if len(hidden) else None
        slope = self.denoiser(noisy, self.estimate, threshold, error, judge)
        self._slope = max(self._slope, slope)
        self._threshold = threshold
        self._earlier, self.residuals = self.residuals, self.residuals_of(self.estimate)


def error_of(residuals: Array) -> float:
    """The root mean square of residuals on unseen rows, less those of corrupted readings."""
    return root_mean_square(residuals[np.abs(residuals) <= FAR_OUT * deviation(residuals)])
