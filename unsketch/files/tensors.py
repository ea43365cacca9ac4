"""A tensor in a user's file, in and out."""

import math
import mmap
import os
import stat
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from unsketch.compute.arrays import REAL_KINDS, Array, Shape
from unsketch.errors import InvalidInputError
from unsketch.files import choice, formats, layout
from unsketch.files.atomic import replacing
from unsketch.files.formats import envi, gzipped, numpy_files
from unsketch.files.measurements import SKETCH_HEADER
from unsketch.files.results import parse_slice
from unsketch.files.stored import Buffer, ReadOptions, Source, StoredArray
from unsketch.spec import Origin
from unsketch.spec.validation import parse


@dataclass(frozen=True)
class TensorFile:
    tensor: Array
    """With its modes in the order that the format's own library gives."""
    origin: Origin | None
    nodata: float | None
    """The file's own mark for missing entries; NaN if they are masked."""


def open_tensor(path: Path, variable: str | None = None, axes: Sequence[str] = ()) -> TensorFile:
    """What is stored uncompressed mostly stays on disk, memory-mapped."""
    source = Source(contents(path), ReadOptions(variable=variable), path=path)
    arrays = arrays_in(source)
    stored = arrays[choice.choose(arrays, source, lambda shape: sum(n > 1 for n in shape) > 1)]
    tensor = np.asanyarray(stored.load())
    facts: dict[str, Any] = dict(stored.origin)
    if stored.origin.get("axes") and tensor.dtype.kind in REAL_KINDS[1:]:
        facts["dtype"] = tensor.dtype.name
    facts = {name: value for name, value in facts.items() if _is_kept(name, value)}
    facts |= {"axes": axes} if axes else {}
    origin = parse(Origin, facts, "/origin") if facts else None
    if origin:
        _check(origin, tensor.shape)
    is_masked = stored.nodata is None and np.ma.is_masked(tensor)
    return TensorFile(tensor, origin, math.nan if is_masked else stored.nodata)


def arrays_in(source: Source) -> Mapping[str, StoredArray]:
    source = gzipped.unwrapped(source)
    reader = next((reader for reader in formats.TENSORS if reader.recognises(source)), None)
    if reader is None:
        raise InvalidInputError(
            "This is no .npy, .npz, .mat, HDF5, TIFF, ENVI, NIfTI, picture or video file. Save the "
            "tensor as one."
        )
    arrays = reader.arrays(source)
    if SKETCH_HEADER in arrays:
        raise InvalidInputError("This file holds measurements already. Use `unsketch recover`.")
    return arrays


def _is_kept(name: str, value: Any) -> bool:
    """A file with a nonsensical voxel size, say, can still be measured."""
    try:
        return getattr(parse(Origin, {name: value}), name) is not None
    except InvalidInputError as error:
        warnings.warn(f"The result's file will lack this one's {error}", stacklevel=2)
        return False


def contents(path: Path) -> Buffer:
    if path.is_dir():
        return b""
    with path.open("rb") as file:
        status = os.fstat(file.fileno())
        mappable = stat.S_ISREG(status.st_mode) and status.st_size > 0
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if mappable else file.read()


def _check(origin: Origin, shape: Shape) -> None:
    if problem := origin.mismatch(shape):
        raise InvalidInputError(problem)


def files_of(path: Path) -> list[Path]:
    """All that a name stands for: with ENVI, two."""
    writer = formats.WRITERS.get(path.suffix.lower())
    return list(envi.files(path)) if writer and writer.name == "ENVI" else [path]


class Output:
    """A result's file, in the format that its name says. Making one checks all that can be."""

    def __init__(
        self,
        path: Path,
        shape: Shape,
        origin: Origin | None,
        selection: str = "",
        dtype: str | None = None,
        axes: Sequence[str] = (),
    ) -> None:
        origin = origin or Origin()
        if axes:
            origin = parse(Origin, {**origin.model_dump(), "axes": axes})
        _check(origin, shape)
        entries, name = parse_slice(selection, shape), path.name.lower()
        part = tuple(
            len(range(n)[e]) for n, e in zip(shape, entries, strict=True) if isinstance(e, slice)
        )
        suffix = next((suffix for suffix in formats.WRITERS if name.endswith(suffix)), ".npy")
        self._path, self._writer = path, formats.WRITERS.get(suffix)
        self.layout = layout.Layout(part, layout.sliced(origin, shape, entries), suffix, dtype)
        self.selection = selection
        self.format = self._writer.name if self._writer else ".npy"
        if self._writer:
            if 0 in part:
                raise InvalidInputError("The slice is empty. Ask for another.")
            self._writer.check(self.layout)
        if path.is_dir():
            raise InvalidInputError(f"{path} is a folder. Name a file in it.")
        if path.is_file() or not path.exists():
            self._scratch().close()

    def _scratch(self) -> BinaryIO:
        """Beside the output, since the system's temporary folder may be in memory."""
        try:
            return tempfile.TemporaryFile(dir=self._path.resolve().parent)
        except OSError as error:
            message = f"Cannot write {self._path}: {error.strerror}. Choose another path."
            raise InvalidInputError(message) from None

    def write(self, send_npy: Callable[[BinaryIO], object]) -> None:
        """`send_npy` writes the tensor, or the slice, as .npy."""
        if self._writer is None:
            with replacing(self._path) as file:
                send_npy(file)
            return
        with self._scratch() as scratch:
            send_npy(scratch)
            scratch.flush()
            mapped = mmap.mmap(scratch.fileno(), 0, access=mmap.ACCESS_READ)
        tensor = np.asarray(numpy_files.arrays(Source(mapped))[""].load())
        self._writer.write(self._path, tensor, self.layout)
