"""One job from start to end: regenerate the operator, run the method, assess the answer."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from unsketch.arrays import Array
from unsketch.lowrank import LowRank
from unsketch.operators import KINDS
from unsketch.problem import Recovery
from unsketch.solvers.fit import Fit
from unsketch.solvers.fitting import search
from unsketch.solvers.paper import THRESHOLDING_METHODS
from unsketch.solvers.paper.thresholding import DivergenceError, iterate
from unsketch.solvers.run import ROUNDING, Readings, Run, typical_size
from unsketch.solvers.verdict import advice
from unsketch.solvers.verdict.assessment import assess
from unsketch.spec import Progress, Report, Verdict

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
    run = Run(job.spec.solver, lambda ranks: job.memory_bytes(ranks) <= memory_limit, on_progress)
    used = np.flatnonzero(~np.isnan(job.measurements))
    unit = typical_size(job.measurements[used])
    zero = job.form.zero(job.spec.operator.shape, job.least_ranks)
    if unit == 0:
        return _outcome(job, run, zero, "exact", error=0.0, residual=0.0)
    with np.errstate(over="ignore"):
        values = np.clip(job.measurements[used] / unit, -_LARGEST_READING, _LARGEST_READING)
    values[np.abs(values) < ROUNDING] = 0
    readings = Readings(KINDS[job.spec.operator.kind].generate(job.spec.operator, used), values)
    try:
        fit = _run_method(job, readings, run)
    except DivergenceError:
        size = max([1.0, *run.history[-1:]])
        return _outcome(job, run, zero, "not_recovered", size, size, advice.after_divergence(job))
    cut_short = run.exhausted
    at_minimum = job.spec.solver.method == "auto" and not cut_short
    fit, verdict, error = assess(fit, run, at_minimum=at_minimum)
    model = fit.model
    if job.ranks and model.ranks != job.ranks:
        model = model.padded(job.ranks, run.rng)
    hint = advice.after_poor_fit(job, cut_short=cut_short) if verdict == "not_recovered" else ""
    return _outcome(
        job, run, model.scaled(unit), verdict, error, fit.residual, hint, used[fit.outliers]
    )


def _run_method(job: Recovery, readings: Readings, run: Run) -> Fit:
    method = job.spec.solver.method
    if method == "auto":
        return search.solve(readings, job.form, job.ranks, run)
    # The paper's methods cannot choose a rank, so they borrow the default method's choice.
    ranks = job.ranks or search.solve(readings, job.form, None, run.aside()).model.ranks
    return iterate(readings, job.form, ranks, run, THRESHOLDING_METHODS[method](run))


def _outcome(
    job: Recovery,
    run: Run,
    model: LowRank,
    verdict: Verdict,
    error: float,
    residual: float,
    hint: str = "",
    outliers: Array | None = None,
) -> Outcome:
    outliers = np.empty(0, np.int64) if outliers is None else outliers
    report = Report(
        verdict=verdict,
        estimated_error=error,
        residual=residual,
        rank={model.name: model.describe_ranks(model.ranks)},
        method=job.spec.solver.method,
        iterations=len(run.history),
        seconds=run.seconds,
        measurements_used=job.count,
        outliers=len(outliers),
    )
    diagnostics = {"residual_history": np.array(run.history, np.float64), "outliers": outliers}
    return Outcome(report, diagnostics, None if verdict == "not_recovered" else model, hint)
