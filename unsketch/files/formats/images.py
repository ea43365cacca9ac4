"""PNG, JPEG and their like. A picture is turned upright, and transparent pixels are no data.

Pillow decodes them, but for colours of more than eight bits, which it would cut.
"""

import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.files.atomic import replacing
from unsketch.files.formats.libraries import as_file, damaged, decoding, library
from unsketch.files.layout import Layout, arranged, converted, display_range, to_bytes
from unsketch.files.stored import Contents, Source, StoredArray, stacked

_SIGNATURE = re.compile(
    rb"\x89PNG\r\n|\xff\xd8\xff|BM.{13}\0{3}|P[56][\s#]|RIFF.{4}WEBP", re.DOTALL
)
_NETPBM = re.compile(rb"\s*P([56])" + rb"(?:\s|#[^\n]*+)++(\d{1,9})" * 3 + rb"\s")
_GREY = ("L", "I", "I;16", "I;16B", "F")
_ORIENTATION = 0x0112
_FLIPS = {2: (2,), 3: (1, 2), 4: (1,), 6: (1,), 7: (1, 2), 8: (2,)}
"""By orientation. From 5 on, rows and columns then change places."""
_LARGEST_JPEG = 65_500


def recognises(source: Source) -> bool:
    return bool(_SIGNATURE.match(source.data[:18]))


def read(source: Source) -> Contents:
    with decoding("image"), warnings.catch_warnings(action="ignore"):
        frames, orientation, rate = (_netpbm if source.data[:1] == b"P" else _by_library)(source)
    frames = np.flip(frames, _FLIPS.get(orientation, ()))
    frames = frames.swapaxes(1, 2) if orientation > 4 else frames
    if frames.shape[3] in (2, 4):
        frames, is_clear = frames[..., :-1], frames[..., -1:] == 0
        if is_clear.any():
            frames = np.ma.masked_array(frames, np.broadcast_to(is_clear, frames.shape))
    modes = [k for k, size in enumerate(frames.shape) if size > 1 or k in (1, 2)]
    values = frames.reshape([frames.shape[k] for k in modes])
    origin = {"axes": [("time", "y", "x", "colour")[k] for k in modes], "frame_rate": rate}
    return Contents({"": StoredArray(values.shape, lambda: values, origin=origin)})


def _by_library(source: Source) -> tuple[Array, int, float | None]:
    """Frames, rows, columns and channels with any alpha; the orientation; and the frame rate."""
    from PIL import Image, ImageSequence, UnidentifiedImageError

    data, durations = source.data, list[float]()
    try:
        image: Any = Image.open(as_file(data))
    except UnidentifiedImageError:
        if data[:1] != b"\xff":
            raise damaged("image", "its header is not as its format has it") from None
        if not source.path:  # Its size cannot be checked before it is decoded.
            raise ValueError("it is cut short, or a JPEG of more than eight bits") from None
        return np.atleast_3d(library("imagecodecs", "Such JPEG").jpeg_decode(data))[None], 1, None

    def frames() -> Iterator[Array]:
        # An animation may hold a still for viewers that cannot play it, and a JPEG a preview.
        first, like = int(image.info.get("default_image", 0)), (image.size, image.mode)
        for frame in itertools.islice(ImageSequence.Iterator(image), first, None):
            if image.format != "MPO" or (frame.size, frame.mode) == like:
                yield _channels(frame)
                durations.append(frame.info.get("duration", 0))

    with image:
        count = getattr(image, "n_frames", 1)
        source.limits.check_inflated(image.width * image.height * count * len(image.getbands()))
        if image.format == "PNG" and data[24] == 16 and data[25] != 0:
            codecs, shape = library("imagecodecs", "16-bit colour PNG"), (image.height, image.width)
            deep = (codecs.apng_decode if count > 1 else codecs.png_decode)(data)
            values = deep.reshape(count, *shape, -1)[int(image.info.get("default_image", 0)) :]
            durations = [image.info.get("duration", 0)] * count
        else:
            values = stacked(frames(), source)
        rate = 1000 * len(durations) / sum(durations) if count > 1 and sum(durations) else None
        return values, image.getexif().get(_ORIENTATION, 1), rate


def _channels(image: Any) -> Array:
    if image.mode in _GREY:
        grey, clear = np.atleast_3d(image), image.info.get("transparency")
        return grey if clear is None else np.dstack([grey, grey != clear])
    mode = "L" if image.mode in ("1", "LA") else "RGB"
    return np.atleast_3d(image.convert(mode + "A" * image.has_transparency_data))


def _netpbm(source: Source) -> tuple[Array, int, None]:
    """Pictures may follow each other in one file. Each is scaled to the range of its type."""

    def frames(position: int = 0) -> Iterator[Array]:
        while header := _NETPBM.match(source.data, position):
            kind, width, height, white = map(int, header.groups())
            dtype, shape = np.dtype(">u2" if white > 255 else "u1"), (height, width, 2 * kind - 9)
            position = header.end() + height * width * shape[2] * dtype.itemsize
            if position > len(source.data) or not (white and width and height):
                raise damaged("image", "it is cut short")
            values = np.frombuffer(source.data[header.end() : position], dtype).reshape(shape)
            yield converted(values * (np.iinfo(dtype).max / white), dtype.name)

    return stacked(frames(), source), 1, None


def _is_deep(layout: Layout) -> bool:
    return layout.suffix == ".png" and layout.origin.dtype == "uint16"


def check(layout: Layout) -> None:
    if (order := layout.order(layers=False)) is None:
        cure = "Write .tif or .mp4, or one with --slice"
        raise layout.refusal("one grey or colour picture", cure)
    if layout.suffix != ".png" and max(layout.shape) > _LARGEST_JPEG:
        raise layout.refusal(f"up to {_LARGEST_JPEG} pixels a side", "Write .png")
    if _is_deep(layout) and len(order) > 2:
        library("imagecodecs", "16-bit colour PNG")


def write(path: Path, tensor: Array, layout: Layout) -> None:
    from PIL import Image

    values, is_png = arranged(tensor, layout.order(layers=False) or []), layout.suffix == ".png"
    if _is_deep(layout):
        pixels = converted(values, "uint16")
    else:
        pixels = to_bytes(values, display_range(values, layout.origin))
    with replacing(path) as file:
        if _is_deep(layout) and pixels.ndim > 2:
            file.write(library("imagecodecs", "PNG").png_encode(pixels))
        else:
            image = Image.fromarray(pixels if is_png or pixels.ndim == 2 else pixels[..., :3])
            image.save(file, "PNG" if is_png else "JPEG", quality=95)
