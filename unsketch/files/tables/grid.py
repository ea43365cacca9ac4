"""A table's cells, classified, in flat arrays. Their text is fetched again only for a message."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.files.stored import ReadOptions
from unsketch.files.tables.cells import TIME, Kind, classify

_PLAIN_CHARACTERS = b"0123456789+-.eEnNaA \n"
_ALL_TIMES = re.compile(rf"(?:(?>{TIME})\n)*+", re.ASCII | re.IGNORECASE)
_WORTH_A_TRY = 50
"""Fewer cells are classified one by one."""


class Cells(NamedTuple):
    """The fields of `cells.Cell`, each as an array."""

    kinds: Array
    tags: Array
    with_point: Array
    with_comma: Array
    """Empty where only whole numbers would have such a value."""

    @property
    def are_numbers(self) -> Array:
        return np.asarray((self.kinds == Kind.WHOLE) | (self.kinds == Kind.DECIMAL))

    @property
    def by_comma(self) -> Array:
        if len(self.with_comma):
            return self.with_comma
        return np.where(self.kinds == Kind.WHOLE, self.with_point, np.nan)

    def at(self, places: Array | slice) -> "Cells":
        return Cells(*(part[places] if len(part) else part for part in self))


class Batch(NamedTuple):
    """Some rows of a table."""

    lines: Sequence[int] | Array
    widths: Sequence[int] | Array
    """0 for a blank line."""
    texts: list[str]


@dataclass(frozen=True)
class Grid:
    lines: Array
    starts: Array
    """Where each row's cells start, and last where they all end."""
    cells: Cells
    """With one more, which is empty."""
    texts: Callable[[int], list[str]]
    """Of a row."""
    delimiter: str = ","
    comments: Sequence[tuple[int, list[str]]] = ()
    """Each one's line and cells."""
    names: Sequence[str] = field(default_factory=list)
    """The columns', where the format itself has names."""
    noun: str = "line"

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.starts)

    def row(self, row: int) -> Cells:
        return self.cells.at(slice(self.starts[row], self.starts[row + 1]))

    def column(self, column: int, rows: Array | slice = slice(None)) -> Cells:
        if not isinstance(rows, slice) and len(rows) > 1 and (np.diff(rows) == 1).all():
            rows = slice(rows[0], rows[-1] + 1)
        widths, starts = self.widths[rows], self.starts[:-1][rows]
        if isinstance(rows, slice) and len(widths) and column < widths.min() == widths.max():
            return self.cells.at(slice(starts[0] + column, starts[-1] + column + 1, widths[0]))
        places = np.where(widths > column, starts + column, -1)
        return self.cells.at(places)

    def text(self, row: int, column: int) -> str:
        texts = self.texts(row)
        return texts[column].strip() if column < len(texts) else ""

    def count(self, chosen: Array) -> Array:
        """Per row, how many of its cells are chosen."""
        if len(chosen) == len(self.widths) and self.widths.all():
            return chosen.astype(np.int32)
        totals = np.zeros(len(chosen) + 1, np.int32)
        np.cumsum(chosen, out=totals[1:])
        return np.diff(totals[self.starts])

    def where(self, row: int) -> str:
        return f"{self.noun.capitalize()} {self.lines[row]}"

    def transposed(self, rows: Sequence[int]) -> "Grid":
        """These rows as the columns of a new table, in which an empty cell is a lost reading."""
        texts, height = [self.texts(row) for row in rows], int(self.widths[list(rows)].max())
        places = np.full((height, len(rows)), -1)
        for column, row in enumerate(rows):
            places[: self.widths[row], column] = np.arange(self.starts[row], self.starts[row + 1])
        height = int(np.flatnonzero((self.cells.kinds[places] != Kind.EMPTY).any(axis=1))[-1]) + 1
        cells = self.cells.at(np.append(places[:height], -1))
        if len(rows) == 1:
            cells.kinds[:-1][cells.kinds[:-1] == Kind.EMPTY] = Kind.LOST
        heads = cells.kinds[: len(rows)]
        heads[heads == Kind.TIME] = Kind.WORDS
        return replace(
            self,
            lines=np.arange(1, height + 1),
            starts=np.arange(height + 1) * len(rows),
            cells=cells,
            texts=lambda k: [row[k] if k < len(row) else "" for row in texts],
            comments=(),
            names=[],
            noun="cell",
        )


def assemble(
    batches: Iterable[Batch], texts: Callable[[int], list[str]], *, point_is_sure: bool
) -> Grid:
    """`texts` goes by the line's number.

    Where a decimal point is not sure, 1.234 must be looked at as a thousand and more too.
    """
    # Buffers grow in place, while joining a list of arrays would hold everything twice.
    lines, widths, fields = bytearray(), bytearray(4), [bytearray() for _ in Cells._fields]

    def so_far() -> Cells:
        return Cells(
            *(np.frombuffer(f, like.dtype) for f, like in zip(fields, _blank(0), strict=True))
        )

    for batch in itertools.chain(batches, [Batch([], [], [""])]):
        lines += np.asarray(batch.lines, np.int32).data
        widths += (counts := np.asarray(batch.widths, np.int32)).data
        cells = _classify_batch(batch.texts, counts, point_is_sure)
        if len(cells.with_comma) and not fields[-1]:
            fields[-1] = bytearray(so_far().by_comma.data)
        has_commas = len(cells.with_comma) or fields[-1]
        for buffer, part in zip(
            fields, (*cells[:-1], cells.by_comma if has_commas else b""), strict=True
        ):
            buffer += bytes(part)
    numbers, starts = np.frombuffer(lines, np.int32), np.frombuffer(widths, np.int32)
    return Grid(numbers, starts.cumsum(dtype=np.int32), so_far(), lambda row: texts(numbers[row]))


def of_rows(rows: Sequence[list[str]], lines: Sequence[int], options: ReadOptions) -> Grid:
    batch = Batch(lines, list(map(len, rows)), [text for row in rows for text in row])
    by_line = dict(zip(lines, rows, strict=True))
    return assemble([batch], by_line.__getitem__, point_is_sure=options.decimal != "comma")


def _blank(count: int) -> Cells:
    tags = np.zeros(count, np.uint32)
    return Cells(np.zeros(count, np.uint8), tags, np.full(count, np.nan), np.empty(0))


def _classify_batch(texts: list[str], widths: Array, point_is_sure: bool) -> Cells:
    """Column by column where the rows are alike, as most columns are all of one simple kind."""
    width = int(widths[0]) if len(widths) >= _WORTH_A_TRY and (widths == widths[0]).all() else 1
    if width <= 1:
        return _classify_run(texts, point_is_sure)
    columns = [_classify_run(texts[k::width], point_is_sure) for k in range(width)]
    if any(len(column.with_comma) for column in columns):
        columns = [column._replace(with_comma=column.by_comma) for column in columns]
    return Cells(*(np.stack(parts, axis=1).ravel() for parts in zip(*columns, strict=True)))


def _classify_run(texts: list[str], point_is_sure: bool) -> Cells:
    cells = _blank(len(texts))
    if len(texts) >= _WORTH_A_TRY:
        joined = "\n".join(texts)
        is_plain = not joined.encode(errors="replace").translate(None, _PLAIN_CHARACTERS)
        if is_plain and (point_is_sure or "." not in joined):
            with contextlib.suppress(ValueError):
                return _plain_numbers(texts, joined, cells)
        if _ALL_TIMES.fullmatch(joined + "\n") and joined.count("\n") < len(texts):
            cells.kinds[:] = Kind.TIME
            return cells
    known = {text: classify(text) for text in set(texts)}
    fields = np.array([known[text] for text in texts], np.float64).reshape(-1, 4).T
    cells = Cells(
        fields[0].astype(np.uint8), fields[1].astype(np.uint32), fields[2].copy(), np.empty(0)
    )
    is_implied = np.array_equal(cells.by_comma, fields[3], equal_nan=True)
    if is_implied or (point_is_sure and not any("," in text for text in known)):
        return cells
    return cells._replace(with_comma=fields[3].copy())


def _plain_numbers(texts: list[str], joined: str, cells: Cells) -> Cells:
    values = np.array(texts, np.float64)
    if np.isinf(values).any():
        raise ValueError
    cells.kinds[:] = Kind.DECIMAL
    if not any(mark in joined for mark in ".eE"):
        cells.kinds[:] = Kind.WHOLE
    elif joined.count(".") < len(texts):
        wholes = np.flatnonzero(values == np.rint(values)).tolist()
        cells.kinds[[k for k in wholes if texts[k].strip(" +-").isdecimal()]] = Kind.WHOLE
    cells.kinds[np.isnan(values)] = Kind.LOST
    return cells._replace(with_point=values)
