"""Putting readings back in their rows, given a rough model's predictions of all rows.

Reading j belongs to row j + s, where the shift s jumps up by the number of readings that were
dropped, and down by the number added. Under a shift, the reading is Cauchy-distributed about that
row's prediction. Its score is the logarithm of that density over the mean density of all nearby
shifts. So a wrong shift has an expected likelihood ratio of 1 however poor the model is, and the
chance that it ever gains t is at most exp(-t). A jump costs more than the logarithm of the number
of jumps that there are to try, and one more state, of score zero, is for readings that fit nowhere.

Viterbi's algorithm finds the best path. It looks at a band of shifts, which follows the best so
far. Next to a jump the path may be a little early or late, so readings there are set aside until
they have gathered enough evidence for their side.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from unsketch.compute.arrays import Array, spans

REACH = 128
"""The band holds the shifts this far from the best one, and moves once per stretch."""
_STRETCH = 256
_FALSE_JUMP = 4.0
"""Chance pays for a jump in one sequence out of exp(this), at the very most."""
_GIVING_UP = 3.0
"""The price of the state for readings that fit nowhere."""
_SURE = 6.0
"""The evidence from which on readings next to a jump are kept."""
_NOWHERE = np.iinfo(np.int32).min


@dataclass(frozen=True)
class Alignment:
    rows: Array
    """Each reading's row, increasing; -1 for one that is set aside."""
    jumps: Array
    """For each, the first reading after it, and how many were dropped or, if negative, added."""
    evidence: float = 0.0
    """The logarithm of its likelihood over that of a model which predicts nothing."""

    @classmethod
    def unchanged(cls, count: int) -> "Alignment":
        return cls(np.arange(count), np.empty((0, 2), np.int64))


def align(values: Array, predictions: Array, width: float, known: slice = slice(0)) -> Alignment:
    """NaN is no evidence, in either array. Nor do the `known` readings count as such."""
    shifts, scores = _best_path(values, predictions, width)
    starts = [0, *(np.flatnonzero(np.diff(shifts)) + 1).tolist()]
    runs = [
        (start, stop, int(shifts[start]))
        for start, stop in itertools.pairwise([*starts, len(values)])
        if shifts[start] != _NOWHERE
    ]
    # Readings that fit nowhere, between runs of one shift, are corrupted rather than moved.
    pieces = [(0, 0, 0)]
    for start, stop, shift in runs:
        if shift == pieces[-1][2]:
            start = pieces.pop()[0]
        pieces.append((start, stop, shift))
    rows, free_row = np.full(len(values), -1), 0
    for number, (start, stop, shift) in enumerate(pieces):
        if number > 0:
            start += _until_sure(scores[start:stop])
        last = number == len(pieces) - 1
        stop = len(values) if last else stop - _until_sure(scores[start:stop][::-1])
        start, stop = max(start, free_row - shift), min(stop, len(predictions) - shift)
        if start < stop:
            rows[start:stop], free_row = np.arange(start, stop) + shift, stop + shift
    jumps = [(max(new[0], -new[2]), new[2] - old[2]) for old, new in itertools.pairwise(pieces)]
    evidence = scores.sum() - scores[known].sum() - len(jumps) * _price(len(values))
    return Alignment(rows, np.array(jumps, np.int64).reshape(-1, 2), float(evidence))


def _price(count: int) -> float:
    return math.log(count * 2 * REACH) + _FALSE_JUMP


def _until_sure(scores: Array) -> int:
    sure = np.flatnonzero(np.cumsum(scores) >= _SURE)
    return int(sure[0]) + 1 if len(sure) else len(scores)


def _scores(values: Array, predictions: Array, first_row: int, width: float) -> Array:
    """For each reading, the scores of a band of rows, and last that of fitting nowhere."""
    rows = np.arange(first_row, first_row + len(values) + 2 * REACH)
    inside = (rows >= 0) & (rows < len(predictions))
    near = np.where(inside, predictions[rows % len(predictions)], np.nan).astype(np.float32)
    distances = (
        sliding_window_view(near, 2 * REACH + 1) - values[:, None].astype(np.float32)
    ) / width
    densities = 1 / (1 + np.minimum(np.abs(distances), 1e9) ** 2)
    blank = np.isnan(densities)
    densities[blank] = 0
    means = densities.sum(axis=1) / np.maximum(np.count_nonzero(~blank, axis=1), 1) + 1e-30
    scores = np.zeros((len(values), 2 * REACH + 2), np.float32)
    np.log(densities / means[:, None].astype(np.float32), out=scores[:, :-1], where=~blank)
    return scores


def _best_path(values: Array, predictions: Array, width: float) -> tuple[Array, Array]:
    """Each reading's shift, and its score there."""
    prices = np.full(2 * REACH + 2, _price(len(values)))
    prices[-1] = _GIVING_UP
    # Any state is as dear to reach from any other, so a path is known by the last jumps' sources:
    # per state, when it was entered; per reading, the best state and when that was entered.
    totals, entered, centre = np.full(len(prices), -np.inf), np.zeros(len(prices), np.int64), 0
    totals[REACH], leaders, bands = 0.0, [], []
    for span in spans(len(values), _STRETCH):
        bands.append(centre)
        scores = _scores(values[span], predictions, span.start + centre - REACH, width)
        for position, score in enumerate(scores, span.start):
            best = int(totals.argmax())
            leaders.append((_shift(best, centre), int(entered[best])))
            jumping = totals[best] - prices
            entered[jumping > totals] = position
            np.maximum(totals, jumping, out=totals)
            totals += score
        if (best := int(totals.argmax())) not in (REACH, len(totals) - 1):
            totals[:-1], entered[:-1] = (np.roll(a[:-1], REACH - best) for a in (totals, entered))
            totals[:-1][
                slice(REACH - best, None) if best > REACH else slice(REACH - best)
            ] = -np.inf
            centre += best - REACH
    best = int(totals.argmax())
    leaders.append((_shift(best, centre), int(entered[best])))
    shifts, stop = np.empty(len(values), np.int64), len(values)
    while stop > 0:
        shift, start = leaders[stop]
        shifts[start:stop], stop = shift, start
    along = np.zeros(len(values))
    for span, centre in zip(spans(len(values), _STRETCH), bands, strict=True):
        scores = _scores(values[span], predictions, span.start + centre - REACH, width)
        states = np.where(shifts[span] == _NOWHERE, -1, shifts[span] - centre + REACH)
        along[span] = scores[np.arange(len(scores)), states]
    return shifts, along


def _shift(state: int, centre: int) -> int:
    return centre + state - REACH if state <= 2 * REACH else _NOWHERE
