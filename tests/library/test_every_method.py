"""What every method must do, for each tensor format and operator kind."""

import numpy as np
import pytest
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

from testbed.problems import Trial
from unsketch.solvers import recover

METHODS = [{}, {"method": "trim_tiht"}, {"method": "kacz_tiht"}, {"method": "tiht", "step": 0.2}]


@pytest.fixture(params=["face_splitting", "dense", "hadamard"])
def trial(request, form):
    return Trial.random((9, 8, 7), {form: 2}, 450, 4, kind=request.param)


@pytest.fixture(params=["tucker", "cp"])
def form(request):
    return request.param


@pytest.fixture(params=METHODS, ids=lambda options: options.get("method", "auto"))
def solve(request, trial, form):
    def solve(rank=2, **options):
        return recover(trial.operator, trial.measurements, {form: rank}, **request.param, **options)

    return solve


def test_it_recovers_around_lost_readings_and_reports(solve, trial, form):
    trial.measurements[::9] = np.nan
    seen = []
    result = solve(progress=seen.append)
    report = result.report
    assert trial.error(result) < 1e-6
    assert (report.verdict, report.measurements_used, report.outliers) == ("exact", 400, 0)
    assert report.rank == {form: 2 if form == "cp" else [2, 2, 2]}
    assert [progress.iteration for progress in seen] == list(range(1, report.iterations + 1))
    assert [progress.residual for progress in seen] == list(result.residual_history)
    assert isinstance(result.factors, CPTensor if form == "cp" else TuckerTensor)
    np.testing.assert_allclose(result.factors.to_tensor(), result.tensor, atol=1e-12)
    np.testing.assert_array_equal(solve().tensor, result.tensor)


def test_it_stops_by_its_residual(solve):
    history = solve(tolerance=1e-3).residual_history
    assert history[-1] <= 1e-3 < history[:-1].min(initial=1)


def test_an_unfinished_run_knows_its_error(solve, trial):
    needed = solve(tolerance=0.02).report.iterations
    result = solve(max_iterations=needed)
    assert (result.report.verdict, result.report.iterations) == ("approximate", needed)
    assert result.report.estimated_error == pytest.approx(trial.error(result), rel=0.1)


def test_it_settles_on_noisy_data(solve, trial):
    trial.add_noise(0.01, np.random.default_rng(0))
    result = solve()
    assert result.report.verdict == "approximate"
    assert trial.error(result) < result.report.estimated_error < 0.025


def test_it_needs_no_rank(solve, trial):
    assert trial.error(solve("auto")) < 1e-6


def test_silence_is_the_zero_tensor(solve, trial):
    trial.measurements[:] = 0
    result = solve()
    assert result.report.verdict == "exact"
    assert not result.tensor.any()
