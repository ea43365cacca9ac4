"""What a cell of a text file says: a number, a lost reading, or words."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from unsketch.errors import InvalidInputError
from unsketch.files.stored import ReadOptions, quoted, setting


class Cell(NamedTuple):
    line: int
    text: str


_LOST = {"", "nan", "-nan", "+nan", "-nan(ind)", "na", "n/a", "#n/a", "#nv", "<na>", "null", "none"}
_TIDY = str.maketrans({"\u2212": "-", "\u00a0": "", "\u202f": "", "\u2019": "", "'": ""})
_NUMBER = re.compile(r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:[ed][-+]?\d+)?", re.ASCII | re.IGNORECASE)
_BOTCHED = re.compile(
    r"[-+(<>~=$\u2013]*[.,]?\d\S*(?: \S{1,2})?|\S[.,]\d+|[-+]?inf(?:inity)?|err(?:or)?|"
    r"[^\W\d]+[ :=]*[-+]?\d+[.,]\d{2,}(?:e[-+]?\d+)?|"
    r"over(?:flow|load)|missing|lost|#\S+[!?]|[-?*#.\u2013\u2014]{1,2}",
    re.IGNORECASE,
)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+") for mark in ".,"}


def is_lost(text: str) -> bool:
    return text.lower() in _LOST


def is_number(text: str) -> bool:
    return (
        _NUMBER.fullmatch(text) is not None or _NUMBER.fullmatch(text.translate(_TIDY)) is not None
    )


def is_value(text: str) -> bool:
    return is_number(text) or is_lost(text)


def may_be_reading(text: str) -> bool:
    """Whether it would be rash to skip this as a header: all later readings would shift."""
    return is_value(text) or _BOTCHED.fullmatch(text) is not None


def to_numbers(cells: Sequence[Cell], options: ReadOptions, delimiter: str) -> list[float]:
    cells = [Cell(line, text.translate(_TIDY)) for line, text in cells]
    decimal = {"point": ".", "comma": ",", None: ""}[options.decimal]
    decimal = decimal or _decimal_mark(cells, delimiter)
    return [_to_number(cell, decimal) for cell in cells]


def _decimal_mark(cells: Sequence[Cell], delimiter: str) -> str:
    """The mark that some cell uses where no thousands separator could stand."""
    doubtful = None
    for cell in cells:
        if is_number(cell.text) and (place := max(map(cell.text.rfind, ".,"))) >= 0:
            mark = cell.text[place]
            if not _GROUPED[mark].fullmatch(cell.text):
                return mark
            if cell.text.count(mark) > 1:
                return "," if mark == "." else "."
            # Only where semicolons part the columns is 1.234 likely to mean a thousand and more.
            doubtful = doubtful or (cell if mark == "," or delimiter == ";" else None)
    if doubtful:
        raise ambiguous_mark(doubtful)
    return "."


def ambiguous_mark(cell: Cell) -> InvalidInputError:
    return InvalidInputError(
        f"Line {cell.line}: {quoted(cell.text)} can be read in more than one way. Name the "
        f"decimal mark with {setting('decimal', 'comma|point')}."
    )


def _to_number(cell: Cell, decimal: str) -> float:
    text, group = cell.text, "," if decimal == "." else "."
    if is_lost(text):
        return math.nan
    whole, point, fraction = text.partition(decimal)
    if _GROUPED[group].fullmatch(whole):
        whole = whole.replace(group, "")
    plain = (whole + "." * len(point) + fraction).lower().replace("d", "e")
    well_formed = is_number(text) and group not in whole + fraction and decimal not in fraction
    if well_formed and math.isfinite(value := float(plain)):
        return value
    raise InvalidInputError(
        f"Line {cell.line}: {quoted(text)} is not a finite number with the decimal mark "
        f"{decimal!r}. Correct it, or write NaN for a lost reading. If it is part of a header, "
        f"use {setting('skip_lines', 'N')}."
    )
