"""Waiting for jobs to change. One subscription per process wakes all who wait; none polls."""

import asyncio
import contextlib
from collections import Counter, defaultdict
from collections.abc import Iterator

from redis import RedisError

from unsketch_service.policy.tenants import Tenant
from unsketch_worker.store.jobs import JobStore

_UNFINISHED = ("queued", "running")


class Watch:
    """A client's interest in a job. Take it before reading the job, so no change is missed."""

    def __init__(self, *, progress: bool) -> None:
        self.wants_progress = progress
        self.changed = asyncio.Event()

    async def wait(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self.changed.wait()
        self.changed.clear()


class WaitingRoom:
    def __init__(self, store: JobStore, capacity: int) -> None:
        self._store, self._capacity = store, capacity
        self._watches: defaultdict[str, set[Watch]] = defaultdict(set)
        self._taken: Counter[str] = Counter()
        self.occupancy = 0
        self.closing = False
        """Set when the server stops. Waits then end at once, with the job as it stands."""

    def refusal(self, tenant: Tenant) -> str | None:
        """Why there is no room for this tenant, if there is none."""
        if self.occupancy >= self._capacity:
            return "Too many clients are waiting on this server."
        if self._taken[tenant.owner] >= (share := tenant.part_of(self._capacity)):
            return f"{tenant.title} has used up its share of waiting clients, which is {share}."
        return None

    @contextlib.contextmanager
    def watch(self, job_id: str, owner: str, *, progress: bool = False) -> Iterator[Watch]:
        watch = Watch(progress=progress)
        self._watches[job_id].add(watch)
        self.occupancy += 1
        self._taken[owner] += 1
        try:
            yield watch
        finally:
            self.occupancy -= 1
            self._taken[owner] -= 1
            self._watches[job_id].remove(watch)
            if not self._watches[job_id]:
                del self._watches[job_id]

    async def listen(self) -> None:
        """Runs for the life of the process."""
        while True:
            with contextlib.suppress(RedisError, OSError):
                async for change in self._store.changes():
                    if change:
                        self._wake(*change)
                    else:
                        self._wake_all()
            self._wake_all()  # Each finds out for itself that Redis is away.
            await asyncio.sleep(0.5)

    def close(self) -> None:
        self.closing = True
        self._wake_all()

    def _wake(self, job_id: str, status: str) -> None:
        for watch in self._watches.get(job_id, ()):
            if watch.wants_progress or status not in _UNFINISHED:
                watch.changed.set()

    def _wake_all(self) -> None:
        for job_id in self._watches:
            self._wake(job_id, "unknown")
