"""Results as files: factors as .npz, and the tensor or a slice of it streamed as .npy."""

import io
import math
import re
from collections.abc import Iterator, Mapping
from typing import Literal, TypeAlias

import numpy as np

from unsketch.arrays import Array, Shape, slabs
from unsketch.errors import invalid
from unsketch.files.stored import quoted
from unsketch.lowrank import FORMATS, LowRank
from unsketch.spec import Report

OutputType: TypeAlias = Literal["float64", "float32"]

_SLAB_ENTRIES = 1 << 19
_INTEGER = r"\s*+([-+]?\d{1,18})?\s*+"
_RANGE = re.compile(f"{_INTEGER}:{_INTEGER}(?::{_INTEGER})?", re.ASCII)


def to_npz(arrays: Mapping[str, Array]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def from_npz(data: bytes) -> dict[str, Array]:
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        return dict(archive)


def model_from_npz(report: Report, data: bytes) -> LowRank:
    (form,) = report.rank
    return FORMATS[form].from_arrays(from_npz(data))


def parse_slice(text: str, shape: Shape) -> list[int | slice]:
    """NumPy's basic indexing, as in "0:10,:,3", with one entry for every mode."""
    parts = [part.strip() for part in text.split(",")] if text.strip() else []
    if "..." in parts:
        place = parts.index("...")
        parts[place : place + 1] = [":"] * (len(shape) - len(parts) + 1)
    if len(parts) > len(shape):
        raise invalid(
            "/slice", f"The tensor has {len(shape)} modes. Give at most that many entries."
        )
    parts += [":"] * (len(shape) - len(parts))
    return [_entry(part, size) for part, size in zip(parts, shape, strict=True)]


def _entry(text: str, size: int) -> int | slice:
    if match := _RANGE.fullmatch(text):
        entry = slice(*(bound and int(bound) for bound in match.groups()))
        if entry.step != 0:
            return entry
    elif text and re.fullmatch(_INTEGER, text, re.ASCII):
        if not -size <= int(text) < size:
            raise invalid("/slice", f"Index {text} is outside a mode of size {size}. Count from 0.")
        return int(text) % size
    raise invalid("/slice", f"{quoted(text)} is no index or range. Write a slice like 0:10,:,3.")


def sliced(model: LowRank, text: str) -> tuple[LowRank, Shape]:
    """Part of a model, with all its modes, and that part's shape without the modes indexed away."""
    entries = parse_slice(text, model.shape)
    part = model.restricted([e if isinstance(e, slice) else slice(e, e + 1) for e in entries])
    return part, tuple(n for n, e in zip(part.shape, entries, strict=True) if isinstance(e, slice))


class NpyStream:
    """The bytes of a .npy file, expanded from the factors one slab at a time."""

    def __init__(self, model: LowRank, selection: str = "", dtype: OutputType = "float64") -> None:
        self._model, shape = sliced(model, selection)
        self._dtype = np.dtype(dtype).newbyteorder("<")
        if dtype == "float32" and not model.scaled(1 / float(np.finfo(dtype).max)).norm() < 1:
            raise invalid("/dtype", "The values are too large for float32. Use float64.")
        header = io.BytesIO()
        np.lib.format.write_array_header_1_0(
            header, {"descr": self._dtype.str, "fortran_order": False, "shape": shape}
        )
        self._header = header.getvalue()
        self.size = len(self._header) + math.prod(shape) * self._dtype.itemsize

    def __iter__(self) -> Iterator[bytes]:
        yield self._header
        if self.size > len(self._header):
            for box in slabs(self._model.shape, _SLAB_ENTRIES):
                slab = self._model.restricted(box).to_tensor()
                yield slab.astype(self._dtype, copy=False).tobytes()
