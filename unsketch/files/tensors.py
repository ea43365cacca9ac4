"""A tensor in a user's file."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unsketch.compute.arrays import REAL_KINDS, Array
from unsketch.errors import InvalidInputError
from unsketch.files import choice, formats, layout
from unsketch.files.formats import gzipped
from unsketch.files.stored import ReadOptions, Source, StoredArray, contents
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
    if (suffix := formats.suffix_of(path)) not in (None, ".npz"):
        facts.setdefault("suffix", suffix)
    origin = layout.with_axes(
        parse(Origin, facts, "/origin") if facts else None, axes, tensor.shape
    )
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
    if (held := reader.read(source)).header:
        raise InvalidInputError("This file holds measurements already. Use `unsketch recover`.")
    return held.arrays


def _is_kept(name: str, value: Any) -> bool:
    """A file with a nonsensical voxel size, say, can still be measured."""
    try:
        return getattr(parse(Origin, {name: value}), name) is not None
    except InvalidInputError as error:
        warnings.warn(f"The result's file will lack this one's {error}", stacklevel=2)
        return False
