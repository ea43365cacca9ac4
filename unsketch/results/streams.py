"""Results as files: factors as .npz, and the tensor or a slice of it streamed as .npy."""

import io
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, TypeAlias

import numpy as np

from unsketch.compute.arrays import Array, Box, Shape, slabs
from unsketch.errors import invalid, quoted
from unsketch.lowrank import FORMATS, LowRank
from unsketch.results.stored_model import StoredModel
from unsketch.spec import Report

OutputType: TypeAlias = Literal["float64", "float32"]
Model: TypeAlias = LowRank | StoredModel

_SLAB_ENTRIES = 1 << 18
_PART_ENTRIES = 1 << 24
"""A stored model with more is loaded for this many entries of the tensor at a time."""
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


def sliced_shape(text: str, shape: Shape) -> Shape:
    pairs = zip(shape, parse_slice(text, shape), strict=True)
    return tuple(len(range(size)[entry]) for size, entry in pairs if isinstance(entry, slice))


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


class Selection:
    """A slice of a model."""

    def __init__(self, model: Model, text: str) -> None:
        self._model, entries = model, parse_slice(text, model.shape)
        self._ranges = [
            range(size)[e if isinstance(e, slice) else slice(e, e + 1)]
            for size, e in zip(model.shape, entries, strict=True)
        ]
        self.extents: Shape = tuple(map(len, self._ranges))
        """With all of the model's modes."""
        self.shape = sliced_shape(text, model.shape)
        """Without the modes that are indexed away."""

    def part(self, box: Box) -> LowRank:
        spans = [whole[span] for whole, span in zip(self._ranges, box, strict=True)]
        return self._model.restricted(
            [slice(s.start, None if s.stop < 0 else s.stop, s.step) for s in spans]
        )

    def thinned(self, most: Sequence[int]) -> Array:
        """At most so many entries along each mode, evenly spread."""
        picks = [
            np.linspace(0, len(whole) - 1, min(len(whole), n)).round().astype(int) * whole.step
            + whole.start
            for whole, n in zip(self._ranges, most, strict=True)
        ]
        return self._model.restricted(picks).to_tensor()


class NpyStream:
    """The bytes of a .npy file, expanded from the factors one slab at a time."""

    def __init__(self, model: Model, selection: str = "", dtype: OutputType = "float64") -> None:
        self._selection = Selection(model, selection)
        self._dtype = np.dtype(dtype).newbyteorder("<")
        if dtype == "float32" and not _fits_float32(model):
            raise invalid("/dtype", "The values are too large for float32. Use float64.")
        header, shape = io.BytesIO(), self._selection.shape
        np.lib.format.write_array_header_1_0(
            header, {"descr": self._dtype.str, "fortran_order": False, "shape": shape}
        )
        self._header = header.getvalue()
        self.size = len(self._header) + math.prod(shape) * self._dtype.itemsize
        in_parts = isinstance(model, StoredModel) and model.entries > _PART_ENTRIES
        self._part_entries = _PART_ENTRIES if in_parts else math.prod(shape)

    def __iter__(self) -> Iterator[bytes]:
        return self.between(0, self.size)

    def between(self, start: int, stop: int) -> Iterator[bytes]:
        """Slabs are cut alike for every range, so that ranges fit together to the last bit."""
        if start < len(self._header):
            yield self._header[start:stop]
        extents, first = self._selection.extents, len(self._header)
        if self.size == first:
            return
        for box, offset in self._boxes(extents, self._part_entries, first, start, stop):
            part = self._selection.part(box)
            for slab, at in self._boxes(part.shape, _SLAB_ENTRIES, offset, start, stop):
                data = part.restricted(slab).to_tensor().astype(self._dtype, copy=False).tobytes()
                yield data[max(start - at, 0) : stop - at]
            del part

    def _boxes(
        self, shape: Shape, entries: int, offset: int, start: int, stop: int
    ) -> Iterator[tuple[Box, int]]:
        """Those with a byte in the range, each with the place of its first byte in the file."""
        for box in slabs(shape, entries):
            if offset >= stop:
                return
            length = math.prod(span.stop - span.start for span in box) * self._dtype.itemsize
            if offset + length > start:
                yield box, offset
            offset += length


def _fits_float32(model: Model) -> bool:
    largest = float(np.finfo(np.float32).max)
    if isinstance(model, StoredModel):
        return model.bound() < largest
    return model.scaled(1 / largest).norm() < 1
