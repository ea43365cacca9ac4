"""What the readers share: the user's answers to ambiguities, and arrays not yet loaded."""

import mmap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

from pydantic import Field

from unsketch.arrays import Array, Shape
from unsketch.errors import InvalidInputError
from unsketch.spec import Request

Buffer: TypeAlias = bytes | mmap.mmap


class ReadOptions(Request):
    """How to read an ambiguous file. Each is a flag of the commands, and a field of the upload."""

    variable: str | None = Field(None, description="Which of several arrays.")
    column: str | None = Field(None, description="Which column: its header, or position from 1.")
    decimal: Literal["point", "comma"] | None = None
    blank_lines: Literal["lost", "skip"] | None = None
    skip_lines: int | None = Field(None, ge=0, description="Lines at the top that are no readings.")


@dataclass(frozen=True)
class StoredArray:
    shape: Shape
    load: Callable[[], Array]


def setting(name: str, value: object) -> str:
    """How to give one of the `ReadOptions`, in a message."""
    return f"--{name.replace('_', '-')} {value} (form field {name})"


def quoted(text: str) -> str:
    """A user's text made fit for a message: short, with control characters escaped."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listing(names: Iterable[str]) -> str:
    return ", ".join(quoted(name) for name, _ in zip(names, range(10), strict=False))


def choose(
    arrays: Mapping[str, StoredArray], variable: str | None, suits: Callable[[Shape], bool]
) -> StoredArray:
    """The named array, or else the only one that could be meant."""
    if variable is not None and "" not in arrays:
        if variable not in arrays:
            raise InvalidInputError(
                f"The file has no array {quoted(variable)}. Choose one of {listing(arrays)}."
            )
        return arrays[variable]
    candidates = [name for name, array in arrays.items() if suits(array.shape)] or list(arrays)
    if not candidates:
        raise InvalidInputError("The file holds no array of numbers. Save a plain numeric array.")
    if len(candidates) > 1:
        raise InvalidInputError(
            f"The file holds several arrays: {listing(candidates)}. "
            f"Choose one with {setting('variable', 'NAME')}."
        )
    return arrays[candidates[0]]
