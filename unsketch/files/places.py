"""Where on the map a part of a picture lies."""

from typing import Any

import numpy as np

from unsketch.spec import Origin

OF_THE_PIXELS = ("geo points", "rpc info", "x start", "y start", "pixel size")
"""ENVI's other fields that count pixels."""
_TIE_POINTS, _MATRIX, _POLYNOMIALS = "33922", "34264", "50844"


def cropped(origin: Origin, columns: range | None, rows: range | None) -> dict[str, Any]:
    """The fields that change. A part that skips pixels has no place."""
    changes: dict[str, Any] = {"map_info": None, "geotiff": None}
    if not (columns and rows and columns.step == rows.step == 1):
        return changes
    corner, words = np.array([columns.start, rows.start]), (origin.map_info or "").split(",")
    tags: dict[Any, Any] = {
        k: v if isinstance(v, str) else np.array(v) for k, v in (origin.geotiff or {}).items()
    }
    try:
        if origin.map_info:  # Its second and third words are the pixel whose place it gives.
            words[1:3] = (f" {n:.12g}" for n in np.array(words[1:3], float) - corner)
        if _TIE_POINTS in tags:
            tags[_TIE_POINTS].reshape(-1, 6)[:, :2] -= corner
        if _MATRIX in tags:
            tags[_MATRIX][3::4] += tags[_MATRIX].reshape(4, 4)[:, :2] @ corner
        if _POLYNOMIALS in tags:
            tags[_POLYNOMIALS][2:4] -= corner[::-1]
    except ValueError:
        return changes
    moved = {k: v if isinstance(v, str) else tuple(v.tolist()) for k, v in tags.items()}
    return {"map_info": ",".join(words) or None, "geotiff": moved or None}
