"""A time limit that reaches into long kernels.

A solver looks at the clock between iterations. But one iteration on a large tensor can outlast the
whole limit, so every loop over blocks checks it, and the solver falls back on its last answer.
"""

import contextlib
import math
import time
from collections.abc import Iterator
from contextvars import ContextVar

_DEADLINE = ContextVar("deadline", default=math.inf)


class OutOfTimeError(Exception):
    pass


def check_deadline() -> None:
    if time.perf_counter() > _DEADLINE.get():
        raise OutOfTimeError


@contextlib.contextmanager
def within(seconds: float) -> Iterator[None]:
    """Replaces any outer deadline, so an infinite one protects work that must be finished."""
    token = _DEADLINE.set(time.perf_counter() + seconds)
    try:
        yield
    finally:
        _DEADLINE.reset(token)
