"""The default method on hard cases. benchmarks/recovery.py has the success rates."""

import dataclasses
import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tensorly.datasets import load_kinetic

from testbed.problems import CUBE, FEW, UNUSUAL, Trial, dof, draw, operator_rows, with_condition
from testbed.servers import slow_job
from tests.helpers import slow
from unsketch import InvalidInputError, NotRecoveredError, Operator
from unsketch.jobs.planning import make_plan
from unsketch.jobs.recovery import Recovery, job_spec
from unsketch.operators.random import operator_bytes
from unsketch.solvers import recover
from unsketch.solvers.fitting import search
from unsketch.solvers.pipeline import solve
from unsketch.spec import PlanRequest

TUCKER = {"tucker": 2}


@pytest.mark.parametrize(("shape", "rank", "count", "operator"), FEW)
def test_few_measurements(shape, rank, count, operator):
    error, report = Trial.random(shape, rank, count, 0, **operator).solve(rank=rank)
    assert (report.verdict, report.outliers) == ("exact", 0)
    assert error < 1e-5


@pytest.mark.parametrize(
    ("shape", "rank", "operator"),
    [*UNUSUAL, ((3,) * 8, {"cp": 1}, {}), ((1, 30), {"tucker": 1}, {}), ((400, 12), {"cp": 2}, {})],
)
def test_the_planned_count_recovers_unusual_shapes(shape, rank, operator):
    plan = make_plan(PlanRequest(operator={"shape": shape, **operator}, rank=rank))
    trial = Trial.random(shape, rank, plan.recommended_measurements, 0, **operator)
    assert plan.degrees_of_freedom == dof(shape, rank)
    assert trial.solve(rank=rank)[0] < 1e-5


@pytest.mark.parametrize("form", ["tucker", "cp"])
def test_condition_number_1000(form):
    model = with_condition(draw(CUBE, {form: 3}, np.random.default_rng(0)), 1000)
    assert Trial.of(model.to_tensor(), 4 * model.dof, 0).solve(rank={form: 3})[0] < 1e-6


@pytest.mark.parametrize(("form", "stated"), [("tucker", [4, 5, 4]), ("cp", 5)])
def test_an_overstated_rank_is_harmless_and_kept(form, stated):
    error, report = Trial.random(CUBE, {form: 2}, 600, 0).solve(rank={form: stated})
    assert error < 1e-6
    assert report.rank == {form: stated}


@pytest.mark.parametrize("scale", [1e-200, 1e-12, 1e12, 1e200])
@pytest.mark.parametrize("form", ["tucker", "cp"])
def test_scale_does_not_matter(scale, form):
    trial = Trial.random(CUBE, {form: 2}, 400, 0)
    result = recover(trial.operator, trial.measurements * scale, {form: "auto"})
    np.testing.assert_allclose(result.tensor / scale, trial.truth, atol=1e-5)


@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        (CUBE, {"tucker": [1, 1, 1]}),
        ((20, 15, 10), {"tucker": [5, 3, 2]}),
        ((12, 12, 12), {"tucker": [1, 4, 4]}),
        ((9, 8, 7, 6), {"tucker": [3, 2, 2, 3]}),
        (CUBE, {"cp": 4}),
    ],
)
def test_exact_data_gets_its_true_rank(shape, rank):
    error, report = Trial.random(shape, rank, 4 * dof(shape, rank), 0).solve(
        rank=dict.fromkeys(rank, "auto")
    )
    assert (report.rank, report.verdict) == (rank, "exact")
    assert error < 1e-5


@pytest.mark.slow
def test_real_data_is_approximated_and_the_error_known():
    tensor = np.asarray(load_kinetic().tensor)
    error, report = Trial.of(tensor, tensor.size // 100, 0).solve()
    assert (report.verdict, report.outliers) == ("approximate", 0)
    assert error < 0.055
    assert 1 / 1.5 < report.estimated_error / error < 1.5


@pytest.mark.parametrize("change", [{"seed": 99}, {"shape": (20, 12, 6)}])
@pytest.mark.parametrize("rank", [2, "auto"])
def test_a_wrong_operator_fails_and_the_advice_says_so(change, rank, monkeypatch):
    monkeypatch.setattr(search, "_ROUNDS", (60, 200))  # The longer ones only take time here.
    trial = Trial.random((6, 12, 20), TUCKER, 700, 0)
    with pytest.raises(NotRecoveredError, match="wrong seed, the shape's modes in another order"):
        recover(dataclasses.replace(trial.operator, **change), trial.measurements, rank)


@pytest.mark.parametrize("spare", [0, 3, 20])
def test_noise_that_a_model_can_nearly_fit_is_not_passed_off(spare):
    noise = np.random.default_rng(spare).standard_normal(dof((8, 7, 6), TUCKER) + spare)
    wanted = make_plan(
        PlanRequest(operator={"shape": (8, 7, 6)}, rank=TUCKER)
    ).recommended_measurements
    with pytest.raises(NotRecoveredError, match=rf"Too few measurements.*about {wanted}\b"):
        recover(Operator((8, 7, 6), 0), noise, 2)


def test_repeated_rows_do_not_count_as_proof():
    operator = Operator((2, 2, 2), 0, distribution="rademacher")
    values = operator.measure(np.random.default_rng(0).standard_normal((2, 2, 2)), 60)
    matrix = operator_rows(operator, 60).transposed_matrix()
    values[np.abs(matrix.sum(axis=0)) == 8] = np.nan  # All the rows that see the tensor's mean.
    with pytest.raises(NotRecoveredError):
        recover(operator, values, 2)


@pytest.mark.parametrize("shape", [(4, 4, 4), (16, 16, 16)])
@pytest.mark.parametrize("level", [1, 0.1])
def test_a_flat_tensor_whose_readings_mostly_cancel(shape, level):
    error, report = Trial.of(np.full(shape, level), 600, 0, distribution="rademacher").solve()
    assert (report.verdict, report.outliers) == ("exact", 0)
    assert error < 1e-6


@pytest.mark.parametrize("how", ["spikes", "zeros", "saturation", "stuck high"])
def test_corrupted_readings_are_found_unasked(how):
    trial = Trial.random(CUBE, TUCKER, 1500, 0)
    wrong = trial.spoil(how, 0.2, 0.2, np.random.default_rng(0))
    result = recover(trial.operator, trial.measurements)
    assert trial.error(result) < 1e-6
    np.testing.assert_array_equal(result.outliers, wrong)


@pytest.mark.parametrize("value", [1e30, -1e308])
def test_one_absurd_reading_does_no_harm(value):
    trial = Trial.random(CUBE, TUCKER, 400, 0)
    trial.measurements[123] = value
    result = recover(trial.operator, trial.measurements)
    assert trial.error(result) < 1e-6
    assert list(result.outliers) == [123]


def test_gaussian_noise_costs_little_more_than_least_squares_must():
    errors = []
    for seed in range(10):
        trial = Trial.random(CUBE, TUCKER, 860, seed)
        trial.add_noise(0.01, np.random.default_rng(seed))
        errors.append(trial.solve(rank=2)[0])
    assert np.mean(errors) < 1.3 * 0.01 * math.sqrt(86 / (860 - 86))


@pytest.mark.parametrize("form", [slow("tucker"), "cp"])
def test_nothing_of_the_tensors_size_is_allocated(form):
    model = draw((300, 300, 300), {form: 2}, np.random.default_rng(0), mean=0)
    operator = Operator(model.shape, 0)
    values = operator_rows(operator, 9000).predict(model)
    tracemalloc.start()
    result = recover(operator, values, {form: "auto"})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result._model.distance(model) < 1e-6 * model.norm()
    assert peak < 8 * 300**3 * 0.7
    # With no limit on its memory, a job also holds the whole operator.
    least = Recovery.check(job_spec(operator, {form: 2}, {}), values).memory_bytes()
    assert peak < least + operator_bytes(operator.kind, operator.shape, len(values))[1]


def test_the_time_limit_ends_a_run_long_before_it_would_converge():
    trial, options = slow_job(600)
    _, report = trial.solve(time_limit=0.2, **options)
    assert report.seconds >= 0.2
    assert report.verdict != "exact"


def test_an_expired_limit_still_gives_an_assessed_answer():
    trial = Trial.random(CUBE, TUCKER, 150, 0)
    with pytest.raises(NotRecoveredError, match="time_limit") as failure:
        recover(trial.operator, trial.measurements, 2, time_limit=1e-9)
    assert failure.value.report.iterations == 0


def test_the_chosen_rank_stays_within_the_memory_limit():
    model = with_condition(draw(CUBE, {"tucker": 6}, np.random.default_rng(0)), 1000)
    trial = Trial.of(model.to_tensor(), 2500, 0)
    job = Recovery.check(job_spec(trial.operator, None, {}), trial.measurements)
    assert solve(job).report.rank == {"tucker": [6, 6, 6]}
    assert solve(job, memory_limit=job.memory_bytes((3, 3, 3))).report.rank == {"tucker": [3, 3, 3]}


@given(
    st.lists(st.integers(1, 4), min_size=2, max_size=4),
    st.lists(
        st.sampled_from([0, 1, -1, 1e-300, 1e300, np.nan]) | st.floats(-9, 9),
        min_size=12,
        max_size=40,
    ),
    st.sampled_from([None, 1, 2, {"cp": "auto"}, {"cp": 2}]),
    st.sampled_from(["auto", "tiht", "trim_tiht", "kacz_tiht"]),
    st.sampled_from(["gaussian", "rademacher"]),
    st.sampled_from(["face_splitting", "dense"]),
)
def test_no_input_gives_a_nan_or_a_crash(shape, values, rank, method, distribution, kind):
    operator = Operator(shape, 1, kind, distribution)
    try:
        result = recover(operator, values, rank, method=method, max_iterations=12, time_limit=0.3)
        report = result.report
        assert np.isfinite(result.tensor).all()
    except NotRecoveredError as failure:
        report = failure.report
    except InvalidInputError:
        return
    assert np.isfinite([report.estimated_error, report.residual]).all()
