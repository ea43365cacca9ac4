"""Solve, look for evidence of an offset, drift or shifts, and solve again with that mended."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.compute.deadline import OutOfTimeError
from unsketch.solvers.answer import Answer, Pause, finished
from unsketch.solvers.readings import Readings
from unsketch.solvers.repairs import shifts
from unsketch.solvers.repairs.alignment import Alignment
from unsketch.solvers.repairs.drift import Drift
from unsketch.solvers.repairs.stream import Stream
from unsketch.solvers.robust import deviation, is_lopsided
from unsketch.solvers.run import Run

_LONG = 4000
"""From this many readings on, a glimpse at the start is cheap beside a solve that fails."""
_ROUNDS, _DRIFT_ROUNDS = 3, 8
_WORTH_MENDING = 0.03
"""Drift is corrected again if that changes the readings by this share of the residuals."""
_WORTH_REFINING = 1.1
"""And only if the last correction divided the error by this. The first often gains least."""
_EFFORT = 0.7
"""That of the windows over the solve's own, once before annealing and once after."""
_POOR = 0.5
"""An answer with a larger error may owe that to shifts in all of the sequence."""
_WORTH_SOLVING = 1.02
"""An alignment with the same jumps is solved again only if it has this many times the readings."""

Method: TypeAlias = Callable[[Readings], Answer | Pause]


@dataclass(frozen=True)
class Mended:
    answer: Answer
    stream: Stream
    alignment: Alignment


class _ShiftSearch:
    """Looks for a rough model to align by. It remembers what it has tried, and tries that once."""

    def __init__(self, run: Run) -> None:
        self._run, self._windows, self._has_tried_constant = run, shifts.all_windows(), False

    def by_constant(self, stream: Stream) -> Alignment | None:
        if self._has_tried_constant:
            return None
        self._has_tried_constant = True
        return shifts.by_constant(stream, self._run)

    def by_windows(self, stream: Stream, effort: float) -> Alignment | None:
        return shifts.by_windows(stream, self._windows, _EFFORT * effort, self._run)


def solve(stream: Stream, method: Method, run: Run) -> Mended:
    search = _ShiftSearch(run)
    best = _first(stream, method, search, run)
    try:
        for count in range(_DRIFT_ROUNDS):
            if run.exhausted or not (repair := _repair(best, search, run)):
                break
            stream, alignment = repair
            if stream is best.stream and _adds_little(alignment, best.alignment):
                return replace(best, alignment=replace(best.alignment, jumps=alignment.jumps))
            answer = finished(method(stream.readings(alignment.rows)))
            if not _replaces(answer, best.answer):
                break
            # A correction of drift makes the next clearer, until a picture's own error is left.
            needed = best.answer.error / (_WORTH_REFINING if stream.drift else 2)
            best = Mended(answer, stream, alignment)
            if answer.error >= needed and (count + 1 >= _ROUNDS or stream.drift):
                break
    except OutOfTimeError:
        pass
    return best


def _first(stream: Stream, method: Method, search: _ShiftSearch, run: Run) -> Mended:
    """The first answer, unless a fault shows before the method has spent long on it."""
    alignment = Alignment.unchanged(len(stream.values))
    is_long, may_shift = len(stream.values) >= _LONG, stream.job.instrument.is_one_stream
    if is_long or not stream.job.instrument.is_isotropic:
        stream = _without_drift(stream, stream.values, is_blind=True) or stream
    if may_shift and is_long and shifts.are_suspected(stream):
        alignment = search.by_constant(stream) or alignment
    outcome = method(stream.readings(alignment.rows))
    if isinstance(outcome, Answer) or len(alignment.jumps):
        return Mended(finished(outcome), stream, alignment)
    steadied = None if is_long else _without_drift(stream, stream.values, is_blind=True)
    found = None
    if may_shift and not steadied:
        found = search.by_constant(stream) or search.by_windows(stream, run.effort + outcome.effort)
    if not (steadied or found):
        return Mended(outcome.resume(), stream, alignment)
    del outcome  # Only one operator may be held at a time.
    stream, alignment = steadied or stream, found or alignment
    return Mended(finished(method(stream.readings(alignment.rows))), stream, alignment)


def _without_drift(stream: Stream, residuals: Array, *, is_blind: bool) -> Stream | None:
    """`residuals` has one per reading, or NaN. None if they show nothing worth mending."""
    timelines = stream.job.instrument.timelines(len(residuals))
    drifts = [stream.drift] if stream.drift else [Drift(timeline) for timeline in timelines]
    better = (drift.improved(stream.mended, residuals, is_blind=is_blind) for drift in drifts)
    streams = [replace(stream, drift=drift) for drift in better if drift]
    changes = [deviation(np.nan_to_num(other.mended - stream.mended)) for other in streams]
    if not streams or max(changes) < _WORTH_MENDING * deviation(np.nan_to_num(residuals)):
        return None
    return streams[int(np.argmax(changes))]


def _repair(best: Mended, search: _ShiftSearch, run: Run) -> tuple[Stream, Alignment] | None:
    answer, stream, shifted = best.answer, best.stream, len(best.alignment.jumps) > 0
    is_exact, instrument = answer.verdict == "exact", stream.job.instrument
    if not instrument.is_random or (is_exact and not len(answer.outliers) and not shifted):
        return None
    if instrument.is_one_stream and (found := _shifts(best, search, run)):
        return stream, found
    if is_exact or not len(answer.residuals):
        return None
    residuals = np.full(len(stream.values), np.nan)
    residuals[stream.positions(best.alignment.rows)] = answer.residuals
    may_float = instrument.is_isotropic
    is_blind = answer.verdict == "not_recovered"
    if not is_blind:
        residuals[stream.positions(best.alignment.rows)[answer.outliers]] = np.nan
    if steadied := _without_drift(
        stream, stream.mended if is_blind else residuals, is_blind=is_blind
    ):
        return replace(
            steadied, floating=stream.floating or (may_float and not answer.detail)
        ), best.alignment
    inliers = np.delete(answer.residuals, answer.outliers)
    if may_float and not (stream.floating or answer.offset) and is_lopsided(inliers):
        return replace(stream, floating=True), best.alignment
    return None


def _shifts(best: Mended, search: _ShiftSearch, run: Run) -> Alignment | None:
    answer, stream, found = best.answer, best.stream, None
    if len(best.alignment.jumps) or (
        len(answer.residuals) and shifts.are_clustered(answer.residuals)
    ):
        found = shifts.by_model(stream, answer.model, answer.offset, min(answer.error, _POOR))
        found = found if shifts.is_news(found) else None
    if not found and answer.error > _POOR:
        found = search.by_constant(stream)
    if not found and answer.verdict == "not_recovered":
        found = search.by_windows(stream, run.effort)
    return found


def _adds_little(new: Alignment, old: Alignment) -> bool:
    kept = old.rows >= 0
    moved = np.count_nonzero(kept & (new.rows >= 0) & (new.rows != old.rows))
    right = np.count_nonzero(kept) - moved
    return len(old.jumps) > 0 and bool(np.count_nonzero(new.rows >= 0) < _WORTH_SOLVING * right)


def _replaces(new: Answer, old: Answer) -> bool:
    """The evidence was strong, so only a clear step back counts against a repair."""
    return new.verdict == "exact" or (new.verdict == "approximate" and new.error < 1.25 * old.error)
