"""Video, through PyAV. Frames are turned as a player would turn them."""

from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.errors import InvalidInputError
from unsketch.files.atomic import replacing
from unsketch.files.formats.libraries import ViewReader, damaged, library
from unsketch.files.layout import Layout, arranged, display_range, to_bytes
from unsketch.files.stored import Source, StoredArray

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
_DEFAULT_RATE = 25
_SIGNATURES = (b"\x1aE\xdf\xa3", b"GIF8", b"YUV4MPEG", b"OggS", b"FLV", b"\0\0\x01\xba", b"0&\xb2u")
_MAX_ENTRIES = 1 << 32
_BT601 = 6


def recognises(source: Source) -> bool:
    """By signature, since FFmpeg would also open playlists, which name other files."""
    data = source.data
    is_boxed = data[4:8] in (b"ftyp", b"moov", b"mdat", b"wide", b"free")
    is_transport = data[0:565:188] == b"GGGG"
    return is_boxed or is_transport or data[8:12] == b"AVI " or data[:8].startswith(_SIGNATURES)


def arrays(source: Source) -> dict[str, StoredArray]:
    av, frames = library("av", "Video"), list[Array]()
    with damaged("video"), av.open(ViewReader(memoryview(source.data)), "r") as container:
        if not container.streams.video:
            raise InvalidInputError("The file has no video stream. Name one that has.")
        stream = container.streams.video[0]
        rate, aspect = stream.average_rate or stream.guessed_rate, stream.sample_aspect_ratio or 1
        for frame in container.decode(stream):
            is_deep = frame.format.name.startswith("gray1")
            pixels = frame.to_ndarray(format="gray16le" if is_deep else "rgb24")
            frames.append(np.rot90(pixels, turns := round(frame.rotation / 90)))
            if len(frames) * pixels.size > _MAX_ENTRIES:
                raise InvalidInputError("The video is too long to hold. Cut a clip from it first.")
        if all(f.ndim == 3 and (f[..., :1] == f).all() for f in frames):
            frames = [frame[..., 0] for frame in frames]
        clip = np.stack(frames)
    sides = [1, float(aspect)][:: -1 if turns % 2 else 1]
    origin = {
        "axes": ["time", "y", "x", "colour"][: clip.ndim],
        "frame_rate": float(rate) if rate else None,
        "spacing": [1, *sides, 1][: clip.ndim] if aspect != 1 else None,
    }
    return {"": StoredArray(clip.shape, lambda: clip, origin=origin)}


def check(layout: Layout) -> None:
    library("av", "Video")
    if layout.order(layers=True) is None:
        raise layout.refusal(
            "a run of grey or colour frames", "Write .png or .tif, or name the modes with --axes"
        )


def write(path: Path, tensor: Array, layout: Layout) -> None:
    av, origin, order = library("av", "Video"), layout.origin, layout.order(layers=True) or []
    clip, limits = arranged(tensor, order), display_range(tensor, origin)
    kind, (codec, options) = CODECS[layout.suffix]
    rate = Fraction(origin.frame_rate or _DEFAULT_RATE).limit_denominator(1001) or Fraction(1, 1001)
    with replacing(path) as file, av.open(file, "w", format=kind) as container:
        stream: Any = container.add_stream(codec, rate, options)
        stream.height, stream.width = clip.shape[1:3]
        # Every player knows 4:2:0, but H.264 has it only for even sizes.
        is_odd = codec == "libx264" and (stream.height % 2 or stream.width % 2)
        stream.pix_fmt = "yuv444p" if is_odd else "yuv420p"
        stream.codec_context.colorspace = _BT601
        if origin.spacing:
            aspect = Fraction(origin.spacing[order[2]] / origin.spacing[order[1]])
            stream.codec_context.sample_aspect_ratio = aspect.limit_denominator(255)
        for plane in clip:
            pixels = to_bytes(np.atleast_3d(plane)[..., :3], limits)
            pixels = np.ascontiguousarray(np.broadcast_to(pixels, (*plane.shape[:2], 3)))
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, format="rgb24")))
        container.mux(stream.encode())
