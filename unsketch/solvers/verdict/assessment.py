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

from unsketch.solvers.answer import USELESS, Answer
from unsketch.solvers.fit import Fit
from unsketch.solvers.fitting import search
from unsketch.solvers.fitting.gauss_newton import refine
from unsketch.solvers.robust import root_mean_square
from unsketch.solvers.run import Run
from unsketch.solvers.verdict import crossvalidation
from unsketch.solvers.verdict.sifting import sifted
from unsketch.spec import Verdict

_DOUBTFUL = 0.15
_PLENTY = 6
"""Readings per free parameter from which on no fit is doubted."""
_SECOND_OPINIONS = 2
_INTERPOLATING = 1e-6
"""A residual that noise would not allow, nor a spurious minimum with readings to spare."""


def assess(fit: Fit, run: Run, *, at_minimum: bool, cut_short: bool) -> Answer:
    """The fit, or an exact one that turned up on the way, with its verdict."""
    fit = sifted(fit, run) if at_minimum else fit
    reproduced = run.is_met_by(fit.residual)
    # An unfinished fit's error hides where the rows are weak. The nearest minimum shows it.
    unfinished = not (at_minimum or reproduced or fit.residual >= USELESS)
    minimum = sifted(refine(fit, run.aside()), run) if unfinished else fit
    opinions = _second_opinions(minimum, run)
    if at_minimum and not reproduced and opinions and run.is_met_by(opinions[-1].residual):
        run.record(opinions[-1].residual)
        return assess(opinions[-1], run, at_minimum=True, cut_short=cut_short)
    error = _error_at_minimum(minimum, opinions, run)
    if unfinished:
        error = math.hypot(error, fit.model.distance(minimum.model) / _signal(minimum))
    return _answer(fit, "exact" if reproduced else "approximate", error, cut_short)


def assess_hastily(fit: Fit) -> Answer:
    """From the residuals alone, when there is no time for another pass."""
    return _answer(fit, "approximate", min(_misfit(fit) / _signal(fit), 1e3), cut_short=True)


def _answer(fit: Fit, verdict: Verdict, error: float, cut_short: bool) -> Answer:
    verdict = "not_recovered" if error >= USELESS else verdict
    figures = error, fit.residual, fit.outliers, fit.residuals, fit.offset
    return Answer(fit.model, verdict, *figures, cut_short=cut_short)


def _error_at_minimum(fit: Fit, opinions: list[Fit], run: Run) -> float:
    informative = np.count_nonzero(fit.inliers(fit.readings.values))
    if fit.spare <= len(fit.outliers) or (len(fit.outliers) and informative <= fit.model.dof):
        return 1.0
    if fit.residual <= _INTERPOLATING and not _is_determined(fit, run):
        return 1.0
    # Two independent fits are sqrt(2) times as far from each other as from their mean.
    disagreement = min((fit.model.distance(other.model) for other in opinions), default=0.0)
    error = math.hypot(_misfit(fit), disagreement / math.sqrt(2))
    approximate = fit.residual > _INTERPOLATING and not run.is_met_by(fit.residual)
    if approximate and error < USELESS * _signal(fit) and crossvalidation.is_called_for(fit):
        # Unseen rows see all of the error, including the part by which two fits disagree.
        measured = crossvalidation.unseen_misfit(fit, run.aside())
        error = error if measured is None else max(measured, disagreement / math.sqrt(2))
    return min(error / _signal(fit), 1e3)


def _misfit(fit: Fit) -> float:
    """The size of the residuals on unseen rows, if the fit is in the right basin."""
    # The best of many tries flatters, when only a handful of readings can contradict it.
    luck = 1 + 8 / max(fit.spare, 1)
    return root_mean_square(fit.inliers(fit.residuals)) * fit.optimism * luck


def _signal(fit: Fit) -> float:
    """|X|. The readings' own size tells it, but through heavy tails; a good fit knows better."""
    measured = root_mean_square(fit.inliers(fit.readings.values))
    trust = max(0.0, 1 - fit.unseen_residual / USELESS)
    return float(fit.model.norm() ** trust * measured ** (1 - trust)) or 1e-30


def _second_opinions(fit: Fit, run: Run) -> list[Fit]:
    """For a doubtful fit, fresh solves without some of the rows, until one settles the matter."""
    readings, model, error = fit.readings, fit.model, _misfit(fit) / _signal(fit)
    scarce = readings.count < (_PLENTY if error > _DOUBTFUL else 1.5) * model.dof
    if not scarce or error >= USELESS or fit.residual <= _INTERPOLATING or fit.spare < 1:
        return []
    opinions, left_out = [], max(1, min(readings.count // 8, fit.spare // 3))
    for _ in range(_SECOND_OPINIONS):
        kept = np.sort(run.rng.permutation(readings.count)[left_out:])
        fresh = search.solve(readings.take(kept), type(model), model.ranks, run.aside()).model
        opinions.append(Fit(readings, fresh))
        agrees = model.distance(fresh) <= _misfit(fit)
        if agrees or run.is_met_by(opinions[-1].residual) or run.out_of_time:
            break
    return opinions


def _is_determined(fit: Fit, run: Run) -> bool:
    """Whether the fit comes back after a nudge, or its neighbours reproduce the readings too.

    Counting is not proof: rows of +1 and -1 on small modes repeat themselves, and rows of one slice
    each may leave another slice unseen.
    """
    model = fit.model
    is_plenty = fit.readings.count > 2 * model.dof + 64 and math.prod(model.shape) > 4 * model.dof
    if is_plenty and fit.readings.rows.spans_all:
        return True
    size = 1e-3 * model.norm() / math.sqrt(sum(p.size for p in model.parameters))
    nudge = [size * run.rng.standard_normal(p.shape) for p in model.parameters]
    returned = refine(Fit(fit.readings, model.moved(nudge)), run.aside())
    stayed_away = model.distance(returned.model) > 3e-5 * model.norm()
    return not (stayed_away and returned.residual <= _INTERPOLATING)
