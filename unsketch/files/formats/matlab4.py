"""MATLAB's level 4 files: per matrix five integers, its name, and its columns."""

import struct

import numpy as np

from unsketch.files.formats.matlab import COMPLEX, SPARSE
from unsketch.files.stored import Contents, Source, StoredArray, unreadable

_DTYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_TEXT, _SPARSE = 1, 2
_MAX_VARIABLES = 1000


def recognises(source: Source) -> bool:
    """It has no signature, so the whole file must add up."""
    try:
        return source.options.raw is None and bool(read(source).arrays)
    except (ValueError, IndexError, struct.error):
        return False


def read(source: Source) -> Contents:
    data, position, found = source.data, 0, {}
    order = ">" if data[:3] == b"\0\0\x03" or data[:3] == b"\0\0\x04" else "<"
    for _ in range(_MAX_VARIABLES):
        code, rows, columns, is_complex, length = struct.unpack_from(f"{order}5I", data, position)
        code, start = code - 1000 * (order == ">"), position + 20 + length
        name, dtype = data[position + 20 : start][:70], np.dtype(order + _DTYPES[code // 10])
        position = start + rows * columns * dtype.itemsize * (1 + is_complex)
        key = name[:-1].decode("ascii")
        if not key.isidentifier() or name[-1] or is_complex > 1 or position > len(data):
            break
        if is_complex or code % 10 == _SPARSE:
            found[key] = unreadable((rows, columns), COMPLEX if is_complex else SPARSE)
        elif code % 10 != _TEXT:
            values = np.frombuffer(data, dtype, rows * columns, start).reshape(columns, rows)
            found[key] = StoredArray((rows, columns), values.transpose)
        if position == len(data):
            return Contents(found)
    raise ValueError
