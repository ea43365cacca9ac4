"""One attempt at one job: claim it, watch the horse, keep the lease, and publish the outcome."""

import logging
import time
from collections.abc import Callable
from typing import TypeVar

from redis import RedisError

from unsketch.spec import Status
from unsketch_worker.horse import Horse, HorseDiedError
from unsketch_worker.store.leases import Lease
from unsketch_worker.store.records import Assignment, NewerFormatError, failure

_T = TypeVar("_T")

_TICK_SECONDS = 0.2
"""How often the lease is renewed, which is also how a cancellation is noticed."""

_log = logging.getLogger("unsketch.worker")


class Attempt:
    def __init__(
        self, lease: Lease, horse: Horse, stopping: Callable[[], bool], on_tick: Callable[[], None]
    ) -> None:
        self._lease, self._horse, self._stopping, self._on_tick = lease, horse, stopping, on_tick
        self._log_fields: dict[str, object] = {"job_id": lease.job_id}

    def run(self) -> None:
        try:
            assignment = self._insist(self._lease.claim)
        except NewerFormatError as error:
            self._note(logging.ERROR, str(error))
            self._insist(self._lease.hand_back)
            time.sleep(1)  # Leaves the job to a newer worker.
            return
        if assignment is None:
            return
        self._log_fields["attempt"] = assignment.attempt
        self._note(logging.INFO, "job started", horse_pid=self._horse.pid)
        try:
            self._horse.begin(assignment)
            self._watch(assignment)
        except HorseDiedError:
            self._note(logging.WARNING, "work horse died", exit_status=self._horse.replace())
            self._insist(self._lease.report_crash)
        except BaseException:
            self._horse.replace()  # Or it would answer the next job with this one's result.
            raise

    def _watch(self, assignment: Assignment) -> None:
        fields: dict[str, bytes] = {}
        started = time.monotonic()
        next_tick = started + _TICK_SECONDS
        # The solver stops itself at the limit. This is for one that hangs.
        deadline = started + 1.5 * assignment.time_limit + 5
        while "status" not in fields:
            if message := self._horse.receive(next_tick - time.monotonic()):
                fields[message[0]] = message[1]
            if "status" in fields or time.monotonic() < next_tick:
                continue
            next_tick = time.monotonic() + _TICK_SECONDS
            if self._stopping():
                self._horse.kill()
                if self._insist(self._lease.hand_back):
                    self._note(logging.INFO, "job handed back")
                return
            if not self._still_ours(fields.get("progress", b"")):
                self._horse.replace()
                self._note(logging.INFO, "job stopped: no longer ours")
                return
            if time.monotonic() > deadline:
                self._horse.replace()
                detail = (
                    f"The job ran far past the limit of {assignment.time_limit:g} s. Send a "
                    "smaller one, or ask the operator to raise UNSKETCH_MAX_JOB_SECONDS."
                )
                problem = failure("timed-out", "The job timed out", detail)
                fields = {"status": b"failed", "error": problem.model_dump_json().encode()}
        self._publish(fields, time.monotonic() - started)

    def _still_ours(self, progress: bytes) -> bool:
        try:
            if not self._lease.renew(progress):
                return False
            self._on_tick()
        except RedisError:
            pass  # Solving goes on. If the job is taken away meanwhile, `finish` will refuse.
        return True

    def _publish(self, fields: dict[str, bytes], seconds: float) -> None:
        status: Status = "succeeded" if fields.pop("status") == b"succeeded" else "failed"
        if trace := fields.pop("traceback", None):
            self._note(logging.ERROR, "solver failed", exception=trace.decode())
        if self._insist(lambda: self._lease.finish(status, fields)):
            self._note(logging.INFO, "job ended", status=status, seconds=round(seconds, 3))
        else:
            self._note(logging.INFO, "result dropped: the job is no longer this attempt's")

    def _insist(self, call: Callable[[], _T]) -> _T | None:
        """Repeat until Redis answers. A worker told to stop gives up, and the lease runs out."""
        complained = False
        while True:
            try:
                return call()
            except RedisError as error:
                if self._stopping():
                    return None
                if not complained:
                    self._note(logging.WARNING, "waiting for Redis", error=str(error))
                complained = True
                time.sleep(_TICK_SECONDS)

    def _note(self, level: int, message: str, **fields: object) -> None:
        _log.log(level, message, extra={**self._log_fields, **fields})
