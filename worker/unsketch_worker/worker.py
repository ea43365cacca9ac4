"""The RQ worker.

RQ supplies the queue, the work loop and the register of workers. Its own way of running a job is
replaced, because it loses jobs: it notices a dead worker only after many minutes, lets an orphaned
horse run on, and does not fence a slow attempt against the one that replaced it.
"""

import logging
import math
import os
import signal
import socket
import time
from collections.abc import Callable
from types import FrameType
from typing import Any

from redis import RedisError
from redis.exceptions import OutOfMemoryError
from rq import Queue
from rq.exceptions import StopRequested
from rq.job import Job
from rq.serializers import JSONSerializer
from rq.utils import now
from rq.worker import BaseWorker, WorkerStatus

from unsketch.compute.threads import usable_cores
from unsketch.errors import UnsketchError
from unsketch_worker.attempt import Attempt
from unsketch_worker.horse import Horse
from unsketch_worker.settings import WorkerSettings
from unsketch_worker.store import readiness
from unsketch_worker.store.connection import PATIENCE_SECONDS
from unsketch_worker.store.leases import Lease, WorkerStore
from unsketch_worker.store.script import RECONCILE_SECONDS

_PRESENCE_SECONDS = 10
"""A worker that has been silent this long no longer counts for /readyz."""
_MAX_FALSE_STARTS = 3
_ECHO_SECONDS = 1
"""An init system and the launcher may both pass on one request to stop."""

_log = logging.getLogger("unsketch.worker")


class _StopSignal:
    """After the first, no job is begun. The one in hand has its grace, which a second ends."""

    def __init__(self, grace_seconds: float) -> None:
        self.received, self._grace, self._first = False, grace_seconds, math.inf

    def handle(self, number: int, frame: FrameType | None) -> None:
        if not self.received:
            self.received, self._first = True, time.monotonic()
        elif time.monotonic() > self._first + _ECHO_SECONDS:
            self._grace = 0

    def is_due(self) -> bool:
        return time.monotonic() >= self._first + self._grace


class _Worker(BaseWorker):
    max_connection_wait_time = 1.0

    def __init__(self, store: WorkerStore, horse: Horse, stop: _StopSignal) -> None:
        self._store, self._horse, self._stop = store, horse, stop
        self._last_beat = 0.0
        super().__init__(
            [store.queue],
            connection=store.redis,
            serializer=JSONSerializer,
            maintenance_interval=RECONCILE_SECONDS,
            prepare_for_work=False,
        )
        self.hostname, self.pid = socket.gethostname(), os.getpid()

    @property
    def dequeue_timeout(self) -> int:
        return 1  # Between waits, `heartbeat` looks for the stop signal.

    @property
    def connection_timeout(self) -> int:
        return PATIENCE_SECONDS

    def execute_job(self, job: Job, queue: Queue) -> None:
        self._attempt(job.id)

    def dequeue_job_and_maintain_ttl(
        self, timeout: int | None, max_idle_time: int | None = None
    ) -> tuple[Job, Queue] | None:
        """A Redis that is past its `maxmemory` refuses RQ's pop, and only work makes room."""
        while True:
            try:
                return super().dequeue_job_and_maintain_ttl(timeout, max_idle_time)
            except OutOfMemoryError:
                self._attempt("")

    def _attempt(self, popped: str) -> None:
        # A job that is popped but not claimed is queued again by the next reconciliation.
        while not self._horse.is_ready(timeout=0.2):
            self.heartbeat()
        self.set_state(WorkerStatus.BUSY)
        lease = Lease(self._store, popped)
        Attempt(lease, self._horse, self._stop.is_due, self._beat).run()

    def set_state(self, state: str, pipeline: Any = None) -> None:
        """The next heartbeat carries it. A write of its own would cost every job a disk sync."""
        self._state = state

    def heartbeat(self, timeout: int | None = None, pipeline: Any = None) -> None:
        if self._stop.received:
            raise StopRequested
        self._beat()

    def _beat(self) -> None:
        if time.monotonic() - self._last_beat >= _PRESENCE_SECONDS / 5:
            self.last_heartbeat = now()
            # After an outage the worker's entry may have expired, so it is written in full.
            fields = {**self.serialize(), "state": self._state}.items()
            entry = (part for field in fields for part in field)
            self._store.transition("present", self.key, _PRESENCE_SECONDS, *entry)
            self._last_beat = time.monotonic()

    def run_maintenance_tasks(self) -> None:
        self._store.reconcile()
        self._horse.is_ready(timeout=0)
        self.last_cleaned_at = now()  # type: ignore[assignment]

    def _install_signal_handlers(self) -> None:
        """`run` has installed one that outlives this object."""

    def register_birth(self) -> None:
        self.birth_date = now()
        self._beat()

    def register_death(self) -> None:
        self._store.transition("absent", self.key)

    def check_for_suspension(self, burst: bool) -> None:
        """`rq suspend` is for other queues. `unsketch-server pause` shows in every waiting job."""

    def subscribe(self) -> None:
        """No RQ commands are taken: a cancellation is in the record, where it cannot be missed."""


def run(settings: WorkerSettings, on_ready: Callable[[], None] = lambda: None) -> None:
    """Work until SIGTERM or SIGINT, through any number of Redis outages."""
    stop = _StopSignal(settings.grace_seconds)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop.handle)
    store = WorkerStore(settings.addresses, settings.lease_seconds)
    horse, has_rights = (
        Horse(settings.blas_threads, settings.worker_threads or usable_cores()),
        False,
    )
    _log.info("worker started")
    try:
        while not stop.received:
            if horse.false_starts >= _MAX_FALSE_STARTS:
                raise UnsketchError(
                    "The solver's process dies as it starts. The lines above say why; if there "
                    "are none, give it more memory."
                )
            if not horse.is_ready(timeout=0.2):
                continue
            has_rights = has_rights or readiness.check(settings.addresses)
            on_ready()
            try:
                if not has_rights:
                    raise RedisError("Redis does not answer.")
                _Worker(store, horse, stop).work(logging_level="WARNING")
            except RedisError as error:
                _log.warning("waiting for Redis", extra={"error": str(error)})
            store.reset()
            if not stop.received:
                time.sleep(0.5)
    finally:
        horse.kill()
        store.redis.close()
    _log.info("worker stopped")


def is_alive_here(settings: WorkerSettings) -> bool:
    """Whether a worker on this host, or in this container, has a current heartbeat."""
    store = WorkerStore(settings.addresses, settings.lease_seconds)
    try:
        hosts = [store.redis.hget(key, "hostname") for key in _Worker.all_keys(queue=store.queue)]
    except RedisError:
        return False
    return socket.gethostname().encode() in hosts
