"""The API's side of the store."""

import asyncio
import hashlib
import uuid
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass

import numpy as np

from unsketch.spec import JobInfo, JobPage, Status
from unsketch_worker.store import intake, keys, payloads, records, script
from unsketch_worker.store.accounts import Policy
from unsketch_worker.store.calibrations import CalibrationStore
from unsketch_worker.store.connection import PATIENCE_SECONDS, AsyncLink, Link
from unsketch_worker.store.intake import Payload, Terms
from unsketch_worker.store.storage import Addresses, GoneError, Storage, Stored

_BATCH = 50
"""Records per call, so that a long listing keeps neither Redis nor the API from others."""
_MOST_SEARCHED = 1000
_PAGE_BYTES = 2 << 20
"""A page ends early once its specs are this long."""


@dataclass(frozen=True)
class Manifest:
    """A checked job, less its measurements."""

    spec: str
    packing: payloads.Packing
    measurements_bytes: int
    result_bytes: int
    """An upper estimate."""
    fingerprint: str
    source: str | None = None
    """What was read from the uploaded file."""
    calibration: str | None = None


@dataclass(frozen=True)
class Census:
    queued: int
    running: int
    workers: int
    is_paused: bool
    counters: dict[str, int]


class JobStore:
    """Methods raise RedisError while the server is away, and work again once it is back."""

    def __init__(self, addresses: Addresses) -> None:
        self.link = AsyncLink(addresses.redis)
        self.storage = Storage(Link(addresses.redis), addresses)
        self._redis = self.link.redis
        self.calibrations = CalibrationStore(self.link, self.storage)
        self._former: dict[str, list[str]] = {}

    async def aclose(self) -> None:
        self.storage.link.redis.close()
        await self.link.close()

    async def submit(
        self, job: Manifest, data: Payload, owner: str, idempotency_key: str | None, terms: Terms
    ) -> tuple[JobInfo, bool]:
        """Store and queue a job. Also says whether it is new. Raises what `intake` does."""
        fields: dict[str, object] = {
            "format": records.FORMAT,
            "owner": owner,
            "spec": job.spec,
            "packing": job.packing,
            "result_bytes": job.result_bytes,
            "memory_limit": terms.memory_limit,
            "time_limit": terms.time_limit,
            "retention": round(1000 * terms.retention_seconds),
            **({"source": job.source} if job.source else {}),
        }
        digests = []
        if idempotency_key is not None:
            texts = (f"{name}:{idempotency_key}" for name in (owner, *self._former.get(owner, ())))
            digests = [hashlib.sha256(text.encode()).hexdigest() for text in texts]
            fields |= {"idempotency": digests[0], "fingerprint": job.fingerprint}
        conditions = intake.Conditions(
            terms.policy.as_text(),
            terms.max_queued,
            terms.own_queue,
            terms.disk_full,
            digests,
            job.calibration or "",
        )
        arrival = intake.Intake(self.link, self.storage, uuid.uuid4().hex)
        report, is_new = await arrival.store(fields, {"measurements": data}, conditions)
        if (info := records.to_info(report, owner)) is None:  # A repeat that has just expired.
            raise intake.RefusedError("interrupted")
        return info, is_new

    async def get(self, job_id: str, owner: str) -> JobInfo | None:
        """Through the script, which refuses to run on a demoted primary that may lack the job."""
        return records.to_info((await self.link.transition("read", job_id))[0], owner)

    async def ids_from(self, prefix: str, owner: str, most: int) -> list[str]:
        """The owner's ids that start so."""
        found = await self._redis.zrange(
            f"{keys.LISTING}{owner}:ids",
            f"[{prefix}",
            f"({prefix}~",
            bylex=True,
            offset=0,
            num=most,
        )
        return [job_id.decode() for job_id in found]

    async def payload(self, job_id: str, name: payloads.Name) -> Stored:
        """Of a job that `get` has shown to be the caller's."""
        if not (place := await self.link.transition("locate", job_id, name)):
            raise GoneError
        return self.storage.payload(job_id, name, place)

    async def check_fit(self, measurements_bytes: int, result_bytes: int, policy: Policy) -> None:
        """Raise RefusedError for a job that would not fit even if the store were empty."""
        in_blobs = measurements_bytes * self.storage.takes(measurements_bytes)
        in_redis = measurements_bytes - in_blobs
        sizes = (in_redis + records.RECORD_BYTES, in_blobs, result_bytes, in_redis)
        if refusal := await self.link.transition("would_fit", policy.as_text(), *sizes):
            raise intake.RefusedError(refusal[0].decode(), *refusal[1:])

    async def page(
        self,
        owner: str,
        status: Status | None,
        label: str | None,
        limit: int,
        cursor: str | None,
        search: str = "",
    ) -> JobPage:
        most, part = _MOST_SEARCHED if search else limit, search.casefold()
        scope = owner if label is None else f"{owner}:{_tag(label)}"
        entries = await self._redis.zrange(
            f"{keys.LISTING}{scope}:{status or 'all'}",
            f"({cursor}" if cursor else "+inf",
            "-inf",
            desc=True,
            byscore=True,
            offset=0,
            num=most + 1,
            withscores=True,
        )
        jobs, length = list[JobInfo](), 0
        for start in range(0, min(len(entries), most), _BATCH):
            batch = entries[start : min(start + _BATCH, most)]
            reports = await self.link.transition("read", *(job_id for job_id, _ in batch))
            for place, report in enumerate(reports, start):
                info = records.to_info(report, owner)
                if info and status in (None, info.status) and part in (info.label or "").casefold():
                    jobs.append(info)
                    length += len(report[0][records.VIEW.index("spec")])
                if len(jobs) == limit or place + 1 == most or length > _PAGE_BYTES:
                    # A job from a backup may have a number between two others.
                    cursor = np.format_float_positional(entries[place][1], trim="-")
                    following = cursor if place + 1 < len(entries) else None
                    return JobPage(jobs=jobs, next=following)
        return JobPage(jobs=jobs, next=None)

    async def cancel(self, job_id: str, owner: str) -> JobInfo | None:
        """Cancel the job unless it has ended, and give its state."""
        report = await self.link.lasting_transition("cancel", job_id, owner)
        return records.to_info(report, owner) if report else None

    async def delete(self, job_id: str, owner: str) -> bool:
        """Whether it was there. That it is not, too, is only said once a replica agrees."""
        return bool(await self.link.lasting_transition("delete", job_id, owner))

    async def adopt(self, owner: str, others: Sequence[str]) -> None:
        """Make the others' jobs and idempotency keys the owner's."""
        moved = True
        while moved:
            moved, former = await self.link.transition("adopt", owner, *others)
        self._former[owner] = [name.decode() for name in former]

    def has_adopted(self, owner: str) -> bool:
        return owner in self._former

    async def upgrade(self) -> None:
        """Convert all older records. One that is needed sooner is converted then."""
        if int(await self._redis.hget(keys.COUNTERS, "format") or 1) < records.FORMAT:
            async for key in self._redis.scan_iter(f"{keys.RECORD}*", 200):
                await self.link.transition("upgrade", key[len(keys.RECORD) :])
            await self.link.transition("upgraded")

    async def reconcile(self, lease_seconds: float) -> None:
        arguments = script.reconcile_arguments(lease_seconds)
        script.log_taken_away(await self.link.transition(*arguments))

    async def census(self) -> Census:
        """Fails on a server that is read-only."""
        queued, running, workers, paused, flat = await self.link.transition("census")
        counters = {k.decode(): int(v) for k, v in zip(flat[::2], flat[1::2], strict=True)}
        return Census(queued, running, workers, bool(paused), counters)

    async def is_durable(self) -> bool:
        """Whether the server keeps an append-only file, without which a crash loses jobs."""
        return bool((await self._redis.info("persistence")).get("aof_enabled", True))

    async def changes(self) -> AsyncIterator[tuple[str, str] | None]:
        """Each job's id and status as it changes. None means that changes may have been missed.

        It ends when its connection may be to an old primary.
        """
        resets = self.link.resets
        async with self._redis.pubsub() as channel:
            await channel.subscribe(keys.CHANGES)
            while resets == self.link.resets:
                message = await channel.get_message(timeout=2.0)
                if message is None:  # Silence and a dead server look alike.
                    await channel.ping()
                    async with asyncio.timeout(PATIENCE_SECONDS):
                        message = await channel.get_message(timeout=None)
                if message and message["type"] == "subscribe":
                    yield None
                elif message and message["type"] == "message":
                    job_id, _, status = message["data"].decode().partition(" ")
                    yield job_id, status


def _tag(label: str) -> str:
    return hashlib.sha1(label.encode(errors="replace"), usedforsecurity=False).hexdigest()
