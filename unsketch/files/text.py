"""Readings in CSV and plain text.

A reading's position is its row of the operator, so one line wrongly dropped or kept spoils all
that follow. Hence only a line that cannot be a reading is skipped, and a doubt is an error.
"""

import codecs
import itertools
import re
import sys
from collections import Counter

import numpy as np

from unsketch.arrays import Array
from unsketch.errors import InvalidInputError
from unsketch.files.cells import Cell, is_lost, is_number, may_be_reading, to_numbers
from unsketch.files.stored import ReadOptions, listing, quoted, setting
from unsketch.files.table import Row, Table, parse_table

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INDEX_NAMES = {"index", "idx", "i", "row", "#", "no", "no.", "nr", "nr."}
_SAMPLE = 200


def decode(data: bytes, max_cells: int = sys.maxsize) -> str:
    """The text. Parsed, each cell takes some hundred bytes, so they are counted first."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    start = data[:4096]
    if not encoding and start.count(0) > len(start) / 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        content = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        # Code pages agree on digits and signs. They differ in headers, which are not read.
        content = data.decode("cp1252", errors="replace")
    if re.search(r"[\x00-\x08\x0e-\x19]", content[:4096]):
        raise InvalidInputError(
            "This is binary data of no known format. Save it as .npy, .npz, .mat, JSON or CSV."
        )
    if len(content) > max_cells and max_cells < max(
        len(content.split(maxsplit=max_cells)),
        *(sum(map(content.count, marks)) for marks in ("\n", "\r", ",;\t|", "[{")),
    ):
        raise InvalidInputError(
            f"The text has more than {max_cells} cells or lines. Send a .npy file instead."
        )
    return content


def read(content: str, options: ReadOptions, max_readings: int) -> Array:
    table = parse_table(content, options)
    numeric = [row for row in table.rows if any(map(is_number, row.cells))]
    if not numeric:
        raise InvalidInputError(
            "The file holds no numbers. Give one reading per line, without units or other text."
        )
    if _is_one_row(numeric):
        return _read_row(table, numeric[-1], options)
    columns = _numeric_columns(numeric[-_SAMPLE:])
    header, rows = _split_header(table, columns, options)
    index = _index_column(header, rows, columns, options)
    value = _value_column(header, rows, [c for c in columns if c != index], options)
    if index is None:
        rows = _account_for_gaps(table, rows, options)
    else:
        rows = [row for row in rows if any(row.cells)]
    _check_widths(rows, max(columns) + 1)
    values = np.array(to_numbers([row.cell(value) for row in rows], options, table.delimiter))
    if index is None:
        return values
    positions = _positions([row.cell(index) for row in rows], max_readings)
    placed = np.full(positions[-1] + 1, np.nan)
    placed[positions] = values
    return placed


def _is_one_row(numeric: list[Row]) -> bool:
    """Whether one row holds the readings, perhaps below lines such as "seed, 7"."""
    above = any(may_be_reading(row.cells[0]) or len(row.cells) > 3 for row in numeric[:-1])
    return not above and (len(numeric) == 1 or len(numeric[-1].cells) > 3)


def _read_row(table: Table, row: Row, options: ReadOptions) -> Array:
    for other in table.rows:
        lost = other.cells and other.cells[0] and may_be_reading(other.cells[0])
        if other is not row and (lost or (other.line > row.line and any(other.cells))):
            raise InvalidInputError(
                f"Line {other.line} has no numbers, and line {row.line} is the only one that has. "
                "Put the readings in one row or in one column."
            )
    texts = row.cells if may_be_reading(row.cells[0]) else row.cells[1:]
    while not texts[-1]:
        texts = texts[:-1]
    return np.array(to_numbers([Cell(row.line, text) for text in texts], options, table.delimiter))


def _numeric_columns(rows: list[Row]) -> list[int]:
    """The columns with more numbers than words. Others hold times, units and notes."""
    balance: Counter[int] = Counter()
    for row in rows:
        for column, text in enumerate(row.cells):
            balance[column] += 1 if is_number(text) else 0 if is_lost(text) else -1
    return [column for column in sorted(balance) if balance[column] > 0] or [0]


def _split_header(table: Table, columns: list[int], options: ReadOptions) -> tuple[Row, list[Row]]:
    """The last line above the readings, and the rows from there to the last that says anything."""
    rows = list(table.rows)
    while not any(rows[-1].cells):
        rows.pop()
    start = 0
    for position, row in enumerate(rows):
        texts = [row.cell(column).text for column in columns]
        if texts[0] and may_be_reading(texts[0]):
            break
        if any(texts) or (any(row.cells) and len(row.cells) <= columns[0]):
            if not texts[0] and any(map(is_number, texts)) and row.cells != ["", "0"]:
                break
            start = position + 1
    first = next((row for row in rows[start:] if any(row.cells)), rows[-1])
    if options.skip_lines is None and start == 0 and _is_default_header(first, rows):
        raise InvalidInputError(
            f"Line {first.line}: this may be a reading, or the column name that pandas writes. Say "
            f"which with {setting('skip_lines', f'0|{first.line}')}."
        )
    return (rows[start - 1] if start else Row(0, [])), rows[start:] or rows[-1:]


def _is_default_header(first: Row, rows: list[Row]) -> bool:
    others = [row.cells[0] for row in rows[:_SAMPLE] if row is not first and row.cells]
    return first.cells == ["0"] and not any(text.lstrip("-").isdecimal() for text in others)


def _index_column(
    header: Row, rows: list[Row], columns: list[int], options: ReadOptions
) -> int | None:
    chosen = _named_column(header, options.column) if options.column else None
    others = [column for column in columns if column != chosen]
    for column in others:
        name = header.cell(column).text.lower()
        if name in _INDEX_NAMES and (len(columns) > 1 or name == "index"):
            return column
    if len(columns) < 2:
        return None
    texts = [row.cell(columns[0]).text for row in rows if any(row.cells)][:_SAMPLE]
    counts = [index for index in map(_as_index, texts) if index >= 0]
    rising = sum(a < b for a, b in itertools.pairwise(counts))
    # A column that nearly counts is an index with a fault in it, which must be reported.
    is_index = min(len(counts), rising + 1) > 0.7 * len(texts) and counts[0] <= 1
    return columns[0] if is_index and columns[0] in others else None


def _as_index(text: str) -> int:
    """The whole number written as 3, 3,0 or 3.0e+00; else -1."""
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return -1
    return int(value) if value.is_integer() else -1


def _named_column(header: Row, name: str) -> int:
    if header.cells.count(name) == 1:
        return header.cells.index(name)
    if re.fullmatch(r"[1-9]\d{0,5}", name, re.ASCII):
        return int(name) - 1
    known = f"one of {listing(header.cells)}, or " if header.cells else ""
    raise InvalidInputError(f"No single column is {quoted(name)}. Give {known}a position from 1.")


def _value_column(header: Row, rows: list[Row], columns: list[int], options: ReadOptions) -> int:
    if options.column:
        chosen = _named_column(header, options.column)
        if chosen not in columns:
            raise InvalidInputError(
                f"Column {quoted(options.column)} holds no readings. Use another."
            )
        return chosen
    if not columns:
        raise InvalidInputError("The file has an index, but no readings. Add their column.")
    if len(columns) > 1:
        row = next((row for row in rows if row.cell(columns[1]).text), rows[0])
        names = [header.cell(column).text or str(column + 1) for column in columns]
        raise InvalidInputError(
            f"Line {row.line} has several columns of values: {listing(names)}. Choose one with "
            f"{setting('column', 'NAME')}. An index column must count up from 0 or 1."
        )
    return columns[0]


def _account_for_gaps(table: Table, rows: list[Row], options: ReadOptions) -> list[Row]:
    """Without an index, a blank or commented-out line may or may not stand for a reading."""
    first = next(row.line for row in rows if row.cells)
    for comment in table.comments:
        if first < comment.line < rows[-1].line and is_number(comment.text):
            raise InvalidInputError(
                f"Line {comment.line} looks like a reading that was commented out. Write NaN "
                "there if it is lost, or else remove the line."
            )
    # Blank lines that set off opening comments are layout.
    opening = max((comment.line for comment in table.comments if comment.line < first), default=0)
    rows = [row for row in rows if row.cells or not opening or row.line > first]
    blank = next((row for row in rows if not row.cells), None)
    if blank and options.blank_lines is None:
        raise InvalidInputError(
            f"Line {blank.line} is blank, which may be a lost reading or just a gap. Write NaN "
            f"there, remove the line, or say which with {setting('blank_lines', 'lost|skip')}."
        )
    return [row for row in rows if row.cells or options.blank_lines == "lost"]


def _check_widths(rows: list[Row], width: int) -> None:
    for row in rows:
        if not any(map(may_be_reading, row.cells[:width])) and row.cells:
            extra = row.cells[0]
        else:
            extra = next((text for text in row.cells[width:] if is_number(text)), "")
        if extra:
            raise InvalidInputError(
                f"Line {row.line}: {quoted(extra)} does not fit the other lines. Correct or remove "
                f"it, or write NaN for a lost reading. For a header, use "
                f"{setting('skip_lines', 'N')}."
            )


def _positions(cells: list[Cell], max_readings: int) -> list[int]:
    indices: list[int] = []
    for cell in cells:
        index = _as_index(cell.text)
        if not (indices[-1] < index if indices else index in (0, 1)) or index > max_readings:
            raise InvalidInputError(
                f"Line {cell.line}: the index {quoted(cell.text)} is out of place. An index starts "
                f"at 0 or 1, and rises, to at most {max_readings}. Sort the rows, and add a first "
                "one with NaN if that reading is lost."
            )
        indices.append(index)
    return [index - indices[0] for index in indices]
