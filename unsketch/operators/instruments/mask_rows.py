"""The pixels of coded snapshots as rows.

No two of them share an entry, so the least change that explains a reading is its own row, scaled.
The start is one smooth picture per snapshot, times one spectrum. Both come from least squares: an
iteration would take long to find what is the same everywhere, as a reading mixes many slices.
"""

import math
from functools import cached_property
from typing import Self

import numpy as np

from unsketch.compute.arrays import Array, Shape
from unsketch.operators.instruments.exposure import Exposure
from unsketch.operators.optical import Condensed, OpticalRows, Scene

_BLUR = 2.0
"""In pixels: enough to average the mask out."""
_RIDGE = 0.01
"""Of a typical row's squared norm. Where a mask is nearly shut, a reading is mostly noise."""
_SPECTRUM_ROUNDS, _SPECTRUM_PIXELS = 3, 40_000
_FAR_OUT = 8.0
"""In the departures from their surroundings that a pixel's neighbours have."""
_NEGATIVE_SHARE = 0.02
_ERROR_PER_MISS, _BY_CHANGE, _LEAST_CHANGE, _ERROR_PER_DETAIL = 0.72, 0.3, 0.3, 1.65
_BY_DEPTH, _ERROR_PER_CHANGE = 0.4, 0.14
"""Fitted to simulated snapshots of clips and cubes."""
_HIDDEN_SHARE, _FEWEST_HIDDEN, _MOST_HIDDEN = 0.02, 250, 4000
"""Fewer than for other rows: a pixel that joins late never quite catches up."""


def blurred(snapshots: Array, weights: Array, width: float = _BLUR) -> Array:
    """The local ratio of the two. Wide gaps are filled from further away."""
    from scipy.ndimage import gaussian_filter

    weights = np.broadcast_to(weights, snapshots.shape)
    top, bottom = (gaussian_filter(a, (width, width, 0), truncate=3) for a in (snapshots, weights))
    little = np.float32(0.02 * weights.mean() + 1e-30)
    around = snapshots.sum() / (weights.sum() + 1e-30)
    if width < 8 * _BLUR and bottom.min() < 10 * little:
        around = blurred(snapshots, weights, 4 * width)
    return np.asarray((top + little * around) / (bottom + little), np.float32)


class MaskRows(OpticalRows):
    def __init__(self, exposure: Exposure, shape: Shape, numbers: Array) -> None:
        self._exposure, self._numbers = exposure, numbers
        self.shape, self.count = shape, len(numbers)
        self._layout = (shape[0], exposure.width, shape[2] // exposure.depth)

    def take(self, rows: Array | slice) -> Self:
        return type(self)(self._exposure, self.shape, self._numbers[rows])

    def _snapshots(self, values: Array) -> Array:
        snapshots = np.zeros(self._layout, values.dtype)
        snapshots.reshape(-1)[self._numbers] = values
        return snapshots

    def _picked(self, snapshots: Array) -> Array:
        return np.broadcast_to(snapshots, self._layout).reshape(-1)[self._numbers]

    def apply(self, tensor: Array) -> Array:
        return self._picked(self._exposure.apply(tensor))

    def adjoint(self, values: Array) -> Array:
        return self._exposure.adjoint(self._snapshots(values))

    @cached_property
    def _norms(self) -> Array:
        return self._picked(self._exposure.of_flat(power=2))

    def squared_norms(self) -> Array:
        return self._norms

    def multipliers(self, residuals: Array) -> Array:
        return np.asarray(residuals / (self._norms + _RIDGE * self._norms.mean()))

    def scene(self, values: Array) -> Scene:
        is_dark = values < -0.05 * np.abs(values).mean()
        is_positive = is_dark.mean() < _NEGATIVE_SHARE and self._exposure.mask.min() > -0.2
        # No entry alone could be brighter than the brightest reading allows.
        mask = self._exposure.mask[::3, ::3]
        bounds = 0.0, float(values.max() * mask.sum() / (np.square(mask).sum() + 1e-30))
        may_move = not self._exposure.shift
        return Scene((0, 1), (), True, may_move, bounds if is_positive and bounds[1] > 0 else None)

    def hidden(self, rng: np.random.Generator) -> Array:
        open_ = np.flatnonzero(self._norms > 0.1 * self._norms.mean())
        count = min(
            max(round(_HIDDEN_SHARE * len(open_)), _FEWEST_HIDDEN), _MOST_HIDDEN, len(open_) // 10
        )
        return rng.choice(open_, count, replace=False)

    def condensed(self, values: Array, noise: Array | None) -> Condensed:
        """Without hot and dead pixels, and those that the mask shuts altogether."""
        is_bad = self._picked(self._defects(values))
        kept = ~is_bad & (self._norms > 0)
        return Condensed(self.take(kept), values[kept], None, rejected=np.flatnonzero(is_bad))

    def _defects(self, values: Array) -> Array:
        """A defect departs from its surroundings far more than its neighbours do."""
        from scipy.ndimage import median_filter, rank_filter

        flat = self._exposure.of_flat()
        is_open = self._snapshots(np.ones(self.count, bool)) & (flat > 0.1 * flat.mean())
        snapshots = self._snapshots(values.astype(np.float32))
        ratios = snapshots / np.where(is_open, flat, np.inf)
        ratios = np.where(is_open, ratios, blurred(snapshots * is_open, flat * is_open))
        around = median_filter(ratios, (3, 3, 1))
        departures = np.abs(snapshots - around * flat) * self._snapshots(np.ones(self.count, bool))
        usual = rank_filter(departures, 17, (5, 5, 1)) + np.quantile(departures, 0.75)
        is_extreme = (snapshots > 1.5 * around * flat) | (snapshots < 0.25 * around * flat)
        typical = np.median(np.abs(values))
        is_defect = (departures > _FAR_OUT * usual + 0.1 * typical) & is_extreme
        # No motion makes a pixel black whose mask is open, among bright ones.
        is_black = (snapshots == 0) & is_open & (flat > 0.4 * flat.mean())
        darkest = rank_filter(ratios, 6, (5, 5, 1)) * flat.mean()
        return np.asarray(is_defect | (is_black & (darkest > 0.05 * typical)))

    def start(self, values: Array, noise: Array | None) -> Array:
        exposure, snapshots = self._exposure, self._snapshots(values.astype(np.float32))
        present = self._snapshots(np.ones(self.count, np.float32))
        spectrum = np.ones(exposure.depth, np.float32)
        for rounds_left in range(_SPECTRUM_ROUNDS, -1, -1):
            ratios = blurred(snapshots, present * exposure.of_flat(spectrum))
            picture = exposure.under(ratios) @ (spectrum / spectrum.sum())
            if rounds_left:
                spectrum = self._spectrum(picture, values, spectrum)
        return np.reshape(picture[..., None] * spectrum, self.shape)

    def _spectrum(self, picture: Array, values: Array, before: Array) -> Array:
        exposure, some = self._exposure, slice(None, None, self.count // _SPECTRUM_PIXELS + 1)
        y, landed, snapshot = (
            k[:, None] for k in np.unravel_index(self._numbers[some], self._layout)
        )
        x = landed - exposure.moves
        inside, x = (x >= 0) & (x < self.shape[1]), x.clip(0, self.shape[1] - 1)
        masks = np.broadcast_to(exposure.mask, (*self.shape[:2], exposure.depth))
        design = (masks[y, x, np.arange(exposure.depth)] * picture[y, x, snapshot] * inside).astype(
            float
        )
        gram = design.T @ design
        ridge = 1e-3 * gram.diagonal().mean() + 1e-300
        spectrum = np.linalg.solve(
            gram + ridge * np.eye(len(gram)), design.T @ values[some] + ridge * before
        )
        spectrum = spectrum.clip(min=0) if spectrum.max() > 0 else before
        return np.asarray(spectrum / spectrum.mean(), np.float32)

    def squared_error(
        self,
        estimate: Array,
        hidden: Array,
        misses: Array,
        problem: Condensed,
        rng: np.random.Generator,
    ) -> float:
        """A miss is a sum of a few entries' errors. Two things are not in it.

        A hidden pixel is as hard to tell in a still scene as in a moving one, but a seen pixel is
        far easier. And where one mask serves all slices, what lies behind its shut cells is never
        read: it lacks about as much fine detail as the open cells have.
        """
        from scipy.ndimage import gaussian_filter

        norm, some = math.sqrt(self._norms.mean()), estimate[:: len(estimate) // 64 + 1]
        squares = np.square(misses, dtype=float) + 1e-60
        # Where a few misses make up the sum, larger ones have probably been passed over.
        caution = 1 + 2 * float(squares @ squares) / float(squares.sum()) ** 2
        miss = change = caution * math.sqrt(squares.mean()) / norm
        if not self._exposure.shift and self.shape[2] > 1:
            change = max(float(np.sqrt(np.mean(np.diff(some, axis=2) ** 2))), _LEAST_CHANGE * miss)
        error = _ERROR_PER_MISS * miss ** (1 - _BY_CHANGE) * change**_BY_CHANGE
        if not self._exposure.shift:
            error = max(error * (self._exposure.depth / 8) ** _BY_DEPTH, _ERROR_PER_CHANGE * change)
        openness = np.sqrt(np.mean(self._exposure.mask**2, axis=2))
        shut = 1 - float(openness.mean() ** 2 / np.mean(openness**2))
        fine = gaussian_filter(estimate, (1, 1, 0))
        fine -= estimate
        unseen = _ERROR_PER_DETAIL**2 * shut * float(np.mean(self.apply(fine) ** 2)) / norm**2
        return float(error**2 + unseen * bool(self._exposure.shift)) * math.prod(self.shape)

    def blind_spot(self) -> str | None:
        return (
            "A reading is a sum of slices, so errors that cancel in it cannot be seen. The "
            "estimated error is inferred from pixels that were set aside, and is rough."
        )
