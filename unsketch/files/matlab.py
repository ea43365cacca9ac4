"""The numeric arrays in MATLAB's level 5 MAT-files, which `save` writes up to `-v7`.

`scipy.io.loadmat` crashes the interpreter on some damaged files, and inflates whatever it is given,
so it cannot read uploads.

After a 128-byte header, a file is a run of elements: a type, a length, and that many bytes. An
array is an element, perhaps deflated, that holds four more: flags, dimensions, name and values.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from unsketch.arrays import Array
from unsketch.errors import InvalidInputError
from unsketch.files.stored import StoredArray

_ARRAY, _DEFLATED = 14, 15
_DTYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800
_PREAMBLE = 1024
"""Enough bytes for all of an array that precedes its values."""
_MAX_VARIABLES = 1000


def is_mat(start: bytes) -> bool:
    return start.startswith(b"MATLAB") and b"MAT-file" in start and b"\0" in start[116:]


def mat_arrays(data: memoryview) -> dict[str, StoredArray]:
    if bytes(data[:10]) == b"MATLAB 7.3":
        raise InvalidInputError("This is an HDF5-based -v7.3 file. Save it with save(..., '-v7').")
    order = "<" if bytes(data[126:128]) == b"IM" else ">"
    arrays: dict[str, StoredArray] = {}
    position = 128
    with _damaged():
        for _ in range(_MAX_VARIABLES):
            if position >= len(data):
                return arrays
            kind, length = struct.unpack_from(f"{order}II", data, position)
            element, position = data[position : position + 8 + length], position + 8 + length
            if kind not in (_ARRAY, _DEFLATED) or position > len(data):
                raise ValueError
            name, array = _array(partial(_first_bytes, element, kind == _DEFLATED), order)
            if name and array:
                arrays[name] = array
    raise InvalidInputError("The .mat file holds too many variables. Save the one by itself.")


def _first_bytes(element: memoryview, deflated: bool, count: int) -> memoryview:
    if not deflated:
        return element[:count]
    # Asking for a little more than is needed takes zlib past the checksum at the end.
    return memoryview(zlib.decompressobj().decompress(element[8:], count + 16))


def _array(first_bytes: Callable[[int], memoryview], order: str) -> tuple[str, StoredArray | None]:
    preamble = first_bytes(_PREAMBLE)
    _, start, _, position = _tag(preamble, 8, order)
    (flags,) = struct.unpack_from(f"{order}I", preamble, start)
    if flags & 0xFF not in _NUMERIC_CLASSES:
        return "", None
    _, start, stop, position = _tag(preamble, position, order)
    shape = tuple(np.frombuffer(preamble[start:stop], f"{order}u4").tolist())
    _, start, stop, position = _tag(preamble, position, order)
    name = bytes(preamble[start:stop]).decode("latin-1")
    kind, start, stop, _ = _tag(preamble, position, order)
    dtype = np.dtype(order + _DTYPES[kind])
    if stop - start != math.prod(shape) * dtype.itemsize:
        raise ValueError

    def load() -> Array:
        if flags & _COMPLEX_FLAG:
            raise InvalidInputError("The array is complex. Save real() and imag() separately.")
        with _damaged():
            return np.frombuffer(first_bytes(stop)[start:stop], dtype).reshape(shape, order="F")

    return name, StoredArray(shape, load)


def _tag(data: memoryview, position: int, order: str) -> tuple[int, int, int, int]:
    """An element's type, where its bytes start and stop, and where the next element starts."""
    kind, length = struct.unpack_from(f"{order}II", data, position)
    if kind >> 16:  # Up to four bytes share one word with their type and length.
        return kind & 0xFFFF, position + 4, position + 4 + (kind >> 16), position + 8
    return kind, position + 8, position + 8 + length, position + 8 + -(-length // 8) * 8


@contextmanager
def _damaged() -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError, struct.error, zlib.error) as error:
        raise InvalidInputError("The .mat file is damaged. Save or copy it again.") from error
