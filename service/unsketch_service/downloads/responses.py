"""Sending what never changes: ETags, ranges, and stored payloads as files."""

import asyncio
import hashlib
import io
import re
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any

from fastapi import HTTPException, Request, Response
from fastapi.responses import StreamingResponse

from unsketch_worker.store.intake import Payload
from unsketch_worker.store.payloads import PIECE_BYTES, piece_count

BINARY = "application/octet-stream"
_RANGE = re.compile(r"bytes=(\d{0,18})-(\d{0,18})", re.ASCII | re.IGNORECASE)

Content = bytes | Iterator[bytes] | AsyncIterator[bytes]


def headers(request: Request, job_id: str, *variant: object) -> dict[str, str]:
    """A result never changes, so its address makes its ETag. A current one ends the request."""
    name = request.scope["path"].rpartition("/")[2]
    tag = f'"{hashlib.sha256(repr((job_id, name, variant)).encode()).hexdigest()[:32]}"'
    found = {"ETag": tag, "Cache-Control": "private, no-cache"}
    known = ",".join(request.headers.getlist("if-none-match"))
    if tag in known or known == "*":
        raise HTTPException(304, headers=found)
    disposition = "inline" if name.endswith(".png") else "attachment"
    return {**found, "Content-Disposition": f'{disposition}; filename="{job_id}-{name}"'}


def ranged(
    request: Request, own: dict[str, str], size: int, between: Callable[[int, int], Content]
) -> Response:
    """The bytes that `Range` asks for, or all. A range that is not understood is ignored."""
    own, (start, stop), status = {**own, "Accept-Ranges": "bytes"}, (0, size), 200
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
    content = b"" if request.state.is_head else between(start, stop)
    if isinstance(content, bytes):
        return Response(content, status, own, BINARY)
    return StreamingResponse(content, status, own, BINARY)


async def between(payload: Payload, start: int, stop: int) -> AsyncIterator[bytes]:
    for number in range(start // PIECE_BYTES, piece_count(stop)):
        offset = number * PIECE_BYTES
        yield (await payload.piece(number))[max(start - offset, 0) : stop - offset]


async def whole(payload: Payload) -> bytes:
    return b"".join([piece async for piece in between(payload, 0, payload.size)])


class PayloadFile(io.RawIOBase):
    """Made on the event loop, and read from another thread."""

    def __init__(self, payload: Payload) -> None:
        self._payload, self._loop, self._position = payload, asyncio.get_running_loop(), 0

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
        data = asyncio.run_coroutine_threadsafe(self._rest_of_piece(), self._loop).result()
        count = min(len(data), len(buffer))
        buffer[:count], self._position = data[:count], self._position + count
        return count

    async def _rest_of_piece(self) -> memoryview:
        number, offset = divmod(self._position, PIECE_BYTES)
        return memoryview(await self._payload.piece(number))[offset:]
