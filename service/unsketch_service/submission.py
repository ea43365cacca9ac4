"""From a request's body to a job that is within this server's limits."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from fastapi import HTTPException, Request
from starlette.formparsers import MultiPartException, MultiPartParser

from unsketch import spec, validation
from unsketch.arrays import Array
from unsketch.errors import InvalidInputError, invalid
from unsketch.files import ReadOptions, json_files, read_measurements, text
from unsketch.files.stored import quoted
from unsketch.problem import Recovery
from unsketch_service import limits
from unsketch_service.settings import Settings

_T = TypeVar("_T")

_INLINE_BYTES = 1 << 16
"""A body up to this size is parsed faster than a thread would take it over."""
_MAX_SPEC_BYTES = 1 << 16
_PARSER = ThreadPoolExecutor(1, "parser")
"""Parsing holds the GIL, so more threads would only multiply its memory."""


async def read_job(request: Request, settings: Settings) -> Recovery:
    if _media_type(request) == "multipart/form-data":
        parts = await _read_form(request, settings)
        return await _parsed(lambda: _job_from_form(parts, settings), sum(map(len, parts.values())))
    document = await read_json(request, settings, alternative=", or multipart/form-data")
    if not isinstance(document, dict):
        raise invalid("", 'The body must be an object with "operator" and "measurements".')
    values = document.pop("measurements", None)
    job_spec = validation.parse(spec.JobSpec, document)
    size = 8 * len(values) if isinstance(values, list) else 0
    return await _parsed(lambda: _admit(job_spec, json_files.readings(values), settings), size)


async def read_json(request: Request, settings: Settings, alternative: str = "") -> Any:
    media_type = _media_type(request)
    if media_type != "application/json" and not media_type.endswith("+json"):
        raise HTTPException(415, f"Send Content-Type: application/json{alternative}.")
    body = b"".join([chunk async for chunk in _bounded(request, settings)])
    return await _parsed(lambda: _json(body, settings), len(body))


def _media_type(request: Request) -> str:
    return request.headers.get("content-type", "").partition(";")[0].strip().lower()


def _json(data: bytes, settings: Settings) -> Any:
    return json_files.loads(text.decode(data, settings.max_text_cells), settings.max_json_depth)


async def _parsed(parse: Callable[[], _T], size: int) -> _T:
    if size <= _INLINE_BYTES:
        return parse()
    return await asyncio.get_running_loop().run_in_executor(_PARSER, parse)


async def _bounded(request: Request, settings: Settings) -> AsyncGenerator[bytes, None]:
    """The body, cut off with a 413 as soon as it is declared or seen to be too large."""
    too_large = HTTPException(
        413,
        f"The request is larger than {settings.max_body_bytes.human_readable()}. Send measurements "
        "as a .npy file, which is smaller than text, or raise UNSKETCH_MAX_BODY_BYTES.",
    )
    if int(request.headers.get("content-length", 0)) > settings.max_body_bytes:
        raise too_large
    received = 0
    async for chunk in request.stream():
        received += len(chunk)
        if received > settings.max_body_bytes:
            raise too_large
        yield chunk


async def _read_form(request: Request, settings: Settings) -> dict[str, bytes]:
    parser = MultiPartParser(
        request.headers,
        _bounded(request, settings),
        max_files=8,
        max_fields=8,
        max_part_size=settings.max_body_bytes,
    )
    parser.spool_max_size = settings.max_body_bytes  # The service needs no writable disk.
    try:
        form = await parser.parse()
    except MultiPartException as error:
        raise invalid(
            "", f"The form cannot be read: {error.message} Let your client build it."
        ) from None
    parts: dict[str, bytes] = {}
    try:
        for name, value in form.multi_items():
            if name in parts:
                raise invalid("", f"The form has the field {quoted(name)} twice. Keep one.")
            parts[name] = value.encode() if isinstance(value, str) else await value.read()
    finally:
        await form.close()
    return parts


def _job_from_form(parts: dict[str, bytes], settings: Settings) -> Recovery:
    data, spec_text = parts.pop("measurements", None), parts.pop("spec", b"") or b"{}"
    if data is None:
        raise invalid("/measurements", "The form has no such file. In curl: -F measurements=@FILE.")
    if len(spec_text) > _MAX_SPEC_BYTES:
        raise invalid("/spec", "This is too long for a spec. Leave the measurements out of it.")
    try:
        document = _json(spec_text, settings)
    except InvalidInputError as error:
        raise invalid("/spec", str(error)) from None
    given = {name: value.decode(errors="replace") for name, value in parts.items() if value}
    options = validation.parse(ReadOptions, given)
    file = read_measurements(data, options, settings.max_measurements, settings.max_text_cells)
    if isinstance(document, dict) and file.operator:
        document.setdefault("operator", file.operator)
    job_spec = validation.parse(spec.JobSpec, document)
    file.check_operator(job_spec.operator)
    return _admit(job_spec, file.measurements, settings)


def _admit(job_spec: spec.JobSpec, measurements: Array, settings: Settings) -> Recovery:
    limits.check_size(job_spec.operator.shape, len(measurements), settings)
    limits.check_time(job_spec.solver.time_limit or 0, settings)
    job = Recovery.check(job_spec, measurements)
    limits.check_memory(
        job.memory_bytes(), job_spec.solver.method, job_spec.operator.kind, settings
    )
    return job
