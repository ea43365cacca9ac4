"""Sending what never changes: ETags, ranges, and stored payloads as files."""

import hashlib
import io
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any

from fastapi import HTTPException, Request, Response
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool

from unsketch.spec import JobInfo
from unsketch_worker.store.storage import Stored

BINARY = "application/octet-stream"
_RANGE = re.compile(r"bytes=(\d{0,18})-(\d{0,18})", re.ASCII | re.IGNORECASE)
_CHECKED_AHEAD = 256 << 20
"""Damage further into a download breaks that off, and is reported to the request for the rest."""

Content = bytes | Iterator[bytes]


def headers(request: Request, job: JobInfo, *variant: object, weak: bool = False) -> dict[str, str]:
    """Those of a file of the job's. A condition that decides the answer ends the request.

    A job from a backup may run again, to other bytes. So the tag names the run, by when it ended.
    """
    name = request.scope["path"].rpartition("/")[2]
    content = f"{job.id} {job.finished_at} {name} {variant!r}"
    tag = f'"{hashlib.sha256(content.encode()).hexdigest()[:32]}"'
    found = {"ETag": "W/" * weak + tag, "Cache-Control": "private, no-cache"}
    required, known = (
        {part.strip() for line in request.headers.getlist(name) for part in line.split(",")}
        for name in ("if-match", "if-none-match")
    )
    if required and "*" not in required and (weak or tag not in required):
        raise HTTPException(412, "The file is not the one in If-Match. Download it from the start.")
    if known & {"*", tag, f"W/{tag}"}:
        raise HTTPException(304, headers=found)
    disposition = "inline" if name == "preview.png" else "attachment"
    return {**found, "Content-Disposition": f'{disposition}; filename="{job.id}-{name}"'}


async def ranged(
    request: Request, own: dict[str, str], size: int, between: Callable[[int, int], Content]
) -> Response:
    """The bytes that `Range` asks for, or all. A range that is not understood is ignored."""
    own, (start, stop), status = {**own, "Accept-Ranges": "bytes"}, (0, size), 200
    if request.state.is_head:
        return Response(b"", status, {**own, "Content-Length": str(size)}, BINARY)
    asked = _RANGE.fullmatch(request.headers.get("range", "").replace(" ", ""))
    first, last = asked.groups() if asked else ("", "")
    is_valid = (first or last) and not (first and last and int(last) < int(first))
    if is_valid and request.headers.get("if-range", own["ETag"]) == own["ETag"]:
        start = int(first) if first else max(size - int(last), 0)
        stop = min(int(last) + 1, size) if first and last else size
        if start >= size:
            detail = f"The file has {size} bytes. Ask for a range within them."
            raise HTTPException(416, detail, {"Content-Range": f"bytes */{size}"})
        own["Content-Range"], status = f"bytes {start}-{stop - 1}/{size}", 206
    own["Content-Length"] = str(stop - start)
    if isinstance(content := between(start, stop), bytes):
        return Response(content, status, own, BINARY)
    return StreamingResponse(await run_in_threadpool(_begun, content), status, own, BINARY)


def _begun(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """What fails at the start can still be answered with its cause. The first may be a header."""
    ready = list(itertools.islice(chunks, 2))
    return itertools.chain((ready.pop(0) for _ in range(len(ready))), chunks)


def content_of(payload: Stored, start: int, stop: int) -> Content:
    return payload.at_hand[start:stop] if payload.at_hand else _checked(payload, start, stop)


def _checked(payload: Stored, start: int, stop: int) -> Iterator[bytes]:
    if payload.blob:
        for _ in payload.between(start, min(stop, start + _CHECKED_AHEAD)):
            pass
    yield from payload.between(start, stop)


async def whole(payload: Stored) -> bytes:
    return payload.at_hand or await run_in_threadpool(payload.whole)


class PayloadFile(io.RawIOBase):
    def __init__(self, payload: Stored) -> None:
        self._payload, self._position = payload, 0

    def seekable(self) -> bool:
        return True

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._payload.size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._payload.size:
            return 0
        data = self._payload.some(self._position, self._position + len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
