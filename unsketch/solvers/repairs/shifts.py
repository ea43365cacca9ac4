"""Finding a rough model by which shifted readings can be aligned.

After a reading is dropped or added, all later ones meet the wrong rows, and no fit to them all
means anything. But `alignment` needs only a model that explains a part of the tensor. In turn:

1. The answer so far, if it fits some stretch of the readings.
2. A constant tensor. Pictures and spectra are mostly their mean.
3. A fit to one window of the readings, at a small shift, in the hope that no jump falls in it.
   The readings outside the window must bear it out. A wrong seed meets all of these, so together
   they get no more effort than a fixed share of what the failed solve took.
"""

import math
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.lowrank import LowRank, Ranks, Tucker
from unsketch.solvers.fit import Fit
from unsketch.solvers.fitting import search
from unsketch.solvers.repairs.alignment import REACH, Alignment, align
from unsketch.solvers.repairs.stream import Stream
from unsketch.solvers.robust import deviation, typical_size
from unsketch.solvers.run import Run

Window: TypeAlias = tuple[float, float, int]
"""Where it starts and stops, as shares of the sequence, and its shift."""

_CONVINCING = 25.0
"""Evidence that chance gives once in exp(this) times."""
_CLUSTERED = 4.5
"""In standard deviations of the correlation between neighbouring residuals' sizes."""
_MOST_DROPPED = 0.05
_GLIMPSE = 320
"""Readings at either end that are looked at before a long solve."""
_CONSTANT_WIDTH, _NARROWEST = 0.5, 0.01
"""How far readings lie from predictions, in typical readings."""
_PROMISING = 0.6
"""A window's fit is tried if its estimated error is below this."""
_FEWEST_STEPS = 4
"""With less effort than this many steps on all readings, not one window could be fitted."""
_TRIAL_RUN = 2000
"""A constant that does not fit this many readings is not tried on the rest."""
_SMALL_SHIFTS = (1, -1, 2, -2, 3, -3)


def are_clustered(residuals: Array) -> bool:
    """Whether large residuals come in runs. Neither noise nor a model's error does."""
    sizes = np.minimum(np.abs(residuals), 6 * deviation(residuals))
    sizes -= sizes.mean()
    return bool(sizes[1:] @ sizes[:-1] * math.sqrt(len(sizes)) > _CLUSTERED * (sizes @ sizes))


def are_suspected(stream: Stream) -> bool:
    """Whether a constant tensor fits the first readings at any shift, but not the last ones."""
    constant = constant_tensor(stream)
    last = np.flatnonzero(~np.isnan(stream.mended))[-_GLIMPSE:]
    predictions = stream.job.instrument.rows(last, 0).single.predict(constant)
    agreement = np.sign(stream.mended[last] * predictions).sum()
    if abs(agreement) > _CLUSTERED * math.sqrt(_GLIMPSE):
        return False
    signs = np.sign(stream.predictions(constant, _GLIMPSE + REACH))
    stretches = np.sign(np.nan_to_num(stream.mended[:_GLIMPSE])).reshape(4, -1)
    best = max(np.abs(np.correlate(signs, stretch)).max() for stretch in stretches)
    return bool(best > _CLUSTERED * math.sqrt(stretches.shape[1]))


def constant_tensor(stream: Stream) -> LowRank:
    shape = stream.job.spec.operator.shape
    return Tucker(np.ones((1,) * len(shape)), [np.full((n, 1), n**-0.5) for n in shape])


def by_model(
    stream: Stream, model: LowRank, level: float, error: float, known: slice = slice(0)
) -> Alignment:
    """`level` is the model's offset, and `error` its relative error."""
    predictions = stream.predictions(model, _rows_in_question(stream))
    width = max(error * typical_size(predictions), _NARROWEST)
    return align(stream.mended - level, predictions, width, known)


def by_constant(stream: Stream, run: Run) -> Alignment | None:
    predictions = stream.predictions(constant_tensor(stream), _rows_in_question(stream))
    if (
        len(stream.mended) > 2 * _TRIAL_RUN
        and _by_constant(stream.mended[:_TRIAL_RUN], predictions).evidence < _CONVINCING
    ):
        return None
    rough = _by_constant(stream.mended, predictions)
    if not is_news(rough):
        return None
    ceiling = (2,) * len(stream.job.spec.operator.shape)
    fit = _quick_fit(stream, rough.rows, ceiling, run.aside())
    better = by_model(stream, fit.model, fit.offset, fit.unseen_residual) if fit else rough
    return better if is_news(better) else rough


def by_windows(
    stream: Stream, windows: Iterator[Window], effort: float, run: Run
) -> Alignment | None:
    """Takes from the `windows` until one is borne out, or the effort is spent."""
    count = len(stream.mended)
    if effort < _FEWEST_STEPS * count:
        return None
    for start, stop, shift in windows:
        window, rows = slice(round(start * count), round(stop * count)), np.full(count, -1)
        rows[window] = np.arange(count)[window] + shift
        rows[rows >= count] = -1
        fit = _quick_fit(stream, rows, stream.job.ranks, aside := run.aside())
        if fit and fit.unseen_residual < _PROMISING:
            found = by_model(stream, fit.model, fit.offset, fit.unseen_residual, window)
            if is_news(found):
                return found
        if (effort := effort - aside.effort) < 0 or run.exhausted:
            break
    return None


def is_news(alignment: Alignment) -> bool:
    return len(alignment.jumps) > 0 and alignment.evidence > _CONVINCING


def _rows_in_question(stream: Stream) -> int:
    return round(len(stream.mended) * (1 + _MOST_DROPPED)) + REACH


def _by_constant(values: Array, predictions: Array) -> Alignment:
    scaled = 0.9 * predictions / (typical_size(predictions) or 1)
    tries = (align(values, sign * scaled, _CONSTANT_WIDTH) for sign in (1, -1))
    return max(tries, key=lambda alignment: alignment.evidence)


def all_windows() -> Iterator[Window]:
    """The likeliest to hold no jump come first."""
    yield from ((0, stop, 0) for stop in (1 / 2, 1 / 4, 1 / 8))
    yield from ((0, 1 / 2, shift) for shift in _SMALL_SHIFTS)
    for shift in _SMALL_SHIFTS:
        yield from ((k / 4, (k + 1) / 4, shift) for k in (3, 2, 1))


def _quick_fit(stream: Stream, rows: Array, ceiling: Ranks | None, run: Run) -> Fit | None:
    """None if there are too few readings."""
    job = stream.job
    shape = job.spec.operator.shape
    if len(stream.positions(rows)) < 2 * job.form.count_dof(shape, (1,) * len(shape)):
        return None
    return search.climb(
        search.start(stream.readings(rows, second=True), job.form, None, run), ceiling, run
    )
