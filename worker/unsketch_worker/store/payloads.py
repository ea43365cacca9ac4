"""Measurements and results, cut into pieces so that no call to Redis is large or long."""

import hashlib
import zlib
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from unsketch.compute.arrays import Array, spans
from unsketch_worker.store import keys

Name: TypeAlias = Literal["measurements", "factors", "diagnostics", "calibration"]
NAMES: tuple[Name, ...] = get_args(Name)
Packing: TypeAlias = Literal["dense", "gaps"]

PIECE_BYTES = (1 << 18) - 128
"""A second on a link of 2 Mbit/s. With Redis' header, it just fills one of its allocator's sizes.

It is part of the stored format.
"""
INLINE_BYTES = 1 << 14
"""A payload up to this size stays in Redis: a blob's two syncs would slow a small job down."""
_HEADER = np.dtype("<u8")


class Written(NamedTuple):
    """A payload that awaits its commit."""

    name: str
    size: int
    blob: str
    """Empty for one in Redis."""
    content: bytes | str
    """The blob's checksums, or else the first piece."""


def key(job_id: str, name: Name) -> str:
    return f"{keys.PAYLOAD}{job_id}:{name}"


def piece_count(size: int) -> int:
    return -(-size // PIECE_BYTES)


def piece(data: bytes | memoryview, number: int) -> bytes:
    return bytes(data[number * PIECE_BYTES : (number + 1) * PIECE_BYTES])


def pieces(data: bytes | memoryview) -> Iterator[bytes]:
    return (piece(data, number) for number in range(piece_count(len(data))))


def pack_measurements(values: Array) -> tuple[Packing, memoryview]:
    """`dense` is little-endian float64.

    `gaps` is the counts of rows and of readings as uint64, the readings that were not lost, and a
    deflated bit for each row, set where one was.
    """
    values, lost = np.ascontiguousarray(values, "<f8"), np.isnan(values)
    if not lost.any():
        return "dense", values.view(np.uint8).data
    present = values[~lost]
    counts = np.array([len(values), len(present)], _HEADER)
    parts = (counts.data, present.data, zlib.compress(np.packbits(lost).data, 1))
    return "gaps", memoryview(b"".join(parts))


def unpack_measurements(packing: Packing, data: bytes) -> Array:
    if packing == "dense":
        return np.frombuffer(data, "<f8")
    rows, count = np.frombuffer(data, _HEADER, 2).tolist()
    start = 2 * _HEADER.itemsize
    bits = np.frombuffer(zlib.decompress(data[start + 8 * count :]), np.uint8)
    values = np.full(rows, np.nan)
    values[np.unpackbits(bits, count=rows) == 0] = np.frombuffer(data, "<f8", count, start)
    return values


def fingerprint(spec: str, values: Array) -> str:
    """Equal for equal jobs, in every release: that of the spec and the dense readings."""
    digest = hashlib.sha256(spec.encode())
    for span in spans(len(values), PIECE_BYTES):
        # One bit pattern for all lost readings.
        digest.update(np.where(np.isnan(values[span]), np.nan, values[span]).astype("<f8").data)
    return digest.hexdigest()
