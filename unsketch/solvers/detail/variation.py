"""Total variation, for the first iterations on snapshots.

It is convex, so it cannot take the mask's imprint for texture and hold on to it, as shrinkage in
cosines does from a poor start. Each call makes a few steps of Chambolle's projection (2004), from
where the last one ended.
"""

import numpy as np

from unsketch.compute import threads
from unsketch.compute.arrays import Array, Shape, spans

_STEP = np.float32(0.24)
"""The method diverges above a quarter."""
_STEPS = 2
_BAND_ENTRIES = 1 << 16


class TotalVariation:
    """Along the first two modes."""

    def __init__(self, shape: Shape) -> None:
        # The flow into each entry from the one before, and a last one of zero out of the picture.
        self._down = np.zeros((shape[0] + 1, *shape[1:]), np.float32)
        self._across = np.zeros((shape[0], shape[1] + 1, *shape[2:]), np.float32)
        self._bands = list(spans(shape[0], _BAND_ENTRIES // self._across[0].size))

    def __call__(self, noisy: Array, estimate: Array, weight: float) -> None:
        def restore(band: slice) -> None:
            down, across = self._down[band.start : band.stop + 1], self._across[band]
            out = np.add(noisy[band], down[1:], out=estimate[band])
            out -= down[:-1]
            out += across[:, 1:]
            out -= across[:, :-1]

        def project(band: slice) -> None:
            below = estimate[band.start + 1 : band.stop + 1]
            down, across = self._down[band.start + 1 : band.stop + 1], self._across[band, 1:]
            down[: len(below)] += _STEP * (below - estimate[band][: len(below)])
            across[:, :-1] += _STEP * np.diff(estimate[band], axis=1)
            lengths = np.sqrt(down * down + across * across)
            np.divide(np.float32(weight), lengths.clip(min=np.float32(weight)), out=lengths)
            down *= lengths
            across *= lengths

        for _ in range(_STEPS):
            threads.each(restore, self._bands)
            threads.each(project, self._bands)
        threads.each(restore, self._bands)
