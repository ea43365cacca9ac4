"""Which of a file's arrays is meant. One is taken only if every other is accounted for."""

import math
import re
from collections.abc import Callable, Mapping

import numpy as np

from unsketch.compute.arrays import REAL_KINDS, Array, Shape
from unsketch.errors import InvalidInputError, quoted
from unsketch.files import sequences
from unsketch.files.stored import Readings, Source, StoredArray, listing, setting
from unsketch.jobs.recovery import as_readings

_SETTINGS = {"shape", "size", "sizes", "dims", "dimensions", "rank", "ranks"}
_TINY, _FEW, _DWARFED = 4, 16, 3
"""A tiny array is a setting, beside one that is so many times longer. So is a small matrix or a
short list of whole numbers."""
_MOST_LOOKED_INTO = 20


def _leaf(name: str) -> str:
    return re.split(r"[./]", name)[-1]


def _size(array: StoredArray) -> int:
    return math.prod(array.shape)


def choose(
    arrays: Mapping[str, StoredArray], source: Source, suits: Callable[[Shape], bool]
) -> str:
    variable = source.options.variable
    if variable is not None and "" not in arrays:
        return _named(arrays, variable)
    readable = {name: array for name, array in arrays.items() if not array.is_opaque}
    suitable = [name for name in readable if suits(arrays[name].shape)]
    largest = max((_size(arrays[name]) for name in suitable), default=0)
    candidates = [name for name in suitable if not _is_setting(name, arrays[name], largest, source)]
    if 1 < len(candidates) <= _MOST_LOOKED_INTO:
        # What describes the readings is often kept in a struct. Two arrays side by side are rivals.
        inner = [name for name in candidates if _leaf(name) != name]
        axes = [name for name in inner if _is_an_axis(name, arrays[name], source)]
        candidates = [name for name in candidates if name not in axes] or candidates
    opaque = [name for name in arrays if name not in readable]
    if len(candidates) == 1 and (opaque or sequences.names_a_role(_leaf(candidates[0]))):
        (name,) = candidates
        if _is_an_axis(name, arrays[name], source):
            raise InvalidInputError(
                f"Of the file's {listing([name, *opaque])}, only {quoted(name)} can be read, and "
                "it looks like a clock or an index. Save the readings as a plain array, or insist "
                f"with {setting('variable', 'NAME')}."
            )
    candidates = candidates or suitable or list(arrays)
    if not candidates:
        raise InvalidInputError("The file holds no array of numbers. Save a plain numeric array.")
    if len(candidates) > 1:
        raise InvalidInputError(
            f"The file holds several arrays: {listing(candidates)}. "
            f"Choose one with {setting('variable', 'NAME')}."
        )
    return candidates[0]


def _named(arrays: Mapping[str, StoredArray], variable: str) -> str:
    """By its whole path, or else by its last part or a struct that it is alone in."""
    wanted, paths = variable.strip("/").replace("/", "."), {n: n.replace("/", ".") for n in arrays}
    for found in (
        [name for name in arrays if paths[name] == wanted],
        [name for name in arrays if paths[name].endswith(f".{wanted}")],
        [n for n in arrays if paths[n].startswith(f"{wanted}.") and _size(arrays[n]) > 1],
    ):
        if len(found) == 1:
            return found[0]
    raise InvalidInputError(
        f"The file has no single array {quoted(variable)}. Choose one of {listing(arrays)}."
    )


def _is_setting(name: str, array: StoredArray, largest: int, source: Source) -> bool:
    if (size := _size(array)) > _FEW or _leaf(name).lower() in _SETTINGS:
        return size <= _FEW
    if _DWARFED * size > largest:
        return False
    return size <= _TINY or (values := _vector(array, source)) is None or not (values % 1).any()


def _vector(array: StoredArray, source: Source) -> Array | None:
    if sum(n > 1 for n in array.shape) > 1 or _size(array) > source.limits.readings:
        return None
    try:
        loaded = array.load()
    except InvalidInputError:
        return None
    values = loaded.values if isinstance(loaded, Readings) else loaded
    with np.errstate(all="ignore"):
        return values.astype(np.float64).ravel() if values.dtype.kind in REAL_KINDS else None


def _is_an_axis(name: str, array: StoredArray, source: Source) -> bool:
    values = _vector(array, source)
    return values is not None and sequences.role(values, _leaf(name)) != "values"


def readings(arrays: Mapping[str, StoredArray], name: str, source: Source) -> Readings:
    """The chosen array as readings, placed by an index that is stored beside it."""
    stored, limit = arrays[name], source.limits.readings
    if (count := _size(stored)) > limit:
        raise InvalidInputError(
            f"The array holds {count} readings, above the limit of {limit}. Send fewer."
        )
    loaded, title = stored.load(), quoted(name) if name else ""
    if isinstance(loaded, Readings):
        place = ", ".join(filter(None, [title, loaded.place]))
        return Readings(as_readings(loaded.values), place, loaded.notes)
    values, place = as_readings(loaded), f"array {title}" if name else "the array"
    if values.ndim and sum(size > 1 for size in values.shape) <= 1:
        values = values.ravel()
    if values.ndim != 1 or (found := _index_beside(arrays, name, len(values), source)) is None:
        return Readings(values, place)
    other, index = found
    first = int(index[0]) if source.options.first_index is None else source.options.first_index
    values = sequences.placed(
        values, index, first, limit, lambda k: f"Entry {k} of {quoted(other)}"
    )
    return Readings(values, place, (f"placed by {quoted(other)}, counting from {first}",))


def _index_beside(
    arrays: Mapping[str, StoredArray], name: str, count: int, source: Source
) -> tuple[str, Array] | None:
    asked, parent = source.options.index, name.removesuffix(_leaf(name))
    if asked == "none" or "" in arrays:
        return None
    for other in [_named(arrays, asked)] if asked else list(arrays):
        is_beside = other == parent + _leaf(other) and sequences.names_a_role(_leaf(other))
        if other != name and _size(arrays[other]) == count > 1 and (asked or is_beside):
            index = _vector(arrays[other], source)
            if index is None or not np.isfinite(index[0]):
                continue
            if asked or sequences.role(index, _leaf(other)) == "index":
                return other, index
    return None
