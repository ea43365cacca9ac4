"""A folder of pictures. Their names are a series, in which each number that varies is a mode."""

import math
import re
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.errors import InvalidInputError, quoted
from unsketch.files.formats import images, tiff
from unsketch.files.stored import Contents, Source, StoredArray, listing, stacked, unreadable

PICTURES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm", ".ppm", ".webp")
_TIME = r"[-_ T][0-2]\d(?:[-_.:hm]?[0-5]\d){1,2}(?:[-_.,]\d{3,6}(?![-_.]\d))?"
_STAMP = rf"(?:19|20)\d\d[-_.]?[01]\d[-_.]?[0-3]\d(?:{_TIME})?"
_NUMBER = re.compile(rf"({_STAMP}(?!\d)|(?:(?<![^=_ (])-)?\d+(?:\.\d+)?)", re.ASCII)
_AXES = {"t|time|frame": "time", "z|slice|plane": "z", "c|ch|channel|w|b|band": "band"}
_Series = dict[Path, tuple[float, ...]]


def recognises(source: Source) -> bool:
    return source.path is not None and source.path.is_dir()


def read(source: Source) -> Contents:
    """Names that differ in more than their numbers are of different series."""
    paths = sorted((source.path or Path()).iterdir(), key=lambda path: path.name.lower())
    series = defaultdict[str, _Series](dict)
    for path in paths:
        if path.suffix.lower() in PICTURES and not path.name.startswith("."):
            series[_NUMBER.sub("#", path.stem)][path] = tuple(
                map(_value, _NUMBER.findall(path.stem))
            )
    if not series:
        raise InvalidInputError(
            f"The folder holds no pictures. Name a file, or add {listing(PICTURES)}."
        )
    if all(len(own) == 1 for own in series.values()):
        series = defaultdict(
            dict, {"#": {p: (k,) for k, own in enumerate(series.values()) for p in own}}
        )
    arrays = {
        name: array for pair in series.items() for name, array in _arrays(*pair, source).items()
    }
    return Contents(arrays if len(arrays) > 1 else {"": arrays.popitem()[1]})


def _value(text: str) -> float:
    """A date with its time is one number."""
    return (
        int(re.sub(r"\D", "", text).ljust(20, "0")) if re.fullmatch(_STAMP, text) else float(text)
    )


def _arrays(pattern: str, series: _Series, source: Source) -> dict[str, StoredArray]:
    """One, if its numbers make a full grid. Else those that it falls into, to be chosen from."""
    columns = list(zip(*series.values(), strict=True))
    ranks = {
        k: tuple(np.unique(np.array(c, object), return_inverse=True)[1])
        for k, c in enumerate(columns)
    }
    # Numbers that rise together, as a count and a time do, are one mode.
    modes = {rank: k for k, rank in reversed(ranks.items()) if max(rank)}
    places = sorted(modes.values())
    shape = tuple(int(max(ranks[k])) + 1 for k in places)
    if len(set(series.values())) == len(series) == math.prod(shape):
        labels = (
            re.findall(r"[a-z]*", part.lower().rstrip("=_- "))[-2:][0]
            for part in pattern.split("#")
        )
        names = [
            next((a for words, a in _AXES.items() if re.fullmatch(words, label)), "")
            for label in labels
        ]
        axes = [names[k] or ("time" if len(places) == 1 else "layer") for k in places]
        for k in places:
            _warn_of_gaps(pattern, np.unique(columns[k]))
        return {
            pattern: _stack(
                sorted(series, key=series.__getitem__), shape or (1,), axes or ["time"], source
            )
        }
    parts, has_twins = defaultdict[str, _Series](dict), len(set(series.values())) < len(series)
    for path, numbers in series.items():
        words = _NUMBER.split(path.stem)
        words[1::2] = [
            word if not has_twins and k == places[-1] else "#" for k, word in enumerate(words[1::2])
        ]
        parts["".join(words) + path.suffix * has_twins][path] = numbers
    if len(parts) == 1:
        twins = listing(p.name for p in series if list(series.values()).count(series[p]) > 1)
        return {pattern: unreadable((9, 9), f"{twins} have the same numbers. Keep one of each.")}
    return {name: array for pair in parts.items() for name, array in _arrays(*pair, source).items()}


def _warn_of_gaps(pattern: str, numbers: Array) -> None:
    steps = np.diff(numbers)
    if (steps == 1).sum() > len(steps) / 2 and (steps > 1).any() and steps.sum() < 2 * len(steps):
        lacking = numbers[np.argmax(steps > 1)] + 1
        warnings.warn(
            f"The series {quoted(pattern)} lacks number {lacking:g}. The frames after it move up.",
            stacklevel=2,
        )


def _frame(path: Path) -> StoredArray:
    source = Source(path.read_bytes())
    try:
        (first, *others) = (
            (tiff if tiff.recognises(source) else images).read(source).arrays.values()
        )
        if others:
            raise InvalidInputError("It holds several series. Keep one in each file.")
        values = first.load()
    except InvalidInputError as error:
        raise InvalidInputError(f"{quoted(path.name)}: {error}") from None
    return StoredArray(first.shape, lambda: values, origin=first.origin, nodata=first.nodata)


def _stack(
    paths: list[Path], shape: tuple[int, ...], axes: list[str], source: Source
) -> StoredArray:
    first = _frame(paths[0])
    origin = {**first.origin, "axes": [*axes, *first.origin["axes"]]}
    if spacing := origin.get("spacing"):
        origin["spacing"] = [1] * len(axes) + spacing
    frames = (np.asanyarray(_frame(path).load()) for path in paths)
    load = partial(stacked, frames, source, [path.name for path in paths])
    return StoredArray(
        (*shape, *first.shape),
        lambda: load().reshape(*shape, *first.shape),
        origin=origin,
        nodata=first.nodata,
    )
