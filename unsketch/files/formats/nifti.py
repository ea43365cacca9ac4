"""NIfTI volumes, through nibabel, with their affine."""

import gzip
import math
import re
from pathlib import Path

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


def _pair(source: Source) -> list[Path]:
    """The header and the values, if they are two files, as in Analyze and NIfTI's older form."""
    name = source.path.name if source.path else ""
    names = [re.sub(r"\.(hdr|img)(?=(\.gz)?$)", end, name, flags=re.I) for end in (".hdr", ".img")]
    paths = (
        [source.path.with_name(n) for n in names] if source.path and names[0] != names[1] else []
    )
    is_there = paths and paths[0].is_file()
    return (
        paths
        if is_there and gzipped.unwrapped(Source(contents(paths[0]))).data[:4] in _SIZES
        else []
    )


def recognises(source: Source) -> bool:
    return bool(
        _MAGIC.fullmatch(source.data[344:348])
        or _MAGIC.fullmatch(source.data[4:8])
        or _pair(source)
    )


def read(source: Source) -> Contents:
    nibabel = library("nibabel", "NIfTI")
    kind = nibabel.Nifti2Image if source.data[4:8] == b"n+2\0" else nibabel.Nifti1Image
    with decoding("NIfTI"):
        if b"n+" in (source.data[344:346], source.data[4:6]):
            image = kind.from_stream(as_file(source.data))
        elif (pair := _pair(source)) and pair[1].is_file():
            image = nibabel.load(pair[0])
        else:
            raise InvalidInputError(
                "This header's values are in an .img that is not beside it. Save one .nii."
            )
        header = (
            nibabel.Nifti1Header.from_header(image.header, check=False)
            if not hasattr(image.header, "get_xyzt_units")
            else image.header
        )
        zooms, (length, time) = list(map(float, header.get_zooms())), header.get_xyzt_units()
    dtype = image.get_data_dtype()
    colours = (len(dtype.names),) if dtype.names else ()
    seconds = (
        units.converted(zooms[3], time.replace("unknown", "s"), "s", units.SECONDS)
        if len(zooms) > 3
        else 0
    )
    origin = {
        "axes": ["x", "y", "z", "time", "other", "other", "other"][: len(zooms)]
        + ["colour"] * len(colours),
        "affine": image.affine.ravel().tolist(),
        "spacing": [size or 1 for size in zooms[:3]] + [1] * (len(zooms) + len(colours) - 3),
        "spacing_unit": units.symbol(length) if length != "unknown" else None,
        "frame_rate": 1 / seconds if seconds and seconds > 0 else None,
        "suffix": None if source.path is None or ".nii" in source.path.suffixes else ".nii",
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
