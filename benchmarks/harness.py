"""What the benchmarks share: options, trials on all cores, timing, and Markdown tables."""

import argparse
import multiprocessing
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import track

_T = TypeVar("_T")


def options(
    description: str | None, *parts: str, candle: bool = False, recordings: bool = False
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="fewer trials")
    parser.add_argument("--seed", type=int, default=1000, help="the first trial's seed")
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    if candle:
        parser.add_argument("--candle", metavar="PATH", help="the paper's 40x40x10 clip, as .npy")
    if recordings:
        parser.add_argument("--recordings", metavar="FOLDER", type=Path, required=True)
    return parser.parse_args()


def use_cores(count: int) -> None:
    """A recovery takes all that its process may run on."""
    from unsketch.compute import threads

    threads.usable_cores = lambda: count


def _call(task: tuple[Callable[..., _T], tuple[Any, ...]]) -> _T:
    return task[0](*task[1])


def in_parallel(work: Callable[..., _T], cases: Iterable[tuple[Any, ...]], title: str) -> list[_T]:
    """`work(*case)` for each case, with a progress bar. Not for timing."""
    tasks = [(work, case) for case in cases]
    console = Console(stderr=True)
    with multiprocessing.get_context("fork").Pool(initializer=use_cores, initargs=[1]) as pool:
        results = pool.imap(_call, tasks)
        quiet = not console.is_terminal
        return list(
            track(results, title, len(tasks), console=console, transient=True, disable=quiet)
        )


def in_fresh_process(work: Callable[..., _T], *arguments: Any) -> _T:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(work, arguments)


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median time of a call."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def table(*header: str) -> None:
    print()
    row(*header)
    row(*["---"] * len(header))


def row(*cells: Any) -> None:
    texts = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells]
    print("|", " | ".join(texts), "|", flush=True)


def label(shape: Sequence[int], rank: dict[str, Any], **operator: Any) -> str:
    ((form, value),) = rank.items()
    name = f"{'x'.join(map(str, shape))} {'CP' if form == 'cp' else 'Tucker'} {value}"
    return ", ".join([name, *operator.values()])
