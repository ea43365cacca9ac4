"""One attempt at one job: claim it, watch the horse, keep the lease, and publish the outcome."""

import contextlib
import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import wait
from functools import partial
from typing import TypeVar

from redis import RedisError

from unsketch.spec import Status
from unsketch_worker.blobs import DamagedError, StorageError
from unsketch_worker.horse import Horse, HorseDiedError
from unsketch_worker.processes import in_a_thread
from unsketch_worker.store import payloads
from unsketch_worker.store.leases import Lease, ResultWriter
from unsketch_worker.store.records import DAMAGED, Assignment, NewerFormatError, failure
from unsketch_worker.store.storage import GoneError, Stored

_T = TypeVar("_T")

_TICK_SECONDS = 0.2
"""How often the lease is renewed, which is also how a cancellation is noticed."""
_SLACK_SECONDS = 5
_READING_SECONDS = 15
"""If the blob store is away for longer, the job goes back: another worker may reach it."""

_log = logging.getLogger("unsketch.worker")


class _OverError(Exception):
    """The attempt has ended early, and its horse's work is of no use."""


class Attempt:
    """Whatever takes long goes in steps, and `_tick` between them keeps the lease."""

    def __init__(
        self, lease: Lease, horse: Horse, stopping: Callable[[], bool], on_tick: Callable[[], None]
    ) -> None:
        self._lease, self._horse, self._stopping, self._on_tick = lease, horse, stopping, on_tick
        self._log_fields: dict[str, object] = {}
        self._fields: dict[str, bytes] = {}
        self._results: dict[str, list[bytes]] = {}
        self._next_tick = time.monotonic() + _TICK_SECONDS

    def run(self) -> None:
        with contextlib.suppress(_OverError):
            try:
                assignment = self._insist(self._lease.claim)
            except NewerFormatError as error:
                self._note(logging.ERROR, str(error))
                self._insist(self._lease.hand_back)
                time.sleep(1)  # Leaves the job to a newer worker.
                return
            if assignment is None:
                time.sleep(_TICK_SECONDS)  # What is queued may not start yet.
            elif self._solve(assignment):
                self._publish()

    def _solve(self, assignment: Assignment) -> bool:
        self._log_fields["attempt"] = assignment.attempt
        self._note(logging.INFO, "job started", horse_pid=self._horse.pid)
        try:
            self._feed(assignment)
            self._watch(assignment)
        except HorseDiedError:
            self._note(logging.WARNING, "work horse died", exit_status=self._horse.replace())
            self._insist(self._lease.report_crash)
            return False
        except DamagedError as error:
            self._horse.replace()
            self._note(logging.ERROR, f"the job's data is damaged: {error}")
            self._fields = {"status": b"failed", "error": DAMAGED.model_dump_json().encode()}
        except BaseException:
            # Or it would answer the next job with this one's result.
            (self._horse.kill if self._stopping() else self._horse.replace)()
            raise
        return True

    def _feed(self, assignment: Assignment) -> None:
        self._horse.begin(assignment, *(payload.size for payload in self._lease.inputs))
        for payload in self._lease.inputs:
            start = 0
            while start < payload.size:
                data = payload.at_hand or self._fetched(payload, start)
                for piece in payloads.pieces(data):
                    self._tick()
                    self._horse.send(piece)
                start += len(data)

    def _fetched(self, payload: Stored, start: int) -> bytes:
        try:
            return self._aside(partial(payload.some, start, payload.size), _READING_SECONDS)
        except GoneError:
            raise self._over("job stopped: no longer ours") from None
        except StorageError:
            self._insist(self._lease.hand_back)
            raise self._over("job handed back") from None

    def _watch(self, assignment: Assignment) -> None:
        started = time.monotonic()
        # The solver stops itself at the limit. This is for one that hangs.
        deadline = started + 1.5 * assignment.time_limit + _SLACK_SECONDS
        while "status" not in self._fields:
            self._tick()
            if message := self._horse.receive(self._next_tick - time.monotonic()):
                name, content = message
                if name in payloads.NAMES:
                    self._results.setdefault(name, []).append(content)
                    deadline = max(deadline, time.monotonic() + _SLACK_SECONDS)
                else:
                    self._fields[name] = content
            if time.monotonic() > deadline and "status" not in self._fields:
                self._horse.replace()
                detail = (
                    f"The job ran far past the limit of {assignment.time_limit:g} s. Send a "
                    "smaller one, or ask the operator to raise UNSKETCH_MAX_JOB_SECONDS."
                )
                problem = failure("timed-out", "The job timed out", detail)
                self._fields = {"status": b"failed", "error": problem.model_dump_json().encode()}
                self._results.clear()
        self._log_fields["seconds"] = round(time.monotonic() - started, 3)

    def _tick(self) -> None:
        if time.monotonic() < self._next_tick:
            return
        if self._stopping():
            self._insist(self._lease.hand_back)
            raise self._over("job handed back")
        # Solving goes on without Redis. If the job is taken away meanwhile, `finish` will refuse.
        with contextlib.suppress(RedisError):
            if not self._lease.renew(self._fields.get("progress", b"")):
                raise self._over("job stopped: no longer ours")
            self._on_tick()
        self._next_tick = time.monotonic() + _TICK_SECONDS

    def _publish(self) -> None:
        status: Status = "succeeded" if self._fields.pop("status") == b"succeeded" else "failed"
        if trace := self._fields.pop("traceback", None):
            self._note(logging.ERROR, "solver failed", exception=trace.decode())
            self._fields.pop("report", None)
            self._results.clear()
        writer = ResultWriter(self._lease, self._aside)
        outcome: bytes | None = b"incomplete"
        while outcome == b"incomplete":
            self._lease.blobs.clear()
            written = [writer.write(name, pieces) for name, pieces in self._results.items()]
            outcome = self._insist(partial(self._lease.finish, status, self._fields, written))
        if outcome is None:
            raise self._over("result dropped: the job is no longer this attempt's")
        self._note(logging.INFO, "job ended", status=status)

    def _aside(self, call: Callable[[], _T], patience: float = math.inf) -> _T:
        """Repeat until its store answers. That may hang, so this thread keeps the lease."""
        give_up, complained = time.monotonic() + patience, False
        while True:
            self._tick()
            outcome = in_a_thread(call)
            while not wait([outcome], _TICK_SECONDS).done:
                self._tick()
            try:
                return outcome.result()
            except (StorageError, RedisError) as error:
                if isinstance(error, StorageError) and time.monotonic() > give_up:
                    raise
                if not complained:
                    which = "Redis" if isinstance(error, RedisError) else "the blob store"
                    self._note(logging.WARNING, f"waiting for {which}", error=str(error))
                complained = True
            time.sleep(_TICK_SECONDS)

    def _insist(self, call: Callable[[], _T]) -> _T:
        """Repeat until Redis answers. A worker told to stop gives up, and the lease runs out."""
        complained = False
        while True:
            try:
                return call()
            except RedisError as error:
                if self._stopping():
                    raise _OverError from None
                if not complained:
                    self._note(logging.WARNING, "waiting for Redis", error=str(error))
                complained = True
                time.sleep(_TICK_SECONDS)

    def _over(self, message: str) -> _OverError:
        self._note(logging.INFO, message)
        return _OverError()

    def _note(self, level: int, message: str, **fields: object) -> None:
        _log.log(level, message, extra={"job_id": self._lease.job_id, **self._log_fields, **fields})
