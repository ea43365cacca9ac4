"""Walsh patterns as rows: entries of one fast transform of each slice.

The start is the best linear estimate of a picture whose power falls with frequency. Under that
prior Walsh coefficients are nearly uncorrelated, so conjugate gradients need few steps. Fitting
how fast the power falls did worse than the usual law, above all in noise.

Nearly all of the error lies in patterns that were never shown. Hidden ones tell what share of their
power an estimate misses, and the law tells how much power the others have.
"""

import math
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from unsketch.compute.arrays import Array, Shape
from unsketch.operators.base import hidden_count
from unsketch.operators.instruments import smoothness
from unsketch.operators.instruments.components import SliceRows
from unsketch.operators.instruments.slices import Slices
from unsketch.operators.instruments.walsh_orders import in_transform
from unsketch.operators.optical import Condensed
from unsketch.operators.transform import axes_of, transform

_LEVEL_ROUNDS = 8
_STEPS, _TOLERANCE = 20, 3e-3
_FINE_SHARE = 0.6
"""Of the patterns shown. Hiding a coarser one would cost much, and say nothing of the unshown."""
_ROWS_PER_BAND = 60
_COMPANY, _MISSED_ALONE = 7, 0.7
"""Of a pattern with none shown in a square this wide around it, this share is missed."""
_SHUFFLES = 24


@lru_cache(4)
def _overlaps(size: int) -> Array:
    """The squared product of each Walsh function with each cosine."""
    from scipy.fft import dct

    waves = np.ascontiguousarray(dct(np.eye(size, dtype=np.float32), axis=0, norm="ortho").T)
    transform(waves, axes_of((size,)))
    return np.asarray(waves[in_transform(size)] ** 2)


@lru_cache(4)
def _variances(plane: Shape) -> Array:
    """Of each pattern's reading, by its place."""
    down, across = map(_overlaps, plane)
    return np.ravel(down @ smoothness.power(plane).astype(np.float32) @ across.T)


def _around(shares: Array) -> Array:
    """The mean near each place."""
    from scipy.ndimage import uniform_filter

    return np.asarray(uniform_filter(shares, _COMPANY).ravel().clip(min=0))


class WalshRows(SliceRows):
    orthogonal = True
    """But for repeats, which are averaged."""

    def __init__(self, slices: Slices, numbers: Array, order: Array) -> None:
        """`order` has each pattern's place, in a column per slice or one for all."""
        super().__init__(slices, numbers)
        self._order, self._size = order, math.prod(slices.plane)
        pattern, self._slice = np.divmod(numbers, slices.count)
        self._places = order[pattern, self._slice if order.shape[1] > 1 else 0]
        a, b = np.divmod(self._places, slices.plane[1])
        down, across = map(in_transform, slices.plane)
        self._entries = (down[a] * slices.plane[1] + across[b]) * slices.count + self._slice

    def on(self, slices: Slices, numbers: Array) -> Self:
        return type(self)(slices, numbers, self._order)

    def _read(self, stack: Array) -> Array:
        """It overwrites the stack."""
        transform(stack, axes_of(self.slices.plane))
        return np.asarray(np.take(stack, self._entries))

    def _shown(self, values: Array) -> Array:
        stack = np.zeros((*self.slices.plane, self.slices.count), values.dtype)
        np.add.at(stack.reshape(-1), self._entries, values)
        transform(stack, axes_of(self.slices.plane))
        return stack

    def apply(self, tensor: Array) -> Array:
        return self._read(np.array(self.slices.stacked(tensor), order="C"))

    def adjoint(self, values: Array) -> Array:
        return self.slices.unstacked(self._shown(values))

    def squared_norms(self) -> Array:
        return np.full(self.count, float(self._size))

    @cached_property
    def _repeats(self) -> Array:
        _, which, counts = np.unique(self._entries, return_inverse=True, return_counts=True)
        return counts[which].astype(np.float32)

    def multipliers(self, residuals: Array) -> Array:
        return np.asarray(residuals / (self._size * self._repeats))

    def fine(self) -> Array:
        expected = _variances(self.slices.plane)[self._places]
        return np.asarray((expected <= np.quantile(expected, _FINE_SHARE)) & (self._places > 0))

    def _repeat_units(self) -> Array:
        return np.asarray(self._places)

    def hidden(self, rng: np.random.Generator) -> Array:
        units = self._repeat_units()
        fine = np.unique(units[self.fine()])
        chosen = rng.choice(fine, min(hidden_count(len(np.unique(units))), len(fine) // 3), False)
        return np.flatnonzero(np.isin(units, chosen))

    def condensed(self, values: Array, noise: Array | None) -> Condensed:
        return self._levelled(super().condensed(values, noise))

    def _levelled(self, problem: Condensed) -> Condensed:
        """A mean that was never read would drift to whatever the denoiser likes."""

        def expand(estimate: Array) -> Array:
            tensor = problem.expand(estimate)
            return np.asarray(tensor - tensor.mean(self.slices.modes, keepdims=True))

        return replace(problem, expand=expand) if self._places.all() else problem

    def _per_slice(self, values: Array) -> Array:
        return np.bincount(self._slice, values, self.slices.count)

    def _levels(self, values: Array, noise: Array | None) -> Array:
        """Per slice, the likeliest multiple of the usual power, by Whittle's likelihood."""
        expected, floor = (
            _variances(self.slices.plane)[self._places],
            0 if noise is None else noise**2,
        )
        variances, excess = expected, values**2 - floor
        for _ in range(1 if noise is None else _LEVEL_ROUNDS):
            weights = (self._places > 0) * expected / variances**2
            levels = self._per_slice(weights * excess) / (
                self._per_slice(weights * expected) + 1e-300
            )
            levels = levels.clip(min=1e-9 * (np.mean(values**2 / expected) + 1e-60))
            variances = levels[self._slice] * expected + floor
        return np.asarray(levels)

    def _covariance(self, powers: Array, multipliers: Array) -> Array:
        """C A^T times the multipliers, as a stack."""
        return smoothness.from_cosines(smoothness.to_cosines(self._shown(multipliers)) * powers)

    def start(self, values: Array, noise: Array | None) -> Array:
        plane, count = self.slices.plane, self.slices.count
        powers, levels = (
            smoothness.power(plane).astype(np.float32)[..., None],
            self._levels(values, noise),
        )
        diagonal = _variances(plane)[self._places]
        floor = 1e-5 * diagonal * (self._repeats > 1)
        if noise is not None:  # The mean is far above any law for the rest, and is never shrunk.
            floor = floor + noise**2 / levels[self._slice] * (self._places > 0)
        floor, diagonal = (
            floor.astype(np.float32),
            (diagonal * self._repeats + floor).astype(np.float32),
        )
        means = self._per_slice(self.multipliers(values) * (self._places == 0))
        if len(known := np.unique(self._slice[self._places == 0])):
            means = np.interp(np.arange(count), known, means[known])

        def as_table(flat: Array) -> Array:
            table = np.zeros((len(self._order), count), np.float32)
            table.reshape(-1)[self.numbers] = flat
            return table

        def times(table: Array) -> Array:
            flat = table.reshape(-1)[self.numbers]
            return as_table(self._read(self._covariance(powers, flat)) + floor * flat)

        inverse, target = as_table(1 / diagonal), as_table(values * (self._places > 0))
        found = smoothness.solved(times, lambda table: table * inverse, target, _STEPS, _TOLERANCE)
        stack = self._covariance(powers, found.reshape(-1)[self.numbers])
        return self.slices.unstacked(stack + means.astype(np.float32))

    def squared_error(
        self,
        estimate: Array,
        hidden: Array,
        misses: Array,
        problem: Condensed,
        rng: np.random.Generator,
    ) -> float:
        plane, count, noise = self.slices.plane, self.slices.count, problem.noise
        worth = np.zeros(count)
        worth[self._slice] = np.square(problem.weights)
        expected = np.outer(self._levels(problem.values, noise), _variances(plane))
        shown, error = expected[self._slice, self._places], 0.0
        if noise is not None:
            left = shown * noise**2 / (shown * self._repeats + noise**2) / self._repeats
            error, misses = float(worth[self._slice] @ left), misses**2 - noise[hidden] ** 2
        else:
            misses = misses**2
        expected[self._slice, self._places] = expected[:, 0] = 0
        shares = self._missed_shares(
            hidden, worth[self._slice[hidden]] * np.stack([misses, shown[hidden]])
        )
        shares = shares if noise is None else shares.clip(min=_MISSED_ALONE / 2)
        return (error + float(worth @ expected @ shares)) / self._size

    def _missed_shares(self, hidden: Array, powers: Array) -> Array:
        """Per place. `powers` has what was missed of each hidden row, and what was expected of it.

        The share changes with frequency, so it is taken band by band. And a hidden pattern among
        shown ones is far easier to guess than one with none around it.
        """
        key, places = _variances(self.slices.plane), self._places[hidden]
        count = max(len(np.unique(self._repeat_units()[hidden])) // _ROWS_PER_BAND, 1)
        edges = np.quantile(key[places], np.arange(1, count) / count)
        bands = np.searchsorted(edges, key)
        is_shown = np.bincount(self._places, minlength=self._size).reshape(self.slices.plane) > 0
        company = _around(is_shown.astype(float))
        missed, expected, usual, rows = (
            np.bincount(bands[places], weights, count) + 1e-300
            for weights in (*powers, company[places], None)
        )
        likeness = np.minimum(company * (rows / usual)[bands], 1)
        return np.asarray(
            _MISSED_ALONE * ((missed / expected).clip(1e-9)[bands] / _MISSED_ALONE) ** likeness
        )

    def blind_spot(self) -> str | None:
        words = []
        if self._places.all():
            words.append(
                "The pattern (0, 0) was not read, so the mean brightness is unknown. It is given "
                "as 0, and the estimated error leaves it out."
            )
        if len(np.unique(self._places)) + 1 < self._size:
            words.append(
                "Detail in patterns that were never shown cannot be seen from the readings. The "
                "estimated error supposes that it falls off as in natural pictures."
            )
        return " ".join(words) or None

    def coherence(self, values: Array) -> tuple[float, float]:
        """How well the readings agree as a smooth picture's would, and how well those would.

        Both are in standard deviations of the same readings with random signs.
        """
        expected = _variances(self.slices.plane)[self._places]
        powers = smoothness.power(self.slices.plane).astype(np.float32)[..., None]
        signs = (np.sign(values) * (self._places > 0) / np.sqrt(expected)).astype(np.float32)
        signs /= self._repeats
        signs *= self._repeats == 1  # A repeat agrees with itself in any order.

        def agreement(some: Array) -> float:
            own = np.count_nonzero(some)
            return float(np.sum(smoothness.to_cosines(self._shown(some)) ** 2 * powers)) - own

        flips = np.random.default_rng(0).choice(
            np.array([-1, 1], np.float32), (_SHUFFLES, self.count)
        )
        chance = math.sqrt(np.mean([agreement(signs * flip) ** 2 for flip in flips])) + 1e-3
        return agreement(signs) / chance, chance / math.pi


class FreshWalshRows(WalshRows):
    """Each slice has patterns of its own, so slices tell of each other only through the prior."""

    def condensed(self, values: Array, noise: Array | None) -> Condensed:
        return self._levelled(Condensed(self, values, noise))

    def _repeat_units(self) -> Array:
        return np.asarray(self._entries)
