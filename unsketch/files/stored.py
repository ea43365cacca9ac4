"""What the formats share: the user's answers to ambiguities, and arrays not yet loaded."""

import mmap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
from pydantic import Field

from unsketch.compute import mapped
from unsketch.compute.arrays import Array, Shape
from unsketch.errors import InvalidInputError, quoted
from unsketch.spec import Request

Buffer: TypeAlias = bytes | mmap.mmap


class ReadOptions(Request):
    """How to read an ambiguous file. Each is a flag of the commands, and a field of the upload."""

    variable: str | None = Field(None, description="Which array or sheet; s.y reaches inside s.")
    column: str | None = Field(None, description="Which column: its header, or position from 1.")
    index: str | None = Field(None, description='The column that counts the rows, or "none".')
    first_index: int | None = Field(None, ge=0, description="The index of the first row.")
    decimal: Literal["point", "comma"] | None = Field(None, description="The decimal mark.")
    blank_lines: Literal["lost", "skip"] | None = Field(None, description="What a blank line is.")
    odd_lines: Literal["lost", "skip"] | None = Field(
        None, description="What a line is that does not fit the others."
    )
    skip_lines: int | None = Field(None, ge=0, description="Lines at the top that are no readings.")
    newest: Literal["first", "last"] | None = Field(None, description="Where the newest row is.")
    hex: Literal["signed", "unsigned"] | None = Field(None, description="What 0xFFFE is.")
    raw: str | None = Field(None, description="The type of bare binary numbers, such as int16.")


@dataclass(frozen=True)
class Limits:
    """Each is checked before anything of that size is made."""

    readings: int = 1 << 28
    cells: int = 1 << 28
    inflated_bytes: int = 1 << 40

    def check_cells(self, count: int) -> None:
        if count > self.cells:
            raise InvalidInputError(
                f"The file has more than {self.cells} cells or lines. Send a .npy file instead."
            )

    def check_inflated(self, size: int) -> None:
        if size > self.inflated_bytes:
            raise InvalidInputError(
                f"Decompressed, the file is above the limit of {self.inflated_bytes} bytes. Send "
                "the readings alone, as .npy."
            )


@dataclass(frozen=True)
class Source:
    data: Buffer
    options: ReadOptions = field(default_factory=ReadOptions)
    limits: Limits = Limits()
    path: Path | None = None
    """None for an upload, which must never lead to a file."""
    has_detectors: bool | None = None
    """Whether readings may come as a matrix, with a column per detector or pixel, if known."""

    @property
    def file(self) -> Path | None:
        """The path, if the data is that file as it lies."""
        return self.path if isinstance(self.data, mmap.mmap) else None


@dataclass(frozen=True)
class Readings:
    values: Array
    place: str
    """Where in the file they are."""
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class StoredArray:
    shape: Shape
    load: Callable[[], Array | Readings]
    """A table gives `Readings`, as it has more to say."""
    is_opaque: bool = False
    """It may hold numbers, but is not to be opened. Loading it says why."""
    origin: Mapping[str, Any] = field(default_factory=dict)
    """Fields of a `spec.Origin`."""
    nodata: float | None = None


@dataclass(frozen=True)
class Contents:
    arrays: dict[str, StoredArray]
    header: Mapping[str, Any] = field(default_factory=dict)
    """What the file says of how it was measured: `operator`, and in a sketch more."""


def unreadable(shape: Shape, why: str, *, is_opaque: bool = False) -> StoredArray:
    """An array that counts as a candidate, so that no neighbour is taken in its place."""

    def refuse() -> Array:
        raise InvalidInputError(why)

    return StoredArray(shape, refuse, is_opaque)


def setting(name: str, value: object) -> str:
    """How to give one of the `ReadOptions`, in a message."""
    return f"--{name.replace('_', '-')} {value} (form field {name})"


def listing(names: Iterable[str]) -> str:
    """Names that the user may have to give back, so they are hardly cut."""
    every = [quoted(name, 200) for name in names]
    return ", ".join(every[:10]) + f" and {len(every) - 10} more" * (len(every) > 10)


def contents(path: Path) -> Buffer:
    if path.is_dir():
        return b""
    with path.open("rb") as file:
        return mapped.Mapped.of(file) if path.is_file() and path.stat().st_size else file.read()


def stacked(frames: Iterable[Array], source: Source, names: Sequence[str] = ()) -> Array:
    """Few are held at a time, unless they have masks or are an upload's."""
    masks = dict[int, Array]()

    def checked() -> Iterator[Array]:
        like = None
        for k, frame in enumerate(frames):
            source.limits.check_inflated((k + 1) * frame.nbytes)
            if (own := f"{frame.dtype.name} {frame.shape}") != (like := like or own):
                name = quoted(names[k]) if names else f"Frame {k}"
                raise InvalidInputError(f"{name} is {own}, unlike the first: {like}. Remove it.")
            masks.update({k: np.ma.getmaskarray(frame)} if np.ma.is_masked(frame) else {})
            yield np.asarray(frame, frame.dtype.name)[None]
        if like is None:
            raise InvalidInputError("The file holds no frame. Save or copy it again.")

    stack = mapped.joined(checked(), may_spill=bool(source.path))
    if not masks:
        return stack
    clear = np.zeros(stack.shape[1:], bool)
    return np.ma.masked_array(stack, [masks.get(k, clear) for k in range(len(stack))])
