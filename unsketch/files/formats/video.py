"""Video, through PyAV. Frames are turned and mirrored as a player would."""

import io
import re
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.errors import InvalidInputError
from unsketch.files.atomic import replacing
from unsketch.files.formats.libraries import as_file, damaged, decoding, library
from unsketch.files.layout import Layout, arranged, converted, display_range, to_bytes
from unsketch.files.stored import Contents, Source, StoredArray, setting, stacked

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
_SIGNATURE = re.compile(
    rb"\x1aE\xdf\xa3|GIF8|YUV4MPEG|OggS|FLV|\0\0\x01[\xba\xb3]|0&\xb2u|\x06\x0e\+4|RIFF....AVI "
    rb"|....(ftyp|moov|mdat|wide|free)|(G.{187}){3}G|(....G.{187}){3}",
    re.DOTALL,
)
_BT601 = 6


def recognises(source: Source) -> bool:
    """By signature, since FFmpeg would also open playlists, which name other files."""
    return bool(_SIGNATURE.match(source.data[:600]))


def read(source: Source) -> Contents:
    av, times = library("av", "Video"), list[float]()
    with (
        decoding("video"),
        av.open(as_file(source.data), "r", options={"protocol_whitelist": "none"}) as container,
    ):
        stream = _chosen(container, source)
        rate, aspect = stream.average_rate or stream.guessed_rate, stream.sample_aspect_ratio or 1
        width, tick = stream.codec_context.width, float(stream.time_base or 0)
        clip = stacked(_frames(container, stream, times), source)
    if clip.ndim == 4 and all((frame[..., :1] == frame).all() for frame in clip):
        clip = clip[..., 0]
    # What the header states is more exact than the frames' times, if it is their mean at all.
    if (span := max(times) - min(times)) and abs((len(times) - 1) / (rate or 1e-9) - span) > min(
        tick, 1e-3
    ) + 1e-3 * span:
        rate = (len(times) - 1) / span
    sides = [1, float(aspect)][:: 1 if clip.shape[2] == width else -1]
    origin = {
        "axes": ["time", "y", "x", "colour"][: clip.ndim],
        "frame_rate": float(rate) if rate else None,
        "spacing": [1, *sides, 1][: clip.ndim] if aspect != 1 else None,
    }
    return Contents({"": StoredArray(clip.shape, lambda: clip, origin=origin)})


def _chosen(container: Any, source: Source) -> Any:
    streams = [
        s for s in container.streams.video if not s.disposition & type(s.disposition).attached_pic
    ]
    if (
        b"mif1" in source.data[:48]
        and b"moov" not in source.data[:4096]
        and (len(streams) > 1 or b"clap" in source.data[:4096])
    ):
        raise InvalidInputError(
            "This HEIF file holds several pictures or tiles, or one that is to be cropped, and "
            "FFmpeg does not put them together. Export it as PNG or TIFF."
        )
    if not streams:
        raise InvalidInputError("The file has no video stream. Name one that has.")
    named = {f"stream {k}": stream for k, stream in enumerate(streams, 1)}
    if len(streams) > 1 and source.options.variable not in named:
        cure = setting("variable", "'stream 1'")
        raise InvalidInputError(f"The file holds {len(streams)} videos. Choose one, as in {cure}.")
    return named.get(source.options.variable or "", streams[0])


def _frames(container: Any, stream: Any, times: list[float]) -> Iterator[Array]:
    """Notes each one's time. A file that ends before it says it does is refused."""
    ends = dict.fromkeys(container.streams, 0.0)
    for packet in container.demux():
        if packet.dts is not None or packet.pts is not None:
            end = (
                (packet.dts if packet.pts is None else packet.pts) + (packet.duration or 0)
            ) * packet.time_base
            ends[packet.stream] = max(ends.get(packet.stream, 0), float(end))
        for frame in packet.decode() if packet.stream is stream else ():
            if frame.is_corrupt or packet.is_corrupt:
                raise damaged("video", f"frame {len(times)} is not whole")
            times.append(frame.time or 0.0)
            yield _upright(frame)
    ticks = stream.frames if container.format.name == "avi" else stream.duration
    stated = [
        ((ticks or 0) * stream.time_base, ends[stream]),
        ((container.duration or 0) / 1e6, max(ends.values())),
    ]
    # The last frame's own length is not always kept.
    slack = np.diff(np.sort(times)).max(initial=0) or 1 / float(stream.guessed_rate or 1)
    for declared, reached in stated if "mpeg" not in container.format.name else ():
        if not times or reached < declared - 1.5 * slack:
            raise damaged("video", f"it is cut short, at {reached:.3g} of {float(declared):.3g} s")


def _upright(frame: Any) -> Array:
    is_deep = max(component.bits for component in frame.format.components) > 8
    is_grey = frame.format.name.startswith(("gray", "ya"))
    pixels = frame.to_ndarray(format=("gray16le" if is_grey else "rgb48le") if is_deep else "rgb24")
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return np.asarray(pixels)
    a, b, _, c, d = np.frombuffer(matrix, np.int32)[:5].tolist()
    if abs(b) > abs(a):
        pixels, d, a = pixels.swapaxes(0, 1), b, c
    return np.asarray(pixels[:: -1 if d < 0 else 1, :: -1 if a < 0 else 1])


def _is_deep(layout: Layout) -> bool:
    return (
        layout.origin.dtype == "uint16"
        and layout.origin.suffix in CODECS
        and layout.suffix != ".avi"
    )


def _stream(container: Any, layout: Layout) -> Any:
    origin, order, (codec, options) = (
        layout.origin,
        layout.order(layers=True) or [],
        CODECS[layout.suffix][1],
    )
    wanted = Fraction(origin.frame_rate or _DEFAULT_RATE).limit_denominator(1001) or Fraction(
        1, 1001
    )
    rate = (
        1 / ((1 / wanted).limit_denominator(_MOST_TICKS) or Fraction(1, _MOST_TICKS))
        if codec == "mpeg4"
        else wanted
    )
    stream = container.add_stream(codec, rate, options)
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
        raise layout.refusal(
            "only the sizes and frame rates that its codec can", "Write .tif"
        ) from None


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
