"""Writing TIFF stacks that ImageJ, Bio-Formats and GDAL open as their sources did."""

import re
from pathlib import Path
from typing import Any

from unsketch.compute.arrays import Array
from unsketch.files import units
from unsketch.files.atomic import replacing
from unsketch.files.formats.libraries import library
from unsketch.files.formats.tiff_facts import GEO_TYPES, RESOLUTION_UNITS
from unsketch.files.layout import Layout, converted
from unsketch.spec import Origin

_LETTERS = {"y": "Y", "x": "X", "z": "Z", "time": "T", "band": "C", "colour": "S"}
_NOT_IN_OME = ("int64", "uint64", "float16")
_UNIT_CODES = {name: code for code, name in RESOLUTION_UNITS.items()}
_PLACES = {"band": 1, "y": 2, "x": 3, "colour": 4}


def check(layout: Layout) -> None:
    library("tifffile", "TIFF")
    if len(layout.shape) < 2:
        raise layout.refusal("pictures")


def write(path: Path, tensor: Array, layout: Layout) -> None:
    """Without a source that names the axes, the tensor is written as it is."""
    origin, dtype = layout.origin, layout.stored_dtype
    axes, letters = list[str](origin.axes or ()), ""
    sizes = dict(zip(axes, origin.spacing or (), strict=False))
    is_colour = tensor.ndim > 2 and tensor.shape[-1] == 3
    if {"x", "y"} <= {*axes}:
        order = sorted(range(len(axes)), key=lambda k: _PLACES.get(axes[k], 0))
        # Bands that were samples of each pixel stay so.
        order = list(range(3)) if axes == ["y", "x", "band"] else order
        tensor, axes = tensor.transpose(order), [axes[k] for k in order]
        letters = "".join(_LETTERS.get(axis, "Q") for axis in axes).replace("XC", "XS")
        is_colour = axes[-1] == "colour" and tensor.shape[-1] in (3, 4)
    options: dict[str, Any] = {
        "photometric": "rgb" if is_colour else "minisblack",
        "planarconfig": "contig" if letters.endswith("S") else None,
        "extratags": [
            (int(tag), kind, len(values), list(map(int, values)) if kind == "H" else values, True)
            for tag, values in (origin.geotiff or {}).items()
            if values and (kind := GEO_TYPES[int(tag)])
        ],
    }
    if {"x", "y"} <= sizes.keys():
        unit = _UNIT_CODES.get(origin.spacing_unit or "", 1)
        options |= {"resolution": (1 / sizes["x"], 1 / sizes["y"]), "resolutionunit": unit}
    is_stack = bool(re.fullmatch("T?Z?C?YXS?", letters)) and axes[-1] != "band"
    is_imagej = is_stack and dtype in (["uint8"] if is_colour else ["uint8", "uint16", "float32"])
    is_ome = is_stack and not is_imagej and bool(sizes or origin.frame_rate)
    is_ome = (is_ome or (is_stack and ".ome." in path.name.lower())) and dtype not in _NOT_IN_OME
    facts = (_for_ome if is_ome else _for_imagej)(origin, sizes) | {"axes": letters}
    options |= {"ome": is_ome, "imagej": is_imagej and not is_ome}
    options["metadata"] = {name: value for name, value in facts.items() if value}
    with replacing(path) as file:
        library("tifffile", "TIFF").imwrite(file, converted(tensor, dtype), **options)


def _for_imagej(origin: Origin, sizes: dict[str, float]) -> dict[str, Any]:
    unit = re.sub(r"[^\w .-]", "", origin.spacing_unit or "", flags=re.ASCII)
    rate = origin.frame_rate
    return {"spacing": sizes.get("z"), "unit": unit, "fps": rate, "finterval": rate and 1 / rate}


def _for_ome(origin: Origin, sizes: dict[str, float]) -> dict[str, Any]:
    """Its default units are micrometres and seconds."""
    facts: dict[str, Any] = {"TimeIncrement": origin.frame_rate and 1 / origin.frame_rate}
    for axis in sizes.keys() & {*"xyz"}:
        size = units.converted(sizes[axis], origin.spacing_unit, "um", units.METRES)
        facts[f"PhysicalSize{axis.upper()}"] = size or sizes[axis]
        facts[f"PhysicalSize{axis.upper()}Unit"] = None if size else "pixel"
    return facts
