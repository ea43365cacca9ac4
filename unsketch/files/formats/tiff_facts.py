"""A TIFF's sizes, times and place on the map, as ImageJ, OME and GeoTIFF state them."""

import html
import re
from typing import Any

from unsketch.files import units

RESOLUTION_UNITS = {2: "inch", 3: "cm"}
GEO_TYPES = {33550: "d", 33922: "d", 34264: "d", 34735: "H", 34736: "d", 34737: "s", 50844: "d"}
"""GeoTIFF's tags, and the rational polynomials of a satellite's camera."""
_Amount = tuple[float, str | None]


def of(file: Any, series: Any, axes: list[str]) -> dict[str, Any]:
    """Fields of a `spec.Origin`. `axes` name the modes as they were stored."""
    page, is_ome = series.keyframe, series.kind == "ome"
    sizes, step = _by_ome(file, series) if is_ome else _by_imagej(file, page)
    unit = next((unit for _, unit in sizes.values()), None)
    spacing = [units.converted(*sizes[a], unit, units.METRES) if a in sizes else 1 for a in axes]
    seconds = units.converted(*step, "s", units.SECONDS)
    tags = {str(code): page.tags.valueof(code) for code in GEO_TYPES if code in page.tags}
    place = {k: v if isinstance(v, str) else list(map(float, v)) for k, v in tags.items()}
    return {
        "spacing": spacing if unit or set(spacing) != {1} else None,
        "spacing_unit": units.symbol(unit) or None,
        "frame_rate": 1 / seconds if seconds else None,
        "geotiff": place or None,
    }


def _by_imagej(file: Any, page: Any) -> tuple[dict[str, _Amount], _Amount]:
    """The size of a voxel along each axis, and the time step. tifffile's own notes are alike."""
    own = file.imagej_metadata or (file.shaped_metadata or [{}])[0]
    unit = own.get("unit", RESOLUTION_UNITS.get(page.resolutionunit))
    sizes = [*(1 / (dots or 1) for dots in page.resolution), abs(own.get("spacing", 1))]
    amounts = {a: (size, own.get(f"{a}unit", unit)) for a, size in zip("xyz", sizes, strict=True)}
    if own.get("finterval"):
        return amounts, (own["finterval"], own.get("tunit", "s"))
    return amounts, (1 / own["fps"] if own.get("fps") else 0, "s")


def _by_ome(file: Any, series: Any) -> tuple[dict[str, _Amount], _Amount]:
    images = re.findall(r"<(?:\w+:)?Pixels\b[^>]*", file.ome_metadata)
    own = dict(re.findall(r"""(\w+)=["']([^"']*)""", images[file.series.index(series)]))

    def amount(name: str, usual_unit: str) -> _Amount:
        return float(own.get(name, 0)), html.unescape(own.get(f"{name}Unit", usual_unit))

    sizes = {axis: amount(f"PhysicalSize{axis.upper()}", "um") for axis in "xyz"}
    return {axis: size for axis, size in sizes.items() if size[0]}, amount("TimeIncrement", "s")
