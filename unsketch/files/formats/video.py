"""Reading video, through PyAV. Frames are turned and mirrored as a player would."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.errors import InvalidInputError
from unsketch.files.formats.libraries import as_file, damaged, decoding, library
from unsketch.files.stored import Contents, Source, StoredArray, setting, stacked

_SIGNATURE = re.compile(
    rb"\x1aE\xdf\xa3|GIF8|YUV4MPEG|OggS|FLV|\0\0\x01[\xba\xb3]|0&\xb2u|\x06\x0e\+4|RIFF....AVI "
    rb"|....(ftyp|moov|mdat|wide|free)|(G.{187}){3}G|(....G.{187}){3}",
    re.DOTALL,
)


def recognises(source: Source) -> bool:
    """By signature, since FFmpeg would also open playlists, which name other files."""
    return bool(_SIGNATURE.match(source.data[:600]))


def read(source: Source) -> Contents:
    av, times, closed = library("av", "Video"), list[float](), {"protocol_whitelist": "none"}
    with decoding("video"), av.open(as_file(source.data), "r", options=closed) as container:
        stream = _chosen(container, source)
        width, aspect = stream.codec_context.width, stream.sample_aspect_ratio or 1
        clip = stacked(_frames(container, stream, times), source)
        rate = _mean_rate(stream, times)
    if clip.ndim == 4 and all((frame[..., :1] == frame).all() for frame in clip):
        clip = clip[..., 0]
    sides = [1, float(aspect)][:: 1 if clip.shape[2] == width else -1]
    origin = {
        "axes": ["time", "y", "x", "colour"][: clip.ndim],
        "frame_rate": rate or None,
        "spacing": [1, *sides, 1][: clip.ndim] if aspect != 1 else None,
    }
    return Contents({"": StoredArray(clip.shape, lambda: clip, origin=origin)})


def _chosen(container: Any, source: Source) -> Any:
    cover, start = library("av", "Video").stream.Disposition.attached_pic, source.data[:4096]
    streams = [stream for stream in container.streams.video if not stream.disposition & cover]
    if b"mif1" in start[:48] and b"moov" not in start and (len(streams) > 1 or b"clap" in start):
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


def _mean_rate(stream: Any, times: list[float]) -> float:
    """The header's is more exact than the frames' rounded times, if it is their mean at all."""
    stated, span = float(stream.average_rate or stream.guessed_rate or 0), max(times) - min(times)
    is_mean = stated and abs((len(times) - 1) / stated - span) <= 1e-3 * (1 + span)
    return stated if is_mean or not span else (len(times) - 1) / span


def _frames(container: Any, stream: Any, times: list[float]) -> Iterator[Array]:
    """Notes each one's time. A file that ends before it says it does is refused."""
    ends = defaultdict[int, float](float)
    for packet in container.demux():
        if (start := packet.dts if packet.pts is None else packet.pts) is not None:
            end = float((start + (packet.duration or 0)) * packet.time_base)
            ends[packet.stream_index] = max(ends[packet.stream_index], end)
        for frame in packet.decode() if packet.stream is stream else ():
            if frame.is_corrupt or packet.is_corrupt:
                raise damaged("video", f"frame {len(times)} is not whole")
            times.append(frame.time or 0.0)
            yield _upright(frame)
    if "mpeg" in container.format.name:  # Such a stream states no length.
        return
    ticks = stream.frames if container.format.name == "avi" else stream.duration
    own = float((ticks or 0) * stream.time_base), ends[stream.index]
    # The last frame's own length is not always kept.
    slack = np.diff(np.sort(times)).max(initial=0) or 1 / float(stream.guessed_rate or 1)
    for declared, reached in (own, ((container.duration or 0) / 1e6, max(ends.values()))):
        if reached < declared - 1.5 * slack:
            raise damaged("video", f"it is cut short, at {reached:.3g} of {declared:.3g} s")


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
