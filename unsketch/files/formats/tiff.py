"""Reading TIFF stacks, through tifffile and imagecodecs, as a viewer would show them."""

import logging
import math
import re
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from unsketch.compute import mapped, threads
from unsketch.compute.arrays import Array, spans
from unsketch.errors import InvalidInputError
from unsketch.files.formats import tiff_facts
from unsketch.files.formats.libraries import as_file, damaged, decoding, library
from unsketch.files.stored import Contents, Source, StoredArray, listing

_AXES = {"Y": "y", "X": "x", "Z": "z", "T": "time", "C": "band", "S": "band", "E": "band"}
_WHITE_IS_ZERO, _RGB, _PALETTE, _MASK, _CMYK, _YCBCR, _LABS = 0, 2, 3, 4, 5, 6, (8, 9, 10)
_JPEGS = (6, 7, 33007, 34892)
_FROM_YCBCR = np.array([[1, 1, 1], [0, -0.344136, 1.772], [1.402, -0.714136, 0]], np.float32)
_ORIENTATION, _GDAL_NODATA = 274, 42113
_FLIPS = {2: "X", 3: "YX", 4: "Y", 6: "Y", 7: "YX", 8: "X"}
"""By orientation. From 5 on, rows and columns then change places."""
_BATCH_BYTES = 8 << 20
_OF_THE_WHOLE = re.compile(r"series (?!metadata does not match|raised)|TiffPages|zeroed")


def recognises(source: Source) -> bool:
    return source.data[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """tifffile logs what it finds amiss, and then goes on with a part, or with zeros."""
    found, logger = list[str](), logging.getLogger("tifffile")

    def note(record: logging.LogRecord) -> bool:
        found.extend([record.getMessage()] * (record.levelno >= logging.WARNING))
        return False

    logger.addFilter(note)
    try:
        yield found
    finally:
        logger.removeFilter(note)


def read(source: Source) -> Contents:
    tifffile = library("tifffile", "TIFF")
    with decoding("TIFF"), _complaints() as complaints:
        # Only a file that is opened by its name can lead to the others of its set.
        file = tifffile.TiffFile(source.file or as_file(source.data))
        weakref.finalize(source, file.close)
        series = [s for s in file.series if s.keyframe.photometric != _MASK]
        series = [s for s in series if not s.keyframe.is_reduced] or series
        _check_whole(file, series, complaints, source)
        if len({(part.shape, part.dtype) for part in series}) == 1:
            return Contents({"": _stored(file, series, source)})  # Perhaps written page by page.
        stored = (_stored(file, [part], source) for part in series)
        return Contents({f"series {k}": array for k, array in enumerate(stored, 1)})


def _check_whole(file: Any, series: list[Any], complaints: list[str], source: Source) -> None:
    pages, ome = len(file.pages), file.ome_metadata or ""
    others = set(re.findall(r'(?:FileName|MetadataFile)="([^"]+)"', ome)) - {file.filename}
    is_in_doubt = [text for text in complaints if _OF_THE_WHOLE.search(text)]
    if others and (is_in_doubt or "BinaryOnly" in ome):
        lacking = {n for n in others if not (source.file and (source.file.parent / n).is_file())}
        raise InvalidInputError(
            f"This is a part of a set of files, with {listing(sorted(lacking or others))}. Name a "
            "file that describes the set, in a folder that has all of it, or save it as one file."
        )
    if is_in_doubt or not series:
        cause = re.sub(r"<[^>]*> |\. Missing data.*", "", [*is_in_doubt, "it has no pages"][0])
        raise damaged("TIFF", f"it is cut short, or not as it declares ({cause[:200]})")
    declared = series[0].size // series[0].keyframe.size
    if series[0].kind == "imagej" and declared != pages and not series[0].is_truncated:
        raise damaged("TIFF", f"it declares {declared} pages, and has {pages}")


def _stored(file: Any, parts: list[Any], source: Source) -> StoredArray:
    page, several = parts[0].keyframe, len(parts) > 1
    letters, stored = "Q" * several + parts[0].axes, (len(parts),) * several + parts[0].shape
    pixel = [n if a == "S" else 1 for a, n in zip(page.axes, page.shape, strict=True)]
    sample = _shown(page, np.zeros(pixel, page.dtype))
    letters += "S" * (sample.ndim > len(page.shape))
    shape = [*stored, 3][: len(letters)]
    is_colour = page.photometric in (_RGB, _PALETTE, _CMYK, _YCBCR)
    if page.photometric == _CMYK:
        shape[letters.index("S")] = 3
    axes = ["colour" if a == "S" and is_colour else _AXES.get(a, "layer") for a in letters]
    orientation = page.tags.valueof(_ORIENTATION, 1) if {"X", "Y"} <= {*letters} else 1
    turned = {"X": "Y", "Y": "X"} if orientation > 4 else {}
    order = [letters.index(turned[a]) if a in turned else k for k, a in enumerate(letters)]
    is_plain = page.photometric not in (_WHITE_IS_ZERO, _PALETTE, _CMYK, _YCBCR)

    def load() -> Array:
        source.limits.check_inflated(math.prod(shape) * sample.itemsize)
        source.limits.check_inflated(math.prod(page.chunks) * sample.itemsize)
        with decoding("TIFF"), threads.using(threads.usable_cores()):
            if is_plain and not several and parts[0].dataoffset and not parts[0].is_multifile:
                values = _in_place(parts[0], source)
            else:
                values = mapped.joined(_planes(parts, source), may_spill=bool(source.path))
        flipped = tuple(letters.index(a) for a in _FLIPS.get(orientation, ""))
        return np.flip(values.reshape(shape), flipped).transpose(order)

    origin = {"axes": axes, **tiff_facts.of(file, parts[0], [axes[k] for k in order])}
    mark = page.tags.valueof(_GDAL_NODATA, "").strip("\0 ").replace(",", ".")
    nodata = float(mark) if mark and is_plain else None
    return StoredArray(tuple(shape[k] for k in order), load, origin=origin, nodata=nodata)


def _in_place(series: Any, source: Source) -> Array:
    if series.dataoffset + series.nbytes > len(source.data):
        raise damaged("TIFF", f"it is cut short of the {series.nbytes} bytes that it declares")
    dtype = series.dtype.newbyteorder(series.parent.byteorder)
    return np.frombuffer(source.data, dtype, series.size, series.dataoffset)


def _planes(parts: list[Any], source: Source) -> Iterator[Array]:
    """A few pages at a time, on all cores."""
    for series in parts:
        first = series.keyframe
        if series.is_truncated:  # Only its first page has tags.
            planes = _in_place(series, source).reshape(-1, *first.shape)
            yield from (_shown(first, plane)[None] for plane in planes)
            continue
        for batch in spans(len(series), max(_BATCH_BYTES // first.nbytes, 2)):
            pages = series[batch]
            for page in pages:
                page.parent.filehandle.set_lock(True)
                ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
                if max(ends) > page.parent.filehandle.size:
                    raise damaged("TIFF", f"it is cut short in page {page.index}")
            with _opened({page.parent.filehandle for page in pages}):
                yield from threads.each(partial(_decoded, len(series) > 1), pages)


@contextmanager
def _opened(handles: set[Any]) -> Iterator[None]:
    closed = [handle for handle in handles if handle.closed]
    try:
        for handle in closed:
            handle.open()
        yield
    finally:
        for handle in closed:
            handle.close()


def _decoded(is_one_of_many: bool, page: Any) -> Array:
    return _shown(page.keyframe, page.asarray(maxworkers=1 if is_one_of_many else None))[None]


def _shown(page: Any, values: Array) -> Array:
    """With white high, and colours as red, green and blue."""
    kind, samples = page.photometric, page.axes.find("S")
    top = 2 ** int(np.max(page.bitspersample)) - 1
    if kind in _LABS:
        raise InvalidInputError("The TIFF's colours are CIELAB. Save it as RGB.")
    if kind == _WHITE_IS_ZERO and values.dtype.kind == "u":
        return np.asarray(top - values)
    if kind == _WHITE_IS_ZERO:
        return -values if values.dtype.kind == "f" else ~values
    if kind == _PALETTE:
        colours = page.colormap.T  # Of sixteen bits, which mostly stand for eight.
        if colours.max() < 256 or not ((colours % 256).any() and (colours % 257).any()):
            colours = (colours >> 8 * int(colours.max() > 255)).astype(np.uint8)
        return np.take(colours if np.ptp(colours, axis=1).any() else colours[:, 0], values, axis=0)
    if kind == _CMYK:
        inks = 1 - np.moveaxis(values, samples, -1)[..., :4] / np.float32(top)
        shown = top * inks[..., :3] * inks[..., 3:]
    elif kind == _YCBCR and page.compression not in _JPEGS:
        shown = (np.moveaxis(values, samples, -1) - np.r_[0, 0.5, 0.5] * (top + 1)) @ _FROM_YCBCR
    else:
        return values
    return np.moveaxis(np.asarray(np.rint(shown).clip(0, top), values.dtype), -1, samples)
