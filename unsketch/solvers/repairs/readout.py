"""From what mirrors can show to signed readings.

The two readings of a pair differ by the signed one, and add up to all the light. That sum should
never change. So it restores a pair of which one half is lost or saturated, exposes a corrupted one,
and measures the detector's noise and lag, whatever the patterns are.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from unsketch.compute.arrays import Array, column_medians
from unsketch.operators import Instrument
from unsketch.operators.instrument import centre_of
from unsketch.solvers.robust import EVIDENT, GAUSSIAN_MEDIAN, rails

_FAR_OUT = 8.0
"""In standard deviations of the sum."""
_ROUNDING = 1e-6
_FEWEST_PAIRS = 16
_LEAST_LAG, _MOST_LAG = 0.002, 0.9


@dataclass(frozen=True)
class Signed:
    values: Array
    """One per row, with NaN for a lost one."""
    noise: Array | None = None
    """The standard deviation of each."""
    rejected: Array = field(default_factory=lambda: np.empty(0, np.int64))
    """Rows that were read, and found corrupted."""
    lag: float = 0.0


def signed(instrument: Instrument, readings: Array) -> Signed:
    width = math.prod(instrument.per_pattern)
    if instrument.spec.readout == "pairs":
        return _from_pairs(readings.reshape(-1, width))
    if instrument.spec.readout == "on_off":
        light = instrument.light_in(readings.reshape(-1, width))
        return Signed((2 * readings.reshape(-1, width) - (0 if light is None else light)).ravel())
    return Signed(readings)


def positions(instrument: Instrument, rows: Array) -> Array:
    """Of these rows' readings, among those that were sent."""
    if instrument.spec.readout != "pairs":
        return rows
    width = math.prod(instrument.per_pattern)
    first = rows + rows // width * width
    return np.sort(np.r_[first, first + width])


def _from_pairs(table: Array) -> Signed:
    """`table` has a row per half, and a column per detector."""
    unclipped = table.copy()
    unclipped.reshape(-1)[rails(np.nan_to_num(table.ravel()))] = np.nan
    if np.isnan(unclipped[0::2] + unclipped[1::2]).mean() < 0.5:
        table = unclipped
    if lag := _lag(table):
        table = (table - lag * np.vstack([table[:1], table[:-1]])) / (1 - lag)
    on, off = table[0::2], table[1::2]
    sums, values = on + off, on - off
    light = centre_of(sums)[0]
    values = np.where(
        np.isnan(on), light - 2 * off, np.where(np.isnan(off), 2 * on - light, values)
    )
    if len(sums) < _FEWEST_PAIRS:
        return Signed(values.ravel())
    spread = column_medians(np.abs(sums - light)) / GAUSSIAN_MEDIAN + _ROUNDING * np.abs(light)
    is_wrong = np.abs(sums - light) > _FAR_OUT * spread + 0.01 * np.abs(values) + 0.002 * np.abs(
        light
    )
    steps = np.diff(np.where(is_wrong, np.nan, sums), axis=0)
    noise = np.sqrt(np.nan_to_num(centre_of(steps**2)[0]) / 2)
    is_noisy = np.median(noise) > _ROUNDING * np.nanmedian(np.abs(light))
    return Signed(
        np.where(is_wrong, np.nan, values).ravel(),
        np.tile(noise, len(values)) if is_noisy else None,
        np.flatnonzero(is_wrong),
        lag,
    )


def _lag(table: Array) -> float:
    """The share of a reading that the next one keeps. It carries a difference into the next sum."""
    on, off = table[0::2], table[1::2]
    if len(on) < 4 * _FEWEST_PAIRS:
        return 0.0
    # The earlier difference shares no noise with this sum, so it can stand witness.
    witness = np.sign(on[:-1] - off[:-1])
    sums, kept = (
        np.nansum(witness * (part - centre_of(part)[0]), axis=1)
        for part in (on[1:] + off[1:], off[:-1] + on[1:])
    )
    limit = 5 * np.quantile(np.abs(sums), 0.9)
    tame = np.abs(sums) <= limit
    if abs(sums[tame].sum()) <= EVIDENT * np.linalg.norm(sums[tame]) or not kept[tame].sum():
        return 0.0
    lag = float(sums[tame].sum() / kept[tame].sum())
    return lag if _LEAST_LAG < lag < _MOST_LAG else 0.0
