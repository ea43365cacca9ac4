"""The low-rank fit: start, fit, and escalate only while the fit stays in doubt."""

from unsketch.lowrank import LowRank, Ranks
from unsketch.solvers.fit import Fit
from unsketch.solvers.fitting.annealing import COOLING, STEPS_PER_SWEEP, anneal, sweep_work
from unsketch.solvers.fitting.gauss_newton import refine
from unsketch.solvers.fitting.ranks import (
    ROUGH_GAIN,
    better,
    capped,
    pruned,
    raised,
    search_ranks,
    smallest_exact,
)
from unsketch.solvers.fitting.starts import first_fit, is_blank
from unsketch.solvers.readings import Readings
from unsketch.solvers.run import Run, effort_of

_ROUNDS = (60, 200, 600, 1500)
"""Annealing sweeps in each round of escalation. Slower cooling needs fewer measurements."""
_HOT = 0.2
"""The temperature at which a model forgets where it was."""
_HOTTER = 0.35
"""For iterative draws, which move less in a sweep."""
_CREDIBLE = 0.2
"""Spurious minima score worse than this, unless all they miss is a faint part of the tensor."""
_HOPELESS = 0.6
"""With a larger error than this, the readings may not belong to their rows."""
_LARGE_DOF = 600
"""Below this, exact draws get enough rounds within the budget."""
_SCARCE, _PLENTY = 2.5, 4
"""Readings per free parameter below which spurious minima are the rule, and above which rare."""
_WORK_IF_CREDIBLE, _WORK_IN_DOUBT, _WORK_IF_SCARCE = 2e9, 4e10, 3e11
"""The most multiplications that one round may take. A core does about 3e10 a second."""


def solve(readings: Readings, form: type[LowRank], ranks: Ranks | None, run: Run) -> Fit:
    """The best fit at ranks up to those given, or at any if None."""
    first = start(readings, form, ranks, run)
    return escalate(climb(first, ranks, run), first, ranks, run)


def start(readings: Readings, form: type[LowRank], ranks: Ranks | None, run: Run) -> Fit:
    return first_fit(readings, form, ranks or (1,) * len(readings.rows.shape), run)


def climb(fit: Fit, ranks: Ranks | None, run: Run) -> Fit:
    """As far as it goes without annealing."""
    if ranks is None and is_blank(fit):
        run.spend(2, fit.readings)
        return fit
    return search_ranks(refine(fit, run), _ceiling(fit, ranks), run)


def _ceiling(fit: Fit, ranks: Ranks | None) -> Ranks:
    return ranks or (fit.readings.count,) * len(fit.model.shape)


def effort_at_stake(fit: Fit, ranks: Ranks | None, run: Run) -> float | None:
    """What annealing would take, if many readings have explained so little that it may be vain."""
    if run.is_met_by(fit.residual) or run.exhausted:
        return None
    if fit.unseen_residual <= _HOPELESS or not _is_plenty(fit, ranks):
        return None
    roomy = fit.model.zero(fit.model.shape, _roomy_ranks(fit, ranks, 0, run))
    most = _budget(fit, ranks) / sweep_work(fit.readings, roomy, direct=True)
    return effort_of(STEPS_PER_SWEEP * sum(n for n in _ROUNDS if n <= most), fit.readings)


def escalate(fit: Fit, first: Fit, ranks: Ranks | None, run: Run) -> Fit:
    """Anneal while the `fit`, which has climbed from `first`, stays in doubt."""
    readings, ceiling = fit.readings, _ceiling(fit, ranks)
    for attempt, sweeps in enumerate(_ROUNDS):
        if run.is_met_by(fit.residual) or run.exhausted:
            break
        roomy = _with_room(fit, ranks, attempt, run)
        direct = sweeps * sweep_work(readings, roomy, direct=True) <= _budget(fit, ranks)
        if not (direct or (not run.is_aside and _may_iterate(fit, roomy, ranks, sweeps))):
            break
        if not direct:
            # These few sweeps would not get out of the minimum that Gauss-Newton has dug.
            roomy = _with_room(first, ranks, attempt, run)
        rival = search_ranks(_annealed(fit, roomy, ceiling, sweeps, run, direct), ceiling, run)
        confirmed = attempt > 0 and _same_minimum(fit, rival)
        fit = better(fit, rival, run)
        if confirmed:
            break
    return smallest_exact(fit, run) if run.is_met_by(fit.residual) else fit


def _is_plenty(fit: Fit, ranks: Ranks | None) -> bool:
    """Whether half of the readings should do for a first fit."""
    model = fit.model
    first = ranks or model.cap_ranks(model.shape, (2,) * len(model.shape))
    return fit.readings.count > 2 * _PLENTY * model.count_dof(model.shape, first)


def _budget(fit: Fit, ranks: Ranks | None) -> float:
    """Spend most where a spurious minimum is likeliest, and nothing on a noise floor."""
    model = fit.model
    oversampling = fit.readings.count / model.count_dof(model.shape, ranks or model.ranks)
    if fit.score < _CREDIBLE:
        return _WORK_IF_CREDIBLE if oversampling < _PLENTY else 0
    return _WORK_IF_SCARCE if ranks and oversampling < _SCARCE else _WORK_IN_DOUBT


def _may_iterate(fit: Fit, roomy: LowRank, ranks: Ranks | None, sweeps: int) -> bool:
    """Iterative draws are for large problems of a known rank, with few readings and no fit yet."""
    if not ranks or fit.score < _CREDIBLE or roomy.dof < _LARGE_DOF:
        return False
    scarce = fit.readings.count < _PLENTY * roomy.count_dof(roomy.shape, ranks)
    return scarce and sweeps * sweep_work(fit.readings, roomy, direct=False) <= _WORK_IF_SCARCE


def _with_room(fit: Fit, ranks: Ranks | None, attempt: int, run: Run) -> LowRank:
    return fit.model.padded(_roomy_ranks(fit, ranks, attempt, run), run.rng)


def _roomy_ranks(fit: Fit, ranks: Ranks | None, attempt: int, run: Run) -> Ranks:
    """A rank to spare, which opens paths around barriers.

    Where the rank is unknown, each attempt supposes a higher one.
    """
    model = fit.model
    for spare in range(1 if ranks else attempt + 1, 0, -1):
        wish = tuple(r + spare for r in ranks or model.ranks)
        roomy = raised(model, wish, wish, run)
        if model.count_dof(model.shape, roomy) <= 1.3 * fit.readings.count:
            break
    return roomy


def _annealed(fit: Fit, roomy: LowRank, ceiling: Ranks, sweeps: int, run: Run, direct: bool) -> Fit:
    readings, heat = fit.readings, min(_HOT, 4 * fit.score**2) if direct else _HOTTER
    cooled = anneal(readings, roomy, heat, sweeps, run, direct=direct)
    if readings.count > 1.5 * cooled.dof:
        # Thermal noise would blur which component is the spare one.
        cooled = refine(Fit(readings, cooled), run, min_gain=ROUGH_GAIN).model
    model = capped(cooled, ceiling)
    price = heat / COOLING[True] * readings.size**2 / readings.count
    return refine(Fit(readings, pruned(model, price, max_dof=readings.count - 1)), run)


def _same_minimum(fit: Fit, rival: Fit) -> bool:
    return fit.model.distance(rival.model) <= 0.3 * min(fit.score, 0.5) * fit.readings.size
