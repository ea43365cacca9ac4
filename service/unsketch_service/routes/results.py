"""What a job has produced."""

import contextlib
import io
import math
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import ByteSize
from starlette.concurrency import run_in_threadpool

from unsketch.errors import invalid
from unsketch.files import formats
from unsketch.files.output import Output, origin_of
from unsketch.results.stored_model import StoredModel
from unsketch.results.streams import (
    Model,
    NpyStream,
    OutputType,
    from_npz,
    model_from_npz,
    sliced_shape,
)
from unsketch.spec import JobInfo
from unsketch_service.api.context import Addressed, Context, JobAddress, Service
from unsketch_service.downloads import conversion, previews, responses
from unsketch_service.policy import tenants
from unsketch_service.web.problems import documented
from unsketch_worker.store.storage import Stored

router = APIRouter(
    prefix="/v1/jobs/{id}",
    tags=["results"],
    responses=documented(401, 403, 404, 409, 412, 422, 429, 500, 503),
)

_SMALL_DOWNLOAD = 1 << 18
"""Up to this many bytes, expanding in place is faster than streaming from a thread."""
_SMALL_MODEL = 4 << 20
"""A larger one is not loaded, but read for the part that is wanted."""
_STREAMING_BYTES, _LARGEST_PART = 12 << 20, 128 << 20
"""What a download holds: a few blocks, and up to three copies of a part of a large model."""
_READ_AHEAD = 1 << 16

Slice = Annotated[str, Query(max_length=500, description="As in NumPy: 0:10,:,3")]
_Name = Literal["factors", "diagnostics"]


class _Download:
    """One request's, with what it holds until its last byte is sent."""

    def __init__(self, context: Context, job: JobAddress, held: contextlib.ExitStack) -> None:
        self.context, self._job, self.held = context, job, held

    async def stored(self, name: _Name) -> tuple[JobInfo, Stored]:
        info = await self._job.read()
        if info.report is None or (name == "factors" and info.status != "succeeded"):
            cure = info.error.detail if info.error else "Wait for it with Prefer: wait=30."
            cure = "Submit it again." if info.status == "cancelled" else cure
            raise HTTPException(409, f"The job has no result: its status is {info.status}. {cure}")
        return info, await self.context.store.payload(info.id, name)

    async def charge(self, size: int) -> None:
        allowance = self.context.downloads
        await allowance.grow(self.held.enter_context(allowance.claim(self._job.tenant)), size)

    async def model(self, info: JobInfo, payload: Stored, wanted: int, more: int = 0) -> Model:
        """For so many bytes of the tensor, as float64."""
        if more or wanted > _SMALL_DOWNLOAD or not payload.at_hand:
            await self.charge(
                _STREAMING_BYTES + 3 * min(payload.size, wanted, _LARGEST_PART) + more
            )
        if payload.size <= _SMALL_MODEL:
            assert info.report
            return model_from_npz(info.report, await responses.whole(payload))
        file = io.BufferedReader(responses.PayloadFile(payload), _READ_AHEAD)
        return await run_in_threadpool(StoredModel, file)


async def _download(context: Service, job: Addressed) -> AsyncIterator[_Download]:
    with contextlib.ExitStack() as held:
        yield _Download(context, job, held)


Download = Annotated[_Download, Depends(_download)]


def _file_route(
    name: str, media_type: str = responses.BINARY, *, has_ranges: bool = True
) -> Callable[[Callable[..., Awaitable[Response]]], Any]:
    content = {media_type: {"schema": {"type": "string", "format": "binary"}}}
    answers: dict[int | str, dict[str, Any]] = {
        200: {"content": content},
        304: {"description": "The ETag in If-None-Match is current."},
    }
    if has_ranges:
        answers[206] = {"description": "The bytes in Range.", "content": content}
        answers |= documented(416)
    return router.get(f"/{name}", response_class=Response, responses=answers)


def _bytes_of(info: JobInfo, selection: str) -> int:
    return 8 * math.prod(sliced_shape(selection, tuple(info.spec["operator"]["shape"])))


def _check_size(size: int, limit: ByteSize, cure: str) -> None:
    if size > limit:
        raise invalid(
            "/slice",
            f"The download would be {size} bytes, above this server's limit of "
            f"{limit.human_readable()}. Ask for a part with ?slice=0:10, or take {cure}.",
        )


async def _stream(model: Model, selection: str, dtype: OutputType) -> NpyStream:
    make = partial(NpyStream, model, selection, dtype)
    return await run_in_threadpool(make) if isinstance(model, StoredModel) else make()


async def _stored_file(request: Request, download: _Download, name: _Name) -> Response:
    info, payload = await download.stored(name)
    headers = responses.headers(request, info)
    if not payload.at_hand:
        await download.charge(min(_STREAMING_BYTES, 3 * payload.size))
    return await responses.ranged(
        request, headers, payload.size, partial(responses.content_of, payload)
    )


@router.post("/ticket", include_in_schema=False)
async def download_ticket(request: Request, job: Addressed) -> dict[str, str]:
    """For the page. A browser streams a link to disk, but cannot send a key with it."""
    await job.read()
    return {"ticket": tenants.ticket(request.state.key, job.id)}


@_file_route("result.npy")
async def download_tensor(
    request: Request, download: Download, slice: Slice = "", dtype: OutputType = "float64"
) -> Response:
    """The tensor, or a slice of it, expanded from the factors as it is sent."""
    info, payload = await download.stored("factors")
    wanted, headers = _bytes_of(info, slice), responses.headers(request, info, slice, dtype)
    model = await download.model(info, payload, wanted)
    stream = await _stream(model, slice, dtype)
    _check_size(stream.size, download.context.settings.max_download_bytes, "factors.npz")

    def between(start: int, stop: int) -> responses.Content:
        is_quick = stream.size <= _SMALL_DOWNLOAD and not isinstance(model, StoredModel)
        return b"".join(stream.between(start, stop)) if is_quick else stream.between(start, stop)

    return await responses.ranged(request, headers, stream.size, between)


@_file_route("result.{suffix}", has_ranges=False)
async def download_as(
    request: Request,
    download: Download,
    suffix: str,
    slice: Slice = "",
    dtype: OutputType | None = None,
) -> Response:
    """The tensor or a slice as mp4, tif, png, h5, nii.gz, or any other format that the SDK writes.

    ENVI has two files: ask for `hdr` and for `img`. What the format cannot hold of the job's
    `origin` is named in the header Unsketch-Warning.
    """
    if f".{suffix}" not in formats.WRITERS:
        known = ", ".join(name[1:] for name in [".npy", *formats.WRITERS])
        raise HTTPException(404, f"Results come in no such format. Ask for one of {known}.")
    (info, payload), settings = await download.stored("factors"), download.context.settings
    shape, wanted = tuple(info.spec["operator"]["shape"]), _bytes_of(info, slice)
    _check_size(
        wanted, min(settings.max_download_bytes, settings.max_converted_bytes), "result.npy"
    )
    output = await run_in_threadpool(
        Output, Path(f"result.{suffix}"), shape, origin_of(info), slice, dtype
    )
    # Containers hold times and random ids, so two of these need not be equal byte for byte.
    headers = responses.headers(request, info, slice, dtype, weak=True)
    headers |= {"Unsketch-Warning": output.warning} if output.warning else {}
    if request.state.is_head:
        return StreamingResponse([], 200, headers, responses.BINARY)
    model = await download.model(info, payload, wanted, conversion.memory_bytes(wanted))
    stream = await _stream(model, slice, dtype or "float64")
    file = download.held.enter_context(await conversion.converted(request, output, stream))
    headers["Content-Length"] = str(os.fstat(file.fileno()).st_size)
    return StreamingResponse(conversion.chunks(file), 200, headers, responses.BINARY)


@_file_route("factors.npz")
async def download_factors(request: Request, download: Download) -> Response:
    """`core` (Tucker) or `weights` (CP), and `factor_0`, `factor_1`, and so on."""
    return await _stored_file(request, download, "factors")


@_file_route("diagnostics.npz")
async def download_diagnostics(request: Request, download: Download) -> Response:
    """`residual_history`, `outliers` and `shifts`. A job not recovered has them too."""
    return await _stored_file(request, download, "diagnostics")


@_file_route("preview.png", "image/png", has_ranges=False)
async def download_preview(request: Request, download: Download, slice: Slice = "") -> Response:
    """Slices of the result and the convergence curve; or, with `slice`, that plane alone."""
    info, payload = await download.stored("factors")
    headers, diagnostics = (
        responses.headers(request, info, slice),
        (await download.stored("diagnostics"))[1],
    )
    model = await download.model(info, payload, _SMALL_MODEL, 2 * diagnostics.size)
    if slice:
        image = await run_in_threadpool(previews.plane_png, model, slice)
    else:
        image = await run_in_threadpool(
            lambda: previews.preview_png(model, from_npz(diagnostics.whole())["residual_history"])
        )
    return Response(image, 200, headers, "image/png")
