"""NIfTI volumes, through nibabel, with their affine."""

import gzip
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.errors import InvalidInputError
from unsketch.files import units
from unsketch.files.atomic import replacing
from unsketch.files.formats import gzipped
from unsketch.files.formats.libraries import as_file, decoding, library
from unsketch.files.layout import Layout, converted
from unsketch.files.stored import Contents, Source, StoredArray, contents

_UNITS = {"m": "meter", "mm": "mm", "um": "micron"}
_MAGIC = re.compile(rb"n[+i][12]\0")
_SIZES = [size.to_bytes(4, order) for size in (348, 540) for order in ("little", "big")]
"""A header starts with its own."""
_MAX_MODES, _MAX_SIZE = 7, 32767


def _pair(path: Path | None) -> Path | None:
    """The header, if the values are in a file of their own, as in Analyze and some NIfTI."""
    name, is_named = re.subn(r"\.(hdr|img)(?=(\.gz)?$)", ".hdr", path.name if path else "")
    if not (path and is_named and (header := path.with_name(name)).is_file()):
        return None
    return header if gzipped.unwrapped(Source(contents(header))).data[:4] in _SIZES else None


def recognises(source: Source) -> bool:
    marks = source.data[344:348], source.data[4:8]
    return any(map(_MAGIC.fullmatch, marks)) or _pair(source.path) is not None


def _image(source: Source) -> Any:
    nibabel = library("nibabel", "NIfTI")
    if source.data[4:8] == b"n+2\0":
        return nibabel.Nifti2Image.from_stream(as_file(source.data))
    if source.data[344:348] == b"n+1\0":
        return nibabel.Nifti1Image.from_stream(as_file(source.data))
    if header := _pair(source.path):
        return nibabel.load(header)
    raise InvalidInputError("This header's values are in an .img beside it. Save both as one .nii.")


def read(source: Source) -> Contents:
    with decoding("NIfTI"):
        image = _image(source)
        dtype, zooms = image.get_data_dtype(), list(map(float, image.header.get_zooms()))
        is_analyze = not hasattr(image.header, "get_xyzt_units")
        length, time = ("mm", "msec") if is_analyze else image.header.get_xyzt_units()
    axes = ["x", "y", "z", "time", "other", "other", "other"][: len(zooms)]
    colours = (len(dtype.names),) if dtype.names else ()
    step = zooms[3] if len(zooms) > 3 else 0
    seconds = units.converted(step, time.replace("unknown", "s"), "s", units.SECONDS)
    origin = {
        "axes": axes + ["colour"] * len(colours),
        "affine": image.affine.ravel().tolist(),
        "spacing": [size or 1 for size in zooms[:3]] + [1] * (len(zooms[3:]) + len(colours)),
        "spacing_unit": units.symbol(length) if length != "unknown" else None,
        "frame_rate": 1 / seconds if seconds else None,
        "suffix": ".nii" if source.file else ".nii.gz",
    }

    def load() -> Array:
        source.limits.check_inflated(math.prod(image.shape) * dtype.itemsize)
        with decoding("NIfTI"):
            values = np.asarray(image.dataobj)
        return np.stack([values[name] for name in dtype.names], axis=-1) if colours else values

    nodata = np.nan if dtype.kind == "f" else None
    return Contents({"": StoredArray((*image.shape, *colours), load, origin=origin, nodata=nodata)})


def check(layout: Layout) -> None:
    library("nibabel", "NIfTI")
    if not 0 < len(layout.shape) <= _MAX_MODES or max(layout.shape) > _MAX_SIZE:
        raise layout.refusal(f"up to {_MAX_MODES} modes of up to {_MAX_SIZE} entries")


def write(path: Path, tensor: Array, layout: Layout) -> None:
    origin, places = layout.origin, {"x": 0, "y": 1, "z": 2, "layer": 2, "band": 2}
    order = list(range(tensor.ndim))
    if origin.axes and not origin.affine:
        order.sort(key=lambda k: places.get((origin.axes or ())[k], 3))
    unit = units.symbol(origin.spacing_unit)
    if unit in units.METRES and unit not in _UNITS and not origin.affine:
        unit = "um" if units.METRES[unit] < 1e-6 else "mm"
    scale = units.converted(1, origin.spacing_unit, unit, units.METRES) or 1
    spacing = [scale * origin.spacing[k] if origin.spacing else 1.0 for k in order]
    affine = (
        np.reshape(origin.affine, (4, 4)) if origin.affine else np.diag([*spacing[:3], 1, 1, 1][:4])
    )
    values = converted(tensor.transpose(order), layout.stored_dtype.replace("float16", "float32"))
    image = library("nibabel", "NIfTI").Nifti1Image(values, affine, dtype=values.dtype)
    image.set_qform(affine, 1)
    if origin.frame_rate:
        image.header["pixdim"][4] = 1 / origin.frame_rate
    image.header.set_xyzt_units(_UNITS.get(unit), "sec" if origin.frame_rate else None)
    with replacing(path) as file:
        if layout.suffix.endswith(".gz"):
            with gzip.GzipFile("", "wb", 4, file) as packed:
                image.to_stream(packed)
        else:
            image.to_stream(file)
