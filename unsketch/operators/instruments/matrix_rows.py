"""Rows whose patterns have no fast structure to lean on, shown to every tile of every slice.

The least change that explains some readings comes from the patterns' Gram matrix. The start is the
best linear estimate of a picture whose power falls with frequency.

Such patterns may be speckle, or the coarsest of some transform. Nobody says which. So the link from
a miss to an error is found by trial: random pictures with that falling power go through the same
rows and the same start, and their errors are known.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np

from unsketch.compute.arrays import Array, Shape, column_medians
from unsketch.operators.base import hidden_count
from unsketch.operators.instruments import smoothness
from unsketch.operators.instruments.components import SliceRows
from unsketch.operators.instruments.slices import Slices
from unsketch.operators.optical import Condensed

_RIDGE = 1e-3
"""Of a typical eigenvalue of the Gram matrix. Patterns may be all but dependent."""
_GRAM_STEPS, _GRAM_TOLERANCE = 12, 1e-2
_START_STEPS, _START_TOLERANCE = 25, 1e-3
_FLOOR = 3.0
"""Power below that of the finest cosine times this is taken to be white."""
_TRIAL_ENTRIES, _FEWEST_TRIALS, _MOST_TRIALS = 1 << 18, 3, 16
_FINE_SHARE = 0.7
_FAR_OUT = 25.0
"""In median readings. Even face-splitting rows rarely get there."""


class Bank(ABC):
    """Patterns, between a stack of slices and a table with a row per pattern.

    The table's columns are the tiles, and within those the slices.
    """

    count: int
    tiles: int = 1
    is_scrambled: bool = False
    orthogonal: bool = False

    @abstractmethod
    def apply(self, stack: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, table: Array, plane: Shape) -> Array: ...

    @abstractmethod
    def squared_norms(self) -> Array: ...

    @property
    @abstractmethod
    def gram(self) -> Array: ...


class MatrixRows(SliceRows):
    def __init__(self, slices: Slices, numbers: Array, bank: Bank) -> None:
        super().__init__(slices, numbers)
        self._bank, self._width = bank, bank.tiles * slices.count
        self.orthogonal = bank.orthogonal

    def on(self, slices: Slices, numbers: Array) -> Self:
        return type(self)(slices, numbers, self._bank)

    def _table(self, values: Array) -> Array:
        table = np.zeros((self._bank.count, self._width), values.dtype)
        table.reshape(-1)[self.numbers] = values
        return table

    def apply(self, tensor: Array) -> Array:
        return self._bank.apply(self.slices.stacked(tensor)).reshape(-1)[self.numbers]

    def adjoint(self, values: Array) -> Array:
        return self.slices.unstacked(self._bank.adjoint(self._table(values), self.slices.plane))

    def squared_norms(self) -> Array:
        return np.take(self._bank.squared_norms(), self.numbers // self._width)

    @cached_property
    def _gram(self) -> tuple[Array, Array, Array, Array]:
        """The patterns in use, where they were read, their Gram matrix, and its inverse."""
        present = self._table(np.ones(self.count, bool))
        used = np.flatnonzero(present.any(axis=1))
        gram = self._bank.gram[np.ix_(used, used)]
        typical = max(gram.diagonal().mean() - gram.mean(), 1e-6 * gram.diagonal().mean())
        gram.flat[:: len(used) + 1] += _RIDGE * typical + 1e-300
        return used, present[used], gram, np.linalg.inv(gram)

    def multipliers(self, residuals: Array) -> Array:
        if self.orthogonal:
            return np.asarray(residuals / self.squared_norms())
        used, present, gram, inverse = self._gram
        table = self._table(residuals.astype(np.float64))
        if present.all():
            table[used] = inverse @ table[used]
        else:
            table[used] = smoothness.solved(
                lambda some: gram @ some * present,
                lambda some: inverse @ some * present,
                table[used],
                _GRAM_STEPS,
                _GRAM_TOLERANCE,
            )
        return table.reshape(-1)[self.numbers]

    def _screened(self, table: Array, units: Array) -> Array:
        sizes = np.abs(table)
        if self._bank.is_scrambled:
            typical = column_medians(sizes)
            return np.where((sizes > _FAR_OUT * typical) & (typical > 0), np.nan, table)
        return table

    def _trials(self, rng: np.random.Generator) -> tuple[Self, Array]:
        """These patterns on a few random pictures, and those."""
        plane = self.slices.plane
        count = min(max(_TRIAL_ENTRIES // math.prod(plane), _FEWEST_TRIALS), _MOST_TRIALS)
        spectra = rng.standard_normal((*plane, count)) * np.sqrt(smoothness.power(plane))[..., None]
        pictures = smoothness.from_cosines(spectra.astype(np.float32))
        return self._rows_of(np.unique(self.units()), count), pictures

    def fine(self) -> Array:
        if self._bank.is_scrambled:
            return np.ones(self.count, bool)
        rows, pictures = self._trials(np.random.default_rng(0))
        patterns = rows.numbers // rows._width
        energies = np.bincount(patterns, rows.apply(pictures) ** 2) / np.bincount(patterns).clip(1)
        own = energies[self.numbers // self._width]
        return np.asarray(own <= np.quantile(own, _FINE_SHARE))

    def hidden(self, rng: np.random.Generator) -> Array:
        units = self.units()
        fine = np.unique(units[self.fine()])
        chosen = rng.choice(fine, min(hidden_count(len(np.unique(units))), len(fine) // 2), False)
        return np.flatnonzero(np.isin(units, chosen))

    def _least(self, values: Array) -> Array:
        """The smallest stack with these readings."""
        return self.slices.stacked(self.adjoint(self.multipliers(values).astype(np.float32)))

    def _seen_part(self, stack: Array) -> Array:
        return self._least(self.apply(self.slices.unstacked(stack)))

    def start(self, values: Array, noise: Array | None) -> Array:
        from scipy.ndimage import uniform_filter

        plane = self.slices.plane
        penalty = (_FLOOR / smoothness.power(plane)).astype(np.float32)[..., None]
        penalty.flat[0] *= 1e-3
        single = self._rows_of(np.unique(self.units()), 2)
        probe = np.random.default_rng(0).standard_normal((*plane, 2), np.float32)
        seen = np.mean(smoothness.to_cosines(single._seen_part(probe)) ** 2, axis=-1)
        inverse = 1 / (uniform_filter(seen, 5)[..., None].clip(min=0) + penalty)

        def times(cosines: Array) -> Array:
            seen = self._seen_part(smoothness.from_cosines(cosines))
            return np.asarray(smoothness.to_cosines(seen) + penalty * cosines)

        target = smoothness.to_cosines(self._least(values))
        found = smoothness.solved(times, inverse.__mul__, target, _START_STEPS, _START_TOLERANCE)
        smooth = self.slices.unstacked(smoothness.from_cosines(found))
        if noise is None:
            smooth += self.slices.unstacked(self._least(values - self.apply(smooth)))
        return smooth

    def squared_error(
        self,
        estimate: Array,
        hidden: Array,
        misses: Array,
        problem: Condensed,
        rng: np.random.Generator,
    ) -> float:
        rows, pictures = self._trials(rng)
        count, values = rows.slices.count, rows.apply(pictures)
        units = np.unique(self.units()[hidden])
        is_hidden = np.isin(rows.units(), units)
        without = rows.take(~is_hidden).start(values[~is_hidden], None)
        theirs = np.mean((values - rows.apply(without))[is_hidden].reshape(-1, count) ** 2, axis=1)
        ours = np.sum(
            (misses * np.broadcast_to(problem.weights, self.count)[hidden]).reshape(len(units), -1)
            ** 2,
            axis=1,
        )
        # A few patterns may miss by far more than the rest. They must not decide alone.
        weights = 1 / (1 + theirs / (4 * np.median(theirs) + 1e-300))
        ratio = float(ours @ weights / (theirs @ weights + 1e-300))
        error = float(np.sum((rows.start(values, None) - pictures) ** 2)) / count
        # Noise lies where the patterns do look, and cannot be told from error there.
        noise = 0.25 * float(np.mean(theirs / rows.squared_norms()[is_hidden][::count]))
        return ratio * max(error, noise * math.prod(self.slices.plane))

    def blind_spot(self) -> str | None:
        if self._bank.is_scrambled:
            return None
        return (
            "What no pattern shows cannot be seen from the readings. The estimated error supposes "
            "that it is as fine and as faint as in a natural picture."
        )
