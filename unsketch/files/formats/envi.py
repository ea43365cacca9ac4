"""ENVI cubes, through Spectral Python: a header of text, and beside it the bare values."""

import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.errors import InvalidInputError
from unsketch.files.atomic import replacing
from unsketch.files.formats.libraries import damaged, library
from unsketch.files.layout import Layout, arranged, converted
from unsketch.files.stored import Source, StoredArray

_ORDERS = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}


def header_of(path: Path) -> Path | None:
    for header in (path, path.with_suffix(".hdr"), Path(f"{path}.hdr"), path.with_suffix(".HDR")):
        if header.is_file():
            with header.open("rb") as file:
                if file.read(4) == b"ENVI":
                    return header
    return None


def recognises(source: Source) -> bool:
    return source.path is not None and header_of(source.path) is not None


def arrays(source: Source) -> dict[str, StoredArray]:
    envi, path = library("spectral.io.envi", "ENVI"), source.path or Path()
    header = header_of(path)
    with damaged("ENVI"), warnings.catch_warnings(action="ignore"):
        try:
            image = envi.open(str(header), None if path == header else str(path))
        except envi.EnviDataFileNotFoundError:
            raise InvalidInputError(
                "The header's data file is not beside it. Name that file."
            ) from None
        image.fid.close()
        facts, cube = image.metadata, image.open_memmap(interleave="bip")
        place = facts.get("map info")
        origin = {
            "axes": ["y", "x", "band"],
            "wavelengths": image.bands.centers,
            "bandwidths": image.bands.bandwidths,
            "wavelength_unit": facts.get("wavelength units"),
            "map_info": ", ".join(place) if isinstance(place, list) else place,
            "scale_factor": float(facts.get("reflectance scale factor", 0)) or None,
        }
        nodata = float(facts["data ignore value"]) if "data ignore value" in facts else None
        return {"": StoredArray(cube.shape, lambda: np.asarray(cube), origin=origin, nodata=nodata)}


def files(path: Path) -> tuple[Path, Path]:
    """The header and the data that an output's name stands for."""
    is_header = path.suffix.lower() == ".hdr"
    return (path, path.with_suffix(".img")) if is_header else (path.with_suffix(".hdr"), path)


def _order(layout: Layout) -> list[int] | None:
    axes = layout.origin.axes or ()
    if len(layout.shape) not in (2, 3):
        return None
    plane = [axes.index("y"), axes.index("x")] if {"x", "y"} <= {*axes} else [0, 1]
    return plane + [k for k in range(len(layout.shape)) if k not in plane]


def check(layout: Layout) -> None:
    library("spectral.io.envi", "ENVI")
    if _order(layout) is None:
        raise layout.refusal("lines, samples and bands")


def write(path: Path, tensor: Array, layout: Layout) -> None:
    envi, origin = library("spectral.io.envi", "ENVI"), layout.origin
    dtype = {"int8": "int16", "float16": "float32"}.get(layout.stored_dtype, layout.stored_dtype)
    cube = np.atleast_3d(arranged(tensor, _order(layout) or []))
    interleave = layout.suffix[1:] if layout.suffix[1:] in _ORDERS else "bsq"
    facts: dict[str, Any] = dict(zip(("lines", "samples", "bands"), cube.shape, strict=True)) | {
        "header offset": 0,
        "data type": envi.dtype_to_envi[np.dtype(dtype).char],
        "interleave": interleave,
        "byte order": int(not np.little_endian),
        "wavelength": origin.wavelengths,
        "fwhm": origin.bandwidths,
        "wavelength units": _plain(origin.wavelength_unit),
        "map info": origin.map_info and [p.strip() for p in _plain(origin.map_info).split(",")],
        "reflectance scale factor": origin.scale_factor,
    }
    header, data = files(path)
    with tempfile.TemporaryDirectory() as folder, replacing(header) as top, replacing(data) as file:
        draft = Path(folder, "draft.hdr")
        envi.write_envi_header(str(draft), {k: v for k, v in facts.items() if v not in (None, "")})
        top.write(draft.read_bytes())
        for plane in cube.transpose(_ORDERS[interleave]):
            file.write(converted(plane, dtype).tobytes())


def _plain(text: str | None) -> str:
    """Without what would end a header's field."""
    return re.sub(r"[\x00-\x1f{}]", " ", text or "")
