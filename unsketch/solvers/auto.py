"""The default method: start, fit, and escalate only while the fit stays in doubt."""

from unsketch.lowrank import LowRank, Ranks
from unsketch.solvers.annealing import COOLING, anneal, sweep_work
from unsketch.solvers.fit import Fit
from unsketch.solvers.gauss_newton import refine
from unsketch.solvers.ranks import pruned, raised, search_ranks, smallest_exact
from unsketch.solvers.run import Readings, Run
from unsketch.solvers.starts import first_fit

_ROUNDS = (60, 200, 600, 1500)
"""Annealing sweeps in each round of escalation. Slower cooling needs fewer measurements."""
_HOT = 0.2
"""The temperature at which a model forgets where it was."""
_CREDIBLE = 0.2
"""Spurious minima score worse than this, unless all they miss is a faint part of the tensor."""
_PLENTY = 4
"""Readings per free parameter with which a credible fit is at its noise floor."""
_WORK_IF_CREDIBLE, _WORK_IN_DOUBT = 3e9, 1.5e11
"""The most multiplications that one round may take."""


def solve(readings: Readings, form: type[LowRank], ranks: Ranks | None, run: Run) -> Fit:
    """The best fit at ranks up to those given, or at any if None."""
    shape = readings.rows.shape
    ceiling = ranks or (readings.count,) * len(shape)
    fit = refine(first_fit(readings, form, ranks or (1,) * len(shape), run), run)
    fit = search_ranks(fit, ceiling, run)
    for attempt, sweeps in enumerate(_ROUNDS):
        if not _worth_escalating(fit, sweeps, run):
            break
        wanted = ranks or tuple(r + attempt for r in fit.model.ranks)
        rival = search_ranks(_annealed(fit, wanted, ceiling, sweeps, run), ceiling, run)
        confirmed = attempt > 0 and _same_minimum(fit, rival)
        fit = min(fit, rival, key=lambda option: (option.residual > run.options.tolerance, option.score))
        if confirmed:
            break
    return smallest_exact(fit, run) if fit.residual <= run.options.tolerance else fit


def _worth_escalating(fit: Fit, sweeps: int, run: Run) -> bool:
    if fit.residual <= run.options.tolerance or run.exhausted:
        return False
    work = sweeps * sweep_work(fit.readings, fit.model)
    if fit.score < _CREDIBLE:
        return fit.readings.count < _PLENTY * fit.model.dof and work <= _WORK_IF_CREDIBLE
    return work <= _WORK_IN_DOUBT


def _annealed(fit: Fit, wanted: Ranks, ceiling: Ranks, sweeps: int, run: Run) -> Fit:
    """Anneal with one rank to spare, which opens paths around barriers; then cut back and fit."""
    model, readings = fit.model, fit.readings
    spare = tuple(r + 1 for r in wanted)
    roomy = model.padded(raised(model, spare, spare, run), run.rng)
    heat = min(_HOT, 4 * fit.score**2)
    cooled = anneal(readings, roomy, heat, sweeps, run)
    model = cooled.truncated(model.cap_ranks(model.shape, tuple(map(min, cooled.ranks, ceiling))))
    price = heat / COOLING * readings.size**2 / readings.count
    return refine(Fit(readings, pruned(model, price, max_dof=readings.count - 1)), run)


def _same_minimum(fit: Fit, rival: Fit) -> bool:
    return fit.model.distance(rival.model) <= 0.3 * min(fit.score, 0.5) * fit.readings.size
