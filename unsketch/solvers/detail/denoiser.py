"""The prior of the detail stage: the mean of several shrinkages, fitted to the estimate's modes.

Two frames take turns with two more. One of each pair has short cosines in every ordered mode,
which keeps edges sharp and follows motion. The other has longer ones in the spatial modes, and
singular vectors in the rest. Blocks lie at a new random offset each time.
A frame in which fewer coefficients survive has let less noise through, and weighs more.

Groups of similar patches are blended in once the estimate is sharp enough to match them in. They
cost several times as much, so they go on only if their first turns help the hidden readings.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from unsketch import kernels
from unsketch.compute.arrays import Array, Shape
from unsketch.kernels import Grouping
from unsketch.operators.optical import Scene
from unsketch.solvers.detail import groups, modes
from unsketch.solvers.detail.frames import SHORT, Frame
from unsketch.solvers.detail.groups import Clip, Recipe
from unsketch.solvers.run import Run

_FINE_BLOCKS, _COARSE_BLOCKS = (4, 3), (8, 6)
_SURVEYS = (8, 16, 24)
"""The calls at which the modes are told apart. Until the first, no mode is favoured: one frame
has cosines in all of them, and the other singular vectors."""
_REFRESH = 4
"""Singular vectors are renewed once in this many calls."""
_GROUPS_FROM = 12
"""Until this call the estimate is too blurred to match patches in."""
_FINEST = 2e-3
"""Of the entries' size. Below this threshold, float32 limits what groups can keep."""
_SHORTEST_TRIAL, _LONGEST_TRIAL = 5, 9
_WORTHWHILE, _CHANCE, _HARMFUL = 0.015, 0.4, -0.03
"""Shares by which a turn of groups lowers the hidden miss. Chance is that over the rows' root."""
_STILL, _MOVING = 0.12, 1.2
"""How much a snapshot's frames differ, in errors per entry."""
_SLOW_NOTE = (
    "Groups of patches across frames were left out, as they are too slow without compiled kernels. "
    'For a sharper result, install them: pip install "unsketch[fast]".'
)

_SHAPES = ((8, 8), (16, 4), (4, 16))
_CLIPS = Recipe(tuple(Grouping(*s, 48, by_pilot=True) for s in _SHAPES), 16, 0.07, 0.85)
_STILLS = Recipe((Grouping(4, 4, 16), Grouping(8, 4, 24), Grouping(4, 8, 24)), 4, 0.7, 0.9)
"""One picture has few good matches, so its patches are smaller."""
_SNAPSHOTS = Recipe(tuple(Grouping(*shape, 64) for shape in _SHAPES), 16, knee=1.0, weight=0.8)
"""The frames are too poor a pilot there. They only fill in, and at a share of the threshold."""
_FILLING_THRESHOLD = 0.4
_MIXED_BLOCKS = (8, 8)
_QUICK_PACE, _QUICK_STRIDE = 2, 1.6
"""With little effort all comes so many times sooner, and groups lie further apart."""


@dataclass(frozen=True)
class Judge:
    hidden: int
    miss: Callable[[Array], float]
    """From a tensor to the size of its miss on those readings."""


class Denoiser:
    def __init__(self, shape: Shape, scene: Scene, run: Run) -> None:
        self._scene, self._run, self._calls = scene, run, 0
        short = {k for k, size in enumerate(shape) if size <= SHORT and k not in scene.picture}
        self._given = set() if scene.is_mixed else short | set(scene.channels)
        self._candidates = self._given | modes.learnable(shape) - set(scene.picture)
        self._unordered, self._contenders = self._given, [self._candidates]
        self._across = frozenset(range(len(shape))) - set(scene.picture)
        self._pace = _QUICK_PACE if run.is_quick else 1
        self._bases: dict[int, Array] = {}
        self._slopes = np.full(2, 1e-9)
        self._gains: list[float] = []
        """Of each of the groups' first turns, on the hidden readings."""
        self._has_groups, self.is_wary = scene.may_move, False
        """Whether the mask is taken to be not quite right. The frames then clear speckle."""
        self.note: str | None = None

    def _weigh_groups(self, estimate: Array, error: float, hidden: int) -> None:
        """Their first turn does not count: any second opinion helps an estimate once.

        On a snapshot they may seem to do harm although much moves. Its hidden pixels are then told
        by speckle, as where neighbours share a mask's cell and its faults in a real camera.
        """
        gain = float(np.mean(self._gains[1:]))
        self._has_groups = gain + _CHANCE / math.sqrt(hidden) >= _WORTHWHILE
        if self._scene.is_mixed:
            motion = modes.motion(estimate, self._scene.picture) / error
            self._has_groups |= motion > _STILL
            self.is_wary = gain < _HARMFUL and motion > _MOVING

    def __call__(
        self, noisy: Array, estimate: Array, threshold: float, error: float, judge: Judge | None
    ) -> float:
        """Overwrite the last `estimate` with the next. Gives the mean slope."""
        is_mixed = self._scene.is_mixed
        self._learn(estimate if self._calls > 1 or is_mixed else noisy, threshold, error)
        is_fine = threshold < _FINEST * float(np.abs(noisy.reshape(-1)[::101]).mean())
        clip = None if is_fine else self._clip(noisy.shape)
        room = clip.room(noisy.shape, 4 + is_mixed) if clip else np.empty(0)
        last = clip.frames(estimate, room[4]) if clip and is_mixed else None
        share = 1 if last is None or self.is_wary else _FILLING_THRESHOLD
        slope = self._shrink_frames(noisy, share * threshold, estimate)
        if clip:
            base, frames = clip.frames(estimate, room[2]), clip.frames(noisy, room[3])
            recipe, pilot = self._recipe(base.shape), base if last is None else last
            change = groups.change(
                recipe, self._calls, frames, pilot, base, threshold, self._run.rng, room[:2]
            )
            turns = _SHORTEST_TRIAL if is_mixed or self._run.is_quick else _LONGEST_TRIAL
            judge = judge if len(base) > 1 and len(self._gains) < turns else None
            before = judge.miss(estimate) if judge else 0.0
            clip.add(change, estimate)
            if judge and before:
                self._gains.append(1 - judge.miss(estimate) / before)
                if len(self._gains) >= _SHORTEST_TRIAL:
                    self._weigh_groups(estimate, error, judge.hidden)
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
        if self.is_wary:
            frames = [Frame(frame.block, {}, apart=self._across) for frame in frames]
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
        surveying = self._calls * self._pace in _SURVEYS and not self._scene.picture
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
            if self._calls * self._pace == _SURVEYS[-1]:
                del self._contenders[1:]
        # New directions come in by way of the cosines, so a mode without any keeps them all.
        self._bases = {
            k: found[k].vectors if k in self._unordered else found[k].vectors_above(threshold)
            for k in set().union(*self._contenders)
        }

    def _clip(self, shape: Shape) -> Clip | None:
        """None unless groups are due."""
        is_early = self._calls * self._pace < _GROUPS_FROM and not self._scene.is_mixed
        if is_early or not self._has_groups:
            return None
        ordered = [k for k in range(len(shape)) if k not in self._unordered]
        ordered.sort(key=lambda k: (k in self._contenders[0], -shape[k]))
        picture = self._scene.picture or tuple(sorted(ordered[:2]))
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
        recipe = _SNAPSHOTS if self._scene.is_mixed else _CLIPS if frames[0] > 1 else _STILLS
        stride = round(_QUICK_STRIDE * recipe.stride)
        return replace(recipe, stride=stride) if self._run.is_quick else recipe
