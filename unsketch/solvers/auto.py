"""The default method: a low-rank fit, then the detail stage where that may do better."""

import math
from functools import partial

from unsketch.lowrank import LowRank, Ranks, Tucker
from unsketch.operators.optical import OpticalRows
from unsketch.solvers.answer import Answer, Pause
from unsketch.solvers.detail import closing, optical
from unsketch.solvers.detail.closing import Picture
from unsketch.solvers.detail.cut import TooLargeError
from unsketch.solvers.detail.stage import MIN_READINGS, Stage
from unsketch.solvers.fit import Fit
from unsketch.solvers.fitting import search
from unsketch.solvers.fitting.gauss_newton import refine
from unsketch.solvers.fitting.ranks import smallest_exact
from unsketch.solvers.readings import Readings
from unsketch.solvers.run import Run
from unsketch.solvers.verdict.assessment import assess

_UNEXPLAINED = 0.5
"""A fit that is worse than this says too little about the tensor to rule out a picture."""
_ROUGH_GAIN = 0.3
"""The stage needs only a rough start, so one step that gains less than this ends the fit."""
_LARGE = 1 << 15
"""From this many entries on, a search that passes over all of them costs more than the stage."""
_NO_PICTURE, _HIGHEST_RANK, _LARGEST_SHARED = 0.35, 6, 1 << 16
"""On patterns that all slices share, a rank is searched for from this error on, up to this rank,
and up to so many entries. A higher rank would fit any picture's readings."""

Detail = Stage | TooLargeError | None
"""The stage after its descent, why it was skipped, or None if nothing has called for it yet."""


def solve(readings: Readings, form: type[LowRank], ranks: Ranks | None, run: Run) -> Answer | Pause:
    may_detail = run.options.detail is not False and form is Tucker and ranks is None
    if isinstance(readings.rows, OpticalRows) and may_detail:
        return _optical(readings, readings.rows, run)
    found = _fit_or_picture(
        readings, form, ranks, run, may_detail and readings.count >= MIN_READINGS
    )
    return found if isinstance(found, Pause) else _closed(found)


def _optical(readings: Readings, rows: OpticalRows, run: Run) -> Answer:
    """A picture, or where there is none, a low rank if scrambled patterns can show one."""
    picture = closing.answer(optical.recover(readings, rows, run))
    is_small = math.prod(rows.shape) <= _LARGEST_SHARED
    if picture.error < _NO_PICTURE or run.exhausted or not (rows.is_scrambled and is_small):
        return picture
    ceiling = Tucker.cap_ranks(rows.shape, (_HIGHEST_RANK,) * len(rows.shape))
    fit = search.climb(search.start(readings, Tucker, None, run), ceiling, run)
    fit = smallest_exact(fit, run) if run.is_met_by(fit.residual) else fit
    answer = assess(fit, run, at_minimum=not run.exhausted, cut_short=run.exhausted)
    return min(picture, answer, key=lambda option: option.error)


def _fit_or_picture(
    readings: Readings, form: type[LowRank], ranks: Ranks | None, run: Run, may_detail: bool
) -> Answer | Picture | Pause:
    first, detail = search.start(readings, form, ranks, run), None
    if may_detail and not readings.rows.sweeps_per_row and math.prod(readings.rows.shape) >= _LARGE:
        # The stage itself shows whether any low rank could compete, so here it goes first.
        first = refine(first, run, min_gain=_ROUGH_GAIN, patience=1).with_offset_if_evident()
        detail = _descend(first, run, is_rough=True)
        if isinstance(detail, Stage) and detail.is_decisive:
            return detail.finish()
    fit = search.climb(first, ranks, run)
    rest = partial(_contest, fit, first, ranks, run, detail, may_detail)
    effort = search.effort_at_stake(fit, ranks, run)
    return rest() if effort is None else Pause(effort, lambda: _closed(rest()))


def _contest(
    fit: Fit, first: Fit, ranks: Ranks | None, run: Run, detail: Detail, may_detail: bool
) -> Answer | Picture:
    fit = run.latest = search.escalate(fit, first, ranks, run)
    cut_short = run.exhausted
    if may_detail and detail is None:
        detail = _descend(fit, run, is_rough=False)
    stage = detail if isinstance(detail, Stage) else None
    winner = stage if stage and not run.is_met_by(fit.residual) and stage.beats(fit) else None
    if winner and winner.is_decisive:
        return winner.finish()
    # The fresh solves of the assessment may yet turn up an exact fit.
    answer = assess(fit, run, at_minimum=not cut_short, cut_short=cut_short)
    if winner and answer.verdict != "exact":
        return winner.finish()
    if stage and not run.exhausted:
        run.record(answer.residual)
    is_skipped = isinstance(detail, TooLargeError) and answer.verdict != "exact"
    return answer.noting(str(detail)) if is_skipped else answer


def _descend(fit: Fit, run: Run, *, is_rough: bool) -> Detail:
    """Only on evidence of a picture. A rough fit's error is none, as the search has yet to come."""
    if run.is_met_by(fit.residual) or run.exhausted:
        return None
    is_unexplained = not is_rough and fit.unseen_residual > _UNEXPLAINED
    if not (run.options.detail is True or is_unexplained or fit.model.has_order):
        return None
    try:
        return Stage(fit, run)
    except TooLargeError as error:
        return error.with_traceback(None)


def _closed(found: Answer | Picture) -> Answer:
    """By now the stage has gone, and its arrays with it."""
    return closing.answer(found) if isinstance(found, Picture) else found
