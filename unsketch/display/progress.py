"""The `progress` argument: nothing, a bar on the terminal, or the caller's own function."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TypeAlias

from unsketch.spec import Progress

ProgressOption: TypeAlias = bool | Callable[[Progress], None]


def in_words(progress: Progress) -> str:
    return f"iteration {progress.iteration}, residual {progress.residual:.1e}"


@contextmanager
def reporting(option: ProgressOption) -> Iterator[Callable[[Progress], None] | None]:
    if callable(option) or not option:
        yield option if callable(option) else None
        return
    with _bar("waiting") as describe:
        yield lambda now: describe(in_words(now))


@contextmanager
def busy(activity: str) -> Iterator[None]:
    """Show that something is going on, if a terminal is there to show it."""
    with _bar(activity, transient=True) if sys.stderr.isatty() else nullcontext():
        yield


@contextmanager
def _bar(description: str, *, transient: bool = False) -> Iterator[Callable[[str], None]]:
    from rich import progress
    from rich.console import Console

    # How many iterations a job needs is not known beforehand, so the bar pulses until the end.
    columns = (progress.BarColumn(), progress.TimeElapsedColumn(), "{task.description}")
    with progress.Progress(*columns, console=Console(stderr=True), transient=transient) as bar:
        task = bar.add_task(description, total=None)
        yield lambda text: bar.update(task, description=text)
        bar.update(task, total=1, completed=1)


@contextmanager
def counting(things: str) -> Iterator[Callable[[int, int], None]]:
    """A bar that is told how many are done, and of how many, if a terminal is there to show it."""
    from rich import progress
    from rich.console import Console

    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), things)
    console, quiet = Console(stderr=True), not sys.stderr.isatty()
    with progress.Progress(*columns, console=console, transient=True, disable=quiet) as bar:
        task = bar.add_task(things, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
