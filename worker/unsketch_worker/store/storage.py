"""Payloads wherever they lie: as pieces in Redis, or as blobs. Calls block, in any thread."""

import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from unsketch.errors import UnsketchError
from unsketch_worker.blobs import Blobs, DamagedError, StorageError
from unsketch_worker.blobs.store import new_name
from unsketch_worker.store import keys, payloads
from unsketch_worker.store.connection import Link
from unsketch_worker.store.payloads import PIECE_BYTES, piece_count

_RUN_PIECES = 16
"""So many are read from a blob at a time."""
_NO_URL = "UNSKETCH_STORAGE_URL is not set in this process"


class GoneError(Exception):
    """The job was removed while it was being read."""


@dataclass(frozen=True)
class Addresses:
    """Where a deployment keeps things."""

    redis: str
    blobs: str | None = None
    min_free_disk: int = 0


class Storage:
    """Methods raise RedisError or StorageError while either store is away."""

    def __init__(self, link: Link, addresses: Addresses) -> None:
        self.link, self._addresses = link, addresses
        self._blobs: Blobs | None = None

    @property
    def has_blobs(self) -> bool:
        return self._addresses.blobs is not None

    def takes(self, size: int) -> bool:
        """Whether a payload of this size goes to the blob store."""
        return self.has_blobs and size > payloads.INLINE_BYTES

    def blobs(self) -> Blobs:
        """Redis is asked each time, as another may have taken its place."""
        if self._addresses.blobs is None:
            raise StorageError(_NO_URL)
        area, is_established = self.link.redis.hmget(keys.TERMS, "area", "established")
        area = (area or self.link.transition("area", secrets.token_hex(8))).decode()
        if (blobs := self._blobs) is None or blobs.area != area:
            blobs = self._blobs = Blobs(self._addresses.blobs, area, self._addresses.min_free_disk)
        if not is_established:
            blobs.backend.establish()
            self.link.transition("set_terms", '{"established": "1"}')
        return blobs

    def prepare(self) -> None:
        """For a process that starts. A blob store that holds nothing may be swapped for another."""
        is_needed = self.link.redis.exists(keys.STORED)
        if is_needed and not self.has_blobs:
            raise UnsketchError(
                "The jobs in this Redis have data in a blob store. Set UNSKETCH_STORAGE_URL as it "
                "is set for the service."
            )
        if is_needed:
            self.blobs().check_presence()
        elif self.has_blobs:
            self.blobs().backend.establish()

    def begin_blob(self, record_id: str, name: str, size: int) -> tuple[Blobs, str]:
        """A name to write under. It is swept away unless it is held, and in the end committed."""
        blobs, blob = self.blobs(), new_name(record_id, name, size)
        blobs.check_presence()
        self.link.transition("intend", blob)
        return blobs, blob

    def payload(self, record_id: str, name: payloads.Name, place: Sequence[Any]) -> "Stored":
        """`place` is as `place_of` in `lua/payloads.lua` gives it."""
        size, blob, content = place
        return Stored(self, record_id, name, int(size), blob.decode(), content or b"")


@dataclass
class Stored:
    """Reading raises DamagedError and GoneError too. It goes on if the payload is moved."""

    storage: Storage
    record_id: str
    name: payloads.Name
    size: int
    blob: str
    content: bytes
    """The blob's checksums, or else the first piece if that is known."""

    @property
    def at_hand(self) -> bytes | None:
        """All of it, if that takes no further call."""
        return self.content if not self.blob and len(self.content) == self.size else None

    def between(self, start: int, stop: int) -> Iterator[bytes]:
        while start < min(stop, self.size):
            yield (part := self.some(start, stop))
            start += len(part)

    def whole(self) -> bytes:
        return b"".join(self.between(0, self.size))

    def some(self, start: int, stop: int) -> bytes:
        """The bytes from `start` on, as far towards `stop` as one call goes."""
        first, offset = divmod(start, PIECE_BYTES)
        run = self._run(first, min(piece_count(stop), first + _RUN_PIECES))
        return run[offset : stop - start + offset]

    def _run(self, first: int, end: int) -> bytes:
        link, fault = self.storage.link, DamagedError(f"piece {first} is missing")
        if self.blob:
            try:
                blobs = self.storage.blobs()
                return blobs.get(self.blob, self.size, self.content.decode(), first, end)
            except DamagedError as error:
                fault = error
        elif first == 0 and self.content:
            return self.content
        elif piece := link.redis.hget(payloads.key(self.record_id, self.name), first):
            return bytes(piece)
        fields = (f"{self.name}_{part}" for part in ("bytes", "blob", "sums"))
        size, blob, sums = link.redis.hmget(keys.RECORD + self.record_id, *fields)
        if size is not None and (blob or b"").decode() == self.blob:
            raise fault
        if self.blob or int(size or -1) != self.size:
            raise GoneError
        self.blob, self.content = blob.decode(), sums
        return self._run(first, end)
