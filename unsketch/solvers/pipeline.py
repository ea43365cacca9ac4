"""One job from start to end: regenerate the operator, run the method, mend, and report."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from unsketch.compute import deadline, threads
from unsketch.compute.arrays import Array
from unsketch.jobs.recovery import Recovery
from unsketch.lowrank import LowRank, Ranks
from unsketch.operators.instrument import Doubt
from unsketch.solvers import auto
from unsketch.solvers.answer import Answer, Pause, finished
from unsketch.solvers.fitting import search
from unsketch.solvers.paper import THRESHOLDING_METHODS
from unsketch.solvers.paper.thresholding import DivergenceError, iterate
from unsketch.solvers.readings import Readings
from unsketch.solvers.repairs import mending, offset, readout
from unsketch.solvers.repairs.alignment import Alignment
from unsketch.solvers.repairs.stream import Stream
from unsketch.solvers.run import Run
from unsketch.solvers.verdict import advice
from unsketch.solvers.verdict.assessment import assess, assess_hastily
from unsketch.spec import Progress, Report, Verdict

_OPERATOR_SHARE = 0.75
"""Of the memory to spare, where the solver may yet want some for higher ranks or for detail."""
_DRIFTS = {"offset": "a drifting offset", "gain": "a drifting gain", "hum": "hum", "lag": "lag"}


@dataclass(frozen=True)
class Outcome:
    report: Report
    diagnostics: dict[str, Array]
    model: LowRank | None
    """None if the verdict is `not_recovered`."""
    advice: str = ""


def solve(
    job: Recovery,
    on_progress: Callable[[Progress], None] | None = None,
    memory_limit: float = math.inf,
    cores: int = 1,
) -> Outcome:
    spare = max(memory_limit - job.memory_bytes(), 0) * (1 if job.ranks else _OPERATOR_SHARE)
    room = min(spare, job.instrument.held_bytes(job.count)[1])

    def affordable(ranks: Ranks, detail_entries: int) -> bool:
        return job.memory_bytes(ranks, detail_entries) + room <= memory_limit

    run = Run(job.spec.solver, affordable, on_progress)
    stream = Stream.of(job, room, spare - room)
    mended = mending.Mended(_nothing(job), stream, Alignment.unchanged(len(stream.values)))
    if stream.unit == 0:
        # Equal readings show no tensor: unless they are zero, the sensor may as well be stuck.
        verdict: Verdict = "exact" if job.instrument.is_isotropic else "approximate"
        silence = replace(mended.answer, verdict=verdict, error=0.0, residual=0.0)
        is_silent = not stream.centre and not np.isnan(stream.values).all()
        return _outcome(job, run, replace(mended, answer=silence) if is_silent else mended)
    doubt = None
    try:
        with threads.using(cores), deadline.within(run.seconds_allowed):
            doubt = job.instrument.doubt(stream.values)
            if not (doubt and doubt.is_fatal):
                mended = mending.solve(stream, partial(_attempt, job, run), run)
    except deadline.OutOfTimeError:
        mended = replace(mended, answer=replace(mended.answer, cut_short=True))
    return _outcome(job, run, mended, doubt)


def _nothing(job: Recovery) -> Answer:
    zero = job.form.zero(job.spec.operator.shape, job.least_ranks)
    return Answer(zero, "not_recovered", error=1.0, residual=1.0)


def _attempt(job: Recovery, run: Run, readings: Readings) -> Answer | Pause:
    outcome = _guarded(job, run, partial(_run_method, job, readings, run))
    if isinstance(outcome, Pause):
        return replace(outcome, resume=lambda: finished(_guarded(job, run, outcome.resume)))
    return outcome


def _guarded(job: Recovery, run: Run, work: Callable[[], Answer | Pause]) -> Answer | Pause:
    try:
        return work()
    except DivergenceError:
        size = max([1.0, *run.history[-1:]])
        return replace(_nothing(job), error=size, residual=size, diverged=True)
    except deadline.OutOfTimeError:
        if run.latest is None:
            raise
        with deadline.within(math.inf):
            return assess_hastily(run.latest)
    finally:
        run.latest = None  # It holds the operator.


def _run_method(job: Recovery, readings: Readings, run: Run) -> Answer | Pause:
    method = job.spec.solver.method
    if method == "auto":
        return auto.solve(readings, job.form, job.ranks, run)
    # The paper's methods cannot choose a rank, so they borrow the default method's choice.
    ranks = job.ranks or search.solve(readings, job.form, None, run.aside()).model.ranks
    fit = iterate(readings, job.form, ranks, run, THRESHOLDING_METHODS[method](run))
    return assess(fit, run, at_minimum=False, cut_short=run.exhausted)


def _drift(stream: Stream) -> list[str]:
    found = {*(stream.drift.found if stream.drift else ()), *["lag"] * bool(stream.signed.lag)}
    return [name for name in _DRIFTS if name in found]


def _outcome(
    job: Recovery, run: Run, mended: mending.Mended, doubt: Doubt | None = None
) -> Outcome:
    answer, stream, alignment = mended.answer, mended.stream, mended.alignment
    model, failed = answer.model, answer.verdict == "not_recovered"
    if job.ranks and model.ranks != job.ranks:
        model = model.padded(job.ranks, run.rng)
    level = answer.offset + stream.centre / (stream.unit or 1)
    has_offset = not failed and offset.is_real(level, answer.error * model.norm(), job.count)
    has_offset &= job.spec.operator.readout is None  # It cannot be told from the light.
    rejected = np.union1d(stream.positions(alignment.rows)[answer.outliers], stream.signed.rejected)
    outliers = readout.positions(job.instrument, rejected)
    drift = [] if failed else _drift(stream)
    taken_out = f"Taken out of the readings: {', '.join(_DRIFTS[name] for name in drift)}."
    note = answer.noting(taken_out if drift else None, doubt.message if doubt else None).note
    jumps = alignment.jumps[: 0 if failed else None]
    report = Report(
        verdict=answer.verdict,
        estimated_error=answer.error,
        residual=answer.residual,
        rank={model.name: model.describe_ranks(model.ranks)},
        method=job.spec.solver.method,
        iterations=len(run.history),
        seconds=run.seconds,
        measurements_used=job.count,
        outliers=len(outliers),
        detail=answer.detail,
        drift=drift,
        note=note,
        offset=stream.centre + answer.offset * stream.unit if has_offset else 0.0,
        shifts=len(jumps),
    )
    history = np.array(run.history, np.float64)
    diagnostics = {"residual_history": history, "outliers": outliers, "shifts": jumps}
    if not failed:
        # The detail stage's factors are singular vectors already.
        model = model.with_signs() if answer.detail else model.canonical()
        return Outcome(report, diagnostics, model.scaled((stream.unit or 1) * job.instrument.gain))
    if answer.diverged:
        return Outcome(report, diagnostics, None, advice.after_divergence(job))
    if doubt and doubt.is_fatal:
        return Outcome(report, diagnostics, None, doubt.message)
    hint = advice.after_poor_fit(job, cut_short=answer.cut_short)
    return Outcome(report, diagnostics, None, " ".join(filter(None, [hint, answer.note])))
