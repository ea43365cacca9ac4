"""HDF5, and MATLAB's -v7.3 files, through h5py.

Links and datasets that point to other files are never followed, as an upload could name any.
"""

import json
import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unsketch.compute.arrays import REAL_KINDS, Array
from unsketch.files.atomic import replacing
from unsketch.files.formats.libraries import ViewReader, damaged, library
from unsketch.files.formats.matlab import COMPLEX, OBJECT
from unsketch.files.layout import Layout
from unsketch.files.stored import Source, StoredArray, unreadable

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_NODATA = ("_FillValue", "missing_value", "nodata", "NoData", "NODATA", "Data_Ignore_Value")
_MATLAB_NUMBERS = (b"double", b"single", b"int", b"uint", b"logical")
_MAX_ATTRIBUTE_BYTES = 8000


def recognises(source: Source) -> bool:
    return any(source.data[at : at + 8] == _SIGNATURE for at in (0, 512, 1024, 2048))


def arrays(source: Source) -> dict[str, StoredArray]:
    h5py, found = library("h5py", "HDF5"), dict[str, StoredArray]()
    is_matlab = source.data[:6] == b"MATLAB"

    def visit(name: str, item: Any) -> None:
        source.limits.check_cells(100 * len(found))
        is_hidden = is_matlab and name.startswith("#")
        if isinstance(item, h5py.Dataset) and item.shape is not None and not is_hidden:
            found.update(_stored(name.replace("/", ".") if is_matlab else name, item, source))

    with damaged("HDF5"):
        h5py.File(ViewReader(memoryview(source.data)), "r").visititems(visit)
    return found


def _stored(name: str, dataset: Any, source: Source) -> dict[str, StoredArray]:
    matlab_class = dataset.attrs.get("MATLAB_class")
    way, fields = (1 if matlab_class is None else -1), dataset.dtype.names or ()
    shape = dataset.shape[::way]
    if matlab_class == b"char" or "MATLAB_empty" in dataset.attrs or dataset.dtype.kind == "S":
        return {}
    if dataset.is_virtual or dataset.external:
        return {name: unreadable(shape, "This dataset lies in other files. Save it in one.")}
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
    with damaged("HDF5"):
        offset = dataset.id.get_offset()
        if offset is not None and source.path and not field:  # It can stay on disk.
            values = np.frombuffer(source.data, dataset.dtype, dataset.size, offset)
            values = values.reshape(dataset.shape)
        else:
            values = np.asarray(dataset[field] if field else dataset[()])
    return values.T if way < 0 else values


def check(layout: Layout) -> None:
    library("h5py", "HDF5")


def write(path: Path, tensor: Array, layout: Layout) -> None:
    origin = layout.origin
    with replacing(path) as file, library("h5py", "HDF5").File(file, "w") as archive:
        name = (origin.variable or "").strip("/.") or "tensor"
        dataset = archive.create_dataset(name, data=tensor, dtype=layout.dtype or "float64")
        known = {
            key: getattr(origin, key)
            for key in ("frame_rate", "spacing", "spacing_unit", "wavelengths", "wavelength_unit")
        }
        with damaged("sketch"):
            own = json.loads(origin.attributes or "{}")
            dataset.attrs.update({k: v for k, v in {**known, **own}.items() if v is not None})
        for dimension, axis in zip(dataset.dims, origin.axes or (), strict=False):
            dimension.label = axis
