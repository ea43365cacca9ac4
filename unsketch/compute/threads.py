"""Sharing one job's work between cores.

Work is cut into the same pieces however many threads there are, and their results are taken in
order. So the answer does not depend on the number of threads.
"""

import contextlib
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from itertools import chain, islice
from typing import TypeVar

from unsketch.compute.deadline import check_deadline

_T = TypeVar("_T")
_R = TypeVar("_R")

_POOL: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)


def usable_cores() -> int:
    """Those that this process may run on, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with contextlib.suppress(OSError, ValueError), open("/sys/fs/cgroup/cpu.max") as file:
        quota, period = map(int, file.read().split())
        cores = min(cores or 1, round(quota / period))
    return max(cores or 1, 1)


@contextlib.contextmanager
def using(count: int) -> Iterator[None]:
    """Threads are started when first needed, and end with the block."""
    with ThreadPoolExecutor(count, "unsketch") as pool:
        token = _POOL.set((pool, count) if count > 1 else None)
        try:
            yield
        finally:
            _POOL.reset(token)


def in_order(work: Callable[[_T], _R], pieces: Iterable[_T]) -> Iterator[_R]:
    """`map`, on all threads. It stops between pieces when the time is up, or at an interrupt."""
    shared, pieces = _POOL.get(), iter(pieces)
    firsts = list(islice(pieces, 2))
    pieces = chain(firsts, pieces)
    if shared is None or len(firsts) < 2:
        for piece in pieces:
            check_deadline()
            yield work(piece)
        return
    pool, count = shared
    started: deque[Future[_R]] = deque()
    try:
        for piece in pieces:
            check_deadline()
            context = copy_context()
            context.run(_POOL.set, None)  # A piece that waited for other pieces could deadlock.
            started.append(pool.submit(context.run, work, piece))
            if len(started) > count + 1:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
    finally:
        for future in started:  # None may write into an array once its owner has moved on.
            if not future.cancel():
                future.exception()


def each(work: Callable[[_T], object], pieces: Iterable[_T]) -> None:
    deque(in_order(work, pieces), maxlen=0)
