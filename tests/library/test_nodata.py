import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import command
from unsketch import InvalidInputError, Operator
from unsketch.sensing import nodata
from unsketch.solvers import recover

X, Y, T = np.ogrid[0:1:20j, 0:1:18j, 0:1:12j]
REFLECTANCES = (0.2 + 0.5 * X * np.cos(Y) * np.exp(-T)).astype(np.float32)
OPERATOR = Operator(REFLECTANCES.shape, 1)


def marked(value):
    cube = REFLECTANCES.copy()
    cube[7, 5, 3] = value
    cube[:2, :3] = value
    return cube


@pytest.mark.parametrize("value", [-9999, np.finfo(np.float32).min, 65535])
def test_a_marker_is_warned_of_with_the_cure(value):
    with pytest.warns(UserWarning, match="in 73 of 4,320 entries.*nodata="):
        OPERATOR.measure(marked(value), 5)


@pytest.mark.parametrize(
    "tensor", [REFLECTANCES, np.eye(20)[:, :18, None] * np.ones(12), marked(3)]
)
def test_true_data_is_not(tensor, recwarn):
    OPERATOR.measure(tensor, 5)
    assert not recwarn


@pytest.mark.parametrize(
    ("tensor", "marker"),
    [
        (marked(-9999), -9999),
        (marked(np.finfo(np.float32).min), -3.4e38),
        (marked(-0.1), -0.1),
        (marked(np.nan), np.nan),
        (marked(np.nan), -9999),
        (marked(9e9), marked(9e9) > 1),
        (np.ma.masked_equal(marked(-9999), -9999), np.ma.masked),
        (list(np.ma.masked_equal(marked(-9999), -9999)), np.nan),
    ],
)
def test_however_they_are_marked_they_are_filled_alike(tensor, marker):
    expected = OPERATOR.measure(marked(np.nan), 9, nodata=np.nan)
    np.testing.assert_array_equal(OPERATOR.measure(tensor, 9, nodata=marker), expected)


def test_the_valid_entries_come_back():
    cube = marked(-9999)
    found = recover(OPERATOR, OPERATOR.measure(cube, 900, nodata=-9999), detail=False).tensor
    valid = cube != -9999
    assert np.linalg.norm((found - cube)[valid]) < 0.01 * np.linalg.norm(cube[valid])
    assert cube[7, 5, 3] == -9999


@pytest.mark.parametrize(
    ("tensor", "marker", "message"),
    [
        (list(np.ma.masked_equal(marked(-9999), -9999)), None, "masked.*nodata"),
        (marked(np.nan), None, "NaN.*nodata"),
        (np.zeros(OPERATOR.shape), 0, "Every entry"),
        (REFLECTANCES, "none", "nodata must be"),
    ],
)
def test_what_cannot_be_filled_is_explained(tensor, marker, message):
    with pytest.raises(InvalidInputError, match=message):
        OPERATOR.measure(tensor, 5, nodata=marker)


@given(st.lists(st.integers(1, 7), min_size=2, max_size=4), st.floats(0, 1), st.integers(3, 400))
def test_filling_keeps_the_valid_entries_and_their_range(shape, share, slab):
    rng = np.random.default_rng(0)
    tensor, missing = rng.integers(5, 99, shape), rng.random(shape) < share
    missing.flat[-1] = False
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(nodata, "_SLAB_ENTRIES", slab)
        patch.setattr(nodata, "_IN_MEMORY_ENTRIES", 100)
        found = nodata.filled(np.where(missing, -1, tensor), -1)
    np.testing.assert_array_equal(found[~missing], tensor[~missing])
    assert (
        tensor[~missing].min() - 1e-9 <= found.min() <= found.max() <= tensor[~missing].max() + 1e-9
    )


def test_the_command_warns_in_one_line_and_takes_the_cure(tmp_path):
    np.save(tmp_path / "cube.npy", marked(-9999))
    measure = ("unsketch", "measure", "cube.npy", "-m", 9, "-o", "sketch.npz")
    (line,) = command(*measure, cwd=tmp_path).stderr.splitlines()
    assert line.startswith("Warning: The value -9999")
    ran = command(*measure, "--nodata", -9999, cwd=tmp_path)
    assert (ran.returncode, ran.stderr) == (0, "")
