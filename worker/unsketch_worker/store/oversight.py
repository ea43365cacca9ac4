"""What the operator does to all owners' jobs."""

import heapq
import json

from unsketch.spec import JobInfo, Status
from unsketch_worker.store import keys
from unsketch_worker.store.jobs import JobStore


class Oversight:
    def __init__(self, store: JobStore) -> None:
        self._store = store

    async def owners(self) -> list[str]:
        """Those that have jobs."""
        names = self._store.link.redis.scan_iter(f"{keys.LISTING}*:all", 1000)
        return sorted(
            {name.decode().removeprefix(keys.LISTING).split(":")[0] async for name in names}
        )

    async def newest(
        self, owners: list[str], status: Status | None, limit: int
    ) -> list[tuple[str, JobInfo]]:
        found: list[tuple[str, JobInfo]] = []
        for owner in owners:
            cursor, own = None, list[JobInfo]()
            while len(own) < limit:
                page = await self._store.page(owner, status, None, limit - len(own), cursor)
                own += page.jobs
                if (cursor := page.next) is None:
                    break
            found += [(owner, info) for info in own]
        return heapq.nlargest(limit, found, key=lambda pair: pair[1].created_at)

    async def starting_with(self, start: str) -> list[tuple[str, str]]:
        """Owners and ids."""
        return [
            (owner, job_id)
            for owner in await self.owners()
            for job_id in await self._store.ids_from(start, owner, 5)
        ]

    async def set_paused(self, is_paused: bool) -> None:
        """It is in Redis, so it outlasts restarts of every process."""
        await self._store.link.lasting_transition(
            "set_terms", json.dumps({"paused": str(int(is_paused))})
        )
