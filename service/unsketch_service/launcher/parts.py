"""A process of the service, restarted when it dies or stops answering."""

import contextlib
import logging
import os
import subprocess
import time
from collections.abc import Callable, Sequence

from unsketch.errors import UnsketchError
from unsketch_worker.processes import reap

_RESTART_SECONDS = 1.0
"""The least time between two starts of one part."""
_START_SECONDS = 120.0

_log = logging.getLogger("unsketch.server")


class Part:
    """`start` is given the pipe for its pulse. One with a `max_silence` must keep beating."""

    def __init__(
        self,
        name: str,
        start: Callable[[int], subprocess.Popen[bytes]],
        max_silence: float | None = None,
    ) -> None:
        self._name, self._start, self._max_silence = name, start, max_silence
        self._pulse, self._theirs = os.pipe()
        os.set_blocking(self._pulse, False)
        self._launch()

    def _launch(self) -> None:
        self._started = self._looked = time.monotonic()
        self._has_beaten, self._silence, self._cause = False, 0.0, ""
        self.process = self._start(self._theirs)
        _log.info("part started", extra={"part": self._name, "part_pid": self.process.pid})

    def _listen(self) -> None:
        # Time in which this process stood still too, as in a suspended machine, does not count.
        self._silence += min(time.monotonic() - self._looked, 1)
        self._looked = time.monotonic()
        with contextlib.suppress(BlockingIOError):
            text = os.read(self._pulse, 1 << 16).decode(errors="replace").strip()
            self._silence, self._cause, self._has_beaten = 0.0, text, self._has_beaten or not text

    def is_up(self) -> bool:
        """For the first start. Raises UnsketchError if it has failed."""
        status = self.process.poll()
        self._listen()
        if status is None and self._silence < _START_SECONDS:
            return self._has_beaten
        ending = "It hung" if status is None else f"It ended with status {status}"
        cause = self._cause or f"{ending}. The lines above may say why."
        raise UnsketchError(f"The {self._name} cannot start. {cause}")

    def keep_running(self) -> None:
        self._listen()
        if self._max_silence and self._silence > (
            self._max_silence if self._has_beaten else _START_SECONDS
        ):
            _log.warning("part stopped answering", extra={"part": self._name})
            reap(self.process)
        if self.process.poll() is not None and time.monotonic() > self._started + _RESTART_SECONDS:
            _log.warning("part died", extra={"part": self._name, "exit_status": reap(self.process)})
            try:
                self._launch()
            except (UnsketchError, OSError) as error:
                _log.error(str(error), extra={"part": self._name})

    def close(self) -> None:
        os.close(self._pulse)
        os.close(self._theirs)


def stop(parts: Sequence[Part], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    for part in parts:
        part.process.terminate()
    for part in parts:
        reap(part.process, deadline - time.monotonic())
        part.close()
