"""What a run of numbers is, by its name and its course: an index, a clock, or neither.

Readings are random, so they never rise steadily for long. An index counts rows, mostly by one, and
its gaps are lost readings. A clock rises too, but says nothing about rows.
"""

import re
from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.errors import InvalidInputError
from unsketch.files.stored import setting

Role: TypeAlias = Literal["values", "index", "index or time", "time", "falling", "constant"]

INDEX_NAMES = {"index", "idx", "i", "row", "#", "no", "no.", "nr", "nr."}
"""These make a column that mostly rises an index, so that a fault in it is reported."""
_COUNTER_WORDS = {
    *("index", "idx", "row", "no", "nr", "n", "k", "id", "num", "number", "sample", "seq"),
    *("sequence", "counter", "cnt", "frame", "step", "packet", "pattern", "shot", "key", "count"),
    *("line", "record", "scan", "point", "rdng", "nummer", "lfd", "unnamed", "samples", "entry"),
}
_TIME_WORDS = {
    *("t", "ts", "time", "times", "timestamp", "timestamps", "stamp", "clock", "epoch", "date"),
    *("datetime", "elapsed", "uptime", "millis", "micros", "tick", "ticks", "zeit", "temps"),
    *("s", "ms", "us", "\u00b5s", "ns", "sec", "secs", "second", "seconds", "msec", "usec"),
    *("min", "minute", "minutes", "h", "hour", "hours", "day", "days"),
}
_VALUE_NAMES = {"value", "values", "reading", "readings", "measurement", "measurements", "y"}
_ENOUGH = 5
"""Fewer numbers may be in order by chance."""
_SURELY_ORDERED, _STRICTLY_ORDERED, _LONG = 12, 6, 30
_MOSTLY, _RARELY = 0.7, 0.01
_EPOCH = 10**9


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def names_a_role(name: str) -> bool:
    return name.lower() in INDEX_NAMES or bool(_words(name) & (_TIME_WORDS | _COUNTER_WORDS))


def names_values(name: str) -> bool:
    return name.lower() in _VALUE_NAMES


def role(values: Array, name: str) -> Role:
    """By its course. Its name settles only what that leaves open."""
    present, words, name = values[~np.isnan(values)], _words(name), name.lower()
    if names_values(name) or len(present) < 2:
        return "index" if name in INDEX_NAMES else "values"
    with np.errstate(over="ignore", invalid="ignore"):
        steps, is_timed = np.diff(unwrapped(present)), bool(words & _TIME_WORDS)
        if _runs_like_a_clock(present[::-1], -steps[::-1], is_timed):
            return "falling"
        # "I" may as well be a current.
        if name in INDEX_NAMES and (len(steps) < _ENOUGH or np.mean(steps > 0) > _MOSTLY):
            return "index"
        if not steps.any():
            return "constant" if len(present) > 2 else "values"
        counts = _as_counter(present, steps, is_named=bool(words & _COUNTER_WORDS))
        if counts and not is_timed:
            # Its gaps would be lost readings. Under an unknown heading they may as well be pauses.
            is_unknown = words and not words & _COUNTER_WORDS and (steps != 1).any()
            return "index or time" if counts == "index" and is_unknown else counts
        return "time" if _runs_like_a_clock(present, steps, is_timed) else "values"


def _runs_like_a_clock(present: Array, steps: Array, is_timed: bool) -> bool:
    """It may stand still, jitter, pause, or start again as a minute does."""
    rising, falling, usual = np.mean(steps > 0), np.mean(steps < 0), np.median(steps)
    moves = np.count_nonzero(steps)
    if is_timed and moves and rising > _MOSTLY * (rising + falling):
        return True
    if len(present) >= _LONG and moves >= _SURELY_ORDERED and rising > 0.9 * (rising + falling):
        return True
    is_steady = len(present) >= _ENOUGH and np.mean(abs(steps - usual) < usual / 2) > _MOSTLY
    is_exact = np.mean(abs(steps - usual) < usual / 10) > _MOSTLY
    if is_steady and (falling < _RARELY or (is_exact and (steps[steps < 0] < -2 * usual).all())):
        return True
    enough = _STRICTLY_ORDERED if rising == 1 and present[0] >= 0 else _SURELY_ORDERED
    return bool(len(present) >= enough and not falling and moves > 1)


def _as_counter(present: Array, steps: Array, *, is_named: bool) -> Role | None:
    """One that nearly counts is an index with a fault in it."""
    rising = steps[steps > 0]
    if np.mean(present % 1 == 0) <= _MOSTLY or len(rising) + 1 <= _MOSTLY * len(present):
        return None
    if present[0] >= _EPOCH and not is_named:
        return None
    sizes, counts = np.unique(rising, return_counts=True)
    if sizes[np.argmax(counts)] == 1:
        return "index"
    if len(present) < _ENOUGH and 0 <= present[0] <= 1:
        return "index" if len(sizes) > 1 or len(present) == 2 else "time"
    could_count = len(rising) == len(steps) and (is_named or sizes[0] == 1)
    return "index or time" if could_count and len(present) >= _ENOUGH else None


def unwrapped(counter: Array) -> Array:
    """A counter of 8 or 16 bits starts again from 0."""
    for modulus in (1 << 8, 1 << 16):
        if len(counter) > 1 and 0.9 * modulus < np.max(counter) < modulus:
            steps = np.diff(counter)
            wraps = steps < -0.9 * modulus
            if wraps.any() and (wraps | (steps > 0)).all():
                return np.asarray(counter + modulus * np.r_[0, np.cumsum(wraps)])
    return counter


def placed(
    values: Array, index: Array, first: int, most: int, where: Callable[[int], str]
) -> Array:
    """Each value in the row that its index names, and NaN in the rows between."""
    index = unwrapped(index)
    with np.errstate(over="ignore", invalid="ignore"):
        rows = index - first
        is_sound = (rows % 1 == 0) & (np.diff(rows, prepend=-1) > 0) & (rows < most)
    if not is_sound.all():
        raise InvalidInputError(
            f"{where(int(np.argmin(is_sound)))} is out of place. An index rises in whole numbers "
            f"from {first}, for at most {most} rows. Sort or mend the rows, or if this does not "
            f"count them, use {setting('index', 'none')}."
        )
    if rows[-1] + 1 == len(values):
        return values
    filled = np.full(int(rows[-1]) + 1, np.nan)
    filled[rows.astype(np.int64)] = values
    return filled
