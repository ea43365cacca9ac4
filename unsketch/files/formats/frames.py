"""A folder of pictures, in the order of the numbers in their names."""

import re
from pathlib import Path

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.errors import InvalidInputError
from unsketch.files.formats import images, tiff
from unsketch.files.stored import Source, StoredArray, listing, quoted

_PICTURES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm", ".ppm")


def recognises(source: Source) -> bool:
    return source.path is not None and source.path.is_dir()


def arrays(source: Source) -> dict[str, StoredArray]:
    """Names that differ in more than their numbers are of different series."""
    series: dict[str, list[Path]] = {}
    for path in sorted((source.path or Path()).iterdir(), key=_by_number):
        if path.suffix.lower() in _PICTURES and not path.name.startswith("."):
            series.setdefault(re.sub(r"\d+", "#", path.stem), []).append(path)
    if not series:
        raise InvalidInputError(
            f"The folder holds no pictures. Name a file, or add {listing(_PICTURES)}."
        )
    if all(len(paths) == 1 for paths in series.values()):
        series = {"": [paths[0] for paths in series.values()]}
    return {name if len(series) > 1 else "": _stack(paths) for name, paths in series.items()}


def _by_number(path: Path) -> list[tuple[int, str]]:
    parts = re.split(r"([0-9]+)", path.name.lower())
    return [(int(part), "") if k % 2 else (0, part) for k, part in enumerate(parts)]


def _frame(path: Path) -> StoredArray:
    source = Source(path.read_bytes())
    try:
        read = tiff.arrays if tiff.recognises(source) else images.arrays
        return next(iter(read(source).values()))
    except InvalidInputError as error:
        raise InvalidInputError(f"{quoted(path.name)}: {error}") from None


def _stack(paths: list[Path]) -> StoredArray:
    first = _frame(paths[0])

    def load() -> Array:
        frames = [np.asanyarray(_frame(path).load()) for path in paths]
        for path, frame in zip(paths, frames, strict=True):
            if (frame.shape, frame.dtype) != (frames[0].shape, frames[0].dtype):
                raise InvalidInputError(
                    f"{quoted(path.name)} is {frame.dtype} {frame.shape}, but the first is "
                    f"{frames[0].dtype} {frames[0].shape}. Keep only like frames in the folder."
                )
        return np.ma.stack(frames) if any(map(np.ma.is_masked, frames)) else np.stack(frames)

    origin = {"axes": ["time", *first.origin["axes"]]}
    return StoredArray((len(paths), *first.shape), load, origin=origin, nodata=first.nodata)
