"""What a job has produced."""

import io
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Annotated, Any, Literal

from fastapi import APIRouter, HTTPException, Query, Request, Response
from starlette.concurrency import run_in_threadpool

from unsketch.errors import invalid
from unsketch.files.results import Model, NpyStream, OutputType, from_npz, model_from_npz
from unsketch.files.stored_model import StoredModel
from unsketch.spec import Report
from unsketch_service.api.context import Addressed, Context, JobAddress, Service
from unsketch_service.downloads import previews, responses
from unsketch_service.policy import tenants
from unsketch_service.web.problems import documented
from unsketch_worker.store.intake import Payload
from unsketch_worker.store.payloads import PIECE_BYTES

router = APIRouter(
    prefix="/v1/jobs/{id}", tags=["results"], responses=documented(401, 403, 404, 409, 422, 503)
)

_SMALL_DOWNLOAD = 1 << 18
"""Up to this many bytes, expanding in place is faster than streaming from a thread."""
_SMALL_MODEL = 4 << 20
"""A larger one is not loaded, but read for the part that is wanted."""

Slice = Annotated[str, Query(max_length=500, description="As in NumPy: 0:10,:,3")]


def _download(
    name: str, media_type: str = responses.BINARY
) -> Callable[[Callable[..., Awaitable[Response]]], Any]:
    content = {media_type: {"schema": {"type": "string", "format": "binary"}}}
    answers: dict[int | str, dict[str, Any]] = {
        200: {"content": content},
        304: {"description": "The ETag in If-None-Match is current."},
    }
    if media_type == responses.BINARY:
        answers[206] = {"description": "The bytes in Range.", "content": content}
        answers |= documented(416)
    return router.get(f"/{name}", response_class=Response, responses=answers)


async def _stored(
    context: Context, job: JobAddress, name: Literal["factors", "diagnostics"]
) -> tuple[Report, Payload]:
    info = await job.read()
    if info.report is None or (name == "factors" and info.status != "succeeded"):
        cure = info.error.detail if info.error else "Wait for it with Prefer: wait=30."
        cure = "Submit it again." if info.status == "cancelled" else cure
        raise HTTPException(409, f"The job has no result: its status is {info.status}. {cure}")
    return info.report, await context.store.payload(job.id, name)


async def _model(context: Context, job: JobAddress) -> Model:
    report, payload = await _stored(context, job, "factors")
    if payload.size <= _SMALL_MODEL:
        return model_from_npz(report, await responses.whole(payload))
    file = io.BufferedReader(responses.PayloadFile(payload), PIECE_BYTES)
    return await run_in_threadpool(StoredModel, file)


async def _file(
    request: Request, context: Context, job: JobAddress, name: Literal["factors", "diagnostics"]
) -> Response:
    _, payload = await _stored(context, job, name)
    headers, between = responses.headers(request, job.id), partial(responses.between, payload)
    return responses.ranged(request, headers, payload.size, between)


@router.post("/ticket", include_in_schema=False)
async def download_ticket(request: Request, job: Addressed) -> dict[str, str]:
    """For the page. A browser streams a link to disk, but cannot send a key with it."""
    await job.read()
    return {"ticket": tenants.ticket(request.state.key, job.id)}


@_download("result.npy")
async def download_tensor(
    request: Request,
    context: Service,
    job: Addressed,
    slice: Slice = "",
    dtype: OutputType = "float64",
) -> Response:
    """The tensor, or a slice of it, expanded from the factors as it is sent."""
    model = await _model(context, job)
    is_loaded, make = not isinstance(model, StoredModel), partial(NpyStream, model, slice, dtype)
    stream = make() if is_loaded else await run_in_threadpool(make)
    limit = context.settings.max_download_bytes
    if stream.size > limit:
        raise invalid(
            "/slice",
            f"The download would be {stream.size} bytes, above this server's limit of "
            f"{limit.human_readable()}. Ask for a part with ?slice=0:10, or take factors.npz.",
        )

    def between(start: int, stop: int) -> responses.Content:
        chunks = stream.between(start, stop)
        return b"".join(chunks) if is_loaded and stream.size <= _SMALL_DOWNLOAD else chunks

    headers = responses.headers(request, job.id, slice, dtype)
    return responses.ranged(request, headers, stream.size, between)


@_download("factors.npz")
async def download_factors(request: Request, context: Service, job: Addressed) -> Response:
    """`core` (Tucker) or `weights` (CP), and `factor_0`, `factor_1`, and so on."""
    return await _file(request, context, job, "factors")


@_download("diagnostics.npz")
async def download_diagnostics(request: Request, context: Service, job: Addressed) -> Response:
    """`residual_history`, `outliers` and `shifts`. A job not recovered has them too."""
    return await _file(request, context, job, "diagnostics")


@_download("preview.png", "image/png")
async def download_preview(
    request: Request, context: Service, job: Addressed, slice: Slice = ""
) -> Response:
    """Slices of the result and the convergence curve; or, with `slice`, that plane alone."""
    model = await _model(context, job)
    headers = responses.headers(request, job.id, slice)
    if slice:
        image = await run_in_threadpool(previews.plane_png, model, slice)
    else:
        data = await responses.whole((await _stored(context, job, "diagnostics"))[1])
        image = await run_in_threadpool(
            lambda: previews.preview_png(model, from_npz(data)["residual_history"])
        )
    return Response(image, 200, headers, "image/png")
