"""Choosing ranks: grow towards what the residual asks for, prune what does not pay its way.

Each fitted parameter carries noise of variance about (noise in a reading) / (m - dof) into the
tensor. A component is worth keeping when its squared norm exceeds a multiple of that for each
parameter it adds. All candidates are fitted to the same rows, and compared by `Fit.score`.
"""

import math

from unsketch.lowrank import LowRank, Ranks
from unsketch.solvers.fit import Fit
from unsketch.solvers.fitting.gauss_newton import refine
from unsketch.solvers.fitting.starts import first_fit, grown
from unsketch.solvers.run import Run

_GROWTH = 1.3
_PRICE = 3.5
"""For a matrix in white noise the best price is 8/3 (Gavish and Donoho, 2014). This noise is
made by the model's own error, and is stronger in some directions than in others."""
_PATIENCE = 2
"""Rungs without gain before the search ends. A flat step may come before a steep one."""
_WORTHWHILE = 0.98
"""A rung gains if it brings the score below this share of the best."""
_UNEXPLAINED, _GROPING_OVERSAMPLING = 0.5, 3
"""Above this error, rungs are tried without gain down to this many readings per parameter."""
MIN_OVERSAMPLING = 1.6
"""Readings per free parameter below which no rank is tried: the fit would mean little."""
_FAINT = 1e-4
"""In an exact fit, a component below this share of the norm is suspected of being unneeded."""
ROUGH_GAIN = 0.05
"""A rung is only fitted well enough to be judged."""


def search_ranks(fit: Fit, ceiling: Ranks, run: Run) -> Fit:
    """The best fit found at ranks up to `ceiling`.

    A rung may pass the ceiling by one and be cut back, which swaps a poor component for a better.
    """
    best = frontier = fit
    misses = 0
    while not run.is_met_by(best.residual) and not run.exhausted:
        if (levelled := best.with_offset_if_evident()) is not best:
            return search_ranks(refine(levelled, run), ceiling, run)
        # While most is unexplained, the tensor may have many equal components, and no low rank
        # gains much. The search then goes on for as long as the readings could show more.
        groping = _is_groping(best)
        may_show = fit.readings.count > _GROPING_OVERSAMPLING * frontier.model.dof
        if misses >= _PATIENCE and not (groping and may_show):
            break
        roomy = _next_rung(frontier, tuple(r + 1 for r in ceiling), run)
        candidate = _cut_back(roomy, ceiling, run)
        if candidate is frontier or (roomy is frontier and misses >= _PATIENCE):
            break
        gained = candidate.score < _WORTHWHILE * best.score
        misses = 0 if gained else misses + 1
        # Where the ranks cannot grow, start again from the pruned model instead.
        frontier = candidate if (gained and not groping) or roomy is frontier else roomy
        best = better(best, candidate, run)
    return best if best is fit else refine(best, run)


def better(fit: Fit, rival: Fit, run: Run) -> Fit:
    return min(fit, rival, key=lambda option: (not run.is_met_by(option.residual), option.score))


def smallest_exact(fit: Fit, run: Run) -> Fit:
    """Drop the components that an exact fit can do without."""
    while max(fit.model.ranks) > 1:
        fewer, loss = fit.model.without_weakest()
        if loss > (_FAINT * fit.model.norm()) ** 2 and not fit.model.hides_lower_rank:
            break
        candidate = refine(Fit(fit.readings, fewer), run)
        if not run.is_met_by(candidate.residual):
            break
        fit = candidate
    return fit


def pruned(model: LowRank, price: float, max_dof: float = math.inf) -> LowRank:
    """Drop components that do not pay for their parameters' noise, and all past `max_dof`."""
    while max(model.ranks) > 1:
        fewer, loss = model.without_weakest()
        if model.dof <= max_dof and loss >= _PRICE * price * (model.dof - fewer.dof):
            break
        model = fewer
    return model


def capped(model: LowRank, ceiling: Ranks) -> LowRank:
    ranks = model.cap_ranks(model.shape, tuple(map(min, model.ranks, ceiling)))
    return model if ranks == model.ranks else model.truncated(ranks)


def raised(model: LowRank, ranks: Ranks, ceiling: Ranks, run: Run) -> Ranks:
    """`ranks` as far as the ceiling, the shape and memory allow; else the model's own."""
    ranks = model.cap_ranks(model.shape, tuple(map(min, ranks, ceiling)))
    return ranks if run.affordable(ranks, 0) else model.ranks


def _is_groping(fit: Fit) -> bool:
    return fit.unseen_residual > _UNEXPLAINED


def _next_rung(fit: Fit, ceiling: Ranks, run: Run) -> Fit:
    model = fit.model
    wish = tuple(max(r + 1, round(r * _GROWTH)) for r in model.ranks)
    ranks = raised(model, wish, ceiling, run)
    if ranks == model.ranks:
        return fit
    max_dof = max(model.dof, fit.readings.count / MIN_OVERSAMPLING)
    if max(model.ranks) == 1 and _is_groping(fit) and model.count_dof(model.shape, ranks) < max_dof:
        # One term that explains little is mostly noise, and no basis to grow on.
        return refine(first_fit(fit.readings, type(model), ranks, run), run)
    larger = pruned(grown(fit, ranks, run), price=0.0, max_dof=max_dof)
    if larger.ranks == model.ranks:
        return fit
    return refine(Fit(fit.readings, larger), run, min_gain=ROUGH_GAIN, patience=1)


def _cut_back(fit: Fit, ceiling: Ranks, run: Run) -> Fit:
    lean = capped(fit.model, ceiling)
    if not run.is_met_by(fit.residual):
        lean = pruned(lean, price=fit.noise * fit.optimism**2 / fit.readings.count)
    if lean is fit.model:
        return fit
    return refine(Fit(fit.readings, lean), run, min_gain=ROUGH_GAIN, patience=1)
