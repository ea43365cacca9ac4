"""A module per format, behind one registry. Each imports its library only when it is used.

A format that is read has `recognises(source)` and `read(source)`. One that is written has
`check(layout)` and `write(path, tensor, layout)`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from unsketch.compute.arrays import Array
from unsketch.files.formats import (
    envi,
    frames,
    hdf5,
    images,
    json_documents,
    labview,
    matlab,
    matlab4,
    nifti,
    numpy_files,
    octave,
    plain_text,
    printed,
    raw,
    tiff,
    tiff_writing,
    video,
    video_writing,
    xlsx,
)
from unsketch.files.layout import FACTS, Layout
from unsketch.files.stored import Contents, Source


class Reader(Protocol):
    def recognises(self, source: Source) -> bool: ...

    def read(self, source: Source) -> Contents: ...


@dataclass(frozen=True)
class Writer:
    name: str
    write: Callable[[Path, Array, Layout], None]
    check: Callable[[Layout], None]
    """Raises if its library is missing, or it cannot hold such a tensor."""
    keeps: str = ""
    """The fields of an `Origin` that it has a place for."""


_ARRAYS: tuple[Reader, ...] = (numpy_files, hdf5, matlab, matlab4)
BINARY_READINGS: tuple[Reader, ...] = (xlsx, *_ARRAYS, raw)
SNAPSHOTS: tuple[Reader, ...] = (tiff, images)
"""These hold readings too, where an instrument has many detectors."""
TEXT_READINGS: tuple[Reader, ...] = (labview, octave, printed, json_documents, plain_text)
"""These are given UTF-8. The first that recognises a file reads it."""
TENSORS: tuple[Reader, ...] = (frames, *_ARRAYS, tiff, images, nifti, envi, video)

_VIDEO = Writer("video", video_writing.write, video_writing.check, "frame_rate")
_TIFF_KEEPS = "frame_rate spacing geotiff"
_ENVI_KEEPS = "wavelengths bandwidths map_info scale_factor envi"
WRITERS = {
    suffix: writer
    for suffixes, writer in (
        (".npz", Writer("NumPy archive", numpy_files.write, lambda layout: None)),
        (".mat", Writer("MATLAB", matlab.write, matlab.check)),
        (".h5 .hdf5", Writer("HDF5", hdf5.write, hdf5.check, " ".join(FACTS))),
        (".tif .tiff", Writer("TIFF", tiff_writing.write, tiff_writing.check, _TIFF_KEEPS)),
        (".nii .nii.gz", Writer("NIfTI", nifti.write, nifti.check, "frame_rate spacing affine")),
        (".hdr .img .envi .bsq .bil .bip", Writer("ENVI", envi.write, envi.check, _ENVI_KEEPS)),
        (".png .jpg .jpeg", Writer("image", images.write, images.check)),
        (" ".join(video_writing.CODECS), _VIDEO),
    )
    for suffix in suffixes.split()
}
"""Any other suffix gets .npy."""


def suffix_of(path: Path) -> str | None:
    return next((suffix for suffix in WRITERS if path.name.lower().endswith(suffix)), None)


def suffix_of_source(origin: Mapping[str, Any]) -> str | None:
    """Of a format that is written, by the fields of an `Origin`. Not every one names its own."""
    if origin.get("suffix") in WRITERS:
        return str(origin["suffix"])
    axes = [axis for axis in origin.get("axes", ()) if axis != "colour"]
    signs = {
        ".nii.gz": "affine" in origin,
        ".h5": "variable" in origin,
        ".hdr": axes == ["y", "x", "band"],
        ".mp4": axes == ["time", "y", "x"]
        and "frame_rate" in origin
        and "spacing_unit" not in origin,
        ".png": axes == ["y", "x"] and origin.get("dtype") == "uint8",
        ".tif": {"x", "y"} <= {*axes},
    }
    return next((suffix for suffix, is_so in signs.items() if is_so), None)
