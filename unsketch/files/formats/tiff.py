"""TIFF stacks, through tifffile, with ImageJ's and OME's spacing and GDAL's no-data value."""

import io
import logging
import re
from pathlib import Path
from typing import Any

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.files.atomic import replacing
from unsketch.files.formats.libraries import ViewReader, damaged, library
from unsketch.files.layout import Layout, converted
from unsketch.files.stored import Source, StoredArray

_AXES = {"Y": "y", "X": "x", "Z": "z", "T": "time", "C": "band", "S": "band", "E": "band"}
_LETTERS = {"y": "Y", "x": "X", "z": "Z", "time": "T", "band": "C", "colour": "S"}
_UNITS = {2: "inch", 3: "cm"}
_GDAL_NODATA, _RGB, _YCBCR = 42113, 2, 6


def recognises(source: Source) -> bool:
    return source.data[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def arrays(source: Source) -> dict[str, StoredArray]:
    tifffile = library("tifffile", "TIFF")
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    with damaged("TIFF"):
        file = tifffile.TiffFile(ViewReader(memoryview(source.data)), name="stack.tif")
        series = file.series
        if len(series) > 1 and len({(part.shape, part.dtype) for part in series}) == 1:
            return {"": _stored(file, series, source)}  # Written a page at a time.
        names = [f"series {k}" * (len(series) > 1) for k in range(1, len(series) + 1)]
        return {n: _stored(file, [part], source) for n, part in zip(names, series, strict=True)}


def _stored(file: Any, parts: list[Any], source: Source) -> StoredArray:
    first, page = parts[0], parts[0].keyframe
    letters = "Q" * (len(parts) > 1) + first.axes
    shape = (len(parts),) * (len(parts) > 1) + tuple(first.shape)
    is_colour = page.photometric in (_RGB, _YCBCR)
    axes = ["colour" if a == "S" and is_colour else _AXES.get(a, "layer") for a in letters]

    def load() -> Array:
        if page.compression not in library("tifffile", "TIFF").TIFF.DECOMPRESSORS:
            return _by_pillow(source, shape)
        with damaged("TIFF"):
            if len(parts) == 1 and first.dataoffset is not None:  # It can stay on disk.
                dtype = first.dtype.newbyteorder(file.byteorder)
                return np.frombuffer(source.data, dtype, first.size, first.dataoffset).reshape(
                    shape
                )
            return np.stack([part.asarray() for part in parts]).reshape(shape)

    nodata = (
        float(page.tags[_GDAL_NODATA].value.strip("\0 ")) if _GDAL_NODATA in page.tags else None
    )
    return StoredArray(
        shape, load, origin={"axes": axes, **_scales(file, page, axes)}, nodata=nodata
    )


def _by_pillow(source: Source, shape: tuple[int, ...]) -> Array:
    """tifffile needs another library for LZW and JPEG, which Pillow has built in."""
    from PIL import Image, ImageSequence

    with damaged("TIFF"), Image.open(io.BytesIO(source.data)) as image:
        return np.stack([np.asarray(page) for page in ImageSequence.Iterator(image)]).reshape(shape)


def _scales(file: Any, page: Any, axes: list[str]) -> dict[str, Any]:
    imagej = file.imagej_metadata or {}
    sizes = dict(zip("xy", (1 / (r or 1) for r in page.resolution), strict=True))
    sizes["z"], unit = imagej.get("spacing", 1), imagej.get("unit", _UNITS.get(page.resolutionunit))
    interval = imagej.get("finterval") or (1 / imagej["fps"] if imagej.get("fps") else None)
    if ome := file.ome_metadata:
        found = dict(re.findall(r'\b(PhysicalSize[XYZ](?:Unit)?|TimeIncrement)="([^"]*)"', ome))
        sizes = {axis: float(found.get(f"PhysicalSize{axis.upper()}", 1)) for axis in "xyz"}
        unit = found.get("PhysicalSizeXUnit", "um" if "PhysicalSizeX" in found else None)
        interval = float(found.get("TimeIncrement", 0))
    spacing = [sizes.get(axis, 1) for axis in axes]
    return {
        "spacing": spacing if unit or set(spacing) != {1} else None,
        "spacing_unit": unit and unit.replace("\u00b5", "u").replace("\\u00B5", "u"),
        "frame_rate": 1 / interval if interval else None,
    }


def check(layout: Layout) -> None:
    library("tifffile", "TIFF")
    if len(layout.shape) < 2:
        raise layout.refusal("pictures")


def write(path: Path, tensor: Array, layout: Layout) -> None:
    """Without a source that names the axes, the tensor is written as it is."""
    origin, dtype = layout.origin, layout.stored_dtype
    axes = list(origin.axes or ())
    sizes = dict(zip(axes, origin.spacing or (), strict=False))
    options: dict[str, Any] = {"photometric": "minisblack", "metadata": {}}
    if {"x", "y"} <= {*axes}:
        places = {"band": 1, "y": 2, "x": 3, "colour": 4}
        order = sorted(range(len(axes)), key=lambda k: places.get(axes[k], 0))
        # Bands that were samples of each pixel stay so.
        order = list(range(3)) if axes == ["y", "x", "band"] else order
        tensor, axes = tensor.transpose(order), [axes[k] for k in order]
        letters = "".join(_LETTERS.get(axis, "Q") for axis in axes).replace("XC", "XS")
        if letters[-1] == "S":
            is_colour = axes[-1] == "colour" and tensor.shape[-1] in (3, 4)
            options |= {
                "photometric": "rgb" if is_colour else "minisblack",
                "planarconfig": "contig",
            }
        options["metadata"] = {"axes": letters}
        types = ("uint8",) if letters[-1] == "S" else ("uint8", "uint16", "float32")
        options["imagej"] = (
            bool(re.fullmatch("T?Z?C?YXS?", letters)) and dtype in types and axes[-1] != "band"
        )
    elif tensor.ndim > 2 and tensor.shape[-1] == 3:
        options["photometric"] = "rgb"
    if {"x", "y"} <= sizes.keys():
        unit = {name: code for code, name in _UNITS.items()}.get(origin.spacing_unit or "", 1)
        options |= {"resolution": (1 / sizes["x"], 1 / sizes["y"]), "resolutionunit": unit}
    plain_unit = re.sub(r"[^\w .-]", "", origin.spacing_unit or "", flags=re.ASCII)
    facts = {"spacing": sizes.get("z"), "unit": plain_unit, "fps": origin.frame_rate}
    facts["finterval"] = origin.frame_rate and 1 / origin.frame_rate
    options["metadata"] |= {name: value for name, value in facts.items() if value}
    with replacing(path) as file:
        library("tifffile", "TIFF").imwrite(file, converted(tensor, dtype), **options)
