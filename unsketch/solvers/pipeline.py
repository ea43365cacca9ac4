"""One job from start to end: regenerate the operator, run the method, assess the answer."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from unsketch.arrays import Array
from unsketch.lowrank import LowRank, Ranks
from unsketch.operators import KINDS
from unsketch.problem import Recovery
from unsketch.solvers import auto
from unsketch.solvers.answer import Answer
from unsketch.solvers.fitting import search
from unsketch.solvers.paper import THRESHOLDING_METHODS
from unsketch.solvers.paper.thresholding import DivergenceError, iterate
from unsketch.solvers.run import ROUNDING, Readings, Run, typical_size
from unsketch.solvers.verdict import advice
from unsketch.solvers.verdict.assessment import assess
from unsketch.spec import Progress, Report

_LARGEST_READING = 1e15
"""In typical readings. Anything larger is corrupted, and its square must not overflow float32."""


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
) -> Outcome:
    def affordable(ranks: Ranks, detail_entries: int) -> bool:
        return job.memory_bytes(ranks, detail_entries) <= memory_limit

    run = Run(job.spec.solver, affordable, on_progress)
    used = np.flatnonzero(~np.isnan(job.measurements))
    unit = typical_size(job.measurements[used])
    zero = job.form.zero(job.spec.operator.shape, job.least_ranks)
    if unit == 0:
        return _outcome(job, run, Answer(zero, "exact", error=0.0, residual=0.0))
    with np.errstate(over="ignore"):
        values = np.clip(job.measurements[used] / unit, -_LARGEST_READING, _LARGEST_READING)
    values[np.abs(values) < ROUNDING] = 0
    readings = Readings(KINDS[job.spec.operator.kind].generate(job.spec.operator, used), values)
    try:
        answer = _run_method(job, readings, run)
    except DivergenceError:
        size = max([1.0, *run.history[-1:]])
        failed = Answer(zero, "not_recovered", error=size, residual=size)
        return _outcome(job, run, failed, advice.after_divergence(job))
    model, hint = answer.model, ""
    if job.ranks and model.ranks != job.ranks:
        model = model.padded(job.ranks, run.rng)
    if answer.verdict == "not_recovered":
        hint = advice.after_poor_fit(job, cut_short=answer.cut_short)
        hint = " ".join(filter(None, [hint, answer.note]))
    answer = replace(answer, model=model.scaled(unit), outliers=used[answer.outliers])
    return _outcome(job, run, answer, hint)


def _run_method(job: Recovery, readings: Readings, run: Run) -> Answer:
    method = job.spec.solver.method
    if method == "auto":
        return auto.solve(readings, job.form, job.ranks, run)
    # The paper's methods cannot choose a rank, so they borrow the default method's choice.
    ranks = job.ranks or search.solve(readings, job.form, None, run.aside()).model.ranks
    fit = iterate(readings, job.form, ranks, run, THRESHOLDING_METHODS[method](run))
    return assess(fit, run, at_minimum=False, cut_short=run.exhausted)


def _outcome(job: Recovery, run: Run, answer: Answer, hint: str = "") -> Outcome:
    model = answer.model
    report = Report(
        verdict=answer.verdict,
        estimated_error=answer.error,
        residual=answer.residual,
        rank={model.name: model.describe_ranks(model.ranks)},
        method=job.spec.solver.method,
        iterations=len(run.history),
        seconds=run.seconds,
        measurements_used=job.count,
        outliers=len(answer.outliers),
        detail=answer.detail,
        note=answer.note,
    )
    history = np.array(run.history, np.float64)
    diagnostics = {"residual_history": history, "outliers": answer.outliers}
    return Outcome(report, diagnostics, None if answer.verdict == "not_recovered" else model, hint)
