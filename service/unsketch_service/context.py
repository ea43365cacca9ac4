"""What one API process holds, and how routes get at it and at the job that they are about."""

import re
from pathlib import Path
from typing import Annotated

from fastapi import Depends, HTTPException, Request

from unsketch.spec import JobInfo
from unsketch_service.access import Owner
from unsketch_service.metrics import Metrics
from unsketch_service.settings import Settings
from unsketch_service.waiting import WaitingRoom
from unsketch_worker.store.jobs import JobStore


class Context:
    def __init__(self, settings: Settings, store_folder: Path | None = None) -> None:
        self.settings = settings
        self.store_folder = store_folder
        """Where the embedded server keeps its files, if that is the one in use."""
        self.store = JobStore(settings.store_url)
        self.waiting = WaitingRoom(self.store, settings.max_waiting_clients)
        self.metrics = Metrics()


async def _context(request: Request) -> Context:
    context: Context = request.app.state.context
    return context


Service = Annotated[Context, Depends(_context)]


def no_such_job() -> HTTPException:
    return HTTPException(
        404, "There is no such job. It may have expired, been deleted, or belong to another key."
    )


class JobAddress:
    """The job in a route's path, as its caller may see it."""

    def __init__(self, context: Context, job_id: str, owner: str) -> None:
        self._context, self.id, self.owner = context, job_id, owner

    async def read(self) -> JobInfo:
        info = await self._context.store.get(self.id, self.owner)
        if info is None:
            raise no_such_job()
        return info


async def _job_address(id: str, owner: Owner, request: Request) -> JobAddress:
    if not re.fullmatch(r"[0-9a-f]{32}", id):
        raise no_such_job()
    request.state.job_id = id
    return JobAddress(request.app.state.context, id, owner)


Addressed = Annotated[JobAddress, Depends(_job_address)]
