"""Recovery from instruments: the picture, the honesty of its estimate, and users' mistakes."""

import dataclasses

import numpy as np
import pytest

from testbed.problems import Trial, draw
from tests.helpers import drawn_clip, drawn_cube, drawn_photograph, slow
from unsketch import NotRecoveredError, Operator
from unsketch.jobs.planning import make_plan
from unsketch.solvers import recover
from unsketch.spec import PlanRequest

STILL, CLIP, CUBE = drawn_clip((64, 64, 1))[..., 0], drawn_clip((48, 56, 8)), drawn_cube(32, 12)
RNG = np.random.default_rng(0)
MASK = RNG.random(CLIP.shape) < 0.5


def trial(tensor, count=None, seed=1, **operator):
    return Trial.of(tensor, count, seed, **operator)


@pytest.mark.parametrize(
    ("case", "most"),
    [
        (lambda: trial(STILL, 400, kind="walsh"), 0.04),
        (lambda: trial(STILL, 400, kind="walsh", order="spread", readout="on_off"), 0.03),
        (lambda: trial(CUBE, 200, kind="walsh", readout="pairs"), 0.06),
        (
            lambda: trial(np.moveaxis(drawn_photograph(32), 2, 0), 200, kind="walsh", modes=(1, 2)),
            0.06,
        ),
        (
            lambda: trial(drawn_clip((32, 32, 12)), 80, kind="walsh", order="spread", fresh=True),
            0.05,
        ),
        (lambda: trial(CUBE, 250, kind="hadamard", modes=(0, 1)), 0.07),
        (lambda: trial(CUBE, 250, distribution="rademacher", modes=(0, 1), readout="on_off"), 0.08),
        slow(
            lambda: trial(
                drawn_clip((32, 32, 12)),
                100,
                kind="hadamard",
                modes=(0, 1),
                fresh=True,
                readout="on_off",
            ),
            0.05,
        ),
        (lambda: trial(STILL, kind="patterns", calibration=RNG.random((40, 16, 16)) < 0.5), 0.04),
        (
            lambda: trial(
                STILL[::2, ::2], kind="patterns", calibration=RNG.exponential(9e3, (300, 32, 32))
            ),
            0.05,
        ),
        (
            lambda: trial(CLIP, kind="mask", calibration=MASK * RNG.uniform(80, 120, MASK.shape)),
            0.025,
        ),
        (lambda: trial(drawn_clip((40, 40, 12)), kind="mask", per_snapshot=4), 0.02),
        (lambda: trial(CUBE, kind="mask", shift=-1), 0.09),
    ],
    ids=[
        *(
            "walsh",
            "spread",
            "spectrometer",
            "colour first",
            "video",
            "shared",
            "shared on and off",
        ),
        *("fresh on and off", "tiles", "speckle", "snapshot", "three snapshots", "prism"),
    ],
)
@pytest.mark.parametrize("lost", [0, slow(0.05)])
def test_every_instrument_gives_a_picture_and_an_honest_estimate(case, most, lost):
    job = case()
    # Nothing stands in for the coarsest Walsh patterns, so those arrive.
    later = job.measurements[12:]
    later[np.random.default_rng(0).random(len(later)) < lost] = np.nan
    error, report = job.solve()
    assert error < most * (2 if lost else 1)
    assert report.verdict == "approximate"
    # Drawn edges come back far better than the patterns that were never shown would suggest.
    assert 0.45 < report.estimated_error / error < 6
    assert (report.drift, report.shifts, report.offset) == ([], 0, 0)
    assert report.outliers <= 0.002 * len(job.measurements)
    assert "far worse" not in (report.note or "")


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"kind": "hadamard"},
        {"distribution": "rademacher", "readout": "on_off"},
        slow({"kind": "dense"}),
    ],
    ids=str,
)
def test_a_low_rank_tensor_from_fresh_rows_is_exact_at_the_planned_count(fields):
    truth = draw((16, 14, 10), {"tucker": 2}, np.random.default_rng(0)).to_tensor()
    operator = Operator(truth.shape, 3, modes=(0, 1), fresh=True, **fields)
    count = make_plan(
        PlanRequest(operator=operator._spec, rank={"tucker": 2})
    ).recommended_measurements
    error, report = Trial(truth, operator, operator.measure(truth, count)).solve(rank=2)
    assert (report.verdict, error < 1e-5) == ("exact", True)


def test_shared_patterns_are_exact_only_where_they_determine_the_tensor():
    truth = draw((12, 12, 30), {"tucker": 2}, np.random.default_rng(0)).to_tensor()
    error, report = trial(truth, 90, kind="dense", modes=(0, 1)).solve()
    assert (report.verdict, error < 1e-5) == ("exact", True)
    # There are four times the free parameters, but each pattern says only two things.
    assert trial(truth, 16, kind="dense", modes=(0, 1)).solve(rank=2)[1].verdict != "exact"


@pytest.mark.slow
def test_a_slice_without_readings_is_never_called_exact():
    truth = draw((12, 12, 10), {"tucker": 2}, np.random.default_rng(0)).to_tensor()
    job = trial(truth, 60, modes=(0, 1), fresh=True)
    job.measurements[4::10] = np.nan
    assert job.solve(rank=2)[1].verdict != "exact"


def test_what_the_readings_cannot_show_is_said():
    job = trial(STILL, 300, kind="walsh")
    assert "never shown" in job.solve()[1].note
    job.measurements[0] = np.nan
    result = recover(job.operator, job.measurements)
    assert "mean brightness is unknown" in result.report.note
    assert np.linalg.norm(result.tensor - STILL + STILL.mean()) < 0.05 * np.linalg.norm(STILL)
    error, report = trial(STILL, STILL.size, kind="walsh").solve()
    assert (report.verdict, report.note, error < 1e-3) == ("approximate", None, True)


def test_pairs_tell_their_noise_and_restore_a_half_that_is_lost_or_saturated():
    job = trial(CUBE, 300, kind="walsh", readout="pairs")
    clean, sigma = job.solve()[0], 0.02 * job.measurements.mean()
    job.measurements[:12] = np.nan
    job.measurements[500] *= 3
    result = recover(job.operator, job.measurements + 700)
    assert job.error(result) < 1.05 * clean
    assert 500 in result.outliers
    job = trial(CUBE, 300, kind="walsh", readout="pairs")
    job.measurements += sigma * RNG.standard_normal(len(job.measurements))
    pairs = job.measurements.reshape(-1, 2, 12)
    blind = Trial(CUBE, Operator(CUBE.shape, kind="walsh"), (pairs[:, 0] - pairs[:, 1]).ravel())
    assert job.solve()[0] < 0.6 * blind.solve()[0]


@pytest.mark.slow
def test_bad_pixels_do_no_harm_beyond_themselves():
    mask = MASK.copy()
    mask[10:13, 20:23] = False
    job = trial(CLIP, kind="mask", calibration=mask)
    clean = recover(job.operator, job.measurements, effort="quick").tensor
    snapshot, is_bad = job.measurements.reshape(48, 56), ~mask.any(axis=2)
    np.minimum(snapshot, rail := np.quantile(snapshot, 0.99), out=snapshot)
    is_bad |= snapshot == rail
    for value, places in ((0, np.s_[3::11, 2::13]), (200, np.s_[7::14, 5::9])):
        snapshot[places], is_bad[places] = value, True
    result = recover(job.operator, snapshot, effort="quick")
    errors = [np.linalg.norm((tensor - CLIP)[~is_bad]) for tensor in (clean, result.tensor)]
    assert errors[1] < 1.3 * errors[0]
    assert set(np.flatnonzero(snapshot == 200)) <= set(result.outliers)


def test_a_dead_band_and_a_spike_do_no_harm_to_the_others():
    job = trial(CUBE, 250, kind="walsh")
    clean, table = job.solve()[0], job.measurements.reshape(250, 12)
    table[:, 5], table[100, 2] = np.nan, 50 * table[0, 2]
    result = recover(job.operator, table)
    assert np.linalg.norm(np.delete(result.tensor - CUBE, 5, 2)) < 1.1 * clean * np.linalg.norm(
        CUBE
    )
    assert job.error(result) < 0.03
    assert list(result.outliers) == [1202]


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        (MASK[:, ::-1], "mirrored left to right"),
        (MASK[::-1], "mirrored top to bottom"),
        (~MASK, "open and shut pixels are swapped"),
        (np.roll(MASK, (2, -1), (0, 1)), "down by -2 and right by 1"),
        (np.random.default_rng(9).random(MASK.shape) < 0.5, "no trace of this mask"),
    ],
    ids=["mirrored", "upside down", "inverted", "moved", "another"],
)
def test_a_wrong_mask_fails_and_is_named(wrong, words):
    readings = trial(CLIP, kind="mask", calibration=MASK).measurements
    with pytest.raises(NotRecoveredError, match=words):
        recover(Operator(CLIP.shape, kind="mask", calibration=wrong), readings)


def test_a_wrong_shift_fails_and_is_named():
    job = trial(CLIP, kind="mask", calibration=MASK, shift=1)
    with pytest.raises(NotRecoveredError, match='"shift" of 1'):
        recover(dataclasses.replace(job.operator, shift=-1), job.measurements)


@pytest.mark.parametrize(
    ("true", "said", "words"),
    [
        ({}, {"order": "spread"}, "coarse_first"),
        ({"order": "spread"}, {}, "spread"),
        (
            {"order": "given", "calibration": np.transpose(np.divmod(np.arange(1024), 64))},
            {},
            "rising a",
        ),
    ],
    ids=["coarse", "spread", "raster"],
)
def test_a_wrong_order_fails_and_is_named(true, said, words):
    readings = trial(STILL, 1024, kind="walsh", **true).measurements
    with pytest.raises(NotRecoveredError, match=words):
        recover(Operator(STILL.shape, 1, "walsh", **said), readings)


def test_a_wrong_seed_of_the_order_is_warned_of():
    readings = trial(STILL, 1024, 77, kind="walsh", order="spread").measurements
    report = Trial(STILL, Operator(STILL.shape, 5, "walsh", order="spread"), readings).solve()[1]
    assert report.verdict == "not_recovered" or '"order" or its seed' in report.note


def test_other_patterns_than_those_shown_fail():
    shown, said = RNG.standard_normal((2, 60, 16, 16))
    readings = trial(STILL, kind="patterns", calibration=shown).measurements
    with pytest.raises(NotRecoveredError, match="calibration is not what was shown"):
        recover(Operator(STILL.shape, kind="patterns", calibration=said), readings)


@pytest.mark.parametrize("scale", [1e-20, 1e20, -1])
def test_the_scale_of_mask_and_readings_does_not_matter(scale):
    job = trial(
        CLIP[:32, :32, :4] * scale, kind="mask", calibration=MASK[:32, :32, :4] / abs(scale)
    )
    assert job.solve(effort="quick")[0] < 0.03


@pytest.mark.parametrize("limit", [{"max_iterations": 3}, {"time_limit": 0.3}], ids=str)
def test_a_limit_gives_the_picture_so_far(limit):
    error, report = trial(drawn_clip((96, 96, 8)), kind="mask").solve(**limit)
    assert error < 0.1
    assert report.iterations < 80
