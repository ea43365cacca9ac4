"""Shrinkage of groups of similar patches, for still pictures.

A clip repeats itself in time, which its singular vectors exploit. A single picture repeats itself
along edges and across textures. So each of a grid of patches is stacked with its nearest matches,
and the stack is shrunk towards low rank, as in Dong, Shi, Li, Ma and Huang, "Compressive sensing
via nonlocal low-rank regularization" (2014).

With G the Gram matrix of a stack less its mean, and t a multiple of the largest eigenvalue that
noise at the threshold would give, the stack is multiplied by G^2 / (G^2 + t^2). That is a smooth
step in the singular values which needs no decomposition.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from unsketch.compute.arrays import Array, spans

PATCH = 6
_MEMBERS = 16
_REACH = 9
"""Matches are looked for this many entries away, in each direction."""
_KNEE = 0.5
"""The multiple t, as above."""
_BATCH = 256
"""Groups that are handled at a time: the temporaries stay in cache."""
SMALLEST_SIDE = PATCH + 2 * _REACH


class Groups:
    """The patches of a plane that look alike in `pilot`."""

    def __init__(self, pilot: Array, rng: np.random.Generator) -> None:
        windows = sliding_window_view(pilot - pilot.mean(), (PATCH, PATCH))
        grids = [
            np.unique(np.clip(np.arange(-rng.integers(PATCH), n + PATCH - 1, PATCH), 0, n - 1))
            for n in windows.shape[:2]
        ]
        corners = [_matches(windows, top, grids[1]) for top in grids[0].tolist()]
        self._corners = np.concatenate(
            [rows * pilot.shape[1] + columns for rows, columns in corners]
        )
        self._within = np.add.outer(np.arange(PATCH) * pilot.shape[1], np.arange(PATCH)).ravel()
        cover = np.zeros(pilot.size, np.float32)
        starts = np.bincount(self._corners.ravel(), minlength=pilot.size)
        for step in self._within.tolist():
            cover[step:] += starts[: pilot.size - step]
        self.cover = cover.reshape(pilot.shape)
        """How many patches each entry lies in."""

    def shrunk_sum(self, plane: Array, threshold: float) -> Array:
        """The sum of the shrunk patches, each in its place."""
        flat, total = plane.ravel() / np.float32(threshold), np.zeros(plane.size, np.float32)
        knee = _KNEE * (_MEMBERS**0.5 + PATCH) ** 2
        for batch in spans(len(self._corners), _BATCH):
            places = self._corners[batch, :, None] + self._within
            stacks = flat[places]
            centred = stacks - stacks.mean(axis=1, keepdims=True)
            grams = (centred @ centred.mT).astype(np.float64) / knee
            stacks -= np.linalg.inv(grams @ grams + np.eye(_MEMBERS)).astype(np.float32) @ centred
            first = int(places[..., 0].min())
            sums = np.bincount(places.ravel() - first, stacks.ravel())
            total[first : first + len(sums)] += sums
        return total.reshape(plane.shape) * np.float32(threshold)


def _matches(windows: Array, top: int, lefts: Array) -> tuple[Array, Array]:
    """The corners of the best matches, for the patches at one row and several columns."""
    side = 2 * _REACH + 1
    first_row = min(max(top - _REACH, 0), len(windows) - side)
    band = windows[first_row : first_row + side].transpose(1, 0, 2, 3).reshape(-1, PATCH * PATCH)
    first_columns = np.clip(lefts - _REACH, 0, windows.shape[1] - side)
    norms, own = np.einsum("ij,ij->i", band, band), lefts * side + top - first_row
    distances = np.empty((len(lefts), side * side), np.float32)
    for out, start, patch in zip(
        distances, (first_columns * side).tolist(), band[own], strict=True
    ):
        near = slice(start, start + side * side)
        np.subtract(norms[near], band[near] @ (2 * patch), out=out)
    distances[np.arange(len(lefts)), own - first_columns * side] = -np.inf
    columns, rows = np.divmod(np.argpartition(distances, _MEMBERS, axis=1)[:, :_MEMBERS], side)
    return rows + first_row, columns + first_columns[:, None]
