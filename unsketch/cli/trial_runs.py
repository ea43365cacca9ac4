"""Measuring and recovering a known tensor, to see how many measurements its like needs."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.errors import InvalidInputError, NotRecoveredError
from unsketch.sensing.operator import Operator
from unsketch.spec import Effort

_FIRST_SHARE, _LONGEST_STRIDE = 0.05, 4.0
_USUAL_SLOPE = -0.6
"""Of the error's logarithm against the count's, for pictures."""
_CLOSE = 1.1
"""The search ends when a count that reaches the error is within this of one that does not."""
MOST_RUNS = 10


@dataclass(frozen=True)
class Outcome:
    count: int
    share: float
    """Signed readings per entry."""
    seconds: float
    error: float | None = None
    """None if the tensor was not recovered."""
    psnr: float | None = None
    plane: Array | None = None

    def reaches(self, error: float) -> bool:
        return self.error is not None and self.error <= error


class Trials:
    """The solver gets only the measurements. The truth is used to judge it afterwards."""

    def __init__(
        self,
        truth: Array,
        operator: Operator,
        plane_of: Callable[[Array], Array],
        effort: Effort | None = None,
    ) -> None:
        self._truth, self._operator, self._plane_of = truth, operator, plane_of
        self._measured, self._effort = operator.measure(truth, 0), effort
        self._norm = float(np.linalg.norm(truth.astype(np.float64)))
        if not self._norm:
            raise InvalidInputError("The sample is all zeros. Give one with something in it.")
        span = float(truth.max()) - float(truth.min())
        self._peak = 255.0 if truth.dtype == np.uint8 else span or abs(float(truth.max()))

    def run(self, count: int) -> Outcome:
        from unsketch.solvers import recover

        each = self._operator._instrument.readings_per_pattern
        if (known := len(self._measured) // each) < count:
            more = self._operator.measure(self._truth, count - known, start=known)
            self._measured = np.concatenate([self._measured, more])
        share = count * math.prod(self._operator._instrument.per_pattern) / self._truth.size
        started = time.perf_counter()
        try:
            result = recover(self._operator, self._measured[: count * each], effort=self._effort)
        except (NotRecoveredError, InvalidInputError):  # The second is for too few to try.
            return Outcome(count, share, time.perf_counter() - started)
        seconds, tensor = time.perf_counter() - started, result.tensor
        miss = max(float(np.linalg.norm(tensor - self._truth)), 1e-16 * self._norm)
        psnr = 20 * math.log10(self._peak * math.sqrt(tensor.size) / miss)
        return Outcome(
            count, share, seconds, miss / self._norm, psnr, self._plane_of(tensor).copy()
        )


def next_count(outcomes: list[Outcome], error: float, entries: int) -> int | None:
    """Where to look next for the least count that reaches `error`; None when that is known."""
    if not outcomes:
        return math.ceil(_FIRST_SHARE * entries)
    enough = min((o for o in outcomes if o.reaches(error)), key=lambda o: o.count, default=None)
    fewer = [o for o in outcomes if not o.reaches(error) and (not enough or o.count < enough.count)]
    short = max(fewer, key=lambda o: o.count, default=None)
    low, high = short.count if short else 0, enough.count if enough else entries + 1
    if high <= low + 1 or (enough and high <= _CLOSE * low) or len(outcomes) >= MOST_RUNS:
        return None
    known = [o for o in (short, enough) if o and o.error]
    guess, slope = _LONGEST_STRIDE * low, _USUAL_SLOPE
    if len(known) == 2:
        slope = math.log((known[1].error or 1) / (known[0].error or 1)) / math.log(high / low)
    if known:
        stride = math.log(error / (known[-1].error or 1)) / slope
        most = math.log(_LONGEST_STRIDE)
        guess = known[-1].count * math.exp(min(max(stride, -most), most))
    if short and enough and (short.error is None or slope < 5 * _USUAL_SLOPE):
        guess = math.sqrt(low * high)  # Exactly low-rank data has a cliff, and no slope to follow.
    # Just past either end, a result on the expected side ends the search.
    margin = min(_CLOSE - 0.01, math.sqrt(high / low)) if low and enough else _CLOSE - 0.01
    guess = min(max(guess, low * margin), high / margin if enough else entries)
    return min(max(round(guess), low + 1), high - 1)
