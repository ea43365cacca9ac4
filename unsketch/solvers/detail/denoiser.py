"""The prior of the detail stage: the mean of several shrinkages, fitted to the estimate's modes.

Two frames take turns with two more. One of each pair has short cosines in every ordered mode,
which keeps edges sharp and follows motion. The other has longer ones in the spatial modes, and
singular vectors in the rest. Blocks lie at a new random offset each time.
A frame in which fewer coefficients survive has let less noise through, and weighs more.

Groups of similar patches are blended in once the estimate is sharp enough to match them in. They
cost several times as much, so they go on only if their first turns help the hidden readings.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from unsketch import kernels
from unsketch.compute.arrays import Array, Shape
from unsketch.kernels import Grouping
from unsketch.operators.optical import Scene
from unsketch.solvers.detail import groups, modes
from unsketch.solvers.detail.frames import SHORT, Frame
from unsketch.solvers.detail.groups import Clip, Recipe
from unsketch.solvers.run import Run

Judge: TypeAlias = Callable[[Array], Array]
"""From a tensor to its misses on the hidden readings."""

_FINE_BLOCKS, _COARSE_BLOCKS = (4, 3), (8, 6)
_SURVEYS = (8, 16, 24)
"""The calls at which the modes are told apart. Until the first, no mode is favoured: one frame
has cosines in all of them, and the other singular vectors."""
_REFRESH = 4
"""Singular vectors are renewed once in this many calls."""
_GROUPS_FROM = 12
"""Until this call the estimate is too blurred to match patches in."""
_TRIAL_TURNS = 3
_WORTHWHILE = -1.0
_SLOW_NOTE = (
    "Groups of patches across frames were left out, as they are too slow without compiled kernels. "
    'For a sharper result, install them: pip install "unsketch[fast]".'
)

_SHAPES = ((8, 8), (16, 4), (4, 16))
_RECIPE = Recipe(tuple(Grouping(h, w, 48, True) for h, w in _SHAPES), 12, 0.1, 0.6)
_STILL_RECIPE = Recipe(tuple(Grouping(h, w, 16) for h, w in ((8, 4), (4, 8))), 6, 0.5, 0.6)
_MIXED_RECIPE = Recipe(tuple(Grouping(h, w, 64) for h, w in _SHAPES), 16, 1.0, 0.8)
_MIXED_BLOCKS = (8, 8)
_MIXED_FRAME_THRESHOLD = 0.4
_MIXED_PILOT = "last"


class Denoiser:
    def __init__(self, shape: Shape, scene: Scene, run: Run) -> None:
        self._scene, self._run, self._calls = scene, run, 0
        short = {k for k, size in enumerate(shape) if size <= SHORT and k not in scene.picture}
        self._given = short | set(scene.channels)
        self._candidates = self._given | modes.learnable(shape) - set(scene.picture)
        self._unordered, self._contenders = self._given, [self._candidates]
        self._bases: dict[int, Array] = {}
        self._slopes = np.full(2, 1e-9)
        self._gains: list[float] = []
        """Of each of the groups' first turns, on the hidden readings."""
        self.note: str | None = None

    def __call__(
        self, noisy: Array, threshold: float, estimate: Array, error: float, judge: Judge | None
    ) -> float:
        """Overwrite the last `estimate` with the next. Gives the mean slope."""
        self._learn(
            estimate if self._calls > 1 or self._scene.is_mixed else noisy, threshold, error
        )
        clip = self._clip(noisy.shape)
        is_mixed = self._scene.is_mixed
        pilot = clip.frames(estimate) if clip and is_mixed and _MIXED_PILOT == "last" else None
        slope = self._shrink_frames(
            noisy, threshold * (_MIXED_FRAME_THRESHOLD if is_mixed and clip else 1), estimate
        )
        if clip:
            self._blend_groups(clip, noisy, threshold, estimate, pilot, judge)
        self._calls += 1
        return slope

    def _shrink_frames(self, noisy: Array, threshold: float, estimate: Array) -> float:
        turn = self._calls % 2
        singular = self._contenders[turn % len(self._contenders)]
        fine = (_MIXED_BLOCKS if self._scene.is_mixed else _FINE_BLOCKS)[turn]
        frames = [
            Frame(fine, {k: self._bases[k] for k in self._unordered}),
            Frame(_COARSE_BLOCKS[turn], {k: self._bases[k] for k in singular}),
        ]
        estimate.fill(0)
        weights = 1 / self._slopes
        weights /= weights.sum()
        slopes = [
            frame.shrink(noisy, threshold, estimate, w, self._run.rng)
            for frame, w in zip(frames, weights.tolist(), strict=True)
        ]
        self._slopes = (self._slopes + np.array(slopes) + 1e-9) / 2
        return float(weights @ slopes)

    def _learn(self, estimate: Array, threshold: float, error: float) -> None:
        surveying = self._calls in _SURVEYS and not self._scene.picture
        if not (surveying or self._calls % _REFRESH == 0 or self._calls == 2):
            return
        if self._scene.is_mixed:
            estimate = modes.coarse(estimate, self._scene.picture)
        wanted = self._candidates if surveying else set().union(*self._contenders)
        found = modes.of(estimate, sorted(wanted))
        if surveying:
            self._unordered = self._given | {k for k in found if found[k].is_unordered}
            block = _COARSE_BLOCKS[0]
            self._contenders = modes.contenders(estimate, found, self._unordered, block, error)
            if self._calls == _SURVEYS[-1]:
                del self._contenders[1:]
        # New directions come in by way of the cosines, so a mode without any keeps them all.
        self._bases = {
            k: found[k].vectors if k in self._unordered else found[k].vectors_above(threshold)
            for k in set().union(*self._contenders)
        }
        self._found = found

    def _clip(self, shape: Shape) -> Clip | None:
        """None unless groups are due."""
        is_early = self._calls < _GROUPS_FROM and not self._scene.is_mixed
        has_failed = len(self._gains) == _TRIAL_TURNS and np.mean(self._gains) < _WORTHWHILE
        if is_early or has_failed or not self._scene.may_move:
            return None
        spatial = [k for k in range(len(shape)) if k not in self._unordered]
        spatial.sort(key=lambda k: (k in self._contenders[0], -shape[k]))
        picture = self._scene.picture or tuple(sorted(spatial[:2]))
        if len(picture) < 2:
            return None
        clip = Clip(picture, {k: self._bases[k][:1] for k in self._given})
        frames = clip.shape(shape)
        if not any(grouping.fits(frames) for grouping in self._recipe(frames).groupings):
            return None
        if frames[0] > 1 and not kernels.are_compiled():
            self.note = _SLOW_NOTE
            return None
        return clip

    def _recipe(self, frames: Shape) -> Recipe:
        return (
            _MIXED_RECIPE if self._scene.is_mixed else _RECIPE if frames[0] > 1 else _STILL_RECIPE
        )

    def _blend_groups(
        self,
        clip: Clip,
        noisy: Array,
        threshold: float,
        estimate: Array,
        pilot: Array | None,
        judge: Judge | None,
    ) -> None:
        base = clip.frames(estimate)
        pilot = base if pilot is None else pilot
        change = groups.change(
            self._recipe(base.shape),
            self._calls,
            clip.frames(noisy),
            pilot,
            base,
            threshold,
            self._run.rng,
        )
        on_trial = judge and len(self._gains) < 100
        before = judge(estimate) if judge and on_trial else None
        clip.add(change, estimate)
        if judge and before is not None:
            self._gains.append(1 - np.linalg.norm(judge(estimate)) / np.linalg.norm(before))
