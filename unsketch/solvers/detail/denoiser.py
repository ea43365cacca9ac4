"""The prior of the detail stage: the mean of several shrinkages, fitted to the estimate's modes.

Two frames take turns with two more. One of each pair has short cosines in every ordered mode,
which keeps edges sharp and follows motion. The other has longer ones in the spatial modes, and
singular vectors in the rest. Blocks lie at a new random offset each time.
A frame in which fewer coefficients survive has let less noise through, and weighs more.
"""

from collections.abc import Collection

import numpy as np

from unsketch.compute.arrays import Array, Shape
from unsketch.lowrank.multilinear import multi_mode_product
from unsketch.solvers.detail import groups, modes
from unsketch.solvers.detail.frames import SHORT, Frame

_FINE_BLOCKS, _COARSE_BLOCKS = (4, 3), (8, 6)
_SURVEYS = (8, 16, 24)
"""The calls at which the modes are told apart. Until the first, no mode is favoured: one frame
has cosines in all of them, and the other singular vectors."""
_REFRESH = 4
"""Singular vectors and groups are renewed once in this many calls."""
_GROUPS_FROM = 12
"""Until this call the estimate is too blurred to match patches in."""
_GROUP_WEIGHT = 1.5
"""That of the groups against all frames together."""


class Denoiser:
    def __init__(self, shape: Shape, channels: Collection[int], rng: np.random.Generator) -> None:
        """`channels` are modes that are known to have no order."""
        self._rng, self._calls = rng, 0
        self._given = {k for k, size in enumerate(shape) if size <= SHORT or k in channels}
        self._unordered, self._contenders = self._given, [self._given | modes.learnable(shape)]
        self._bases: dict[int, Array] = {}
        self._groups: groups.Groups | None = None
        self._slopes = np.full(2, 1e-9)
        long = [size for size in shape if size > SHORT]
        self._is_still = len(long) == 2 and min(long) >= groups.SMALLEST_SIDE and not channels

    def __call__(self, noisy: Array, threshold: float, pilot: Array, error: float) -> float:
        """Overwrite `pilot`, the last estimate, with the next. Gives the mean slope."""
        self._learn(pilot if self._calls > 1 else noisy, threshold, error)
        turn = self._calls % 2
        singular = self._contenders[turn % len(self._contenders)]
        frames = [
            Frame(_FINE_BLOCKS[turn], {k: self._bases[k] for k in self._unordered}),
            Frame(_COARSE_BLOCKS[turn], {k: self._bases[k] for k in singular}),
        ]
        pilot.fill(0)
        weights = 1 / self._slopes
        weights /= weights.sum()
        slopes = [
            frame.shrink(noisy, threshold, pilot, w, self._rng)
            for frame, w in zip(frames, weights.tolist(), strict=True)
        ]
        self._slopes = (self._slopes + np.array(slopes) + 1e-9) / 2
        if self._groups:
            self._blend_groups(self._groups, noisy, threshold, pilot)
        self._calls += 1
        return float(weights @ slopes)

    def _learn(self, estimate: Array, threshold: float, error: float) -> None:
        due, surveying = self._calls % _REFRESH == 0, self._calls in _SURVEYS
        if due or surveying or self._calls == 2:
            wanted = (
                self._given | modes.learnable(estimate.shape)
                if surveying
                else set().union(*self._contenders)
            )
            found = {k: modes.Mode(estimate, k) for k in sorted(wanted)}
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
        if due and self._is_still and self._calls >= _GROUPS_FROM:
            self._groups = groups.Groups(self._brightness(estimate), self._rng)

    def _leading(self, ndim: int) -> list[Array | None]:
        return [self._bases[k][:1] if k in self._given else None for k in range(ndim)]

    def _brightness(self, tensor: Array) -> Array:
        """A still picture's strongest mixture of its channels, which has most of its detail."""
        return multi_mode_product(tensor, self._leading(tensor.ndim)).squeeze()

    def _blend_groups(
        self, found: groups.Groups, noisy: Array, threshold: float, estimate: Array
    ) -> None:
        weight = np.float32(_GROUP_WEIGHT / found.cover.mean())
        change = found.shrunk_sum(self._brightness(noisy), threshold)
        change -= found.cover * self._brightness(estimate)
        change *= weight / (1 + weight * found.cover)
        spread = [None if row is None else row.T for row in self._leading(noisy.ndim)]
        estimate += multi_mode_product(np.expand_dims(change, tuple(self._given)), spread)
