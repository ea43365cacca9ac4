"""The compiled kernels against the plain ones, and threads against none."""

import contextlib
import subprocess
import sys
import time

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from testbed.problems import Trial
from tests.helpers import drawn_clip, slow
from unsketch import Operator, kernels
from unsketch.compute import deadline, threads
from unsketch.kernels import Grouping, compiled, plain
from unsketch.operators import transform
from unsketch.solvers import recover
from unsketch.solvers.detail import groups
from unsketch.solvers.detail.frames import Frame

GROUPINGS = [
    Grouping(8, 8, 64),
    Grouping(16, 4, 48, by_pilot=True),
    Grouping(4, 16, 8),
    Grouping(8, 4, 16),
]


@given(st.lists(st.integers(1, 19), min_size=2, max_size=4), st.integers(2, 9), st.data())
def test_compiled_blocks_are_shrunk_as_the_plain_ones(shape, block, data):
    rng = np.random.default_rng(0)
    tensor, bases = 3 * rng.standard_normal(shape, np.float32), {}
    for mode in data.draw(st.sets(st.integers(0, len(shape) - 1), max_size=2)):
        basis = np.linalg.qr(rng.standard_normal((shape[mode],) * 2))[0].astype(np.float32)
        bases[mode] = basis[: data.draw(st.integers(1, shape[mode]))]
    for blocks, corners in Frame(block, bases)._pieces(tuple(shape), rng.integers(block, size=4)):
        totals = np.ones((2, *shape), np.float32)
        ours, theirs = (
            module.shrink_blocks(blocks, corners, tensor, 2.0, total, 0.5)
            for module, total in zip((compiled, plain), totals, strict=True)
        )
        np.testing.assert_allclose(*totals, atol=2e-3)
        assert ours == pytest.approx(theirs, rel=0.01, abs=2.1)


@settings(max_examples=25)
@given(st.sampled_from(GROUPINGS), st.integers(1, 11), st.integers(31, 90), st.integers(31, 90))
def test_compiled_groups_are_shrunk_as_the_plain_ones(grouping, frames, height, width):
    rng = np.random.default_rng(0)
    # Small whole numbers would tie, and distances that differ by rounding would swap.
    pilot = np.cumsum(rng.standard_normal((frames, height, width), np.float32), axis=1)
    noisy, agreed = pilot + rng.standard_normal(pilot.shape, np.float32), 0
    last = np.array([frames, height - grouping.height + 1, width - grouping.width + 1])
    corners = np.int32([0 * last, last - 1, *rng.integers(last, size=(6, 3))])
    for corner in corners:
        sums = np.zeros((2, 2, *pilot.shape), np.float32)
        for module, own in zip((compiled, plain), sums, strict=True):
            module.shrink_groups(grouping, noisy, pilot, corner[None], 200.0, own)
        assert sums[0, 1].sum() == grouping.members * grouping.size
        if np.array_equal(*sums[:, 1]):
            agreed += 1
            np.testing.assert_allclose(*sums[:, 0], atol=0.02)
    assert agreed >= 6


@settings(max_examples=40)
@given(st.lists(st.integers(1, 70), min_size=1, max_size=3), st.sampled_from([1, 3, 16, 21]))
def test_the_compiled_transform_is_the_plain_one(shape, after):
    ours = np.random.default_rng(0).standard_normal((*shape, after), np.float32)
    theirs, axes = ours.astype(float), transform.axes_of((*shape, 1))
    assume(axes)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(transform, "_KERNEL_SPAN", 70)
        patch.setattr(transform, "_KERNEL_ENTRIES", 1200)
        transform.transform_compiled(ours, axes)
    transform.transform(theirs, axes)
    np.testing.assert_allclose(ours, theirs, atol=1e-5 * ours.size**0.5)


@pytest.mark.parametrize("grouping", GROUPINGS[:2])
def test_a_group_of_nearly_equal_patches_is_kept_at_the_lowest_knee(grouping):
    """Its Gram matrix is as near to singular as the ridge allows."""
    rng = np.random.default_rng(0)
    clip = np.float32(100 * rng.standard_normal((40, 1)) + 1e-3 * rng.standard_normal((8, 40, 40)))
    sums = np.zeros((2, *clip.shape), np.float32)
    compiled.shrink_groups(grouping, clip, clip, np.int32([[3, 9, 9], [0, 20, 20]]), 0.0, sums)
    assert np.abs(sums[0] / sums[1].clip(1)).max() < 0.1


def test_matches_follow_motion_beyond_one_window():
    texture = np.random.default_rng(0).standard_normal((60, 120), np.float32)
    clip = np.stack([texture[:, 6 * k : 6 * k + 70] for k in range(8)])
    sums = np.zeros((2, *clip.shape), np.float32)
    compiled.shrink_groups(Grouping(8, 8, 8), clip, clip, np.int32([[3, 20, 30]]), 1.0, sums)
    for frame in range(8):
        assert sums[1, frame, 20:28, 30 + 6 * (3 - frame) :][:, :8].all()


def test_a_kernel_is_never_given_what_would_take_it_out_of_bounds():
    clip, grouping = np.zeros((2, 40, 40), np.float32), Grouping(8, 8, 8)
    sums = np.zeros((2, *clip.shape), np.float32)
    with pytest.raises(ValueError, match="within the clip"):
        compiled.shrink_groups(grouping, clip, clip, np.int32([[0, 33, 0]]), 1.0, sums)
    with pytest.raises(TypeError, match="float32"):
        compiled.shrink_groups(grouping, clip.astype(float), clip, np.int32([[0, 0, 0]]), 1.0, sums)
    clip[0, ::2], clip[1, ::3] = np.nan, np.inf
    compiled.shrink_groups(grouping, clip, clip, np.int32([[1, 32, 32]]), 1.0, sums)
    assert sums[1].sum() == 8 * 64


@pytest.mark.slow
def test_tiles_for_either_number_of_registers_give_the_same_picture():
    program = """if True:
        import sys
        from unsketch.kernels.compiled import groups, matrices, steps
        for module in (groups, matrices, steps):
            module.accumulators = lambda: int(sys.argv[1])
        from tests.helpers import drawn_clip
        from testbed.problems import Trial
        print(Trial.of(drawn_clip((40, 40, 4)), 1, 0, kind="mask").solve(effort="quick")[0])
    """
    errors = [
        float(subprocess.check_output([sys.executable, "-c", program, count]))
        for count in ("6", "24")
    ]
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)


def test_tiles_that_share_an_entry_wait_for_each_other():
    shape, rng = (33, 150, 200), np.random.default_rng(0)
    clip = np.cumsum(rng.standard_normal(shape, np.float32), axis=2)
    for grouping in GROUPINGS[1:3]:
        tiles, earlier = groups._tiles(groups._corners(shape, grouping, 20, rng), shape)
        touched = []
        for corners, awaited in zip(tiles, earlier, strict=True):
            sums = np.zeros((2, *shape), np.float32)
            compiled.shrink_groups(grouping, clip, clip, corners, 1.0, sums)
            mine = np.packbits(sums[1] > 0)
            assert {k for k, other in enumerate(touched) if (mine & other).any()} <= {*awaited}
            touched.append(mine)
        assert 0 < sum(map(len, earlier)) < len(tiles) ** 2 / 4


@pytest.mark.parametrize(("kind", "count"), [("mask", None), slow("hadamard", 9000)])
def test_the_answer_does_not_depend_on_the_threads(kind, count, monkeypatch):
    clip, tensors = drawn_clip((200, 40, 24)), []
    operator = Operator(clip.shape, 1, kind, per_snapshot=8 if kind == "mask" else None)
    for cores in (1, 3):
        monkeypatch.setattr(threads, "usable_cores", lambda cores=cores: cores)
        tensors.append(recover(operator, operator.measure(clip, count), effort="quick").tensor)
    np.testing.assert_array_equal(*tensors)


def test_threads_stop_between_pieces_when_the_time_is_up():
    done = []
    with threads.using(2), deadline.within(0.05), pytest.raises(deadline.OutOfTimeError):
        threads.each(lambda k: (time.sleep(0.01), done.append(k)), range(1000))
    count = len(done)
    time.sleep(0.05)
    assert len(done) == count < 100


def test_without_the_compiler_stills_are_as_good_and_clips_say_what_they_lack(monkeypatch):
    still = Trial.of(drawn_clip((48, 48, 1))[..., 0], 500, 0, kind="hadamard")
    with_compiler = still.solve(detail=True)[0]
    monkeypatch.setattr(kernels, "are_compiled", lambda: False)
    error, report = still.solve(detail=True)
    assert error == pytest.approx(with_compiler, rel=0.15)
    assert report.note is None
    error, report = Trial.of(drawn_clip((40, 40, 4)), 1, 0, kind="mask").solve(effort="quick")
    assert error < 0.05
    assert "unsketch[fast]" in report.note


@pytest.mark.parametrize("fails", [False, True])
def test_a_piece_waits_for_those_that_it_names(fails):
    done = []

    def work(number):
        time.sleep(0.1 * (number == 0))
        if fails and number == 0:
            raise ZeroDivisionError
        done.append(number)

    with threads.using(3), pytest.raises(ZeroDivisionError) if fails else contextlib.nullcontext():
        threads.each(work, range(4), after=[[], [0], [], [1]])
    assert done == ([2] if fails else [2, 0, 1, 3])
