"""Offsets, shifts, and corruption beside noise. benchmarks/sensors.py has the success rates."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.problems import CUBE, Trial, against_the_clean_rows, draw, spoilt, with_condition
from tests.helpers import drawn_clip, small_trial
from unsketch import NotRecoveredError, Operator
from unsketch.operators.random import KINDS
from unsketch.solvers import recover
from unsketch.solvers.repairs.alignment import align

TUCKER = {"tucker": 2}


@pytest.fixture(scope="module")
def picture():
    clip = drawn_clip((64, 56, 10))
    trial = Trial.of(clip, 4400, 0, kind="hadamard")
    return trial, trial.solve()[0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [0.05, -1, 1000])
def test_an_offset_is_fitted_and_exact_data_stays_exact(kind, size):
    trial = small_trial(kind=kind)
    offset = size * trial.measurements.std()
    trial.measurements += offset
    error, report = trial.solve()
    assert (report.verdict, report.shifts, report.outliers) == ("exact", 0, 0)
    assert report.offset == pytest.approx(offset, rel=1e-5)
    assert error < 1e-6


def test_the_papers_methods_fit_an_offset_too():
    trial = Trial.random((9, 8, 7), TUCKER, 450, 4)
    trial.measurements += 2048
    assert trial.solve(rank=2, method="trim_tiht")[0] < 1e-5


@pytest.mark.parametrize("kind", ["face_splitting", "hadamard"])
def test_mirrors_of_0_and_1_give_half_the_tensor(kind):
    truth = np.abs(Trial.random((8, 8, 4), {"tucker": 1}, 1, 0).truth)
    operator = Operator(truth.shape, 3, kind, "rademacher")
    mirrors = (operator.rows(0, 120) + 1) / 2
    assert set(mirrors.flat) == {0, 1}
    result = recover(operator, np.tensordot(mirrors, truth, 3))
    np.testing.assert_allclose(result.tensor, truth / 2, atol=1e-7)
    assert result.report.offset == pytest.approx(truth.sum() / 2)


def test_corruption_of_one_sign_is_no_offset():
    trial = Trial.random(CUBE, TUCKER, 1500, 0)
    trial.spoil("stuck high", 0.2, 0, np.random.default_rng(0))
    assert trial.solve()[1].offset == 0


def test_a_stuck_sensor_is_not_recovered():
    with pytest.raises(NotRecoveredError):
        recover(Operator((8, 7, 6), 0), np.full(260, 2048))


@pytest.mark.parametrize("flaw", ["offset 0.05", "single drops", "runs and offset"])
def test_the_detail_stage_is_hardly_the_worse(flaw, picture):
    trial, clean_error = picture
    error, report = spoilt(trial, flaw, np.random.default_rng(0)).solve()
    assert report.detail
    assert (bool(report.offset), bool(report.shifts)) == ("offset" in flaw, flaw[0] != "o")
    assert error < 1.15 * clean_error


@pytest.mark.parametrize("kind", KINDS)
def test_shifts_are_found_where_they_are_among_lost_and_corrupted_readings(kind):
    trial = Trial.random((12, 10, 9), TUCKER, 900, 0, kind=kind)
    values = trial.measurements + 7
    values[::17], values[800] = np.nan, 1e6
    trial.measurements = np.concatenate([values[:640], values[643:740], [99, 98], values[740:]])
    result = recover(trial.operator, trial.measurements)
    assert (result.report.verdict, result.report.shifts) == ("exact", 2)
    assert list(result.shifts[:, 1]) == [3, -2]
    np.testing.assert_allclose(result.shifts[:, 0], [640, 739], atol=2)
    assert list(result.outliers) == [799]
    assert trial.error(result) < 1e-6


def test_a_header_read_as_a_value_in_a_tensor_of_zero_mean():
    trial = Trial.random((7, 6), {"tucker": 1}, 200, 0)
    trial.measurements = np.insert(trial.measurements, 0, 2026)
    result = recover(trial.operator, trial.measurements)
    assert result.shifts.tolist() == [[1, -1]]
    assert trial.error(result) < 1e-6


def test_a_burst_of_corruption_is_no_shift():
    trial = Trial.random(CUBE, TUCKER, 900, 0)
    trial.measurements[300:380] = np.random.default_rng(0).standard_normal(80)
    error, report = trial.solve()
    assert (report.shifts, report.outliers) == (0, 80)
    assert error < 1e-6


@pytest.mark.parametrize("size", [0.05, 0.3, 100])
def test_noise_and_corruption_together(size):
    errors, estimates = np.transpose([against_the_clean_rows(size, seed) for seed in range(3)])
    assert np.median(errors) < 1.3
    assert estimates.max() < 1.5


@given(st.lists(st.integers(-50, 50).filter(bool), max_size=8), st.integers(0, 99))
def test_every_reading_that_is_kept_is_in_its_row(changes, seed):
    rng = np.random.default_rng(seed)
    predictions, pieces, row = rng.standard_normal(3000), [], 0
    for change in [*changes, 0]:
        pieces.append(np.arange(row, row := row + int(rng.integers(80, 200))))
        pieces.append(np.full(max(-change, 0), -1))
        row += max(change, 0)
    rows = np.concatenate(pieces)
    values = np.where(rows < 0, 9, predictions[rows]) + 0.01 * rng.standard_normal(len(rows))
    found = align(values, predictions, 0.01)
    assert list(found.jumps[:, 1]) == changes
    kept = found.rows >= 0
    np.testing.assert_array_equal(found.rows[kept], rows[kept])
    assert np.count_nonzero(rows[~kept] >= 0) <= 10 * len(changes)


@given(st.integers(0, 999), st.sampled_from([1e-3, 0.1, 1]))
def test_a_useless_model_finds_no_evidence(seed, width):
    values, predictions = np.random.default_rng(seed).standard_t(3, (2, 600))
    assert align(values, predictions, width).evidence < 10


def test_the_heavy_tails_of_too_low_a_rank_are_no_corruption():
    for seed in range(8):
        model = with_condition(draw(CUBE, {"cp": 3}, np.random.default_rng(seed)), 100)
        assert Trial.of(model.to_tensor(), 600, seed).solve(rank={"cp": 2})[1].outliers == 0
