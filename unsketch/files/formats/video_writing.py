"""Writing video that any player opens."""

import io
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.files.atomic import replacing
from unsketch.files.formats.libraries import library
from unsketch.files.layout import Layout, arranged, converted, display_range, to_bytes

_H264 = ("libx264", {"crf": "12"})
CODECS: dict[str, tuple[str, tuple[str, dict[str, str]]]] = {
    ".mp4": ("mp4", _H264),
    ".m4v": ("mp4", _H264),
    ".mov": ("mov", _H264),
    ".mkv": ("matroska", _H264),
    ".avi": ("avi", ("mpeg4", {"qmin": "1", "qmax": "2"})),
    ".webm": ("webm", ("libvpx-vp9", {"crf": "12", "b": "0"})),
}
"""By suffix: the container, the codec and its options."""
_DEFAULT_RATE, _MOST_TICKS = 25, 65_535
"""The second is all that MPEG-4 can divide a second into."""
_BT601 = 6


def _is_deep(layout: Layout) -> bool:
    is_from_deep_video = layout.origin.dtype == "uint16" and layout.origin.suffix in CODECS
    return is_from_deep_video and layout.suffix != ".avi"


def _rate(wanted: float, codec: str) -> Fraction:
    rate = max(Fraction(wanted).limit_denominator(1001), Fraction(1, 1001))
    step = max((1 / rate).limit_denominator(_MOST_TICKS), Fraction(1, _MOST_TICKS))
    return 1 / step if codec == "mpeg4" else rate


def _stream(container: Any, layout: Layout) -> Any:
    origin, order = layout.origin, layout.order(layers=True) or []
    codec, options = CODECS[layout.suffix][1]
    stream = container.add_stream(codec, _rate(origin.frame_rate or _DEFAULT_RATE, codec), options)
    stream.height, stream.width = (layout.shape[k] for k in order[1:3])
    # Every player knows 4:2:0, but H.264 has it only for even sizes.
    is_odd = codec == "libx264" and (stream.height % 2 or stream.width % 2)
    stream.pix_fmt = ("yuv444p" if is_odd else "yuv420p") + "10le" * _is_deep(layout)
    stream.codec_context.colorspace = _BT601
    if origin.spacing:
        aspect = Fraction(origin.spacing[order[2]] / origin.spacing[order[1]])
        stream.codec_context.sample_aspect_ratio = aspect.limit_denominator(255)
    return stream


def check(layout: Layout) -> None:
    av = library("av", "Video")
    if layout.order(layers=True) is None:
        cure = "Write .png or .tif, or name the modes with --axes"
        raise layout.refusal("a run of grey or colour frames", cure)
    try:  # Only the encoder knows its limits.
        with av.open(io.BytesIO(), "w", format=CODECS[layout.suffix][0]) as container:
            _stream(container, layout)
            container.start_encoding()
    except (av.FFmpegError, ValueError, OverflowError):
        what = "only the sizes and frame rates that its codec can"
        raise layout.refusal(what, "Write .tif") from None


def write(path: Path, tensor: Array, layout: Layout) -> None:
    av, limits = library("av", "Video"), display_range(tensor, layout.origin)
    with replacing(path) as file, av.open(file, "w", format=CODECS[layout.suffix][0]) as container:
        stream, kind = _stream(container, layout), "rgb48le" if _is_deep(layout) else "rgb24"
        for plane in arranged(tensor, layout.order(layers=True) or []):
            values = np.atleast_3d(plane)[..., :3]
            pixels = converted(values, "uint16") if _is_deep(layout) else to_bytes(values, limits)
            pixels = np.ascontiguousarray(np.broadcast_to(pixels, (*plane.shape[:2], 3)))
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, format=kind)))
        container.mux(stream.encode())
