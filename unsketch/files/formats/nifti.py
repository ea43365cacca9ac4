"""NIfTI volumes, through nibabel, with their affine."""

import gzip
from pathlib import Path

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.files.atomic import replacing
from unsketch.files.formats.libraries import ViewReader, damaged, library
from unsketch.files.layout import Layout, converted
from unsketch.files.stored import Source, StoredArray

_SECONDS = {"msec": 1e-3, "usec": 1e-6}
_UNITS = {"meter": "m", "mm": "mm", "micron": "um"}
_MAX_MODES, _MAX_SIZE = 7, 32767


def recognises(source: Source) -> bool:
    return source.data[344:348] == b"n+1\0" or source.data[4:8] == b"n+2\0"


def arrays(source: Source) -> dict[str, StoredArray]:
    nibabel = library("nibabel", "NIfTI")
    kind = nibabel.Nifti2Image if source.data[4:8] == b"n+2\0" else nibabel.Nifti1Image
    with damaged("NIfTI"):
        image = kind.from_stream(ViewReader(memoryview(source.data)))
        zooms, (length, time) = (
            list(map(float, image.header.get_zooms())),
            image.header.get_xyzt_units(),
        )
    seconds = zooms[3] * _SECONDS.get(time, 1) if len(zooms) > 3 else 0
    origin = {
        "axes": ["x", "y", "z", "time", "other", "other", "other"][: len(zooms)],
        "affine": image.affine.ravel().tolist(),
        "spacing": [size or 1 for size in zooms[:3]] + [1] * (len(zooms) - 3),
        "spacing_unit": _UNITS.get(length),
        "frame_rate": 1 / seconds if seconds > 0 else None,
    }

    def load() -> Array:
        with damaged("NIfTI"):
            return np.asarray(image.dataobj)

    is_float = image.get_data_dtype().kind == "f"
    return {"": StoredArray(image.shape, load, origin=origin, nodata=np.nan if is_float else None)}


def check(layout: Layout) -> None:
    library("nibabel", "NIfTI")
    if not 0 < len(layout.shape) <= _MAX_MODES or max(layout.shape) > _MAX_SIZE:
        raise layout.refusal(f"up to {_MAX_MODES} modes of up to {_MAX_SIZE} entries")


def write(path: Path, tensor: Array, layout: Layout) -> None:
    origin, places = layout.origin, {"x": 0, "y": 1, "z": 2, "layer": 2, "band": 2}
    order = list(range(tensor.ndim))
    if origin.axes and not origin.affine:
        order.sort(key=lambda k: places.get((origin.axes or ())[k], 3))
    spacing = [origin.spacing[k] if origin.spacing else 1.0 for k in order]
    affine = (
        np.reshape(origin.affine, (4, 4)) if origin.affine else np.diag([*spacing[:3], 1, 1, 1][:4])
    )
    values = converted(tensor.transpose(order), layout.stored_dtype.replace("float16", "float32"))
    image = library("nibabel", "NIfTI").Nifti1Image(values, affine, dtype=values.dtype)
    image.set_qform(affine, 1)
    if values.ndim > 3 and origin.frame_rate:
        zooms = image.header.get_zooms()
        image.header.set_zooms((*zooms[:3], 1 / origin.frame_rate, *zooms[4:]))
    length = {short: name for name, short in _UNITS.items()}.get(origin.spacing_unit or "")
    image.header.set_xyzt_units(length, "sec" if origin.frame_rate else None)
    with replacing(path) as file:
        if layout.suffix.endswith(".gz"):
            with gzip.GzipFile("", "wb", 4, file) as packed:
                image.to_stream(packed)
        else:
            image.to_stream(file)
