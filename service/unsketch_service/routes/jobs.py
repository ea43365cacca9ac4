"""Submitting, following, listing and ending jobs."""

import asyncio
import contextlib
import logging
import re
import time
from collections.abc import AsyncIterator
from dataclasses import replace
from typing import Annotated

from fastapi import APIRouter, Header, HTTPException, Query, Request, Response
from fastapi.responses import StreamingResponse
from redis import RedisError
from sse_starlette import EventSourceResponse

from unsketch.files import formats, layout
from unsketch.spec import FINAL_STATUSES, JobInfo, JobPage, Status
from unsketch_service.api import openapi
from unsketch_service.api.context import (
    Addressed,
    Caller,
    Context,
    JobAddress,
    Service,
    no_such_job,
)
from unsketch_service.policy.tenants import Tenant
from unsketch_service.web import forwarding, refusals
from unsketch_service.web.problems import RETRY_SOON, documented

router = APIRouter(prefix="/v1/jobs", tags=["jobs"], responses=documented(401, 403, 422, 503))

Prefer = Annotated[
    str | None, Header(description="wait=N holds the answer up to N seconds for the job to end.")
]
"""For the OpenAPI document. It has only the first such header, so `_wait_seconds` reads them."""

_RECHECK_SECONDS = 10
"""A waiter reads its job this often even unprompted, in case a message went astray."""
_EVENT = {"type": "object", "properties": {"event": {"type": "string"}, "data": {"type": "string"}}}
_PLACE_SECONDS = 3
"""No message tells of a move up the queue."""

_log = logging.getLogger("unsketch.api")


def _with_links(request: Request, info: JobInfo) -> JobInfo:
    base = forwarding.address(request, f"/v1/jobs/{info.id}")
    names = ["events"] if info.status in FINAL_STATUSES else ["events", "cancel"]
    if info.status == "succeeded":
        names += ["result.npy", "factors.npz", "preview.png"]
    if info.report:
        names += ["diagnostics.npz"]
    links = {"self": base, **{name.partition(".")[0]: f"{base}/{name}" for name in names}}
    shape, origin = tuple(info.spec["operator"]["shape"]), info.spec.get("origin", {})
    if info.status == "succeeded" and (suffix := formats.suffix_of_source(origin)):
        links["as_source"] = f"{base}/result{suffix}"
    axes = layout.picture_axes(shape, origin.get("axes"))
    return info.model_copy(update={"links": links, "axes": list(axes)})


def _wait_seconds(request: Request, context: Context) -> float:
    """RFC 7240 has a preference that is not understood ignored."""
    prefer = ",".join(request.headers.getlist("prefer"))
    match = re.search(r'(?:^|,)\s*wait\s*=\s*"?(\d+(?:\.\d+)?)', prefer, re.I | re.ASCII)
    # A proxy's patience has been running since the request came.
    left: float = context.settings.max_wait_seconds - (time.monotonic() - request.state.started)
    return max(min(float(match[1]), left), 0.0) if match else 0.0


def _require_room_to_wait(context: Context, tenant: Tenant) -> None:
    if cause := context.waiting.refusal(tenant):
        detail = f"{cause} Ask without waiting, or try again in a moment."
        raise HTTPException(429, detail, RETRY_SOON)


async def _wait_for_end(
    context: Context, job: JobAddress, seconds: float, request: Request
) -> JobInfo:
    deadline = time.monotonic() + seconds
    with context.waiting.watch(job.id, job.tenant.owner) as watch:
        gone = asyncio.create_task(_disconnection(request))
        gone.add_done_callback(lambda _: watch.changed.set())
        try:
            while True:
                info, left = await job.read(), deadline - time.monotonic()
                if (
                    info.status in FINAL_STATUSES
                    or left <= 0
                    or gone.done()
                    or context.waiting.closing
                ):
                    return info
                await watch.wait(min(left, _RECHECK_SECONDS))
        finally:
            gone.cancel()


async def _disconnection(request: Request) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        pass


@router.post(
    "",
    status_code=202,
    response_description="Accepted. The job is stored, and will reach exactly one final state.",
    responses={
        200: {"model": JobInfo, "description": "The job ended within Prefer: wait."},
        **documented(400, 408, 409, 413, 415, 429),
    },
    openapi_extra=openapi.submission_body(),
)
async def submit_job(
    request: Request,
    response: Response,
    context: Service,
    tenant: Caller,
    prefer: Prefer = None,
    idempotency_key: Annotated[
        str | None, Header(min_length=1, max_length=255, description="A repeat gives the same job.")
    ] = None,
    source: Annotated[
        str | None, Query(max_length=500, description="Where the readings are from, in your words.")
    ] = None,
) -> JobInfo:
    """Queue the recovery of a tensor from its measurements."""
    store, owner, terms = context.store, tenant.owner, context.terms(tenant)
    async with context.reception.upload(request, tenant, "job") as upload:
        assert upload.job
        job = replace(upload.job, source=source or upload.job.source)
        with refusals.explaining(tenant):
            if upload.calibration:
                await store.calibrations.add(
                    upload.calibration, upload.payloads["calibration"], owner, terms
                )
            info, is_new = await store.submit(
                job, upload.payloads["measurements"], owner, idempotency_key, terms
            )
    request.state.job_id = info.id
    if is_new:
        _log.info("job accepted", extra={"job_id": info.id})
    response.headers["Location"] = forwarding.address(request, f"/v1/jobs/{info.id}")
    if (seconds := _wait_seconds(request, context)) and not context.waiting.refusal(tenant):
        # The job is accepted whatever goes wrong from here, and the client must learn its id.
        with contextlib.suppress(RedisError, HTTPException):
            info = await _wait_for_end(
                context, JobAddress(context, info.id, tenant), seconds, request
            )
        if info.status in FINAL_STATUSES:
            response.status_code = 200
    return _with_links(request, info)


@router.get("")
async def list_jobs(
    request: Request,
    context: Service,
    tenant: Caller,
    status: Status | None = None,
    label: Annotated[str | None, Query(max_length=500, description="Exactly this one.")] = None,
    search: Annotated[
        str,
        Query(max_length=500, description="Part of the label, in any case. Pages may be short."),
    ] = "",
    limit: Annotated[int, Query(ge=1, le=1000)] = 50,
    cursor: Annotated[
        str | None, Query(pattern=r"^[0-9]{1,15}(\.[0-9]{1,40})?$", description="A page's `next`.")
    ] = None,
) -> JobPage:
    """The caller's jobs, newest first."""
    page = await context.store.page(tenant.owner, status, label, limit, cursor, search)
    return JobPage(jobs=[_with_links(request, info) for info in page.jobs], next=page.next)


@router.get("/{id}", responses=documented(404, 409, 429))
async def get_job(
    request: Request, context: Service, job: Addressed, prefer: Prefer = None
) -> JobInfo:
    """The job's status, progress and report."""
    info = await job.read()
    if info.status not in FINAL_STATUSES and (seconds := _wait_seconds(request, context)):
        _require_room_to_wait(context, job.tenant)
        info = await _wait_for_end(context, job, seconds, request)
    return _with_links(request, info)


@router.get(
    "/{id}/events",
    response_class=Response,
    responses={
        200: {"content": {"text/event-stream": {"schema": _EVENT}}},
        **documented(404, 409, 429),
    },
)
async def follow_job(request: Request, context: Service, job: Addressed) -> Response:
    """Server-sent events, each with the whole job: `progress` as it changes, and last `done`.

    If the stream ends without `done`, connect again.
    """
    if (await job.read()).status not in FINAL_STATUSES:
        _require_room_to_wait(context, job.tenant)
    if request.state.is_head:
        return StreamingResponse([], media_type="text/event-stream")

    async def events() -> AsyncIterator[dict[str, str]]:
        sent = None
        with (
            context.waiting.watch(job.id, job.tenant.owner, progress=True) as watch,
            contextlib.suppress(RedisError, HTTPException),
        ):
            while not context.waiting.closing:
                info = await job.read()
                ended = info.status in FINAL_STATUSES
                if info != sent:
                    data, sent = _with_links(request, info).model_dump_json(), info
                    yield {"event": "done" if ended else "progress", "data": data}
                if ended:
                    return
                await watch.wait(_PLACE_SECONDS if info.status == "queued" else _RECHECK_SECONDS)

    return EventSourceResponse(events(), sep="\n", send_timeout=30)


@router.post("/{id}/cancel", responses=documented(404, 409))
async def cancel_job(request: Request, context: Service, job: Addressed) -> JobInfo:
    """Stop a queued or running job. Cancelling twice does no harm."""
    info = await context.store.cancel(job.id, job.tenant.owner)
    if info is None:
        raise no_such_job()
    if info.status != "cancelled":
        raise HTTPException(
            409,
            f"The job has already {info.status}. To remove it, use `unsketch delete`, or DELETE.",
        )
    return _with_links(request, info)


@router.delete("/{id}", status_code=204, responses=documented(404, 409))
async def delete_job(context: Service, job: Addressed) -> None:
    """Stop the job if need be, and remove it with its data."""
    if not await context.store.delete(job.id, job.tenant.owner):
        raise no_such_job()
