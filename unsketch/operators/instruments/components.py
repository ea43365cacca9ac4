"""Where all slices meet the same patterns, the readings show the spectra by themselves.

With a row of readings per pattern and a column per slice, the table's right singular vectors are
the tensor's spectra, or its courses in time. So a picture is recovered per component, and not per
slice. Each is scaled to the same amount of fine detail, so that one threshold suits them all.

The same low rank fills the table's gaps, and exposes single readings that are corrupted.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.operators.instruments.slices import Slices
from unsketch.operators.optical import Condensed, OpticalRows, Scene

_MOST_COMPONENTS = 32
_NEGLIGIBLE = 0.02
"""Components that hold this share of the energy in fine detail, all together, are not recovered."""
_FEWEST_TO_SCREEN = 8
_FAR_OUT = 12.0
"""In deviations from the table's low rank."""
_FILLING_ROUNDS = 4


class SliceRows(OpticalRows):
    """A row's number is that of its pattern and tile times the slices, plus that of its slice."""

    def __init__(self, slices: Slices, numbers: Array) -> None:
        self.slices, self.numbers = slices, numbers
        self.shape, self.count = slices.shape, len(numbers)
        self.is_condensed = False

    @abstractmethod
    def on(self, slices: Slices, numbers: Array) -> Self:
        """The same patterns, for other rows or another stack."""

    @abstractmethod
    def fine(self) -> Array:
        """Which rows see mostly fine detail."""

    def fine_part(self, table: Array) -> Array:
        """Of readings of one slice's rows, in columns: those of fine detail, without the mean."""
        flat, fine = self.apply(np.ones(self.shape, np.float32)), self.fine()
        table = table - np.outer(flat, flat @ table / (flat @ flat + 1e-30))
        return np.asarray(table[fine] if fine.any() else table)

    def take(self, rows: Array | slice) -> Self:
        taken = self.on(self.slices, self.numbers[rows])
        taken.is_condensed = self.is_condensed
        return taken

    def units(self) -> Array:
        return self.numbers // self.slices.count

    def scene(self, values: Array) -> Scene:
        picture = self.slices.modes if len(self.slices.modes) == 2 else ()
        return Scene(picture, channels=(len(self.shape) - 1,) * self.is_condensed)

    def _screened(self, table: Array, units: Array) -> Array:
        """The table less the readings that the instrument's own kind exposes."""
        return table

    def _rows_of(self, units: Array, count: int) -> Self:
        rows = self.on(
            self.slices.with_count(count), (units[:, None] * count + np.arange(count)).ravel()
        )
        rows.is_condensed = True
        return rows

    def condensed(self, values: Array, noise: Array | None) -> Condensed:
        count = self.slices.count
        units, lines = np.unique(self.units(), return_inverse=True)
        table, columns = np.full((len(units), count), np.nan), self.numbers % count
        table[lines, columns] = values
        table = _without_spikes(self._screened(table, units))
        rejected = np.flatnonzero(np.isnan(table[lines, columns]))
        kept = ~np.isnan(table).all(axis=1)
        units, (table, doubt) = units[kept], _filled(table[kept])
        single = self._rows_of(units, 1)
        levels = None if noise is None else _column_levels(noise, columns, count)
        found = _Components.of(table, single.fine_part, levels)
        rows = self._rows_of(units, len(found.sizes))

        def expand(tensor: Array) -> Array:
            stack = tensor @ found.spectra.astype(tensor.dtype)
            if noise is None and len(found.sizes) < count:
                whole = self._rows_of(units, count)
                rest = (table - found.table @ found.spectra).ravel()
                stack += whole.adjoint(whole.multipliers(rest).astype(tensor.dtype))
            return self.slices.unstacked(stack)

        def to_original(values: Array) -> Array:
            whole = np.zeros((len(kept), count))
            whole[kept] = values.reshape(len(units), -1) @ found.spectra
            return np.asarray(whole[lines, columns])

        return Condensed(
            rows,
            found.table.ravel(),
            None if found.noise is None else np.tile(found.noise, len(units)),
            expand,
            np.tile(found.sizes, len(units)),
            math.sqrt(doubt / single.squared_norms().mean()),
            rejected,
            to_original,
        )


@dataclass(frozen=True)
class _Components:
    table: Array
    """A column per component."""
    spectra: Array
    """A row per component. `table @ spectra` is about the original."""
    noise: Array | None

    @property
    def sizes(self) -> Array:
        return np.asarray(np.linalg.norm(self.spectra, axis=1))

    @classmethod
    def of(
        cls, table: Array, fine_part: Callable[[Array], Array], noise: Array | None
    ) -> "_Components":
        """`noise` is per slice. It is made equal first, as the singular vectors suppose."""
        levels = np.ones(table.shape[1]) if noise is None else noise
        even = table / levels
        values, vectors = np.linalg.svd(even, full_matrices=False)[1:]
        turned = even @ vectors.T
        detail = np.mean(fine_part(turned) ** 2, axis=0)
        edge = sum(map(math.sqrt, table.shape))  # The largest singular value of noise alone.
        if noise is None:
            is_worth = np.cumsum(detail[::-1]) > _NEGLIGIBLE * detail.sum()
        else:
            is_worth = values > edge
        count = max(min(int(is_worth.sum()), _MOST_COMPONENTS), len(values) * (len(values) <= 4), 1)
        sizes = np.sqrt(np.maximum(detail[:count], 1e-8 * np.mean(turned[:, 0] ** 2)) + 1e-60)
        spectra = sizes[:, None] * vectors[:count] * levels
        # A weak component has turned towards the noise, and holds more than its share of that.
        excess = (edge**2 / len(table) - 1) * edge**2 / values[:count].clip(min=edge) ** 2
        own_noise = None if noise is None else np.sqrt(1 + excess) / sizes
        return cls(turned[:, :count] / sizes, spectra, own_noise)


def _column_levels(noise: Array, columns: Array, count: int) -> Array:
    levels = np.zeros(count)
    levels[columns] = noise
    return levels.clip(min=0.1 * np.median(noise))


def _low_rank(table: Array, rank: int) -> Array:
    """Each row counts alike, however coarse its pattern."""
    even = table / (np.linalg.norm(table, axis=1, keepdims=True) + 1e-300)
    if len(even) < even.shape[1]:
        vectors = np.linalg.svd(even, full_matrices=False)[2][:rank].T
    else:
        vectors = np.linalg.eigh(even.T @ even)[1][:, ::-1][:, :rank]
    return np.asarray(table @ vectors @ vectors.T)


def _ranks(table: Array) -> list[int]:
    most = min(max(table.shape[1] // 4, 1), max(len(table) // 16, 1), 16)
    return [1 << k for k in range(most.bit_length())]


def _without_spikes(table: Array) -> Array:
    if min(table.shape) < _FEWEST_TO_SCREEN:
        return table
    present = np.nan_to_num(table)
    # A spike would become a component of its own. The median of three neighbours has none.
    padded = np.pad(present, ((0, 0), (1, 1)), "reflect")
    before, after = padded[:, :-2], padded[:, 2:]
    calm = np.clip(present, np.minimum(before, after), np.maximum(before, after))
    departures = np.abs(present - _low_rank(calm, _ranks(table)[-1])) * ~np.isnan(table)
    by_row = np.quantile(departures, 0.75, axis=1, keepdims=True) + 1e-9 * np.abs(calm).max()
    by_column = np.quantile(departures / (by_row + 1e-300), 0.9, axis=0).clip(min=1)
    size = np.sqrt(np.mean(calm**2, axis=1, keepdims=True))
    return np.where(departures > np.maximum(_FAR_OUT * by_row * by_column, size), np.nan, table)


def _filled(table: Array) -> tuple[Array, float]:
    """With no gaps, and about the sum of the squared errors of what fills them."""
    gaps = np.isnan(table)
    if not gaps.any():
        return table, 0.0
    alive = np.flatnonzero(~gaps.all(axis=0))
    known, gaps = np.nan_to_num(table[:, alive]), gaps[:, alive]
    for rank in _ranks(known) if gaps.any() else ():
        for _ in range(_FILLING_ROUNDS * (3 if len(alive) < _FEWEST_TO_SCREEN else 1)):
            model = _low_rank(known, rank)
            known = np.where(gaps, model, known)
    doubt = 0.0
    if gaps.any():
        spare = np.maximum(np.count_nonzero(~gaps, axis=1) - rank, 0.5)
        doubt = 1.5 * float(np.sum((known - model) ** 2, axis=1) / spare @ gaps.sum(axis=1))
    # A slice without any readings lies between its neighbours.
    place = np.interp(np.arange(table.shape[1]), alive, np.arange(len(alive)))
    below, above = known[:, np.floor(place).astype(int)], known[:, np.ceil(place).astype(int)]
    doubt += float(np.sum((above - below) ** 2)) / 4
    return below + (place % 1) * (above - below), doubt
