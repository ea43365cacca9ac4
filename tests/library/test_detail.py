"""The detail stage, on drawn pictures. benchmarks/pictures.py has real ones."""

import dataclasses
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.problems import CUBE, Trial
from tests.helpers import drawn_clip, drawn_photograph, slow
from unsketch import InvalidInputError, NotRecoveredError
from unsketch.jobs.recovery import Recovery, job_spec
from unsketch.kernels import Grouping
from unsketch.solvers import recover
from unsketch.solvers.detail import cut, frames, groups
from unsketch.solvers.detail.compression import Spectra
from unsketch.solvers.fitting import search
from unsketch.solvers.pipeline import solve

LARGE = (64, 56, 10)
"""With hadamard rows, the stage goes before the search for a rank at this size."""


@pytest.fixture(autouse=True)
def little_annealing(monkeypatch):
    """It cannot help a picture, and would take most of these tests' time."""
    monkeypatch.setattr(search, "_ROUNDS", (60,))


def clip_trial(shape=LARGE, share=0.12, kind="hadamard", order=(0, 1, 2)):
    clip = drawn_clip(shape).transpose(order)
    return Trial.of(clip, round(share * clip.size), 0, kind=kind)


@pytest.fixture(scope="module")
def clean_error():
    return clip_trial().solve()[0]


@pytest.mark.parametrize("kind", [slow("face_splitting"), slow("dense"), "hadamard"])
def test_it_beats_low_rank_and_both_know_their_error(kind):
    trial = clip_trial((20, 18, 5), 0.45, kind)
    (error, report), (low_rank_error, low_rank) = trial.solve(), trial.solve(detail=False)
    assert (report.detail, report.verdict, report.outliers) == (True, "approximate", 0)
    assert not low_rank.detail
    assert error < 0.7 * low_rank_error
    assert 0.8 < report.estimated_error / error < 1.5  # An eighth of these few rows is hidden.
    assert 0.8 < low_rank.estimated_error / low_rank_error < 1.3


def test_a_short_mode_does_not_flatter_the_estimate_of_a_given_rank():
    picture = drawn_photograph(28)
    for seed in range(3):
        error, report = Trial.of(picture, 1000, seed).solve(rank=[5, 5, 2])
        assert report.estimated_error > 0.8 * error


@pytest.mark.parametrize("order", list(itertools.permutations(range(3)))[1:])
def test_nobody_says_which_modes_are_spatial(order, clean_error):
    assert clip_trial(order=order).solve()[0] == pytest.approx(clean_error, rel=0.15)


@pytest.mark.slow
def test_the_answer_is_a_tucker_tensor_and_the_same_each_time():
    picture, seen = drawn_photograph(40), []
    trial = Trial.of(picture, picture.size // 4, 0, kind="hadamard")
    result = recover(trial.operator, trial.measurements, progress=seen.append)
    assert result.report.detail
    assert result.report.rank == {"tucker": list(result.factors.core.shape)}
    assert [progress.residual for progress in seen] == list(result.residual_history)
    np.testing.assert_allclose(result.factors.to_tensor(), result.tensor, atol=1e-12)
    np.testing.assert_array_equal(recover(trial.operator, trial.measurements).tensor, result.tensor)


@pytest.mark.parametrize("how", ["spikes", "zeros", "saturation", "stuck high"])
def test_lost_and_corrupted_readings_cost_little_more_than_their_number(how, clean_error):
    trial = clip_trial(share=0.12 / 0.8)
    wrong = trial.spoil(how, 0.1, 0.1, np.random.default_rng(0))
    result = recover(trial.operator, trial.measurements)
    assert trial.error(result) < 1.3 * clean_error
    assert len(np.setdiff1d(result.outliers, wrong)) <= 0.01 * len(wrong)
    assert how == "saturation" or len(result.outliers) > 0.6 * len(wrong)


def test_noise_is_not_fitted_and_counts_into_the_estimate():
    trial = clip_trial()
    trial.add_noise(0.3, np.random.default_rng(0))
    error, report = trial.solve()
    assert error < 0.2
    assert 0.25 < report.estimated_error < 0.42


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_scale_does_not_matter(scale, clean_error):
    trial = clip_trial()
    tensor = recover(trial.operator, trial.measurements * scale).tensor / scale
    error = np.linalg.norm(tensor - trial.truth) / np.linalg.norm(trial.truth)
    assert error == pytest.approx(clean_error, rel=0.05)


def test_a_limit_gives_the_best_so_far(clean_error):
    error, report = clip_trial().solve(max_iterations=16)
    assert (report.iterations, report.detail) == (16, True)
    assert error > 1.3 * clean_error
    assert report.estimated_error == pytest.approx(error, rel=0.2)


def test_all_hadamard_rows_give_the_tensor_back():
    assert clip_trial(share=1).solve()[0] < 1e-7


def test_a_smooth_tensor_of_low_rank_stays_exact():
    x, y, t = np.ogrid[0:3:40j, 0:2:36j, 0:1:30j]
    trial = Trial.of(np.sin(x + y) * np.exp(-t) + x * y * t, 2500, 0, kind="hadamard")
    error, report = trial.solve()
    assert (report.verdict, report.detail, report.rank) == ("exact", False, {"tucker": [3, 3, 2]})
    assert error < 1e-6
    trial.add_noise(0.02, np.random.default_rng(0))
    np.testing.assert_array_less(trial.solve()[0], 1.05 * trial.solve(detail=False)[0])


@pytest.mark.parametrize("seed", range(5))
def test_noisy_random_tensors_do_not_enter_the_stage(seed):
    trial = Trial.random(CUBE, {"tucker": 2}, 860, seed)
    trial.add_noise(0.05, np.random.default_rng(seed))
    assert trial.solve()[1].iterations == trial.solve(detail=False)[1].iterations


def test_a_wrong_seed_fails_and_the_stage_gives_up_early():
    trial = clip_trial((16, 14, 5), 0.3)
    trial.operator = dataclasses.replace(trial.operator, seed=1)
    with pytest.raises(NotRecoveredError, match="wrong seed") as failure:
        recover(trial.operator, trial.measurements)
    assert failure.value.report.iterations <= trial.solve(detail=False)[1].iterations + 14


@pytest.mark.slow
def test_past_the_budget_it_is_skipped_with_the_cure_and_true_lifts_that(monkeypatch):
    trial = clip_trial((20, 18, 5), 0.45, "face_splitting")
    monkeypatch.setattr(cut, "DETAIL_BUDGET", 1e6)
    report = trial.solve()[1]
    assert not report.detail
    assert "solver.detail to true" in report.note
    assert trial.solve(detail=True)[1].model_dump(include={"detail", "note"}) == {
        "detail": True,
        "note": None,
    }


@pytest.mark.slow
def test_a_steep_mode_is_cut_to_fit_the_budget(monkeypatch):
    spectra = np.random.default_rng(0).random((3, 60))
    trial = Trial.of(drawn_photograph(28) @ spectra, 1800, 0)
    monkeypatch.setattr(cut, "DETAIL_BUDGET", 1.5e9)
    error, report = trial.solve()
    assert report.detail
    assert report.rank["tucker"][2] <= 5
    assert error < 0.7 * trial.solve(detail=False)[0]


def test_the_memory_limit_holds_even_if_detail_is_true():
    trial = clip_trial()
    job = Recovery.check(job_spec(trial.operator, None, {"detail": True}), trial.measurements)
    report = solve(job, memory_limit=job.memory_bytes((2, 2, 2))).report
    assert not report.detail
    assert "UNSKETCH_MAX_JOB_MEMORY" in report.note


@pytest.mark.parametrize(
    "options",
    [
        {"detail": "yes"},
        {"detail": 1},
        {"detail": True, "rank": 2},
        {"detail": True, "rank": {"cp": "auto"}},
        {"detail": True, "method": "tiht"},
    ],
)
def test_detail_that_cannot_run_is_refused(options):
    trial = clip_trial((8, 8, 4), 0.5)
    with pytest.raises(InvalidInputError, match="detail"):
        recover(trial.operator, trial.measurements, **options)


shapes = st.lists(st.integers(1, 30), min_size=2, max_size=4).filter(lambda s: np.prod(s) < 20_000)


@given(shapes, st.sampled_from([3, 4, 6, 8]), st.booleans(), st.sampled_from([50, 40_000]))
def test_a_frame_is_orthonormal_however_it_is_tiled(shape, block, singular, tile):
    rng = np.random.default_rng(0)
    tensor = rng.standard_normal(shape).astype(np.float32)
    basis = np.linalg.qr(rng.standard_normal((shape[0],) * 2))[0].astype(np.float32)
    frame, total = frames.Frame(block, {0: basis} if singular else {}), np.zeros_like(tensor)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(frames, "_PIECE_ENTRIES", tile)
        slope = frame.shrink(tensor, 1e-6, total, 0.5, rng)
    np.testing.assert_allclose(total, tensor / 2, atol=1e-4)
    assert slope == pytest.approx(1, abs=0.01)


@settings(max_examples=5)
@given(st.integers(1, 3), st.integers(24, 50), st.integers(24, 50))
def test_groups_cover_a_clip_and_give_it_back(frames, height, width):
    rng = np.random.default_rng(0)
    clip = rng.standard_normal((frames, height, width), np.float32)
    recipe = groups.Recipe((Grouping(8, 4, 16),), stride=4, knee=0.5, weight=1)
    change = groups.change(recipe, 0, clip, clip, 0 * clip, 1e-2, rng, np.stack([clip, clip]))
    # Where few patches lie, a part of the base stays.
    assert np.all(np.abs(change) <= np.abs(clip) + 1e-2)
    np.testing.assert_allclose(change[:, 4:-4, 4:-4], clip[:, 4:-4, 4:-4], rtol=0.4, atol=1e-2)
    assert np.median(change / clip) > 0.95


@given(shapes, st.floats(0, 1))
def test_compression_loses_no_more_than_it_may(shape, share):
    tensor = np.random.default_rng(0).standard_normal(shape).cumsum(axis=0)
    spectra, allowed = Spectra(tensor), share * np.sum(tensor**2)
    model = spectra.truncated(spectra.ranks(max_loss=allowed))
    assert np.sum((model.to_tensor() - tensor) ** 2) <= allowed + 1e-12


@given(
    st.lists(st.integers(1, 12), min_size=2, max_size=5).filter(lambda s: 250 < np.prod(s) < 2000),
    st.sampled_from(["spike", "step", "noise", "ramp"]),
    st.sampled_from(["face_splitting", "hadamard"]),
)
def test_no_tensor_gives_a_nan_or_a_crash(shape, content, kind):
    flat = np.arange(np.prod(shape))
    tensor = {
        "spike": flat == 99,
        "step": flat > 99,
        "noise": np.random.default_rng(0).random(len(flat)),
        "ramp": flat**0.5,
    }[content]
    trial = Trial.of(tensor.reshape(shape).astype(float), 240, 0, kind=kind)
    error, report = trial.solve(detail=True, time_limit=0.25)
    assert np.isfinite([report.estimated_error, report.residual]).all()
    assert not np.isnan(error)
