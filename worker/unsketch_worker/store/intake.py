"""Storing a new job, such that the caller learns truly whether it was.

All that can fail slowly comes before one small commit. Until then, an error means that nothing was
queued. If the commit's answer is lost, its deadline is waited out, and the store is asked.
"""

import asyncio
import contextlib
import json
import logging
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from redis import RedisError

from unsketch.compute.arrays import spans
from unsketch_worker.blobs.store import SEGMENT_PIECES
from unsketch_worker.store import payloads
from unsketch_worker.store.accounts import Policy
from unsketch_worker.store.connection import PATIENCE_SECONDS, AsyncLink
from unsketch_worker.store.storage import Storage

_NO_LIMIT = 2**53

_log = logging.getLogger("unsketch.store")


class RefusedError(Exception):
    """Nothing was stored. `lua/admission.lua` gives the reasons, some with their limit."""

    def __init__(self, reason: str, limit: int = 0, needed: int = 0) -> None:
        super().__init__(reason)
        self.reason, self.limit, self.needed = reason, limit, needed


class OutcomeUnknownError(Exception):
    """The job may have been stored. Once the store answers again, that is settled for good."""

    def __init__(self, job_id: str) -> None:
        super().__init__(job_id)
        self.job_id = job_id


@dataclass(frozen=True)
class Payload:
    size: int
    piece: Callable[[int], Awaitable[bytes]]

    @classmethod
    def of(cls, data: bytes | memoryview) -> "Payload":
        async def piece(number: int) -> bytes:
            return payloads.piece(data, number)

        return cls(len(data), piece)


@dataclass(frozen=True)
class Terms:
    """The limits under which a job is accepted."""

    max_queued: int
    memory_limit: int
    time_limit: float
    retention_seconds: float
    disk_full: bool = False
    own_queue: int = _NO_LIMIT
    """The owner's share of `max_queued`."""
    policy: Policy = field(default_factory=Policy)


@dataclass(frozen=True)
class Conditions:
    """What a record is admitted by, as `lua/admission.lua` reads it."""

    policy: str
    queue: int = _NO_LIMIT
    own_queue: int = _NO_LIMIT
    disk_full: bool = False
    idempotency: Sequence[str] = field(default_factory=list)
    """The digests under which a repeat would be found."""
    calibration: str = ""
    """The id of one that its owner must have."""


class Intake:
    """Of one record. Raises StorageError too, and then nothing was stored."""

    def __init__(self, link: AsyncLink, storage: Storage, record_id: str) -> None:
        self._link, self._storage, self._id = link, storage, record_id
        self._blobs: list[str] = []
        self._clock = 0
        """Redis', when it last answered."""

    async def store(
        self,
        fields: Mapping[str, object],
        contents: Mapping[payloads.Name, Payload],
        conditions: Conditions,
    ) -> tuple[Sequence[Any], bool]:
        """The script's report of the job, or of the one that it repeats; and whether it is new."""
        sizes = [payload.size for payload in contents.values()]
        in_blobs = sum(filter(self._storage.takes, sizes))
        needs = {"in_blobs": in_blobs, "in_redis": sum(sizes) - in_blobs}
        needs["is_drafted"] = bool(in_blobs) or max(sizes, default=0) > payloads.PIECE_BYTES
        head = (
            self._id,
            json.dumps({name: str(value) for name, value in fields.items()}),
            json.dumps(vars(conditions) | needs),
        )
        answer = await self._link.transition("admit", *head)
        if answer[0] != b"admitted":
            return _outcome(answer)[0], False
        self._clock = answer[1]
        try:
            written = [await self._write(name, payload) for name, payload in contents.items()]
        except RedisError:
            raise  # Reconciliation collects the pieces.
        except Exception:
            with contextlib.suppress(RedisError):
                await self._link.transition("abandon", self._id, *self._blobs)
            raise
        return await self._commit(head, written)

    async def _write(self, name: payloads.Name, payload: Payload) -> payloads.Written:
        count = payloads.piece_count(payload.size)
        if not self._storage.takes(payload.size):
            first = await payload.piece(0)
            for number in range(1, count):
                await self._go_on("put_draft", name, number, await payload.piece(number))
            return payloads.Written(name, payload.size, "", first)
        blobs, blob = await asyncio.to_thread(
            self._storage.begin_blob, self._id, name, payload.size
        )
        self._blobs.append(blob)
        sums = ""
        for segment, span in enumerate(spans(count, SEGMENT_PIECES)):
            data = b"".join([await payload.piece(k) for k in range(count)[span]])
            sums += await asyncio.to_thread(blobs.put, blob, segment, data)
            await self._go_on("hold_draft", *self._blobs)
        return payloads.Written(name, payload.size, blob, sums)

    async def _go_on(self, transition: str, *arguments: object) -> None:
        if not (clock := await self._link.transition(transition, self._id, *arguments)):
            raise RefusedError("interrupted")
        self._clock = clock

    async def _commit(
        self, head: Sequence[str], written: Sequence[payloads.Written]
    ) -> tuple[Sequence[Any], bool]:
        void_at, deadline = (
            time.monotonic() + PATIENCE_SECONDS,
            self._clock + 1000 * PATIENCE_SECONDS,
        )
        parts = (x for payload in written for x in payload)
        try:
            answer, is_safe = await self._link.confirmed_transition(
                "submit", *head, deadline, *parts
            )
        except RedisError:
            await asyncio.sleep(void_at - time.monotonic())
            return await _found_after_all(self._link, self._id), True
        if not is_safe and answer[0] == b"created":
            _log.warning("no replica has confirmed the job", extra={"job_id": self._id})
        return _outcome(answer)


def _outcome(answer: Sequence[Any]) -> tuple[Sequence[Any], bool]:
    if answer[0] not in (b"created", b"repeat"):
        raise RefusedError(answer[0].decode(), *answer[1:])
    return answer[1], answer[0] == b"created"


async def _found_after_all(link: AsyncLink, job_id: str) -> Sequence[Any]:
    try:
        report: Sequence[Any] = (await link.transition("read", job_id))[0]
    except RedisError:
        raise OutcomeUnknownError(job_id) from None
    if not any(report[0]):
        raise RefusedError("interrupted")
    return report
