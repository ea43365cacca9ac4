"""Receiving a body, within the limits on its size and its pace."""

import asyncio
import mmap

from fastapi import HTTPException, Request

from unsketch_service.settings import Settings

JSON, FORM = "application/json", "multipart/form-data"
SMALL_BYTES = 1 << 16
"""Any request may hold this much without asking for room. So much JSON parses in milliseconds."""
_PROGRESS_BYTES = 4096
"""An upload that brings less than this in the time allowed has stalled."""


def content_type(request: Request, *accepted: str) -> str:
    header = request.headers.get("content-type", "")
    kind = header.partition(";")[0].strip().lower()
    kind = JSON if kind.endswith("+json") else kind
    if kind not in accepted:
        raise HTTPException(415, f"Send Content-Type: {', or '.join(accepted)}.")
    return header if kind == FORM else kind


class Body:
    def __init__(self, request: Request, settings: Settings) -> None:
        self._chunks, self._settings = request.stream(), settings
        self.declared = int(request.headers.get("content-length", 0)) or None
        self.is_whole, self.size = False, 0
        self._data: bytearray | mmap.mmap = bytearray()
        self._check_size(self.declared or 0)

    def view(self) -> memoryview:
        return memoryview(self._data)[: self.size]

    def drop(self) -> None:
        self._data = bytearray()

    async def receive(self, beyond: int) -> None:
        """Until it is whole, or longer than this."""
        loop, seconds = asyncio.get_running_loop(), self._settings.upload_stall_seconds
        try:
            async with asyncio.timeout(seconds) as timer:
                counted = self.size
                while not self.is_whole and self.size <= beyond:
                    chunk = await anext(self._chunks, b"")
                    self._append(chunk)
                    self.is_whole = not chunk or self.size == self.declared
                    if self.size >= counted + _PROGRESS_BYTES:
                        counted = self.size
                        timer.reschedule(loop.time() + seconds)
        except TimeoutError:
            detail = f"The upload stalled for {seconds:g} s. Check the link, and send it again."
            raise HTTPException(408, detail, {"Connection": "close"}) from None

    def _append(self, chunk: bytes) -> None:
        self._check_size(end := self.size + len(chunk))
        if end > SMALL_BYTES and isinstance(self._data, bytearray):
            # Unlike the heap, a mapping takes memory only as it is filled, and gives all back.
            mapping = mmap.mmap(-1, self.declared or self._settings.max_body_bytes)
            mapping[: self.size], self._data = self._data, mapping
        self._data[self.size : end], self.size = chunk, end

    def _check_size(self, size: int) -> None:
        if size > (limit := self._settings.max_body_bytes):
            raise HTTPException(
                413,
                f"The request is larger than {limit.human_readable()}. Send measurements as a "
                ".npy file, which is smaller than text, or raise UNSKETCH_MAX_BODY_BYTES.",
            )


async def small_json(request: Request, settings: Settings) -> bytes:
    content_type(request, JSON)
    body = Body(request, settings)
    await body.receive(SMALL_BYTES)
    if body.size > SMALL_BYTES:
        raise HTTPException(413, "This is too long for a plan. Send only `operator` and `rank`.")
    return bytes(body.view())
