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

from unsketch_worker.store import payloads
from unsketch_worker.store.connection import PATIENCE_SECONDS, AsyncLink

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
    share: float = 1.0
    """The owner's, of the queue and the store."""


@dataclass(frozen=True)
class Room:
    """What a job is admitted by."""

    bytes: int
    """The most that it will ever hold."""
    queue: int = 2**53
    own_queue: int = 2**53
    share: float = 1.0
    """Its owner's, of the store."""
    disk_full: bool = False
    idempotency: Sequence[str] = field(default_factory=list)
    """The digests under which a repeat would be found."""
    calibration: str = ""
    """The id of one that its owner must have."""


async def store(
    link: AsyncLink,
    job_id: str,
    fields: Mapping[str, object],
    contents: Mapping[payloads.Name, Payload],
    room: Room,
) -> tuple[Sequence[Any], bool]:
    """The script's report of the job, or of the one that it repeats; and whether it is new."""
    later = [(n, k) for n, p in contents.items() for k in range(1, payloads.piece_count(p.size))]
    head = (
        job_id,
        json.dumps({name: str(value) for name, value in fields.items()}),
        json.dumps({**vars(room), "in_pieces": bool(later)}),
    )
    firsts = [x for name, p in contents.items() for x in (name, p.size, await p.piece(0))]
    answer = await link.transition("admit", *head)
    if answer[0] != b"admitted":
        return _outcome(answer)[0], False
    _, clock, has_replicas = answer
    try:
        for name, number in later:
            piece = await contents[name].piece(number)
            if not (clock := await link.transition("put_draft", job_id, name, number, piece)):
                raise RefusedError("interrupted")
    except RedisError:
        raise  # Reconciliation collects the pieces.
    except Exception:
        with contextlib.suppress(RedisError):
            await link.transition("abandon", job_id)
        raise
    void_at = time.monotonic() + PATIENCE_SECONDS
    commit = ("submit", *head, clock + 1000 * PATIENCE_SECONDS, *firsts)
    try:
        if not has_replicas:
            return _outcome(await link.transition(*commit))
        answer, replicated = await link.replicated_transition(*commit)
    except RedisError:
        await asyncio.sleep(void_at - time.monotonic())
        return await _found_after_all(link, job_id), True
    if not replicated and answer[0] == b"created":
        _log.warning("no replica has confirmed the job", extra={"job_id": job_id})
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
