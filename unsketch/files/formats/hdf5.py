"""HDF5, and MATLAB's -v7.3 files, through h5py.

Links to other files are followed only from a file on disk, as an upload could name any.
"""

import contextlib
import io
import json
import math
import warnings
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unsketch.compute import mapped
from unsketch.compute.arrays import REAL_KINDS, Array, spans
from unsketch.errors import InvalidInputError, quoted
from unsketch.files.atomic import replacing
from unsketch.files.formats.libraries import as_file, decoding, library
from unsketch.files.formats.matlab import COMPLEX, OBJECT, SPARSE
from unsketch.files.layout import FACTS, Layout
from unsketch.files.stored import Contents, Source, StoredArray, listing, unreadable

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_NODATA = ("_FillValue", "missing_value", "nodata", "NoData", "NODATA", "Data_Ignore_Value")
_MATLAB_NUMBERS = (b"double", b"single", b"int", b"uint", b"logical")
_MAX_ATTRIBUTE_BYTES = 8000
_UNKNOWN_SHAPE = (99, 99)
"""Large enough not to be taken for a setting."""


def recognises(source: Source) -> bool:
    return any(source.data[at : at + 8] == _SIGNATURE for at in (0, 512, 1024, 2048))


def read(source: Source) -> Contents:
    h5py, found = library("h5py", "HDF5"), dict[str, StoredArray]()
    is_matlab = source.data[:6] == b"MATLAB"

    def visit(name: str, item: Any) -> None:
        source.limits.check_cells(100 * len(found))
        path = name.replace("/", ".") if is_matlab else name
        if is_matlab and (name.startswith("#") or "MATLAB_sparse" in item.parent.attrs):
            return
        if "MATLAB_sparse" in item.attrs:
            found[path] = unreadable(_UNKNOWN_SHAPE, SPARSE)
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            found.update(_stored(path, item, source))

    def follow(name: str, link: Any) -> None:
        if not isinstance(link, h5py.ExternalLink):
            return
        if (item := file.get(name) if source.file else None) is None:
            found[name] = unreadable(_UNKNOWN_SHAPE, _elsewhere(name, [link.filename]))
        elif isinstance(item, h5py.Group):
            item.visititems(lambda inner, member: visit(f"{name}/{inner}", member))
        else:
            visit(name, item)

    with decoding("HDF5"):
        unlocked = {"locking": False} if source.file else {}
        file = h5py.File(source.file or as_file(source.data), "r", **unlocked)
        file.visititems(visit)
        file.visititems_links(follow)
    return Contents(found)


def _elsewhere(name: str, files: Iterable[str]) -> str:
    return (
        f"{quoted(name, 200)} links to other files, which are not here: {listing(files)}. Put them "
        "beside this one, or for an upload, save all in one."
    )


def _lacking(dataset: Any, source: Source) -> list[str]:
    """The files that would have its values. HDF5 would read zeros in their place."""
    if not dataset.is_virtual:
        return [name for name, _, _ in dataset.external or ()]

    h5py, own = library("h5py", "HDF5"), Path(dataset.file.filename)

    def is_there(part: Any) -> bool:
        path = own if part.file_name == "." else own.parent / part.file_name
        with contextlib.suppress(OSError), h5py.File(path, "r", locking=False) as file:
            return file.get(part.dset_name) is not None
        return False

    return [p.file_name for p in dataset.virtual_sources() if not (source.file and is_there(p))]


def _stored(name: str, dataset: Any, source: Source) -> dict[str, StoredArray]:
    matlab_class = dataset.attrs.get("MATLAB_class")
    way, fields = (1 if matlab_class is None else -1), dataset.dtype.names or ()
    shape = dataset.shape[::way]
    if matlab_class == b"char" or "MATLAB_empty" in dataset.attrs or dataset.dtype.kind == "S":
        return {}
    if lacking := _lacking(dataset, source):
        return {name: unreadable(shape, _elsewhere(name, lacking))}
    if dataset.dtype.kind == "c" or fields == ("real", "imag"):
        return {name: unreadable(shape, COMPLEX)}
    numeric = [field for field in fields if dataset.dtype[field].kind in REAL_KINDS]
    if not numeric and (
        dataset.dtype.kind not in REAL_KINDS
        or (way < 0 and not bytes(matlab_class).startswith(_MATLAB_NUMBERS))
    ):
        return {name: unreadable(shape, OBJECT, is_opaque=True)}
    marks = (np.ravel(dataset.attrs[key]) for key in _NODATA if key in dataset.attrs)
    nodata = next((float(mark[0]) for mark in marks if mark.dtype.kind in REAL_KINDS), None)
    origin = {"variable": name, "attributes": _attributes(dataset) if way > 0 else None}
    return {
        f"{name}.{field}" if field else name: StoredArray(
            shape, partial(_load, dataset, field, way, source), origin=origin, nodata=nodata
        )
        for field in numeric or [""]
    }


def _attributes(dataset: Any) -> str | None:
    """Those that are plain numbers or text, as JSON."""
    plain = {}
    for key in dataset.attrs:
        if key not in _NODATA and not key.isupper() and dataset.attrs.get_id(key).dtype.kind != "V":
            value = np.asarray(dataset.attrs[key])
            if value.dtype.kind in REAL_KINDS or (value.dtype.kind in "SU" and not value.shape):
                item = value.tolist()
                plain[key] = item.decode(errors="replace") if isinstance(item, bytes) else item
                if len(json.dumps(plain)) > _MAX_ATTRIBUTE_BYTES:
                    del plain[key]
    return json.dumps(plain) if plain else None


def _load(dataset: Any, field: str, way: int, source: Source) -> Array:
    for shape in (dataset.shape, dataset.chunks or ()):
        source.limits.check_inflated(math.prod(shape) * dataset.dtype.itemsize)
    with decoding("HDF5"):
        _check_chunks(dataset)
        offset, is_own = dataset.id.get_offset(), dataset.file.filename == str(source.file)
        if offset is not None and is_own and not field:  # It can stay on disk.
            values = np.frombuffer(source.data, dataset.dtype, dataset.size, offset)
        elif dataset.size and dataset.ndim > 1:
            runs = spans(len(dataset), dataset.chunks[0] if dataset.chunks else 16)
            parts = (dataset[run, field] if field else dataset[run] for run in runs)
            values = mapped.joined(parts, may_spill=bool(source.path))
        else:
            values = np.asarray(dataset[field] if field else dataset[()])
    return values.reshape(dataset.shape).T if way < 0 else values.reshape(dataset.shape)


def _check_chunks(dataset: Any) -> None:
    h5py, pipeline = library("h5py", "HDF5"), dataset.id.get_create_plist()
    for code, *_ in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            library("hdf5plugin", "Such HDF5")
        if not h5py.h5z.filter_avail(code):
            raise ValueError(f"no decoder for its filter {code} is installed")
    if dataset.chunks and pipeline.fill_value_defined() != h5py.h5d.FILL_VALUE_USER_DEFINED:
        due = math.prod(-(-n // c) for n, c in zip(dataset.shape, dataset.chunks, strict=True))
        if (written := dataset.id.get_num_chunks()) < due:
            message = f"Only {written} of the dataset's {due} chunks were written. The rest is 0."
            warnings.warn(message, stacklevel=2)


def check(layout: Layout) -> None:
    h5py = library("h5py", "HDF5")
    try:
        with h5py.File(io.BytesIO(), "w") as archive:
            _add(archive, np.zeros((1,) * len(layout.shape)), layout)
    except (ValueError, TypeError, OSError, RuntimeError):
        cause = "HDF5 cannot hold the source's name or attributes"
        raise InvalidInputError(f"{cause}. Write .npy.") from None


def write(path: Path, tensor: Array, layout: Layout) -> None:
    with replacing(path) as file, library("h5py", "HDF5").File(file, "w") as archive:
        _add(archive, tensor, layout)


def _add(archive: Any, tensor: Array, layout: Layout) -> None:
    origin = layout.origin
    name = (origin.variable or "").strip("/.") or "tensor"
    dataset = archive.create_dataset(name, data=tensor, dtype=layout.dtype or "float64")
    known = origin.model_dump(include={*FACTS, "spacing_unit", "wavelength_unit"} - {"attributes"})
    for key, value in (known | json.loads(origin.attributes or "{}")).items():
        dataset.attrs[key] = json.dumps(value) if isinstance(value, dict) else value
    for dimension, axis in zip(dataset.dims, origin.axes or (), strict=False):
        dimension.label = axis
