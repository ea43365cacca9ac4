"""A detector whose offset or gain drifts, that picks up hum, or that lags.

Scrambled readings are white, and so are a fit's residuals on them. Any colour is the instrument's.
With y the true readings in the order of time, the detector gives

    b = gain(t) * z + offset(t) + hum(t),    z_i = (1 - sum of lags) * y_i + sum of lag_k * z_(i-k).

Offset and gain are polynomials of the least degree that the evidence asks for, and the gain's mean
is 1. Hum is lines in the periodogram, each with its harmonics. A lagging detector still reads a
steady light right, which fixes the scale.

Each is estimated from residuals, as a correction to what was taken out before. The readings
themselves are the residuals of no fit at all, which gives a first estimate before any solve.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.polynomial import legendre

from unsketch.compute.arrays import Array
from unsketch.solvers.robust import EVIDENT, deviation, rails

_FEWEST = 100
_HIGHEST_DEGREE, _BINS = 24, 256
_PRICE = 5.0
"""Of one more degree, in the squared standard deviations that it must explain."""
_LINE, _HARMONIC = 15.0, 8.0
"""A line's power over the mean, beyond the logarithm of the frequencies tried; and a harmonic's."""
_MOST_HUMS, _HARMONICS = 3, 12
_TAPS = 3
_FAINT = 2.5
"""In standard deviations. That is enough to correct what is known to be there."""
_CLIP = 4.0


@dataclass(frozen=True)
class Drift:
    timeline: Array
    """Row numbers, with time along the first axis and a column per detector."""
    offset: Array | float = 0.0
    """With the hum, at each time."""
    gain: Array | float = 1.0
    lags: Array = field(default_factory=lambda: np.zeros(_TAPS))
    frequencies: tuple[float, ...] = ()
    """Of the hum, in cycles per reading."""
    found: frozenset[str] = frozenset()

    def undone(self, values: Array) -> Array:
        """A saturated reading cannot be mended, nor one that follows a lost one in a lag."""
        values = values.copy()
        values[rails(np.nan_to_num(values))] = np.nan
        series = (values[self.timeline] - self.offset) / self.gain
        if "lag" in self.found:
            before = [_delayed(series, k) for k in range(1, _TAPS + 1)]
            before[1:] = map(np.nan_to_num, before[1:])
            series = (series - np.tensordot(self.lags, before, 1)) / (1 - self.lags.sum())
        values[self.timeline] = series
        return values

    def improved(self, values: Array, residuals: Array, *, is_blind: bool) -> "Drift | None":
        """`values` are as this drift has mended them. None if there is nothing more to take out."""
        if len(self.timeline) < _FEWEST:
            return None
        values, residuals = values[self.timeline], residuals[self.timeline]
        spread = _spreads(residuals)
        series = np.nan_to_num(residuals / spread)
        present = ~np.isnan(residuals)
        drift, rest = self._with_offset(series, present, spread)
        rest = rest.clip(-_CLIP, _CLIP) * present
        signal = rest if is_blind else np.nan_to_num((values - residuals) / spread)
        drift = drift._with_gain(rest, signal, present, is_blind)
        drift = drift._with_lag(rest, rest if is_blind else signal + rest)
        return None if drift is self else drift

    def _bar(self, name: str) -> float:
        return _FAINT if name in self.found else EVIDENT

    def _with_offset(self, series: Array, present: Array, spread: Array) -> tuple["Drift", Array]:
        """Evidence is sought in what the detectors have in common. Each gets its own amounts."""
        count, found = len(series), set(self.found)
        common = _unit(series.clip(-_CLIP, _CLIP).mean(axis=1))
        degree, trend = _trend(
            common, _times_read(present), self._bar("offset"), constant=series.shape[1] > 1
        )
        frequencies = _lines(_unit(common - trend), self.frequencies)
        if degree is None and not frequencies:
            return self, series
        found |= {"offset"} if degree is not None else set()
        found |= {"hum"} if frequencies else set()
        angles = 2 * np.pi * np.outer(np.arange(count), frequencies)
        times = np.linspace(-1, 1, count)
        waves = [np.cos(angles), np.sin(angles)]
        # The waves times time let a frequency that is slightly off be put right.
        basis = np.hstack(
            [legendre.legvander(times, degree or 0), *waves, *(w * times[:, None] for w in waves)]
        )
        fitted = np.zeros_like(series)
        used = basis * _times_read(present)[:, None]
        inverse = np.linalg.pinv(used.T @ used, 1e-10, hermitian=True)
        for _ in range(3):
            left = (series - fitted) * present
            limit = _CLIP * _spreads(np.where(present, left, np.nan))
            fitted += basis @ (inverse @ (used.T @ left.clip(-limit, limit)))
        if degree is None:  # The level that goes with hum is the chance of the readings' mean.
            fitted -= fitted.mean(axis=0)
        # What the detectors do not share is mostly the chance of few readings, and stays.
        if series.shape[1] > 1:
            course = np.linalg.svd(fitted, full_matrices=False)[0][:, :1]
            fitted = course @ (course.T @ fitted)
        offset = self.offset + self.gain * fitted * spread
        drift = replace(
            self, offset=offset, frequencies=frequencies or self.frequencies, found=frozenset(found)
        )
        rest = (series - fitted) * present
        return drift, rest / _spreads(np.where(present, rest, np.nan))

    def _with_gain(self, rest: Array, signal: Array, present: Array, is_blind: bool) -> "Drift":
        if np.ptp(np.diff(self.timeline[:, 0])):  # Slice after slice, it is the scene's brightness.
            return self
        pulls = np.abs(rest) if is_blind else rest * signal
        unit = np.mean(np.abs(rest)[present]) if is_blind else np.mean(signal[present] ** 2)
        pulls = ((pulls - pulls[present].mean()) * present).mean(axis=1)
        degree, trend = _trend(
            _unit(pulls), _times_read(present), self._bar("gain"), constant=False
        )
        if degree is None:
            return self
        gain = (self.gain * (1 + trend[:, None] * pulls.std() / unit)).clip(0.3, 3)
        return replace(self, gain=gain / gain.mean(), found=self.found | {"gain"})

    def _with_lag(self, rest: Array, values: Array) -> "Drift":
        values = values.clip(-3 * _CLIP * values.std(), 3 * _CLIP * values.std())
        before = np.stack([_delayed(values, k) for k in range(1, _TAPS + 1)])
        pulls = np.einsum("kij,ij->ki", before, rest)
        if abs(pulls[0].sum()) <= self._bar("lag") * np.linalg.norm(pulls[0]):
            return self
        flat = before.reshape(_TAPS, -1)
        more = np.linalg.solve(flat @ flat.T, pulls.sum(axis=1))
        doubts = np.linalg.norm(pulls, axis=1) / np.sum(flat**2, axis=1)
        more[1:] *= np.abs(more[1:]) > _FAINT * doubts[1:]
        lags = -np.convolve(np.r_[1, -self.lags], np.r_[1, -more])[1 : _TAPS + 1]
        if not -0.5 < lags.sum() < 0.9:
            return self
        return replace(self, lags=lags, found=self.found | {"lag"})


def _times_read(present: Array) -> Array:
    return np.asarray(present.any(axis=1))


def _delayed(series: Array, steps: int) -> Array:
    return np.vstack([np.zeros_like(series[:steps]), series[:-steps]])


def _spreads(series: Array) -> Array:
    return np.array([deviation(column[~np.isnan(column)]) or 1.0 for column in series.T])


def _unit(series: Array) -> Array:
    return np.asarray(series / (series.std() or 1))


def _trend(
    series: Array, present: Array, bar: float, *, constant: bool
) -> tuple[int | None, Array]:
    """The degree that the evidence asks for, if any, and that polynomial. The variance is 1."""
    starts = np.unique(np.linspace(0, len(series), _BINS, endpoint=False).astype(int))
    counts = np.add.reduceat(present, starts, dtype=float)
    roots, times = np.sqrt(counts), np.linspace(-1, 1, len(series))
    middles = np.add.reduceat(times, starts) / np.diff(starts, append=len(series))
    highest = min(_HIGHEST_DEGREE, len(series) // 25)
    basis, triangle = np.linalg.qr(legendre.legvander(middles, highest) * roots[:, None])
    scores = basis.T @ (np.add.reduceat(series, starts) / roots.clip(min=1))
    scores[0] *= constant
    gains = np.cumsum(scores**2 - _PRICE)
    degree = int(np.argmax(gains))
    if gains[degree] + _PRICE * (2 - constant) < bar**2:
        return None, np.zeros(len(series))
    kept = slice(degree + 1)
    return degree, legendre.legval(times, np.linalg.lstsq(triangle[kept, kept], scores[kept])[0])


def _lines(series: Array, known: tuple[float, ...]) -> tuple[float, ...]:
    """The frequencies of hum, with the harmonics that show. The variance is 1."""
    from scipy.fft import next_fast_len, rfft

    count, found, times = len(series), list[float](), np.arange(len(series))
    length = next_fast_len(2 * count, real=True)

    def take_out(frequency: float, bar: float) -> None:
        nonlocal series
        folded = abs(frequency - round(frequency))
        if folded < 2 / count or any(abs(folded - other) < 1 / count for other in found):
            return
        wave = np.exp(2j * np.pi * frequency * times)
        if abs(amount := np.vdot(wave, series)) ** 2 > bar * count:
            found.append(folded)
            series = (
                series - np.real(amount * wave) * (2 if 0.5 - folded > 0.5 / count else 1) / count
            )

    for frequency in known:
        take_out(frequency, _FAINT)
    for _ in range(_MOST_HUMS):
        powers = np.abs(rfft(series.astype(np.float32), length)) ** 2 / count
        peak = int(np.argmax(powers))
        around = powers[max(peak - 200, 0) : peak + 200]  # A lag raises whole stretches.
        if powers[peak] < (math.log(count) + _LINE) * max(1, np.median(around) / math.log(2)):
            break
        nearby = (peak + np.linspace(-1, 1, 21)) / length
        sizes = [abs(np.vdot(np.exp(2j * np.pi * f * times), series)) for f in nearby]
        best = min(max(int(np.argmax(sizes)), 1), len(sizes) - 2)
        curve = np.polyfit([-1, 0, 1], sizes[best - 1 : best + 2], 2)
        frequency = nearby[best] - np.clip(curve[1] / (2 * curve[0]), -1, 1) * 0.1 / length
        for multiple in range(1, _HARMONICS + 1):
            take_out(multiple * float(frequency), _HARMONIC)
    return tuple(found)
