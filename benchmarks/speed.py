"""The solvers' speed and memory, each beside a peer in the same run, on one BLAS thread."""

import math
import statistics
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from tensorly.decomposition import parafac, tucker
from tensorly.regression import TuckerRegressor

from benchmarks.harness import in_fresh_process, label, options, row, seconds, table
from testbed.memory import memory_bytes
from testbed.problems import CUBE, SUCCESS, Trial, draw, operator_rows
from testbed.servers import Service
from unsketch import Operator
from unsketch.compute.arrays import Array, Shape
from unsketch.jobs.planning import make_plan
from unsketch.jobs.recovery import Recovery, job_spec
from unsketch.lowrank import LowRank
from unsketch.solvers import recover
from unsketch.solvers.fit import Fit
from unsketch.solvers.paper.trim_tiht import TrimTiht
from unsketch.solvers.pipeline import solve
from unsketch.solvers.readings import Readings
from unsketch.solvers.run import Run
from unsketch.spec import PlanRequest, SolverSpec

MB = 1e6


def written_out(operator: Operator, count: int) -> Array:
    """The m by N matrix, which only the peers need."""
    rows, matrix = operator_rows(operator, count), np.empty((count, math.prod(operator.shape)))
    for start in range(0, count, 100):
        matrix[start : start + 100] = rows.take(slice(start, start + 100)).transposed_matrix().T
    return matrix


def regressor_seconds(trial: Trial, rank: int) -> float:
    """At the loosest `tol` that reaches the error. Its matrix is built beforehand, untimed."""
    count = len(trial.measurements)
    design = written_out(trial.operator, count).reshape(count, *trial.truth.shape)
    for exponent in range(3, 12):
        peer = TuckerRegressor([rank] * 3, 10.0**-exponent, 1e-6, random_state=0, verbose=0)
        elapsed = seconds(partial(peer.fit, design, trial.measurements))
        if np.linalg.norm(peer.weight_tensor_ - trial.truth) < SUCCESS * np.linalg.norm(
            trial.truth
        ):
            return elapsed
    return math.nan


def regressor(seeds: range) -> None:
    table("To error 1e-4", "m", "auto, ms", "TuckerRegressor, ms", "Times faster")
    for shape, rank, count, trials in ((CUBE, 2, 1050, seeds), ((30,) * 3, 3, 2700, seeds[:3])):
        pairs = []
        for seed in trials:
            trial = Trial.random(shape, {"tucker": rank}, count, seed)
            ours = partial(recover, trial.operator, trial.measurements, rank, tolerance=SUCCESS / 2)
            assert trial.error(ours()) < SUCCESS
            if not math.isnan(theirs := regressor_seconds(trial, rank)):
                pairs.append((1e3 * seconds(ours, 31), 1e3 * theirs))
        ours, theirs = map(statistics.median, zip(*pairs, strict=True))
        row(label(shape, {"tucker": rank}), count, ours, round(theirs), round(theirs / ours))


def trim_iteration(dense: bool, seed: int) -> tuple[float, int]:
    shape, count, trim = (50,) * 3, 5000, 1000
    trial = Trial.random(shape, {"tucker": 2}, count, seed)
    step = TrimTiht(Run(SolverSpec(method="trim_tiht", trim=trim)))
    readings = Readings(operator_rows(trial.operator, count), trial.measurements)
    fit = step(Fit(readings, draw(shape, {"tucker": 2}, np.random.default_rng(0)).scaled(0.1)))
    if not dense:
        return seconds(lambda: step(Fit(readings, fit.model)), 15), memory_bytes()
    matrix = written_out(trial.operator, count)

    def with_matrix() -> None:
        tensor = fit.model.to_tensor()
        residuals = trial.measurements - matrix @ tensor.ravel()
        residuals[np.argpartition(np.abs(residuals), -trim)[-trim:]] = 0
        fit.model.refitted(tensor + (residuals @ matrix).reshape(shape) / (count - trim))

    return seconds(with_matrix, 5), memory_bytes()


def trim(seeds: range) -> None:
    table("One TrimTIHT iteration, 50x50x50, m = 5000", "ms", "Times faster", "Process peak, MB")
    results = [in_fresh_process(trim_iteration, dense, seeds[0]) for dense in (True, False)]
    for name, (elapsed, peak) in zip(("Dense NumPy matrix", "unsketch"), results, strict=True):
        row(name, 1e3 * elapsed, results[0][0] / elapsed, round(peak / MB))


def projection(seeds: range) -> None:
    table("Projecting 15x15x15 to rank 3, warm", "unsketch, ms", "tensorly, ms", "Times faster")
    for form, decompose, rank in (("tucker", tucker, [3] * 3), ("cp", parafac, 3)):
        rng = np.random.default_rng(seeds[0])
        model = draw(CUBE, {form: 3}, rng).normalized()
        tensor = model.to_tensor() + 0.002 * model.norm() * rng.standard_normal(CUBE)
        start = (None, model.factors) if form == "cp" else model.to_tensorly()
        ours = seconds(partial(model.refitted, tensor), 51)
        theirs = seconds(partial(decompose, tensor, rank, init=start, tol=1e-4), 51)
        row(form, 1e3 * ours, 1e3 * theirs, theirs / ours)


def measured_from_factors(operator: Operator, truth: LowRank, start: int, stop: int) -> Array:
    parts = range(start, stop, 1000)
    return np.concatenate([operator_rows(operator, 1000, k).predict(truth) for k in parts])[
        : stop - start
    ]


def large(
    shape: Shape, rank: dict[str, Any], count: int, seed: int, limit: float = math.inf
) -> tuple[float, ...]:
    """Error, seconds, the seconds of one pass, and the process's memory before and at its peak.

    A pass predicts all measurements from an operator that is held whole, in float64.
    """
    truth, operator = draw(shape, rank, np.random.default_rng(seed), mean=0), Operator(shape, seed)
    job = Recovery.check(
        job_spec(operator, rank, {}), measured_from_factors(operator, truth, 0, count)
    )
    before, outcome = memory_bytes("VmRSS"), solve(job, memory_limit=max(limit, job.memory_bytes()))
    peak, rows = memory_bytes(), operator_rows(operator, min(count, 40_000))
    # The norm of a difference loses half its digits; fresh rows do not.
    fresh, error = operator_rows(operator, 2000, count), math.inf
    if outcome.model:
        error = np.linalg.norm(fresh.predict(outcome.model) - fresh.predict(truth))
        error /= np.linalg.norm(fresh.predict(truth))
    one_pass = seconds(lambda: rows.predict(truth), 7) * count / rows.count
    return error, outcome.report.seconds, one_pass, before, peak


def _planned(shape: Shape, rank: dict[str, Any]) -> int:
    return make_plan(PlanRequest(operator={"shape": shape}, rank=rank)).recommended_measurements


def scale(seeds: range) -> None:
    table("Problem", "m", "Memory limit", "Error", "Seconds", "In passes", "Process peak, MB")
    for shape, rank, count, limit in (
        ((256,) * 3, {"tucker": 5}, 40_000, math.inf),
        ((256,) * 3, {"tucker": 5}, 40_000, 0),
        ((256,) * 3, {"cp": 5}, 40_000, math.inf),
        ((1024,) * 3, {"tucker": 5}, None, math.inf),
        ((1920, 1080, 300), {"tucker": 10}, None, 4 << 30),
    ):
        case = (shape, rank, count or _planned(shape, rank), seeds[0], limit)
        error, elapsed, one_pass, _, peak = in_fresh_process(large, *case)
        allowed = {math.inf: "none", 0: "the least"}.get(limit, f"{limit / 2**30:g} GiB")
        passes = round(elapsed / one_pass)
        row(label(shape, rank), case[2], allowed, error, elapsed, passes, round(peak / MB))


def served(seeds: range) -> None:
    table("Through a default service", "m", "Error", "Seconds", "Work horse's peak, MB")
    shape, rank = (1920, 1080, 300), {"tucker": 10}
    truth = draw(shape, rank, np.random.default_rng(seeds[0]), mean=0)
    operator, count = Operator(shape, seeds[0]), _planned(shape, rank)
    values = measured_from_factors(operator, truth, 0, count)
    with tempfile.TemporaryDirectory() as folder, Service(Path(folder)) as service:
        result = service.client.recover(operator, values, rank)
        peak = memory_bytes("VmHWM", service.events("job started")[0]["horse_pid"])
    error = result._model.distance(truth) / truth.norm()
    row(label(shape, rank), count, error, result.report.seconds, round(peak / MB))


def limit(seeds: range) -> None:
    table("time_limit on noise", "m", "Seconds taken, of 1", "Of 4")
    for shape, kind, method, count in (
        ((100,) * 3, "face_splitting", "auto", 20_000),
        ((1024,) * 3, "face_splitting", "auto", 70_000),
        ((250,) * 3, "face_splitting", "trim_tiht", 20_000),
        ((200,) * 3, "face_splitting", "kacz_tiht", 20_000),
        ((250,) * 3, "hadamard", "tiht", 200_000),
        ((250,) * 3, "hadamard", "auto", 200_000),
        ((60,) * 3, "dense", "auto", 4000),
    ):
        noise = np.random.default_rng(seeds[0]).standard_normal(count)
        trial = Trial(np.zeros(0), Operator(shape, seeds[0], kind), noise)
        times = [seconds(partial(trial.solve, rank=5, method=method, time_limit=t)) for t in (1, 4)]
        row(label(shape, {"tucker": 5}, kind=kind, method=method), count, *times)


def main() -> None:
    parts = {part.__name__: part for part in (regressor, trim, projection, scale, served, limit)}
    chosen = options(__doc__, *parts)
    for name in chosen.only:
        parts[name](range(chosen.seed, chosen.seed + (2 if chosen.quick else 9)))


if __name__ == "__main__":
    main()
