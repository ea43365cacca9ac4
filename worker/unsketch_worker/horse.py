"""The work horse: the process that solves, seen from its worker.

It is started once and serves job after job, so a job pays for neither imports nor a fork. It never
talks to Redis. Killing it is therefore always safe, and that is how a job is stopped.
"""

import socket
from multiprocessing.connection import Connection

from unsketch_worker.processes import reap, start_module
from unsketch_worker.store.records import Assignment

_THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class HorseDiedError(Exception):
    pass


class Horse:
    """Messages from it are a name and bytes.

    They are `ready`, a field of the record, a piece of a payload, or last `status`.
    """

    def __init__(self, blas_threads: int, threads: int) -> None:
        self._environment = dict.fromkeys(_THREAD_VARIABLES, str(blas_threads))
        self._threads, self.false_starts = threads, 0
        """How many in a row have died before they were ready."""
        self._start()

    def _start(self) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            self._process = start_module(
                "unsketch_worker.task",
                theirs.fileno(),
                self._threads,
                environment=self._environment,
                pass_fds=[theirs.fileno()],
            )
        self._pipe: Connection = Connection(ours.detach())
        self._ready = False

    @property
    def pid(self) -> int:
        return self._process.pid

    def is_ready(self, timeout: float) -> bool:
        """Wait for it to be up, replacing one that has died idle."""
        if self._process.poll() is not None:
            self.replace()
        try:
            self._ready = self._ready or self.receive(timeout) is not None
        except HorseDiedError:
            self.replace()
        return self._ready

    def begin(self, assignment: Assignment, measurements: int, calibration: int = 0) -> None:
        """So many bytes of each are to be sent next, in pieces."""
        terms = (assignment.memory_limit, assignment.time_limit, assignment.packing)
        self.send(" ".join(map(str, (*terms, measurements, calibration))).encode())
        self.send(assignment.spec)

    def send(self, part: bytes) -> None:
        try:
            self._pipe.send_bytes(part)
        except OSError as error:
            raise HorseDiedError from error

    def receive(self, timeout: float) -> tuple[str, bytes] | None:
        try:
            if not self._pipe.poll(max(timeout, 0)):
                return None
            name, _, content = self._pipe.recv_bytes().partition(b" ")
        except (EOFError, OSError) as error:
            raise HorseDiedError from error
        return name.decode(), content

    def replace(self) -> int:
        """Kill it and start another. Gives the old one's exit status."""
        self.false_starts = 0 if self._ready else self.false_starts + 1
        status = self.kill()
        self._start()
        return status

    def kill(self) -> int:
        status = reap(self._process)
        self._pipe.close()
        return status
