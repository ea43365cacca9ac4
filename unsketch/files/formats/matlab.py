"""The numeric arrays in MATLAB's level 5 MAT-files, which `save` writes up to `-v7`.

`scipy.io.loadmat` crashes the interpreter on some damaged files, and inflates whatever it is given,
so it cannot read uploads.

After a 128-byte header, a file is a run of elements: a type, a length, and that many bytes. An
array is an element, perhaps deflated, that holds four more: flags, dimensions, name and values.
In place of values, a struct has its fields' names and an array for each, and a cell has arrays.
"""

import math
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np

from unsketch.compute.arrays import Array, Shape
from unsketch.errors import InvalidInputError
from unsketch.files.atomic import replacing
from unsketch.files.formats.libraries import damaged, decoding
from unsketch.files.layout import Layout
from unsketch.files.stored import Contents, Limits, Source, StoredArray, unreadable

_ARRAY, _DEFLATED = 14, 15
_CELL, _STRUCT, _TEXT, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_DTYPES = dict(
    enumerate(["i1", "u1", "i2", "u2", "i4", "u4", "f4", "", "f8", "", "", "i8", "u8"], 1)
)
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800
_MAX_DEPTH, _MAX_BYTES = 8, 2**31 - 1024
COMPLEX = "The array is complex. Save real() and imag() separately."
OBJECT = "This is a table or another object. Save a plain array."
SPARSE = "The array is sparse. Save full() of it."
_PREAMBLE = 1024
"""Enough bytes for all of an array that precedes its values."""
_MAX_VARIABLES = 1000


def recognises(source: Source) -> bool:
    start = source.data[:128]
    return start.startswith(b"MATLAB") and b"MAT-file" in start and b"\0" in start[116:]


def read(source: Source) -> Contents:
    data, found = memoryview(source.data), dict[str, StoredArray]()
    walk, position = _Walk("<" if source.data[126:128] == b"IM" else ">", source.limits), 128
    with decoding(".mat"):
        if source.data[:10] == b"MATLAB 7.3":  # It would have been known as HDF5.
            raise damaged(".mat", "no HDF5 follows its header")
        for _ in range(_MAX_VARIABLES):
            if position >= len(data):
                return Contents(found)
            kind, length = struct.unpack_from(f"{walk.order}II", data, position)
            element, position = data[position : position + 8 + length], position + 8 + length
            if kind not in (_ARRAY, _DEFLATED) or position > len(data):
                raise damaged(".mat", "it is cut short, or holds what is no variable")
            found |= walk.arrays(partial(_first_bytes, element, kind == _DEFLATED), None, 0)
    raise InvalidInputError("The .mat file holds too many variables. Save the one by itself.")


def _first_bytes(element: memoryview, deflated: bool, count: int) -> memoryview:
    if not deflated:
        return element[:count]
    # Asking for a little more than is needed takes zlib past the checksum at the end.
    return memoryview(zlib.decompressobj().decompress(element[8:], count + 16))


class _Walk:
    def __init__(self, order: str, limits: Limits) -> None:
        self.order, self._limits = order, limits
        self._inflated = self._visited = 0

    def arrays(
        self, first_bytes: Callable[[int], memoryview], name: str | None, depth: int
    ) -> dict[str, StoredArray]:
        """Those in one element, by their paths. A variable has its own name."""
        preamble, order = first_bytes(_PREAMBLE), self.order
        self._limits.check_cells(10 * (visited := self._visited + 1))
        self._visited, end = visited, _tag(preamble, 0, order)[2]
        if end == 8:
            return {}
        _, start, _, position = _tag(preamble, 8, order)
        (flags,) = struct.unpack_from(f"{order}I", preamble, start)
        shape: Shape = ()
        if (kind := flags & 0xFF) != _OPAQUE:
            _, start, stop, position = _tag(preamble, position, order)
            shape = tuple(np.frombuffer(preamble[start:stop], f"{order}u4").tolist())
        _, start, stop, position = _tag(preamble, position, order)
        name = bytes(preamble[start:stop]).decode("latin-1") if name is None else name
        if not name or kind == _TEXT or 0 in shape:
            return {}
        if kind in _NUMERIC_CLASSES:
            return {name: self._numeric(first_bytes, _tag(preamble, position, order), shape, flags)}
        if kind == _SPARSE:
            return {name: unreadable(shape, SPARSE)}
        if kind not in (_CELL, _STRUCT) or depth == _MAX_DEPTH:
            return {name: unreadable(shape, OBJECT, is_opaque=True)}
        if depth == 0:
            self._inflated += end
            self._limits.check_inflated(self._inflated)
        return self._members(first_bytes(end)[position:end], kind == _STRUCT, name, shape, depth)

    def _numeric(
        self,
        first_bytes: Callable[[int], memoryview],
        tag: tuple[int, ...],
        shape: Shape,
        flags: int,
    ) -> StoredArray:
        kind, start, stop, _ = tag
        dtype = np.dtype(self.order + _DTYPES[kind])
        if stop - start != math.prod(shape) * dtype.itemsize:
            raise damaged(".mat", "an array is not as long as it declares")

        def load() -> Array:
            with decoding(".mat"):
                return np.frombuffer(first_bytes(stop)[start:stop], dtype).reshape(shape, order="F")

        return unreadable(shape, COMPLEX) if flags & _COMPLEX_FLAG else StoredArray(shape, load)

    def _members(
        self, data: memoryview, is_struct: bool, name: str, shape: Shape, depth: int
    ) -> dict[str, StoredArray]:
        elements, fields = _elements(data, self.order), [""]
        if is_struct:
            (width,) = struct.unpack(f"{self.order}i", next(elements)[1])
            names = bytes(next(elements)[1])
            fields = [
                f".{n.split(bytes(1))[0].decode('latin-1')}"
                for n in re.findall(b".{%d}" % width, names, re.S)
            ]
        count, found = math.prod(shape) if fields else 0, dict[str, StoredArray]()
        entries = [
            {
                path: array
                for field in fields
                for path, array in self.arrays(
                    partial(_first_bytes, next(elements)[0], False), name + field, depth + 1
                ).items()
            }
            for _ in range(count)
        ]
        for path in dict.fromkeys(path for entry in entries for path in entry):
            found |= gathered(path, name, shape, [entry.get(path) for entry in entries])
        return found


def gathered(
    path: str, parent: str, shape: Shape, entries: list[StoredArray | None]
) -> dict[str, StoredArray]:
    """One field of all entries of a struct or a cell. If each has one number, that is an array."""
    if all(entry is None or math.prod(entry.shape) == 1 for entry in entries):

        @cache
        def load() -> Array:
            values = [np.ravel(entry.load())[0] if entry else math.nan for entry in entries]  # type: ignore[arg-type]
            return np.array(values, np.float64).reshape(shape, order="F")

        is_opaque = any(entry and entry.is_opaque for entry in entries)
        return {path: StoredArray(shape if not is_opaque else (), load, is_opaque)}
    places = [f"({k})" * (len(entries) > 1) for k in range(1, len(entries) + 1)]
    rest = path.removeprefix(parent)
    return {parent + k + rest: entry for k, entry in zip(places, entries, strict=True) if entry}


def _elements(data: memoryview, order: str) -> Iterator[tuple[memoryview, memoryview]]:
    """Each with and without its tag."""
    position = 0
    while True:
        _, start, stop, following = _tag(data, position, order)
        yield data[position:stop], data[start:stop]
        position = following


def _tag(data: memoryview, position: int, order: str) -> tuple[int, int, int, int]:
    """An element's type, where its bytes start and stop, and where the next element starts."""
    kind, length = struct.unpack_from(f"{order}II", data, position)
    if kind >> 16:  # Up to four bytes share one word with their type and length.
        return kind & 0xFFFF, position + 4, position + 4 + (kind >> 16), position + 8
    return kind, position + 8, position + 8 + length, position + 8 + -(-length // 8) * 8


def check(layout: Layout) -> None:
    if math.prod(layout.shape) * np.dtype(layout.dtype or "float64").itemsize > _MAX_BYTES:
        raise layout.refusal("at most 2 GB", "Write .h5, which MATLAB's h5read opens")


def write(path: Path, tensor: Array, layout: Layout) -> None:
    import scipy.io

    with replacing(path) as file:
        values = tensor.astype(layout.dtype or "float64", copy=False)
        scipy.io.savemat(file, {"tensor": values})  # type: ignore[arg-type]
