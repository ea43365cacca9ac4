"""Child processes that end with their parent, even if it is killed.

A child's standard input is a pipe that nobody writes to. It closes when the parent dies.
"""

import contextlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import TypeVar

_T = TypeVar("_T")


def start_module(
    module: str, *arguments: object, environment: Mapping[str, str], pass_fds: Sequence[int] = ()
) -> subprocess.Popen[bytes]:
    """Run `python -m module` in a session of its own, so that Ctrl-C reaches the parent alone."""
    return subprocess.Popen(
        # -P keeps the working folder's files from shadowing modules.
        [sys.executable, "-P", "-m", module, *map(str, arguments)],
        stdin=subprocess.PIPE,
        env={**os.environ, **environment},
        pass_fds=pass_fds,
        start_new_session=True,
    )


def end_with_parent() -> None:
    def watch() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(1)

    threading.Thread(target=watch, name="parent-watch", daemon=True).start()


def be_expendable() -> None:
    """For a child that does risky work, and holds nothing that is not held elsewhere."""
    # Init systems signal a whole service at once. The parent decides what becomes of the work.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    with contextlib.suppress(OSError):  # When memory runs out, Linux should kill this first.
        Path("/proc/self/oom_score_adj").write_text("1000")


def in_a_thread(call: Callable[[], _T]) -> Future[_T]:
    """Unlike an executor's, it cannot keep the process from ending if the call hangs."""
    outcome: Future[_T] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome


def reap(child: subprocess.Popen[bytes], patience: float = 0) -> int:
    """Wait for a child, kill it if it outlasts `patience` seconds, and give its exit status."""
    try:
        child.wait(max(patience, 0))
    except subprocess.TimeoutExpired:
        child.kill()
    status = child.wait()
    if child.stdin:
        child.stdin.close()
    return status
