"""The default method: a low-rank fit, then the detail stage where that may do better."""

import dataclasses
import math

from unsketch.lowrank import LowRank, Ranks, Tucker
from unsketch.solvers.answer import Answer
from unsketch.solvers.detail.cut import TooLargeError
from unsketch.solvers.detail.stage import MIN_READINGS, Stage
from unsketch.solvers.fit import Fit
from unsketch.solvers.fitting import search
from unsketch.solvers.fitting.gauss_newton import refine
from unsketch.solvers.readings import Readings
from unsketch.solvers.run import Run
from unsketch.solvers.verdict.assessment import assess

_UNEXPLAINED = 0.5
"""A fit that is worse than this says too little about the tensor to rule out a picture."""
_ROUGH_GAIN = 0.3
"""The stage needs only a rough start, so one step that gains less than this ends the fit."""
_LARGE = 1 << 15
"""From this many entries on, a search that passes over all of them costs more than the stage."""


def solve(readings: Readings, form: type[LowRank], ranks: Ranks | None, run: Run) -> Answer:
    wanted = run.options.detail is not False and form is Tucker and ranks is None
    detail = _Detail(run, wanted and readings.count >= MIN_READINGS)
    fit = search.start(readings, form, ranks, run)
    if wanted and not readings.rows.sweeps_per_row and math.prod(readings.rows.shape) >= _LARGE:
        # The stage itself shows whether any low rank could compete, so here it goes first.
        fit = refine(fit, run, min_gain=_ROUGH_GAIN, patience=1).with_offset_if_evident()
        stage = detail.stage(fit, rough=True)
        if stage and stage.is_useful and (run.exhausted or stage.is_beyond_low_rank):
            return stage.finish()
    fit = search.complete(fit, ranks, run)
    run.latest = fit
    cut_short, stage = run.exhausted, detail.stage(fit, rough=False)
    wins = stage is not None and not run.is_met_by(fit.residual) and stage.beats(fit)
    if stage and wins and (run.exhausted or stage.is_beyond_low_rank):
        return stage.finish()
    # The fresh solves of the assessment may yet turn up an exact fit.
    answer = assess(fit, run, at_minimum=not cut_short, cut_short=cut_short)
    if stage and wins and answer.verdict != "exact":
        return stage.finish()
    if stage and not run.exhausted:
        run.record(answer.residual)
    return dataclasses.replace(answer, note=detail.note if answer.verdict != "exact" else None)


class _Detail:
    """Runs the stage at most once, and only on evidence of a picture."""

    def __init__(self, run: Run, wanted: bool) -> None:
        self._run, self._wanted = run, wanted
        self._stage: Stage | None = None
        self.note: str | None = None

    def stage(self, fit: Fit, *, rough: bool) -> Stage | None:
        """A `rough` fit is only the start of the search, so its error tells nothing."""
        run = self._run
        if not self._wanted or run.is_met_by(fit.residual) or run.exhausted:
            return self._stage
        unexplained = not rough and fit.unseen_residual > _UNEXPLAINED
        if run.options.detail is True or unexplained or fit.model.has_order:
            self._wanted = False
            try:
                self._stage = Stage(fit, run)
            except TooLargeError as error:
                self.note = str(error)
        return self._stage
