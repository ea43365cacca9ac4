"""NumPy's .npy and .npz. A header is believed only as far as the bytes behind it bear it out."""

import io
import math
import struct
import warnings
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from unsketch.compute.arrays import Array
from unsketch.errors import InvalidInputError
from unsketch.files import json_syntax
from unsketch.files.atomic import replacing
from unsketch.files.decoding import as_utf8
from unsketch.files.formats.libraries import as_file, decoding
from unsketch.files.layout import Layout
from unsketch.files.stored import Contents, Source, StoredArray

SKETCH_FORMAT, SKETCH_HEADER = 1, "unsketch"
"""That member of a sketch file holds its format version and its operator, as JSON text."""
_MAX_HEADER = 10_000
_MAX_ITEM = 1 << 17
_MAX_MEMBERS = 1000


def is_npy(start: bytes) -> bool:
    return start.startswith(npy.MAGIC_PREFIX)


def recognises(source: Source) -> bool:
    return source.data[:6].startswith((npy.MAGIC_PREFIX, b"PK\x03\x04", b"PK\x05\x06"))


def read(source: Source) -> Contents:
    data = memoryview(source.data)
    if is_npy(source.data[:6]):
        return Contents({"": _stored(bytes(data[:_MAX_HEADER]), len(data), lambda: data)})
    if (stored := (arrays := _npz_arrays(data)).pop(SKETCH_HEADER, None)) is None:
        return Contents(arrays)
    text = b"" if stored.shape else np.asarray(stored.load()).tobytes()
    header = json_syntax.loads(as_utf8(text).decode()) if text else None
    if not isinstance(header, dict) or header.get("format") != SKETCH_FORMAT:
        raise InvalidInputError(
            "This sketch file is damaged, or from a newer unsketch. Upgrade, or measure again."
        )
    return Contents(arrays, header)


def write(path: Path, tensor: Array, layout: Layout) -> None:
    with replacing(path) as file:
        np.savez(file, tensor=tensor.astype(layout.dtype or "float64", copy=False))


def _npz_arrays(data: memoryview) -> dict[str, StoredArray]:
    with decoding(".npz"):
        archive = zipfile.ZipFile(as_file(data))
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not 0 < len(members) <= _MAX_MEMBERS:
            raise InvalidInputError(
                f"This zip archive holds {len(members)} NumPy arrays. Save the one array by "
                "itself; from a spreadsheet, save .xlsx or export CSV."
            )
        arrays = {}
        for member in members:
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("it is compressed by a method that could inflate without bound")
            with archive.open(member) as stream:
                start = stream.read(_MAX_HEADER)
            content = partial(_member_bytes, archive, member, data)
            arrays[member.filename[:-4]] = _stored(start, member.file_size, content)
        return arrays


def _member_bytes(
    archive: zipfile.ZipFile, member: zipfile.ZipInfo, data: memoryview
) -> memoryview:
    with archive.open(member) as stream:
        if member.compress_type != zipfile.ZIP_STORED:
            return memoryview(stream.read(member.file_size))
        while stream.read(1 << 22):  # Reading to the end checks the CRC.
            pass
    lengths = struct.unpack_from("<HH", data, member.header_offset + 26)
    start = member.header_offset + 30 + sum(lengths)
    return data[start : start + member.file_size]


def _stored(start: bytes, length: int, content: Callable[[], memoryview]) -> StoredArray:
    with decoding(".npy"), warnings.catch_warnings(action="ignore"):
        stream = io.BytesIO(start)
        read = (
            npy.read_array_header_1_0
            if npy.read_magic(stream)[0] == 1
            else npy.read_array_header_2_0
        )
        shape, fortran_order, dtype = read(stream)
    offset, declared = stream.tell(), math.prod(shape) * dtype.itemsize

    def load() -> Array:
        if dtype.hasobject:
            raise InvalidInputError(
                "The array holds pickled Python objects, which are never loaded. "
                "Save it with dtype=float, and NaN for lost readings."
            )
        if min(shape, default=0) < 0 or declared != length - offset:
            raise InvalidInputError(
                f"The .npy header declares {declared} bytes of shape {shape}, but "
                f"{length - offset} follow. The file is cut short, or holds several arrays. "
                "Save or copy it again."
            )
        if dtype.itemsize > (16 if shape else _MAX_ITEM) and dtype.kind != "c":
            raise InvalidInputError("The array holds text or records. Save plain real numbers.")
        with decoding(".npy"):
            flat = np.frombuffer(content(), dtype, math.prod(shape), offset)
            return flat.reshape(shape, order="F" if fortran_order else "C")

    return StoredArray(shape, load, is_opaque=dtype.hasobject and not shape)
