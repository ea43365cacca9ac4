"""The `progress` argument: nothing, a bar on the terminal, or the caller's own function."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from unsketch.spec import Progress

ProgressOption: TypeAlias = bool | Callable[[Progress], None]


@contextmanager
def reporting(option: ProgressOption) -> Iterator[Callable[[Progress], None] | None]:
    if callable(option) or not option:
        yield option if callable(option) else None
        return
    from rich import progress
    from rich.console import Console

    # How many iterations a job needs is not known beforehand, so the bar pulses until the end.
    columns = (progress.BarColumn(), progress.TimeElapsedColumn(), "{task.description}")
    with progress.Progress(*columns, console=Console(stderr=True)) as bar:
        task = bar.add_task("waiting", total=None)

        def show(now: Progress) -> None:
            bar.update(task, description=f"iteration {now.iteration}, residual {now.residual:.1e}")

        yield show
        bar.update(task, total=1, completed=1)
