"""The verdict: how wrong a fit is, judged without the true tensor.

Rows are isotropic, so the mean squared residual on rows that a fit has not seen estimates
|fit - X|^2 plus the noise. `Fit.optimism` predicts that from the rows it has seen, which works for
a fit that found the true tensor's basin. A spurious minimum also fits its rows well, and stays put
when some are left out, so cross-validation started from it is fooled too. What gives it away is
that it cannot be found again. A doubtful fit is therefore compared with fresh solves on most of
the rows, and their distance counts into the error.
"""

import math

import numpy as np

from unsketch.solvers import auto
from unsketch.solvers.fit import Fit
from unsketch.solvers.gauss_newton import refine
from unsketch.solvers.run import Run, root_mean_square
from unsketch.spec import Verdict

USELESS = 0.8
"""An estimated error from which on the answer is hardly better than zero."""
_DOUBTFUL = 0.15
_SECOND_OPINIONS = 2
_INTERPOLATING = 1e-6
"""A residual that noise would not allow, nor a spurious minimum with readings to spare."""


def assess(fit: Fit, run: Run, *, at_minimum: bool) -> tuple[Verdict, float]:
    """The verdict and the estimated relative error."""
    reproduced = run.is_met_by(fit.residual)
    if at_minimum or reproduced or fit.residual >= USELESS:
        error = _error_at_minimum(fit, run)
    else:
        # An unfinished fit's error hides where the rows are weak. The nearest minimum shows it.
        minimum = refine(fit, run.aside())
        gap = fit.model.distance(minimum.model) / _signal(minimum)
        error = math.hypot(gap, _error_at_minimum(minimum, run))
    return "not_recovered" if error >= USELESS else "exact" if reproduced else "approximate", error


def _error_at_minimum(fit: Fit, run: Run) -> float:
    count, dof = fit.readings.count, fit.model.dof
    informative = np.count_nonzero(fit.inliers(fit.readings.values))
    if count - len(fit.outliers) <= dof or (len(fit.outliers) and informative <= dof):
        return 1.0
    # The best of many tries flatters, when only a handful of readings can contradict it.
    misfit = root_mean_square(fit.inliers(fit.residuals)) * fit.optimism * (1 + 8 / fit.spare)
    error = misfit / _signal(fit)
    if fit.residual <= _INTERPOLATING:
        return error if _is_determined(fit, run) else 1.0
    if error < USELESS and count < (6 if error > _DOUBTFUL else 1.5) * dof:
        error = math.hypot(misfit, _disagreement(fit, misfit, run) / math.sqrt(2)) / _signal(fit)
    return min(error, 1e3)


def _signal(fit: Fit) -> float:
    """|X|. The readings' own size tells it, but through heavy tails; a good fit knows better."""
    measured = root_mean_square(fit.inliers(fit.readings.values))
    trust = max(0.0, 1 - fit.residual * fit.optimism / USELESS)
    return float(fit.model.norm() ** trust * measured ** (1 - trust)) or 1e-30


def _disagreement(fit: Fit, misfit: float, run: Run) -> float:
    """The distance to the nearest of a few fresh solves, each without some of the rows."""
    readings, model, nearest = fit.readings, fit.model, math.inf
    left_out = max(1, min(readings.count // 8, fit.spare // 3))
    for _ in range(_SECOND_OPINIONS):
        kept = np.sort(run.rng.permutation(readings.count)[left_out:])
        fresh = auto.solve(readings.take(kept), type(model), model.ranks, run.aside())
        nearest = min(nearest, model.distance(fresh.model))
        if nearest <= misfit:
            break
    return nearest


def _is_determined(fit: Fit, run: Run) -> bool:
    """Whether the fit comes back after a nudge, or its neighbours reproduce the readings too.

    Counting is not proof: rows of +1 and -1 on small modes repeat themselves.
    """
    model = fit.model
    if fit.readings.count > 2 * model.dof + 64 and math.prod(model.shape) > 4 * model.dof:
        return True
    size = 1e-3 * model.norm() / math.sqrt(sum(p.size for p in model.parameters))
    nudge = [size * run.rng.standard_normal(p.shape) for p in model.parameters]
    returned = refine(Fit(fit.readings, model.moved(nudge)), run.aside())
    stayed_away = model.distance(returned.model) > 3e-5 * model.norm()
    return not (stayed_away and returned.residual <= _INTERPOLATING)
