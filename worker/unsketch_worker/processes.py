"""Child processes that end with their parent, even if it is killed.

A child's standard input is a pipe that nobody writes to. It closes when the parent dies.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence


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
