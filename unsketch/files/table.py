"""Cutting text into rows of cells: line ends, comments, and the delimiter."""

import csv
import itertools
import re
from typing import NamedTuple

from unsketch.errors import InvalidInputError
from unsketch.files.cells import Cell, ambiguous_mark, is_value
from unsketch.files.stored import ReadOptions


class Row(NamedTuple):
    line: int
    cells: list[str]
    """Empty for a blank line."""

    def cell(self, column: int) -> Cell:
        return Cell(self.line, self.cells[column] if column < len(self.cells) else "")


class Table(NamedTuple):
    rows: list[Row]
    comments: list[Cell]
    delimiter: str


_LINE_END = re.compile(r"\r{0,2}\n|\r")
_COMMENT = re.compile(r'"?(?:#(?!N/A|NV\b|[A-Z/0]+[!?]|##+(?:$|[,;\t]))|%|//)')
_TRAILING_COMMENT = re.compile(r"(?<=[\w.])\s+(?:#(?!N/A|NV\b)|//).*")
_COMMA_NUMBER = re.compile(r"[-+\u2212]?[\d.]*\d(?:,\d+)*(?:\.\d+)?(?:[eE][-+]?\d+)?")
_TWO_NAMES = re.compile(r'"?[\w ()\[\]/#.-]*"?,"?[\w(\[][^,]*')
_SAMPLE = 200
_ONE_COLUMN = "\n"


def parse_table(content: str, options: ReadOptions) -> Table:
    lines: list[Cell] = []
    comments: list[Cell] = []
    declared, skipped = None, options.skip_lines or 0
    for number, raw in enumerate(_LINE_END.split(content)[skipped:], start=skipped + 1):
        line = raw.strip(" \u00a0\x1a\ufeff\u200b")
        if not lines and re.fullmatch(r"sep=.", line):
            declared = line[-1]
        elif marker := _COMMENT.match(line):
            comments.append(Cell(number, line[marker.end() :].strip()))
        else:
            lines.append(Cell(number, _TRAILING_COMMENT.sub("", line) if " " in line else line))
    delimiter = declared or _delimiter([line for line in lines if line.text.strip()], options)
    return Table(
        [Row(n, _split(Cell(n, text), delimiter)) for n, text in lines], comments, delimiter
    )


def _split(line: Cell, delimiter: str) -> list[str]:
    if not line.text:
        return []
    if '"' not in line.text or delimiter == _ONE_COLUMN:
        cells = line.text.split(None if delimiter == " " else delimiter)
        return [cell.strip().strip('"').strip() for cell in cells]
    try:
        cells = next(csv.reader([line.text], delimiter=delimiter, skipinitialspace=True))
    except (csv.Error, ValueError) as error:
        raise InvalidInputError(f"Line {line.line} is not valid CSV ({error}). Mend it.") from None
    return [cell.strip() for cell in cells]


def _delimiter(lines: list[Cell], options: ReadOptions) -> str:
    """Judged by the lines that are mostly numbers, as titles may hold any punctuation."""
    # A quoted cell stands in as a number that no comma can be a part of.
    sample = [Cell(n, re.sub(r'"[^"]*"', "+0", text)) for n, text in lines[-_SAMPLE:]]
    sample = [line for line in sample if re.search(r"\d", line.text)]
    sample = [line for line in sample if re.match(r"[-+.\d\u2212]", line.text)] or sample

    def common(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line.text)) for line in sample) > len(sample)

    for mark in "\t;|":
        if common(re.escape(mark)):
            return mark
    if sample and common(r"[^, ] +[^, ]") and all(map(is_value, sample[-1].text.split())):
        return " "
    if not any("," in line.text for line in sample):
        return " " if common(" ") else _ONE_COLUMN
    if all(_COMMA_NUMBER.fullmatch(line.text) for line in sample):
        return _comma_role(lines, options)
    return ","


def _comma_role(lines: list[Cell], options: ReadOptions) -> str:
    """Tell columns from numbers with commas in them, where each line could be either: 1,234."""
    if options.decimal == "comma":
        return _ONE_COLUMN
    data = [line for line in lines if _COMMA_NUMBER.fullmatch(line.text)]
    with_comma = [line for line in data if "," in line.text]
    splits = [line.text.split(",") for line in with_comma]
    if not splits or options.column or not all(map(_may_be_one_number, splits)):
        return ","
    above = [line.text for line in lines if line.line < data[0].line]
    below = [line.text for line in lines if line.line >= data[0].line]
    headed = bool(above) and _TWO_NAMES.fullmatch(above[-1])
    firsts = [int(cells[0]) if re.fullmatch(r"\d{1,18}", cells[0]) else -1 for cells in splits]
    counts = firsts[0] >= 0 and all(a < b for a, b in itertools.pairwise(firsts))
    # A sign after a comma, or nothing at all, is no fraction.
    if headed or (counts and len(firsts) >= 8) or any(re.search(",[-+]|,$", t) for t in below):
        return ","
    if any("." in cells[-1] for cells in splits):
        grouped = all(len(cells[-1].partition(".")[0]) == 3 for cells in splits)
        return _ONE_COLUMN if grouped and not counts else ","
    # No column of whole numbers holds -0 or 05, and 1,5 among plain 2s is no row of a table.
    joined = len(with_comma) < len(data) or any(
        cells[0] in ("-0", "\u22120") or re.match(r"0\d|.*[eE]", cells[1]) for cells in splits
    )
    if options.decimal or (joined and not (counts and len(firsts) >= 3)):
        return _ONE_COLUMN
    raise ambiguous_mark(with_comma[0])


def _may_be_one_number(cells: list[str]) -> bool:
    thousands = len(cells) <= 6 and all(len(cell) == 3 for cell in cells[1:-1])
    return thousands and not ("." in cells[0] and "." in cells[-1])
