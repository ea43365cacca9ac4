"""Sharing one job's work between cores.

Work is cut into the same pieces however many threads there are, and their results are taken in
order. So the answer does not depend on the number of threads.
"""

import contextlib
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import ContextVar, copy_context
from typing import TypeVar

from unsketch.compute.deadline import check_deadline

_T = TypeVar("_T")
_R = TypeVar("_R")

_HELPERS: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("helpers", default=None)


def usable_cores() -> int:
    """Those that this process may run on, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with contextlib.suppress(OSError, ValueError), open("/sys/fs/cgroup/cpu.max") as file:
        quota, period = map(int, file.read().split())
        cores = min(cores or 1, round(quota / period))
    return max(cores or 1, 1)


@contextlib.contextmanager
def using(count: int) -> Iterator[None]:
    """This thread and some helpers, which are started when first needed, and end with the block."""
    with ThreadPoolExecutor(max(count - 1, 1), "unsketch") as pool:
        token = _HELPERS.set((pool, count - 1))
        try:
            yield
        finally:
            _HELPERS.reset(token)


def each(
    work: Callable[[_T], _R], pieces: Iterable[_T], after: Sequence[Sequence[int]] = ()
) -> list[_R]:
    """`map`, on all threads. It stops between pieces when the time is up, or at an interrupt.

    `after` may give, for each piece, the numbers of earlier ones that must have ended before it.
    Each thread takes the next piece by itself, as waking one for every piece would take longer
    than many pieces do.
    """
    waiting, results = deque(enumerate(pieces)), dict[int, _R]()
    if len(waiting) < 2 or (helpers := _HELPERS.get()) is None:
        return [_checked(work, piece) for _, piece in waiting]
    progress, failed = threading.Condition(), threading.Event()

    def may_start(number: int) -> bool:
        with progress:
            progress.wait_for(lambda: failed.is_set() or all(k in results for k in after[number]))
        return not failed.is_set()

    def drain() -> None:
        token = _HELPERS.set(None)  # A piece that shared out work of its own could deadlock.
        try:
            for number, piece in iter(lambda: _next(waiting), None):
                if not after or may_start(number):
                    results[number] = _checked(work, piece)
                    with progress:
                        progress.notify_all()
        except BaseException:
            waiting.clear()
            with progress:
                failed.set()
                progress.notify_all()
            raise
        finally:
            _HELPERS.reset(token)

    pool, count = helpers
    started = [pool.submit(copy_context().run, drain) for _ in range(min(count, len(waiting) - 1))]
    try:
        drain()
    finally:
        # None may write into an array once its owner has moved on.
        started = [helper for helper in started if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return [results[number] for number in range(len(results))]


def _next(waiting: deque[_T]) -> _T | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def _checked(work: Callable[[_T], _R], piece: _T) -> _R:
    check_deadline()
    return work(piece)
