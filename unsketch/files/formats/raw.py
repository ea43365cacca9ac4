"""Bare binary numbers, whose type the user gives."""

import re

import numpy as np

from unsketch.errors import InvalidInputError
from unsketch.files.stored import Source, StoredArray, quoted, setting

_TYPE = re.compile(
    r"(?P<mark>[<>]?)(?P<name>u?int(8|16|32|64)|float(16|32|64)|[iu][1248]|f[248])[-_]?(?P<end>le|be)?"
)


def recognises(source: Source) -> bool:
    return source.options.raw is not None


def arrays(source: Source) -> dict[str, StoredArray]:
    asked = (source.options.raw or "").strip().lower()
    if not (match := _TYPE.fullmatch(asked)):
        raise InvalidInputError(
            f"{quoted(asked)} is no type of number. Give one as in {setting('raw', 'int16')}; "
            "it is little-endian unless written as int16be."
        )
    is_big = match["mark"] == ">" or match["end"] == "be"
    dtype = np.dtype(match["name"]).newbyteorder(">" if is_big else "<")
    count, rest = divmod(len(source.data), dtype.itemsize)
    if rest:
        raise InvalidInputError(
            f"The file's {len(source.data)} bytes are no whole number of {dtype.name} values. "
            "Check the type, and remove any header."
        )
    return {"": StoredArray((count,), lambda: np.frombuffer(source.data, dtype))}
