"""Solve, look for evidence of an offset or of shifts, and solve again with that mended."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from unsketch.compute.deadline import OutOfTimeError
from unsketch.solvers.answer import Answer
from unsketch.solvers.readings import Readings
from unsketch.solvers.repairs import shifts
from unsketch.solvers.repairs.alignment import Alignment
from unsketch.solvers.repairs.stream import Stream
from unsketch.solvers.robust import is_lopsided
from unsketch.solvers.run import Run

_LONG = 4000
"""From this many readings on, a glimpse at the start is cheap beside a solve that fails."""
_ROUNDS = 3
_EFFORT = 0.7
"""That of the windows over the solve's own, once before annealing and once after."""
_POOR = 0.5
"""An answer with a larger error may owe that to shifts in all of the sequence."""
_WORTH_SOLVING = 1.02
"""An alignment with the same jumps is solved again only if it has this many times the readings."""


@dataclass(frozen=True)
class Mended:
    answer: Answer
    stream: Stream
    alignment: Alignment


class _MisalignedError(Exception):
    def __init__(self, alignment: Alignment) -> None:
        self.alignment = alignment


def solve(stream: Stream, method: Callable[[Readings], Answer], run: Run) -> Mended:
    windows = shifts.all_windows()
    best = _first(stream, method, windows, run)
    try:
        for _ in range(_ROUNDS):
            if run.exhausted or not (repair := _repair(best, windows, run)):
                break
            stream, alignment = repair
            if stream is best.stream and _adds_little(alignment, best.alignment):
                return replace(best, alignment=replace(best.alignment, jumps=alignment.jumps))
            answer = method(stream.readings(alignment.rows))
            if not _replaces(answer, best.answer):
                break
            best = Mended(answer, stream, alignment)
    except OutOfTimeError:
        pass
    return best


def _first(
    stream: Stream, method: Callable[[Readings], Answer], windows: Iterator[shifts.Window], run: Run
) -> Mended:
    """The first answer, unless shifts show before the method has spent long on the wrong rows."""

    def look_for_shifts(annealing: float) -> None:
        effort = _EFFORT * (run.effort + annealing)
        if found := shifts.by_constant(stream, run) or shifts.by_windows(
            stream, windows, effort, run
        ):
            raise _MisalignedError(found)

    alignment = Alignment.unchanged(len(stream.values))
    readings = stream.readings(alignment.rows)
    suspected = readings.count >= _LONG and shifts.are_suspected(stream, readings)
    if not suspected:
        run.before_annealing = look_for_shifts
        try:
            return Mended(method(readings), stream, alignment)
        except _MisalignedError as error:
            alignment = error.alignment
        finally:
            run.before_annealing = lambda effort: None
    del readings  # Only one operator may be held at a time.
    alignment = (suspected and shifts.by_constant(stream, run)) or alignment
    return Mended(method(stream.readings(alignment.rows)), stream, alignment)


def _repair(
    best: Mended, windows: Iterator[shifts.Window], run: Run
) -> tuple[Stream, Alignment] | None:
    answer, stream, shifted = best.answer, best.stream, len(best.alignment.jumps) > 0
    if answer.verdict == "exact" and not len(answer.outliers) and not shifted:
        return None
    inliers = np.delete(answer.residuals, answer.outliers)
    if (
        not (stream.floating or answer.offset)
        and answer.verdict != "exact"
        and is_lopsided(inliers)
    ):
        return replace(stream, floating=True), best.alignment
    failed, found = answer.verdict == "not_recovered", None
    if shifted or (len(answer.residuals) and shifts.are_clustered(answer.residuals)):
        found = shifts.by_model(stream, answer.model, answer.offset, min(answer.error, _POOR))
        found = found if shifts.is_news(found) else None
    if not found and answer.error > _POOR:
        found = shifts.by_constant(stream, run)
    if not found and failed:
        found = shifts.by_windows(stream, windows, _EFFORT * run.effort, run)
    return (stream, found) if found else None


def _adds_little(new: Alignment, old: Alignment) -> bool:
    kept = old.rows >= 0
    moved = np.count_nonzero(kept & (new.rows >= 0) & (new.rows != old.rows))
    right = np.count_nonzero(kept) - moved
    return len(old.jumps) > 0 and bool(np.count_nonzero(new.rows >= 0) < _WORTH_SOLVING * right)


def _replaces(new: Answer, old: Answer) -> bool:
    """The evidence was strong, so only a clear step back counts against a repair."""
    return new.verdict == "exact" or (new.verdict == "approximate" and new.error < 1.25 * old.error)
