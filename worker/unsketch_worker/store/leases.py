"""The workers' side of the store."""

import uuid
from collections.abc import Mapping
from typing import Any

from redis import Redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from unsketch.spec import Status
from unsketch_worker.store import records, script


class WorkerStore:
    def __init__(self, url: str, lease_seconds: float) -> None:
        # Callers retry, as they must also watch for a request to stop.
        self.redis = Redis.from_url(url, retry=Retry(NoBackoff(), 0), **script.CONNECTION_OPTIONS)
        self.queue = script.rq_queue(self.redis)
        self.lease_seconds = lease_seconds
        self._script = self.redis.register_script(script.source())

    def transition(self, *arguments: Any) -> Any:
        return self._script(args=arguments)

    def reconcile(self) -> None:
        script.log_taken_away(self.transition(*script.reconcile_arguments(self.lease_seconds)))


class Lease:
    """The right to run one job. Once another holds it, or the job has ended, nothing here acts.

    Each method may be called again if its answer was lost.
    """

    def __init__(self, store: WorkerStore, job_id: str) -> None:
        self.job_id = job_id
        self._store = store
        self._token = uuid.uuid4().hex
        self._milliseconds = round(1000 * store.lease_seconds)

    def _call(self, transition: str, *arguments: Any) -> Any:
        return self._store.transition(transition, self.job_id, self._token, *arguments)

    def claim(self) -> records.Assignment | None:
        values = self._call("claim", self._milliseconds)
        return records.to_assignment(values) if values else None

    def renew(self, progress: bytes) -> bool:
        return bool(self._call("renew", self._milliseconds, progress))

    def finish(self, status: Status, fields: Mapping[str, bytes]) -> bool:
        return bool(self._call("finish", status, *(x for pair in fields.items() for x in pair)))

    def hand_back(self) -> bool:
        """Queue the job again, with this attempt not counted."""
        return bool(self._call("hand_back"))

    def report_crash(self) -> bool:
        """Queue the job again, or fail it if this was its last attempt."""
        return bool(self._call("crash"))
