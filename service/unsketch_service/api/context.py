"""What one API process holds, and how routes get at it, their caller and their job."""

import math
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from unsketch.spec import JobInfo, Limits, Usage
from unsketch_service.api.metrics import Metrics
from unsketch_service.api.waiting import WaitingRoom
from unsketch_service.policy.allowance import Allowance
from unsketch_service.policy.tenants import Tenant, Tenants
from unsketch_service.settings import Settings
from unsketch_service.uploads.reception import Reception
from unsketch_service.web.problems import NO_SUCH_JOB
from unsketch_worker.store import accounts
from unsketch_worker.store.accounts import Policy
from unsketch_worker.store.intake import Terms
from unsketch_worker.store.jobs import JobStore

_USUAL_BUDGET = 100 << 30
_DOWNLOAD_PATIENCE = 15
"""Seconds. Less than the SDK's usual 30."""
_DOWNLOAD = re.compile(r"/(result\.[\w.]+|\w+\.npz)$")
_bearer = HTTPBearer(auto_error=False, description="Needed if the server has API keys.")


class Context:
    def __init__(self, settings: Settings, store_folder: Path | None = None) -> None:
        self.settings = settings
        self.store_folder = store_folder
        """Where the embedded server keeps its files, if that is the one in use."""
        self.store = JobStore(settings.addresses)
        self.tenants = Tenants(settings)
        self.reception = Reception(settings, self.store.calibrations)
        self.downloads = Allowance(settings.max_download_memory, "download", _DOWNLOAD_PATIENCE)
        self.waiting = WaitingRoom(self.store, settings.max_waiting_clients)
        self.metrics = Metrics()
        self.capacity = math.inf
        """The blob store's, in bytes."""
        self.storage_trouble: str | None = None

    @property
    def policy(self) -> Policy:
        settings, has_blobs = self.settings, self.store.storage.has_blobs
        budget = min(settings.max_storage_bytes or _USUAL_BUDGET * has_blobs, self.capacity)
        share, running = self.tenants.all[0].share, settings.max_running_per_tenant
        return Policy(has_blobs, int(budget), share, running or 0)

    def terms(self, tenant: Tenant) -> Terms:
        settings, folder = self.settings, self.store_folder
        return Terms(
            max_queued=settings.max_queued_jobs,
            memory_limit=int(settings.max_job_memory),
            time_limit=settings.max_job_seconds,
            retention_seconds=settings.retention_seconds,
            disk_full=folder is not None
            and shutil.disk_usage(folder).free < settings.min_free_disk,
            own_queue=tenant.part_of(settings.max_queued_jobs),
            policy=self.policy,
        )

    async def usage(self, tenants: Sequence[Tenant]) -> list[Usage]:
        memory, found = await accounts.read(self.store.link, [tenant.owner for tenant in tenants])
        policy, settings = self.policy, self.settings
        room = (
            policy.budget
            if policy.has_blobs
            else min(filter(None, [policy.budget, memory]), default=0)
        )
        return [
            Usage(
                tenant=tenant.name,
                queued=account.queued,
                running=account.running,
                bytes=account.memory_bytes + account.blob_bytes,
                redis_bytes=account.memory_bytes,
                solver_seconds=account.run_ms / 1000,
                limits=Limits(
                    queued=tenant.part_of(settings.max_queued_jobs),
                    running=settings.max_running_per_tenant,
                    bytes=math.ceil(tenant.share * room) or None,
                    redis_bytes=math.ceil(tenant.share * memory) or None,
                    job_seconds=settings.max_job_seconds,
                ),
            )
            for tenant, account in zip(tenants, found, strict=True)
        ]


async def _context(request: Request) -> Context:
    context: Context = request.app.state.context
    return context


Service = Annotated[Context, Depends(_context)]


async def _keys(
    request: Request, credentials: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]
) -> list[str]:
    """Those offered. Either header may hold a proxy's own login instead."""
    return [request.headers.get("x-api-key", ""), credentials.credentials if credentials else ""]


Keys = Annotated[list[str], Depends(_keys)]


def unauthorised(keys: list[str]) -> HTTPException:
    cause = "This API key is not known" if any(keys) else "This server needs an API key"
    detail = f"{cause}. Send a valid one as Authorization: Bearer, or set UNSKETCH_API_KEY."
    return HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})


async def _tenant(request: Request, keys: Keys) -> Tenant:
    tenants, ticket = (await _context(request)).tenants, request.query_params.get("ticket")
    # Where both are good, Authorization counts.
    request.state.key = key = next(filter(tenants.find, reversed(keys)), "")
    tenant = tenants.find(key)
    if tenant is None and ticket and _DOWNLOAD.search(request.url.path):
        tenant = tenants.by_ticket(ticket, request.path_params.get("id", ""))
    if tenant is None:
        raise unauthorised(keys)
    return tenant


needs_key = Depends(_tenant)


async def _caller(request: Request, tenant: Annotated[Tenant, needs_key]) -> Tenant:
    store = (await _context(request)).store
    if tenant.adopts:
        request.state.tenant = tenant.name
        if not store.has_adopted(tenant.owner):
            await store.adopt(tenant.owner, tenant.adopts)
    return tenant


Caller = Annotated[Tenant, Depends(_caller)]


def no_such_job() -> HTTPException:
    return HTTPException(404, NO_SUCH_JOB)


class JobAddress:
    """The job in a route's path, as its caller may see it."""

    def __init__(self, context: Context, job_id: str, tenant: Tenant) -> None:
        self._context, self.id, self.tenant = context, job_id, tenant

    async def read(self) -> JobInfo:
        info = await self._context.store.get(self.id, self.tenant.owner)
        if info is None:
            raise no_such_job()
        return info


async def _whole_id(start: str, tenant: Tenant, context: Context) -> str:
    ids = await context.store.ids_from(start, tenant.owner, 5)
    if not ids:
        raise no_such_job()
    if len(ids) > 1:
        raise HTTPException(
            409, f"Several jobs' ids start so, such as {', '.join(ids)}. Give more."
        )
    return ids[0]


async def _job_address(id: str, tenant: Caller, request: Request) -> JobAddress:
    id = id.lower()
    if not re.fullmatch(r"[0-9a-f]{1,32}", id):
        raise no_such_job()
    if len(id) < 32:
        id = await _whole_id(id, tenant, await _context(request))
    request.state.job_id = id
    return JobAddress(await _context(request), id, tenant)


Addressed = Annotated[JobAddress, Depends(_job_address)]
