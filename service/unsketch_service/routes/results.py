"""What a job has produced."""

import hashlib
from collections.abc import Awaitable, Callable
from typing import Annotated, Any, Literal

from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool

from unsketch.errors import invalid
from unsketch.files.results import NpyStream, OutputType, from_npz, model_from_npz
from unsketch.spec import Report
from unsketch_service import pictures
from unsketch_service.context import Addressed, Context, JobAddress, Service, no_such_job
from unsketch_service.problems import documented

router = APIRouter(
    prefix="/v1/jobs/{id}", tags=["results"], responses=documented(401, 403, 404, 409, 422, 503)
)

_BINARY = "application/octet-stream"
_SMALL_DOWNLOAD = 1 << 18
"""Up to this many bytes, expanding in place is faster than streaming from a thread."""

Slice = Annotated[str, Query(max_length=500, description="As in NumPy: 0:10,:,3")]


def _download(
    name: str, media_type: str = _BINARY
) -> Callable[[Callable[..., Awaitable[Response]]], Any]:
    responses: dict[int | str, dict[str, Any]] = {
        200: {"content": {media_type: {}}},
        304: {"description": "The ETag in If-None-Match is current."},
    }

    def register(endpoint: Callable[..., Awaitable[Response]]) -> Any:
        router.head(f"/{name}", include_in_schema=False)(endpoint)
        return router.get(f"/{name}", response_class=Response, responses=responses)(endpoint)

    return register


async def _stored(
    context: Context, job: JobAddress, name: Literal["factors", "diagnostics"]
) -> tuple[Report, bytes]:
    info = await job.read()
    if info.report is None or (name == "factors" and info.status != "succeeded"):
        cure = info.error.detail if info.error else "Wait for it with Prefer: wait=30."
        cure = "Submit it again." if info.status == "cancelled" else cure
        raise HTTPException(409, f"The job has no result: its status is {info.status}. {cure}")
    data = await context.store.file(job.id, name)
    if data is None:
        raise no_such_job()
    return info.report, data


def _headers(request: Request, job: JobAddress, *variant: str) -> dict[str, str]:
    """A result never changes, so its address makes its ETag. A current one ends the request."""
    name = request.url.path.rpartition("/")[2]
    tag = f'"{hashlib.sha256(repr((job.id, name, variant)).encode()).hexdigest()[:32]}"'
    headers = {"ETag": tag, "Cache-Control": "private, no-cache"}
    known = request.headers.get("if-none-match", "")
    if tag in known or known == "*":
        raise HTTPException(304, headers=headers)
    disposition = "inline" if name.endswith(".png") else "attachment"
    return {**headers, "Content-Disposition": f'{disposition}; filename="{job.id}-{name}"'}


@_download("result.npy")
async def download_tensor(
    request: Request,
    context: Service,
    job: Addressed,
    slice: Slice = "",
    dtype: OutputType = "float64",
) -> Response:
    """The tensor, or a slice of it, expanded from the factors as it is sent."""
    stream = NpyStream(model_from_npz(*await _stored(context, job, "factors")), slice, dtype)
    limit = context.settings.max_download_bytes
    if stream.size > limit:
        raise invalid(
            "/slice",
            f"The download would be {stream.size} bytes, above this server's limit of "
            f"{limit.human_readable()}. Ask for a part with ?slice=0:10, or take factors.npz.",
        )
    headers = {**_headers(request, job, slice, dtype), "Content-Length": str(stream.size)}
    if request.method == "HEAD":
        return Response(None, 200, headers, _BINARY)
    if stream.size <= _SMALL_DOWNLOAD:
        return Response(b"".join(stream), 200, headers, _BINARY)
    return StreamingResponse(stream, 200, headers, _BINARY)


@_download("factors.npz")
async def download_factors(request: Request, context: Service, job: Addressed) -> Response:
    """`core` (Tucker) or `weights` (CP), and `factor_0`, `factor_1`, and so on."""
    _, data = await _stored(context, job, "factors")
    return Response(data, 200, _headers(request, job), _BINARY)


@_download("diagnostics.npz")
async def download_diagnostics(request: Request, context: Service, job: Addressed) -> Response:
    """`residual_history`, `outliers` and `shifts`. A job not recovered has them too."""
    _, data = await _stored(context, job, "diagnostics")
    return Response(data, 200, _headers(request, job), _BINARY)


@_download("preview.png", "image/png")
async def download_preview(
    request: Request, context: Service, job: Addressed, slice: Slice = ""
) -> Response:
    """Slices of the result and the convergence curve; or, with `slice`, that plane alone."""
    model = model_from_npz(*await _stored(context, job, "factors"))
    headers = _headers(request, job, slice)
    if slice:
        image = await run_in_threadpool(pictures.plane_png, model, slice)
    else:
        history = from_npz((await _stored(context, job, "diagnostics"))[1])["residual_history"]
        image = await run_in_threadpool(pictures.preview_png, model, history)
    return Response(image, 200, headers, "image/png")
