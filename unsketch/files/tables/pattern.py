"""What a table's typical row looks like, and which rows look like it."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.errors import InvalidInputError
from unsketch.files.tables.cells import Kind
from unsketch.files.tables.grid import Cells, Grid

_SAMPLE = 400
_MOST_COLUMNS = 2000
_STATUS = re.compile(r"\W*(ok|good|info|debug|warn|warning|notice|trace|true|false|[idw])\W*", re.I)
_SUMMARY = re.compile(
    r"\W*(grand |sub)?(totals?|sum|summe|mean|average|avg|mittelwert|median|min|minimum|max|"
    r"maximum|count|std|stdev|rms|checksum|end)\W*",
    re.IGNORECASE,
)

_GREETING = re.compile(
    r"\b(start(ing|ed)?|begin|ready|init\w*|boot\w*|setup|connected|opened|version|done|finished|"
    r"stopp?(ed|ing)?|closed)\b",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Pattern:
    width: int
    numbers: dict[int, int]
    """The columns of numbers, each with the tag of its label and unit."""
    times: list[int]
    words: dict[int, int]
    """The columns that always hold words, each with its most common tag."""
    example: int
    """A row that has the pattern."""

    @classmethod
    def of(cls, grid: Grid, with_numbers: Array) -> "Pattern":
        """Lines such as "seed, 7" may outnumber the readings, but no two have the same name."""
        rows = np.flatnonzero(with_numbers)
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLE)).astype(int)]
        if np.median(grid.widths[rows]) > _MOST_COLUMNS:
            raise InvalidInputError(
                "This is a matrix. Measurements are one row or column; if it is the tensor itself, "
                "measure it first."
            )
        named = [_outline(grid.row(row)) for row in rows[::-1]]
        (best, count), (nameless, most) = (
            Counter(outlines).most_common(1)[0] for outlines in (named, [n[1:] for n in named])
        )
        outline = best[1:] if count > 1 and 10 * count >= most else nameless
        alike = rows[::-1][[n[1:] == outline for n in named]]
        width = min(int(np.median(grid.widths[alike]) + 0.5), _MOST_COLUMNS)
        return cls._by_vote(grid, alike, rows[grid.widths[rows] == width], width)

    @classmethod
    def _by_vote(cls, grid: Grid, alike: Array, as_wide: Array, width: int) -> "Pattern":
        numbers, times, words = {}, [], {}
        for column in range(width):
            cells = grid.column(column, alike)
            if (cells.kinds <= Kind.LOST).all():  # Most of its readings may be lost.
                cells = grid.column(column, as_wide[as_wide >= alike.min()])
            are_words = cells.kinds >= Kind.WORDS
            if cells.are_numbers.sum() > are_words.sum():
                numbers[column] = _most_common(cells.tags[cells.are_numbers])
            elif (cells.kinds == Kind.TIME).all() and len(cells.kinds):
                times.append(column)
            elif (grid.column(column, alike).kinds >= Kind.WORDS).all():
                words[column] = _most_common(cells.tags)
        return cls(width, numbers, times, words, int(alike[0]))

    def fitting(self, grid: Grid) -> Array:
        """Per row, whether each of its cells is of its column's kind."""
        fits = grid.widths > 0
        for column, tag in self.numbers.items():
            cells = grid.column(column)
            fits &= (cells.are_numbers & (cells.tags == tag)) | (cells.kinds <= Kind.LOST)
        for column in self.times:
            fits &= grid.column(column).kinds == Kind.TIME
        if self.words:
            fits &= self._has_more_than_a_title(grid, fits)
        for row in np.flatnonzero(fits & (grid.widths > self.width)).tolist():
            cells = grid.row(row).at(slice(self.width, None))
            is_note = grid.delimiter == " " and cells.kinds[0] == Kind.WORDS
            fits[row] = is_note or not (cells.are_numbers & (cells.tags == 0)).any()
        return fits

    def _has_more_than_a_title(self, grid: Grid, fits: Array) -> Array:
        """Words alone are a lost reading if they are the usual ones, or a row amid the rest."""
        kinds = grid.cells.kinds[:-1]
        has_more = grid.count((kinds > Kind.EMPTY) & (kinds <= Kind.TIME)) > 0
        is_usual = [grid.column(column).tags == tag for column, tag in self.words.items()]
        is_amid = np.logical_or.accumulate(fits & has_more) & (grid.widths >= self.width)
        return np.asarray(has_more | np.all(is_usual, axis=0) | is_amid)


def is_summary(text: str) -> bool:
    return _SUMMARY.fullmatch(text) is not None


def is_greeting(text: str) -> bool:
    """What a logger says as it starts or stops."""
    return _GREETING.search(text) is not None and " not " not in f" {text.lower()} "


def is_status(text: str) -> bool:
    return _STATUS.fullmatch(text) is not None


def _outline(cells: Cells) -> tuple[object, ...]:
    """The tag of the word that it starts with, and where its numbers and times are."""
    cells = cells.at(slice(_MOST_COLUMNS))
    kinds, tags = cells.kinds.tolist(), cells.tags.tolist()
    places = [
        (column, kind == Kind.TIME, tag)
        for column, (kind, tag) in enumerate(zip(kinds, tags, strict=True))
        if Kind.LOST < kind <= Kind.TIME
    ]
    return (tags[0] if kinds[0] >= Kind.WORDS else 0, *places)


def _most_common(tags: Array) -> int:
    return int(Counter(tags.tolist()).most_common(1)[0][0])
