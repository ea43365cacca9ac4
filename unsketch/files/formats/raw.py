"""Bare binary numbers, whose type the user gives."""

import re

import numpy as np

from unsketch.errors import InvalidInputError, quoted
from unsketch.files.stored import Contents, Source, StoredArray, setting
from unsketch.files.tables.framing import block_content

_TYPE = re.compile(
    r"(?P<mark>[<>]?)(?P<name>u?int(8|16|32|64)|float(16|32|64)|[iu][1248]|f[248])[-_]?(?P<end>le|be)?"
)


def recognises(source: Source) -> bool:
    return source.options.raw is not None


def read(source: Source) -> Contents:
    asked = (source.options.raw or "").strip().lower()
    if not (match := _TYPE.fullmatch(asked)):
        raise InvalidInputError(
            f"{quoted(asked)} is no type of number. Give one as in {setting('raw', 'int16')}; "
            "it is little-endian unless written as int16be."
        )
    is_big = match["mark"] == ">" or match["end"] == "be"
    dtype = np.dtype(match["name"]).newbyteorder(">" if is_big else "<")
    data = block_content(bytes(source.data))
    count, rest = divmod(len(data), dtype.itemsize)
    if rest:
        raise InvalidInputError(
            f"The file's {len(data)} bytes are no whole number of {dtype.name} values. "
            "Check the type, and remove any header."
        )
    return Contents({"": StoredArray((count,), lambda: np.frombuffer(data, dtype))})
