"""The API's side of the store."""

import asyncio
import hashlib
import json
import uuid
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Any, Literal

from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import ConnectionError as RedisConnectionError

from unsketch.problem import Recovery
from unsketch.spec import JobInfo, JobPage, Status
from unsketch_worker.store import keys, records, script

_CONNECTIONS = 16


class RefusedError(Exception):
    """A job was not stored. `reason` is busy, full, disk, evicting or conflict."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


@dataclass(frozen=True)
class Terms:
    """The limits under which a job is accepted."""

    max_queued: int
    memory_limit: int
    time_limit: float
    retention_seconds: float
    disk_full: bool = False


@dataclass(frozen=True)
class Census:
    queued: int
    running: int
    workers: int
    counters: dict[str, int]


class JobStore:
    """Methods raise RedisError while the server is away, and work again once it is back."""

    def __init__(self, url: str) -> None:
        # The one retry replaces a pooled connection that a restart of the server has left stale.
        retry = Retry(NoBackoff(), 1, (RedisConnectionError,))
        pool = BlockingConnectionPool.from_url(
            url, max_connections=_CONNECTIONS, timeout=3, retry=retry, **script.CONNECTION_OPTIONS
        )
        self._redis: Any = Redis.from_pool(pool)
        self._script = self._redis.register_script(script.source())

    async def close(self) -> None:
        await self._redis.aclose()

    async def submit(
        self, job: Recovery, owner: str, idempotency_key: str | None, terms: Terms
    ) -> tuple[JobInfo, bool]:
        """Store and queue a job, in one transaction. Also says whether it is new."""
        spec, measurements = job.spec.model_dump_json(), records.pack_measurements(job.measurements)
        fields = {
            "format": records.FORMAT,
            "owner": owner,
            "spec": spec,
            "memory_limit": terms.memory_limit,
            "time_limit": terms.time_limit,
            "retention": round(1000 * terms.retention_seconds),
        }
        if idempotency_key is not None:
            fields["idempotency"] = hashlib.sha256(
                f"{owner}:{idempotency_key}".encode()
            ).hexdigest()
            fields["fingerprint"] = hashlib.sha256(spec.encode() + measurements).hexdigest()
        encoded = json.dumps({name: str(value) for name, value in fields.items()})
        outcome, *view = await self._script(
            args=[
                "submit",
                uuid.uuid4().hex,
                encoded,
                measurements,
                terms.max_queued,
                int(terms.disk_full),
            ]
        )
        info = records.to_info(view[0], owner) if view else None
        if info is None:
            raise RefusedError(outcome.decode() if not view else "busy")
        return info, outcome == b"created"

    async def get(self, job_id: str, owner: str) -> JobInfo | None:
        return records.to_info(await self._redis.hmget(keys.RECORD + job_id, records.VIEW), owner)

    async def file(self, job_id: str, name: Literal["factors", "diagnostics"]) -> bytes | None:
        """An .npz of a job that `get` has shown to be the caller's."""
        data: bytes | None = await self._redis.hget(keys.RECORD + job_id, name)
        return data

    async def page(
        self, owner: str, status: Status | None, limit: int, cursor: str | None
    ) -> JobPage:
        entries = await self._redis.zrevrangebyscore(
            f"{keys.LISTING}{owner}:{status or 'all'}",
            f"({cursor}" if cursor else "+inf",
            "-inf",
            start=0,
            num=limit + 1,
            withscores=True,
        )
        pipeline = self._redis.pipeline(transaction=False)
        for job_id, _ in entries[:limit]:
            pipeline.hmget(keys.RECORD + job_id.decode(), records.VIEW)
        infos = [records.to_info(view, owner) for view in await pipeline.execute()]
        return JobPage(
            jobs=[info for info in infos if info and status in (None, info.status)],
            next=str(int(entries[limit - 1][1])) if len(entries) > limit else None,
        )

    async def cancel(self, job_id: str, owner: str) -> JobInfo | None:
        """Cancel the job unless it has ended, and give its state."""
        view = await self._script(args=["cancel", job_id, owner])
        return records.to_info(view, owner) if view else None

    async def delete(self, job_id: str, owner: str) -> bool:
        return bool(await self._script(args=["delete", job_id, owner]))

    async def reconcile(self, lease_seconds: float) -> None:
        script.log_taken_away(await self._script(args=script.reconcile_arguments(lease_seconds)))

    async def census(self) -> Census:
        pipeline = self._redis.pipeline(transaction=False)
        pipeline.zcard(keys.QUEUED).zcard(keys.LEASES).smembers(script.RQ_WORKERS)
        queued, running, workers, counters = await pipeline.hgetall(keys.COUNTERS).execute()
        alive = await self._redis.exists(*workers) if workers else 0
        return Census(queued, running, alive, {k.decode(): int(v) for k, v in counters.items()})

    async def is_durable(self) -> bool:
        """Whether the server keeps an append-only file, without which a crash loses jobs."""
        return bool((await self._redis.info("persistence")).get("aof_enabled", True))

    async def changes(self) -> AsyncIterator[tuple[str, str] | None]:
        """Each job's id and status as it changes. None means that changes may have been missed."""
        async with self._redis.pubsub() as channel:
            await channel.subscribe(keys.CHANGES)
            while True:
                message = await channel.get_message(timeout=2.0)
                if message is None:  # Silence and a dead server look alike.
                    await channel.ping()
                    async with asyncio.timeout(3):
                        message = await channel.get_message(timeout=None)
                if message and message["type"] == "subscribe":
                    yield None
                elif message and message["type"] == "message":
                    job_id, _, status = message["data"].decode().partition(" ")
                    yield job_id, status
