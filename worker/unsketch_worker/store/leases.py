"""The workers' side of the store."""

import json
import uuid
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from unsketch.spec import Status
from unsketch_worker.store import payloads, records, script
from unsketch_worker.store.connection import Link


class WorkerStore(Link):
    def __init__(self, url: str, lease_seconds: float) -> None:
        super().__init__(url)
        self.queue = script.rq_queue(self.redis)
        self.lease_seconds = lease_seconds

    def reconcile(self) -> None:
        script.log_taken_away(self.transition(*script.reconcile_arguments(self.lease_seconds)))


class Lease:
    """The right to run one job. Once another holds it, or the job has ended, nothing here acts.

    Each method may be called again if its answer was lost.
    """

    def __init__(self, store: WorkerStore, popped: str) -> None:
        self.job_id = popped
        """After `claim`, that of the job whose turn it was."""
        self._store = store
        self._token = uuid.uuid4().hex
        self._milliseconds = round(1000 * store.lease_seconds)

    def _call(self, transition: str, *arguments: Any) -> Any:
        return self._store.transition(transition, self.job_id, self._token, *arguments)

    def claim(self) -> records.Assignment | None:
        if not (answer := self._call("claim", self._milliseconds)):
            return None
        self.job_id = answer[0][records.ASSIGNMENT.index("id")].decode()
        return records.to_assignment(*answer)

    def renew(self, progress: bytes) -> bool:
        return bool(self._call("renew", self._milliseconds, progress))

    def piece(self, record_id: str, name: payloads.Name, number: int) -> bytes | None:
        """None if the job has ended meanwhile."""
        found: bytes | None = self._store.redis.hget(payloads.key(record_id, name), number)
        return found

    def put(self, name: str, number: int, piece: bytes) -> bool:
        """Store any piece of a result but the first."""
        return bool(self._call("put_result", name, number, piece))

    def finish(
        self, status: Status, fields: Mapping[str, bytes], results: Mapping[str, Sequence[bytes]]
    ) -> Literal[b"done", b"incomplete"] | None:
        """`incomplete` means that the store has lost some pieces, which must be put again."""
        texts = json.dumps({name: value.decode() for name, value in fields.items()})
        firsts = [(name, sum(map(len, pieces)), pieces[0]) for name, pieces in results.items()]
        return self._call("finish", status, texts, *(x for first in firsts for x in first))  # type: ignore[no-any-return]

    def hand_back(self) -> bool:
        """Queue the job again, with this attempt not counted."""
        return bool(self._call("hand_back"))

    def report_crash(self) -> bool:
        """Queue the job again, or fail it if this was its last attempt."""
        return bool(self._call("crash"))
