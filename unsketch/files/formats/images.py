"""PNG and JPEG, through Pillow. A picture is turned upright, and transparent pixels are no data."""

from pathlib import Path
from typing import Any

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.files.atomic import replacing
from unsketch.files.formats.libraries import ViewReader, damaged
from unsketch.files.layout import Layout, arranged, converted, display_range, to_bytes
from unsketch.files.stored import Source, StoredArray

_SIGNATURES = (b"\x89PNG\r\n", b"\xff\xd8\xff", b"BM", b"P5", b"P6")
_GREY = ("L", "I", "I;16", "I;16B", "F")


def recognises(source: Source) -> bool:
    return source.data[:8].startswith(_SIGNATURES)


def arrays(source: Source) -> dict[str, StoredArray]:
    from PIL import Image, ImageOps

    file: Any = ViewReader(memoryview(source.data))
    with damaged("image"), Image.open(file) as stored:
        image = ImageOps.exif_transpose(stored)
        mode = image.mode if image.mode in _GREY else "L" if image.mode in ("1", "LA") else "RGB"
        is_clear = np.zeros((), bool)
        if image.has_transparency_data:
            is_clear = np.asarray(image.convert("RGBA"))[..., 3] == 0
            image = image if image.mode in _GREY else image.convert("RGBA")
        values: Array = np.asarray(image if image.mode == mode else image.convert(mode))
    if is_clear.any():
        mask = np.broadcast_to(
            np.atleast_3d(is_clear) if values.ndim == 3 else is_clear, values.shape
        )
        values = np.ma.masked_array(values, mask)
    origin = {"axes": ["y", "x", "colour"][: values.ndim]}
    return {"": StoredArray(values.shape, lambda: values, origin=origin)}


def check(layout: Layout) -> None:
    if layout.order(layers=False) is None:
        raise layout.refusal(
            "one grey or colour picture", "Write .tif or .mp4, or one with --slice"
        )


def write(path: Path, tensor: Array, layout: Layout) -> None:
    from PIL import Image

    values, is_png = arranged(tensor, layout.order(layers=False) or []), layout.suffix == ".png"
    if is_png and layout.origin.dtype == "uint16" and values.ndim == 2:
        pixels = converted(values, "uint16")
    else:
        pixels = to_bytes(values, display_range(values, layout.origin))
    image = Image.fromarray(pixels if is_png or pixels.ndim == 2 else pixels[..., :3])
    with replacing(path) as file:
        image.save(file, "PNG" if is_png else "JPEG", quality=95)
