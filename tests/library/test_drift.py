"""Detectors that drift, hum or lag."""

import functools

import numpy as np
import pytest

from testbed.problems import FAULTS, Trial
from tests.helpers import drawn_clip, drawn_cube, slow
from unsketch.solvers.repairs.drift import Drift

CLIP = drawn_clip((32, 32, 16)) + 0.03 * np.random.default_rng(0).standard_normal((32, 32, 16))
INSTRUMENTS = {
    "whole": lambda **fields: Trial.of(CLIP, 5000, 1, kind="hadamard", **fields),
    "fresh": lambda **fields: Trial.of(
        CLIP, 320, 1, kind="hadamard", modes=(0, 1), fresh=True, **fields
    ),
}


@functools.cache
def clean_error(name):
    error, report = INSTRUMENTS[name]().solve(effort="quick")
    assert (report.drift, report.note) == ([], None)
    return error


@pytest.mark.parametrize("fault", ["offset", slow("gain"), slow("hum"), "lag"])
@pytest.mark.parametrize("name", ["whole", slow("fresh")])
def test_a_fault_is_found_named_and_mended(name, fault):
    trial = INSTRUMENTS[name]()
    trial.measurements = FAULTS[fault](trial.measurements)
    error, report = trial.solve(effort="quick")
    assert error < 1.15 * clean_error(name)
    assert fault in report.drift
    assert fault in report.note
    assert report.offset == 0 or fault != "hum"


@pytest.mark.slow
def test_drift_is_followed_from_frame_to_frame():
    trial = INSTRUMENTS["fresh"]()
    in_time = FAULTS["lag"](FAULTS["hum"](trial.measurements.reshape(-1, 16).T.ravel()))
    trial.measurements = in_time.reshape(16, -1).T
    error, report = trial.solve(effort="quick")
    assert (report.drift, error < 1.15 * clean_error("fresh")) == (["hum", "lag"], True)


@pytest.mark.slow
def test_a_drifting_lamp_behind_mirrors_that_are_on_or_off():
    trial = INSTRUMENTS["whole"](readout="on_off")
    trial.measurements *= 1 + 0.005 * np.sin(np.linspace(0, 4, 5000))
    error, report = trial.solve(effort="quick")
    # Half of the light makes it an offset. As a gain it is at the edge of what can be seen.
    assert report.drift in (["offset"], ["offset", "gain"])
    assert error < 1.15 * clean_error("whole")


@pytest.mark.slow
def test_lag_between_the_halves_of_pairs():
    trial = INSTRUMENTS["whole"](readout="pairs")
    trial.measurements = FAULTS["lag"](trial.measurements)
    error, report = trial.solve(effort="quick")
    assert (report.drift, error < 1.15 * clean_error("whole")) == (["lag"], True)


@pytest.mark.parametrize("fault", [slow("offset"), "gain", slow("hum"), slow("lag")])
def test_a_spectrometers_bands_drift_together(fault):
    cube = drawn_cube(64, 6) * (1 + 0.05 * np.random.default_rng(0).standard_normal((64, 64, 6)))
    trial = Trial.of(cube, 1200, 1, kind="hadamard", modes=(0, 1))
    clean, table = trial.solve(effort="quick")[0], trial.measurements.reshape(-1, 6)
    trial.measurements = np.apply_along_axis(FAULTS[fault], 0, table)
    error, report = trial.solve(effort="quick")
    assert (fault in report.drift, error < 1.15 * clean) == (True, True)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_low_rank_tensor_comes_back_from_few_readings_too(fault):
    trial = Trial.random((12, 12, 12), {"tucker": 2}, 1500, 0)
    trial.measurements = FAULTS[fault](trial.measurements)
    error, report = trial.solve()
    assert (fault in report.drift, error < 0.01) == (True, True)


@pytest.mark.parametrize("count", [150, 2000, 30_000])
def test_white_readings_are_left_alone(count):
    rng, drift = np.random.default_rng(count), Drift(np.arange(count)[:, None])
    for tails in [1, 2, 3] * 20:
        values = np.prod(rng.standard_normal((tails, count)), axis=0)
        values[rng.random(count) < 0.05] = np.nan
        assert drift.improved(values, values, is_blind=True) is None
