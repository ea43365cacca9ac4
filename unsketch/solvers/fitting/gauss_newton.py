"""Damped, reweighted Gauss-Newton on the factors.

TIHT steps in the space of all N entries, where face-splitting rows have heavy tails. This method
stays on the low-rank set, and at each iteration solves

    (J^T W J + damping) step = J^T W (b - A X)

with J the derivative of A X by the factors and W the robust weights of `Fit`. In the coordinates
of `LowRank.whitening` a step's norm is the tensor's change, and the rows are isotropic, so J^T W J
is near a multiple of the identity whatever the tensor's condition number. For Tucker this is the
Riemannian Gauss-Newton method of Luo and Zhang, for CP Levenberg-Marquardt. The damping falls
in proportion to the residual, which keeps convergence quadratic on exact data.

J only picks the direction, so it is float32. Residuals are float64, and they set the accuracy.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dposv

from unsketch.compute.arrays import Array
from unsketch.jobs.memory import DIRECT_SOLVE_WORK
from unsketch.solvers.fit import Fit
from unsketch.solvers.run import Run

_MAX_STEPS = 100
_MAX_REJECTIONS = 5
_MAX_CG_STEPS = 40
_WELL_CONDITIONED = 3
"""With this many readings per parameter, a few conjugate-gradient steps beat a factorisation."""
_TINY_WORK = 4e7
"""Except where the factorisation takes less time than their Python overhead."""


def refine(fit: Fit, run: Run, min_gain: float = 2e-3, patience: int = 2) -> Fit:
    """Iterate to the tolerance, or until `patience` steps in a row gain under `min_gain`."""
    damping, slow_steps = 0.03 * min(fit.residual, 1.0), 0
    for _ in range(_MAX_STEPS):
        if run.is_met_by(fit.residual) or run.exhausted or slow_steps == patience:
            break
        run.spend(1, fit.readings)
        system, loss = _Linearization(fit), fit.loss(fit.scale)
        for _ in range(_MAX_REJECTIONS):
            trial = Fit(fit.readings, fit.model.moved(system.solve(damping, run)))
            gain = 1 - trial.loss(fit.scale) / loss
            if gain > 0 or run.out_of_time:
                break
            damping = max(6 * damping, 0.01)
        if not gain > 0:
            break
        damping = max(damping * min(1 / 3, trial.residual / fit.residual), 1e-9)
        fit, slow_steps = trial, slow_steps + 1 if gain < min_gain else 0
        run.latest = fit
        run.record(fit.residual)
    return fit


class _Linearization:
    """The weighted Jacobian at a fit, acting on steps flattened to one vector."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._weights = fit.weights.astype(np.float32)
        self._blocks = fit.readings.rows.single.jacobian(fit.model)
        for mode, whitening in enumerate(fit.model.whitening):
            self._blocks[mode] = self._blocks[mode].project([None, whitening])
        ends = np.cumsum([math.prod(block.shape) for block in self._blocks]).tolist()
        self._spans = [slice(*span) for span in zip([0, *ends], ends, strict=False)]
        self._size: int = ends[-1]
        self._scarce = fit.readings.count < _WELL_CONDITIONED * self._size
        # The size of J^T W J, as seen along the model itself. With many modes the weights favour
        # rows that see little, and it is far below the sum of the weights.
        seen = float(fit.weights @ (fit.readings.values - fit.residuals - fit.offset) ** 2)
        self._curvature = (seen + 1e-300) / (fit.model.norm() ** 2 + 1e-300)
        # Solving for a residual of unit size keeps float32 clear of underflow.
        self._target = fit.residuals / fit.scale
        # The best offset for any step is the weighted mean of what the step leaves.
        self._shares = self._weights / self._weights.sum() if fit.readings.floating else None
        if self._shares is not None:
            self._target -= self._shares @ self._target

    def solve(self, damping: float, run: Run) -> list[Array]:
        damping *= self._curvature
        work: float = max(self._fit.readings.count, self._size) * self._size**2
        work += sum(block.writing_work for block in self._blocks)
        if work <= (DIRECT_SOLVE_WORK if self._scarce else _TINY_WORK):
            step = self._factorise(damping)
        else:
            step = self._conjugate_gradients(damping, run)
        return self._split(step * self._fit.scale)

    def _split(self, flat: Array) -> list[Array]:
        return [flat[s].reshape(b.shape) for s, b in zip(self._spans, self._blocks, strict=True)]

    def _joined(self, parts: list[Array]) -> Array:
        parts = self._fit.model.without_gauge(parts)
        return np.concatenate([part.ravel() for part in parts], dtype=np.float64)

    def _adjoint(self, values: Array) -> Array:
        return self._joined(self._blocks[0].adjoint_blocks(self._blocks, values))

    @cached_property
    def _pull_of_offset(self) -> Array:
        return self._adjoint(self._weights)

    def _normal_product(self, step: Array) -> tuple[Array, Callable[[], Array]]:
        """J step, and on demand J^T W J step."""
        image, back = self._blocks[0].normal_blocks(self._blocks, self._split(step), self._weights)
        if self._shares is None:
            return image, lambda: self._joined(back())
        mean = float(self._shares @ image)
        return image - mean, lambda: self._joined(back()) - mean * self._pull_of_offset

    @cached_property
    def _normal_equations(self) -> tuple[Array, Array]:
        dtype = np.float64 if self._scarce else np.float32
        roots = np.sqrt(self._weights)
        parts = [block.transposed_matrix() for block in self._blocks]
        matrix: Array = np.concatenate(parts, dtype=dtype)
        if self._shares is not None:
            matrix -= (matrix @ self._shares)[:, None]
        matrix *= roots
        normal = (matrix @ matrix.T).astype(np.float64, copy=False)
        # The gauge makes the matrix singular, and rounding could tip it over to indefinite.
        normal.flat[:: self._size + 1] += 30 * np.finfo(dtype).eps * normal.diagonal().max()
        return normal, matrix @ (roots * self._target).astype(dtype)

    def _factorise(self, damping: float) -> Array:
        normal, gradient = self._normal_equations
        damped = normal.copy(order="F")
        damped.flat[:: self._size + 1] += damping
        _, step, failed = dposv(damped, gradient, lower=True, overwrite_a=True)
        return np.zeros(self._size) if failed else np.asarray(step)

    def _conjugate_gradients(self, damping: float, run: Run) -> Array:
        weighted = (self._weights * self._target).astype(np.float32)
        total = misfit = float(weighted @ self._target)
        # The linear model is only right to about the residual squared: no use solving it better.
        residual = self._fit.residual
        enough = total * min(0.2, max(residual, 0.1 * run.options.tolerance / residual, 1e-3)) ** 2
        gradient = self._adjoint(weighted)
        step, direction, slope = np.zeros(self._size), gradient, float(gradient @ gradient)
        for _ in range(_MAX_CG_STEPS):
            image, pulled = self._normal_product(direction)
            curvature = float((self._weights * image) @ image) + damping * float(
                direction @ direction
            )
            if not curvature > 0:
                break
            length = slope / curvature
            step += length * direction
            misfit -= length * slope
            stalled = length * slope <= 0.03 * min(misfit, total - misfit)
            if misfit <= enough or stalled or run.out_of_time:
                break
            gradient = gradient - length * (pulled() + damping * direction)
            previous, slope = slope, float(gradient @ gradient)
            direction = gradient + slope / previous * direction
        return step
