"""The workers' side of the store."""

import json
import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

from unsketch.compute.arrays import spans
from unsketch.spec import Status
from unsketch_worker.blobs.store import SEGMENT_PIECES
from unsketch_worker.store import payloads, records, script
from unsketch_worker.store.connection import Link
from unsketch_worker.store.storage import Addresses, Storage, Stored


class WorkerStore(Link):
    def __init__(self, addresses: Addresses, lease_seconds: float) -> None:
        super().__init__(addresses.redis)
        self.queue = script.rq_queue(self.redis)
        self.storage = Storage(self, addresses)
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
        self.inputs: list[Stored] = []
        """After `claim`, its measurements, and any calibration."""
        self.blobs: list[str] = []
        """Those being written, which a renewal holds too."""
        self.storage = store.storage
        self._store = store
        self._token = uuid.uuid4().hex
        self._milliseconds = round(1000 * store.lease_seconds)

    def _call(self, transition: str, *arguments: Any) -> Any:
        return self._store.transition(transition, self.job_id, self._token, *arguments)

    def claim(self) -> records.Assignment | None:
        if not (answer := self._call("claim", self._milliseconds)):
            return None
        values, (measurements, calibration) = answer
        self.job_id = values[records.ASSIGNMENT.index("id")].decode()
        assignment = records.to_assignment(values)
        self.inputs = [self.storage.payload(self.job_id, "measurements", measurements)]
        if calibration:
            self.inputs += [
                self.storage.payload(assignment.calibration, "calibration", calibration)
            ]
        return assignment

    def renew(self, progress: bytes) -> bool:
        return bool(self._call("renew", self._milliseconds, progress, *self.blobs))

    def put(self, name: str, number: int, piece: bytes) -> bool:
        """Store any piece of a result but the first."""
        return bool(self._call("put_result", name, number, piece))

    def finish(
        self, status: Status, fields: Mapping[str, bytes], results: Sequence[payloads.Written]
    ) -> Literal[b"done", b"incomplete"] | None:
        """`incomplete` means that the store has lost some of them, which are written again."""
        texts = json.dumps({name: value.decode() for name, value in fields.items()})
        return self._call("finish", status, texts, *(x for result in results for x in result))  # type: ignore[no-any-return]

    def hand_back(self) -> bool:
        """Queue the job again, with this attempt not counted."""
        return bool(self._call("hand_back"))

    def report_crash(self) -> bool:
        """Queue the job again, or fail it if this was its last attempt."""
        return bool(self._call("crash"))


class ResultWriter:
    def __init__(
        self, lease: Lease, run: Callable[[Callable[[], Any]], Any] = lambda call: call()
    ) -> None:
        """`run` makes each call to a store, all of which may be repeated."""
        self._lease, self._run = lease, run

    def write(self, name: str, pieces: Sequence[bytes]) -> payloads.Written:
        lease, size = self._lease, sum(map(len, pieces))
        if not lease.storage.takes(size):
            for number in range(1, len(pieces)):
                self._run(partial(lease.put, name, number, pieces[number]))
            return payloads.Written(name, size, "", pieces[0])
        blobs, blob = self._run(partial(lease.storage.begin_blob, lease.job_id, name, size))
        lease.blobs.append(blob)
        sums = (
            self._run(partial(blobs.put, blob, segment, b"".join(pieces[span])))
            for segment, span in enumerate(spans(len(pieces), SEGMENT_PIECES))
        )
        return payloads.Written(name, size, blob, "".join(sums))
