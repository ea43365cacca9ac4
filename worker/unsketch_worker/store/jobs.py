"""The API's side of the store."""

import asyncio
import hashlib
import uuid
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass

from unsketch.spec import JobInfo, JobPage, Status
from unsketch_worker.store import intake, keys, payloads, records, script
from unsketch_worker.store.calibrations import CalibrationStore
from unsketch_worker.store.connection import PATIENCE_SECONDS, AsyncLink
from unsketch_worker.store.intake import Payload, Terms

_BATCH = 50
"""Records per call, so that a long listing keeps neither Redis nor the API from others."""
_MOST_SEARCHED = 1000


class GoneError(Exception):
    """The job was removed while it was being read."""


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

    @property
    def room(self) -> int:
        """The result takes the measurements' place."""
        return max(self.measurements_bytes, self.result_bytes) + records.RECORD_BYTES


@dataclass(frozen=True)
class Census:
    queued: int
    running: int
    workers: int
    counters: dict[str, int]


class JobStore:
    """Methods raise RedisError while the server is away, and work again once it is back."""

    def __init__(self, url: str) -> None:
        self._link = AsyncLink(url)
        self._redis = self._link.redis
        self.calibrations = CalibrationStore(self._link)
        self._former: dict[str, list[str]] = {}

    async def close(self) -> None:
        await self._link.close()

    async def submit(
        self, job: Manifest, data: Payload, owner: str, idempotency_key: str | None, terms: Terms
    ) -> tuple[JobInfo, bool]:
        """Store and queue a job. Also says whether it is new. Raises what `intake` does."""
        fields: dict[str, object] = {
            "format": records.FORMAT,
            "owner": owner,
            "spec": job.spec,
            "packing": job.packing,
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
        own_queue = max(1, int(terms.share * terms.max_queued))
        room = intake.Room(
            job.room,
            terms.max_queued,
            own_queue,
            terms.share,
            terms.disk_full,
            digests,
            job.calibration or "",
        )
        report, is_new = await intake.store(
            self._link, uuid.uuid4().hex, fields, {"measurements": data}, room
        )
        if (info := records.to_info(report, owner)) is None:  # A repeat that has just expired.
            raise intake.RefusedError("interrupted")
        return info, is_new

    async def get(self, job_id: str, owner: str) -> JobInfo | None:
        """Through the script, which refuses to run on a demoted primary that may lack the job."""
        return (await self._read([job_id], owner))[0]

    async def _read(self, ids: Sequence[str], owner: str) -> list[JobInfo | None]:
        reports = await self._link.transition("read", *ids)
        return [records.to_info(report, owner) for report in reports]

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

    async def payload(self, job_id: str, name: payloads.Name) -> Payload:
        """Of a job that `get` has shown to be the caller's. Raises GoneError, as its pieces do."""
        size, first = await self._link.transition("measure", job_id, name)

        async def piece(number: int) -> bytes:
            found: bytes | None = (
                await self._redis.hget(payloads.key(job_id, name), number) if number else first
            )
            if found is None:
                raise GoneError
            return found

        if size is None:
            raise GoneError
        return Payload(int(size), piece)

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
        jobs: list[JobInfo] = []
        for start in range(0, min(len(entries), most), _BATCH):
            batch = entries[start : min(start + _BATCH, most)]
            infos = await self._read([job_id for job_id, _ in batch], owner)
            for place, info in enumerate(infos, start):
                if info and status in (None, info.status) and part in (info.label or "").casefold():
                    jobs.append(info)
                if len(jobs) == limit or place + 1 == most:
                    following = str(int(entries[place][1])) if place + 1 < len(entries) else None
                    return JobPage(jobs=jobs, next=following)
        return JobPage(jobs=jobs, next=None)

    async def cancel(self, job_id: str, owner: str) -> JobInfo | None:
        """Cancel the job unless it has ended, and give its state."""
        report = await self._link.transition("cancel", job_id, owner)
        return records.to_info(report, owner) if report else None

    async def delete(self, job_id: str, owner: str) -> None:
        await self._link.transition("delete", job_id, owner)

    async def adopt(self, owner: str, others: Sequence[str]) -> None:
        """Make the others' jobs and idempotency keys the owner's."""
        moved = True
        while moved:
            moved, former = await self._link.transition("adopt", owner, *others)
        self._former[owner] = [name.decode() for name in former]

    def has_adopted(self, owner: str) -> bool:
        return owner in self._former

    async def upgrade(self) -> None:
        """Convert all older records. One that is needed sooner is converted then."""
        if int(await self._redis.hget(keys.COUNTERS, "format") or 1) < records.FORMAT:
            async for key in self._redis.scan_iter(f"{keys.RECORD}*", 200):
                await self._link.transition("upgrade", key[len(keys.RECORD) :])
            await self._redis.hset(keys.COUNTERS, "format", records.FORMAT)

    async def reconcile(self, lease_seconds: float) -> None:
        arguments = script.reconcile_arguments(lease_seconds)
        script.log_taken_away(await self._link.transition(*arguments))

    async def census(self) -> Census:
        """Fails on a server that is read-only."""
        queued, running, workers, flat = await self._link.transition("census")
        counters = {k.decode(): int(v) for k, v in zip(flat[::2], flat[1::2], strict=True)}
        return Census(queued, running, workers, counters)

    async def is_durable(self) -> bool:
        """Whether the server keeps an append-only file, without which a crash loses jobs."""
        return bool((await self._redis.info("persistence")).get("aof_enabled", True))

    async def changes(self) -> AsyncIterator[tuple[str, str] | None]:
        """Each job's id and status as it changes. None means that changes may have been missed.

        It ends when its connection may be to an old primary.
        """
        resets = self._link.resets
        async with self._redis.pubsub() as channel:
            await channel.subscribe(keys.CHANGES)
            while resets == self._link.resets:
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
