"""A TIFF's sizes, times and place on the map, as ImageJ, OME and GeoTIFF state them."""

import re
from typing import Any

from unsketch.files import units

RESOLUTION_UNITS = {2: "inch", 3: "cm"}
GEO_TYPES = {33550: "d", 33922: "d", 34264: "d", 34735: "H", 34736: "d", 34737: "s", 50844: "d"}
"""GeoTIFF's tags, and the rational polynomials of a satellite's camera."""


def of(file: Any, series: Any, axes: list[str]) -> dict[str, Any]:
    """Fields of a `spec.Origin`. `axes` name the modes as they were stored."""
    page = series.keyframe
    own = file.imagej_metadata or (file.shaped_metadata or [{}])[0]
    unit = own.get("unit", RESOLUTION_UNITS.get(page.resolutionunit))
    sizes = {
        a: (1 / (r or 1), own.get(f"{a}unit", unit))
        for a, r in zip("xy", page.resolution, strict=True)
    }
    sizes["z"] = abs(own.get("spacing", 1)), own.get("zunit", unit)
    step = (
        (own["finterval"], own.get("tunit", "s"))
        if own.get("finterval")
        else (1 / (own.get("fps") or -1), "s")
    )
    if series.kind == "ome":
        pixels = re.findall(r"<(?:\w+:)?Pixels\b[^>]*", file.ome_metadata)[
            file.series.index(series)
        ]
        found = dict(re.findall(r"""(\w+)=["']([^"']*)""", pixels.replace("&#181;", "u")))
        named = {axis: f"PhysicalSize{axis.upper()}" for axis in "xyz"}
        sizes = {
            a: (float(found[n]), found.get(f"{n}Unit", "um"))
            for a, n in named.items()
            if n in found
        }
        unit = next((unit for _, unit in sizes.values()), None)
        step = float(found.get("TimeIncrement", 0)), found.get("TimeIncrementUnit", "s")
    spacing = [units.converted(*sizes[a], unit, units.METRES) if a in sizes else 1 for a in axes]
    seconds = units.converted(step[0], step[1], "s", units.SECONDS) or 0
    is_calibrated = unit or set(spacing) != {1}
    place = {str(code): page.tags.valueof(code) for code in GEO_TYPES if code in page.tags}
    return {
        "spacing": spacing if is_calibrated else None,
        "spacing_unit": units.symbol(unit) or None,
        "frame_rate": 1 / seconds if seconds > 0 else None,
        "geotiff": {k: v if isinstance(v, str) else list(map(float, v)) for k, v in place.items()}
        or None,
    }
