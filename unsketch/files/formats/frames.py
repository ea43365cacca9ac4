"""A folder of pictures. Their names are a series, in which each number that varies is a mode."""

import math
import re
import warnings
from collections import Counter, defaultdict
from decimal import Decimal
from pathlib import Path

import numpy as np

from unsketch.compute.arrays import Array, Shape
from unsketch.errors import InvalidInputError, quoted
from unsketch.files.formats import images, tiff
from unsketch.files.stored import Contents, Source, StoredArray, listing, stacked, unreadable

PICTURES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm", ".ppm", ".webp")
_TIME = r"[-_ T][0-2]\d(?:[-_.:hm]?[0-5]\d){1,2}(?:[-_.,]\d{3,6}(?![-_.]\d))?"
_STAMP = rf"(?:19|20)\d\d[-_.]?[01]\d[-_.]?[0-3]\d(?:{_TIME})?"
_NUMBER = re.compile(rf"({_STAMP}(?!\d)|(?:(?<![^=_ (])-)?\d+(?:\.\d+)?)", re.ASCII)
_AXES = {"t time frame": "time", "z slice plane": "z", "c ch channel w b band": "band"}
_Series = dict[Path, tuple[Decimal, ...]]


def recognises(source: Source) -> bool:
    return source.path is not None and source.path.is_dir()


def read(source: Source) -> Contents:
    """Names that differ in more than their numbers are of different series."""
    series, arrays = defaultdict[str, _Series](dict), dict[str, StoredArray]()
    for path in sorted((source.path or Path()).iterdir(), key=lambda path: path.name.lower()):
        if path.suffix.lower() in PICTURES and not path.name.startswith("."):
            numbers = tuple(map(_value, _NUMBER.findall(path.stem)))
            series[_NUMBER.sub("#", path.stem)][path] = numbers
    if not series:
        cure = f"Name a file, or add {listing(PICTURES)}"
        raise InvalidInputError(f"The folder holds no pictures. {cure}.")
    if all(len(own) == 1 for own in series.values()):
        paths = [path for own in series.values() for path in own]
        return Contents({"": _stack(paths, (len(paths),), ["time"], source)})
    for pattern, own in series.items():
        arrays |= _arrays(pattern, own, source)
    return Contents(arrays if len(arrays) > 1 else {"": arrays.popitem()[1]})


def _value(text: str) -> Decimal:
    """A date with its time is one number."""
    return Decimal(re.sub(r"\D", "", text).ljust(20, "0") if re.fullmatch(_STAMP, text) else text)


def _arrays(pattern: str, series: _Series, source: Source) -> dict[str, StoredArray]:
    """One, if its numbers make a full grid. Else those that it falls into, to be chosen from."""
    modes: dict[tuple[int, ...], int] = {}
    for place, column in enumerate(zip(*series.values(), strict=True)):
        # Numbers that rise together, as a count and a time do, are one mode.
        if (ranks := np.unique(np.array(column), return_inverse=True)[1]).any():
            modes.setdefault(tuple(ranks), place)
    shape, places = tuple(int(max(ranks)) + 1 for ranks in modes), list(modes.values())
    counts, parts = Counter(series.values()), defaultdict[str, _Series](dict)
    if len(counts) == len(series) == math.prod(shape):
        for place in places:
            _warn_of_gaps(pattern, np.unique([float(numbers[place]) for numbers in counts]))
        axes = [_axis(pattern.split("#")[k], "layer" if places[1:] else "time") for k in places]
        return {pattern: _stack(sorted(series, key=series.__getitem__), shape, axes, source)}
    for path, numbers in series.items():
        words = _NUMBER.split(path.stem)
        kept = None if len(counts) < len(series) else places[-1]
        words[1::2] = [word if k == kept else "#" for k, word in enumerate(words[1::2])]
        parts["".join(words) + path.suffix * (kept is None)][path] = numbers
    if len(parts) == 1:
        twins = listing(path.name for path in series if counts[series[path]] > 1)
        return {pattern: unreadable((9, 9), f"{twins} have the same numbers. Keep one of each.")}
    return {name: array for pair in parts.items() for name, array in _arrays(*pair, source).items()}


def _axis(before: str, otherwise: str) -> str:
    """By the word before its number."""
    word = re.split(r"[^a-z]", before.lower().rstrip("=_- "))[-1]
    return next((axis for words, axis in _AXES.items() if word in words.split()), otherwise)


def _warn_of_gaps(pattern: str, numbers: Array) -> None:
    steps = np.diff(numbers)
    if (steps == 1).sum() > len(steps) / 2 and (steps > 1).any() and steps.sum() < 2 * len(steps):
        lacking = numbers[np.argmax(steps > 1)] + 1
        message = f"The series {quoted(pattern)} lacks number {lacking:g}, so later frames move up."
        warnings.warn(message, stacklevel=2)


def _frame(path: Path) -> StoredArray:
    source = Source(path.read_bytes())
    reader = tiff if tiff.recognises(source) else images
    try:
        first, *others = reader.read(source).arrays.values()
        if others:
            raise InvalidInputError("It holds several series. Keep one in each file.")
        values = first.load()
    except InvalidInputError as error:
        raise InvalidInputError(f"{quoted(path.name)}: {error}") from None
    return StoredArray(first.shape, lambda: values, origin=first.origin, nodata=first.nodata)


def _stack(paths: list[Path], shape: Shape, axes: list[str], source: Source) -> StoredArray:
    first = _frame(paths[0])
    origin = {**first.origin, "axes": [*axes, *first.origin["axes"]]}
    if spacing := origin.get("spacing"):
        origin["spacing"] = [1] * len(axes) + spacing

    def load() -> Array:
        frames = (np.asanyarray(_frame(path).load()) for path in paths)
        return stacked(frames, source, [path.name for path in paths]).reshape(shape + first.shape)

    return StoredArray(shape + first.shape, load, origin=origin, nodata=first.nodata)
