"""Listing and cancelling any tenant's jobs, and pausing the workers."""

import asyncio
import re
from collections.abc import Awaitable, Callable
from typing import TypeVar

from unsketch.errors import InvalidInputError, UnsketchError
from unsketch.spec import JobInfo, Status
from unsketch_service.commands import stores
from unsketch_service.policy.tenants import name_of
from unsketch_service.settings import Settings
from unsketch_worker.store.jobs import JobStore
from unsketch_worker.store.oversight import Oversight

_T = TypeVar("_T")


def _run(settings: Settings, work: Callable[[JobStore], Awaitable[_T]]) -> _T:
    with stores.existing(settings) as addresses:
        return asyncio.run(stores.using(addresses, work))


def jobs(
    settings: Settings, tenant: str | None, status: Status | None, limit: int
) -> list[tuple[str, JobInfo]]:
    """The newest, each with its tenant's name."""

    async def work(store: JobStore) -> list[tuple[str, JobInfo]]:
        owners = await Oversight(store).owners()
        chosen = [owner for owner in owners if tenant in (None, name_of(owner))]
        if owners and not chosen:
            names = ", ".join(map(name_of, owners))
            raise InvalidInputError(f"No tenant of that name has jobs. These do: {names}.")
        return [
            (name_of(o), info) for o, info in await Oversight(store).newest(chosen, status, limit)
        ]

    return _run(settings, work)


def cancel(settings: Settings, start: str) -> tuple[str, JobInfo]:
    async def work(store: JobStore) -> tuple[str, JobInfo]:
        is_id = re.fullmatch(r"[0-9a-f]{1,32}", start.lower())
        found = await Oversight(store).starting_with(start.lower()) if is_id else []
        if len(found) > 1:
            ids = ", ".join(job_id for _, job_id in found[:5])
            raise InvalidInputError(f"Several jobs' ids start so, such as {ids}. Give more.")
        if not (found and (info := await store.cancel(found[0][1], found[0][0]))):
            raise InvalidInputError("There is no such job. `unsketch-server jobs` lists them.")
        if info.status != "cancelled":
            raise UnsketchError(f"The job has already {info.status}, so there is nothing to stop.")
        return name_of(found[0][0]), info

    return _run(settings, work)


def set_paused(settings: Settings, is_paused: bool, *, wait: bool = False) -> tuple[int, int]:
    """Gives the jobs that are running, and those that are queued."""

    async def work(store: JobStore) -> tuple[int, int]:
        await Oversight(store).set_paused(is_paused)
        while (census := await store.census()).running and wait:
            await store.reconcile(settings.lease_seconds)  # Their workers may be gone.
            await asyncio.sleep(0.5)
        return census.running, census.queued

    return _run(settings, work)
