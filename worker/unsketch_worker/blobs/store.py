"""Blobs on any backend: their names, their segments, and their checksums."""

import importlib.util
import re
import secrets
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote, urlsplit

from unsketch_worker.blobs.backend import Backend, StorageError
from unsketch_worker.blobs.folder import Folder
from unsketch_worker.store.payloads import PIECE_BYTES, piece_count, pieces

SEGMENT_PIECES = 32
"""About 8 MB. It is part of the stored format."""
SEGMENT_BYTES = SEGMENT_PIECES * PIECE_BYTES
_SUM_LENGTH = 8
_SEGMENT = re.compile(r"([\w-]+\.[a-z]+\.[0-9a-f]+\.\d+)\.\d+", re.ASCII)


class DamagedError(Exception):
    """A blob is missing from a store that is there, or is not as it was written."""


def check_url(url: str) -> None:
    parts = urlsplit(url)
    is_folder = parts.scheme == "file" and parts.netloc in ("", "localhost")
    is_folder = is_folder and parts.path.startswith("/") and len(parts.path) > 1
    is_bucket = parts.scheme == "s3" and re.fullmatch(r"[\w.-]+", parts.netloc, re.ASCII)
    if not (is_folder or is_bucket) or parts.query or parts.fragment:
        raise ValueError(
            "Write it as file:///absolute/folder or s3://bucket/prefix. Keys and an endpoint go in "
            "AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL"
        )
    if is_bucket and not importlib.util.find_spec("obstore"):
        raise ValueError('S3 needs obstore. Install unsketch with its extra: ".[s3]"')


def _backend(url: str, area: str, min_free: int) -> Backend:
    parts = urlsplit(url)
    if parts.scheme == "file":
        return Folder(Path(unquote(parts.path)), area, min_free)
    from unsketch_worker.blobs.s3 import S3

    return S3(parts.netloc, f"{parts.path.strip('/')}/{area}".lstrip("/"))


def new_name(record_id: str, payload: str, size: int) -> str:
    """It says whose the blob is and how many segments it has, so that sweeping needs no more."""
    return f"{record_id}.{payload}.{secrets.token_hex(6)}.{-(-size // SEGMENT_BYTES)}"


def _checksum(piece: bytes | memoryview) -> str:
    """CRC-32 finds damage at several times SHA-256's pace, and a slice reads a whole core."""
    return f"{zlib.crc32(piece):0{_SUM_LENGTH}x}"


class Blobs:
    """Every method may raise StorageError, and may be called from any thread."""

    def __init__(self, url: str, area: str, min_free: int = 0) -> None:
        self.area, self.backend = area, _backend(url, area, min_free)

    def put(self, name: str, segment: int, data: bytes) -> str:
        """Gives the checksums of its pieces. A blob's are those of its segments, joined."""
        self.backend.put(f"{name}.{segment}", data)
        return "".join(map(_checksum, pieces(data)))

    def get(self, name: str, size: int, sums: str, first: int, end: int) -> bytes:
        """The pieces from `first` on, up to `end` or that of the segment. Raises DamagedError."""
        segment = first // SEGMENT_PIECES
        end = min(end, (segment + 1) * SEGMENT_PIECES, piece_count(size))
        start, stop = (min(k * PIECE_BYTES, size) - segment * SEGMENT_BYTES for k in (first, end))
        data = self.backend.get(f"{name}.{segment}", start, stop)
        if data is None:
            self.check_presence()
            raise DamagedError(f"{name}.{segment} is missing")
        view = memoryview(data)
        found = (_checksum(view[k : k + PIECE_BYTES]) for k in range(0, len(data), PIECE_BYTES))
        if "".join(found) != sums[first * _SUM_LENGTH : end * _SUM_LENGTH]:
            raise DamagedError(f"{name}.{segment} has been altered")
        return data

    def delete(self, name: str) -> None:
        for segment in range(int(name.rpartition(".")[2])):
            self.backend.delete(f"{name}.{segment}")

    def older_than(self, seconds: float) -> Iterator[str]:
        """Blobs' names, some more than once. Whatever else lies there is passed over."""
        for name, written in self.backend.listing():
            if (match := _SEGMENT.fullmatch(name)) and written < time.time() - seconds:
                yield match[1]

    def check_presence(self) -> None:
        if not self.backend.is_established():
            raise StorageError(f"it lacks {self.backend.mark}, so it is another, or not mounted")
