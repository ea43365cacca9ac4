"""The block of like rows that holds the readings, and an account of every other row.

Above and below the block, a row is skipped only if it cannot be a reading that failed: it is
words, or starts with a name of its own. Any other, and any within, is odd, and the user must judge.
"""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from unsketch.arrays import Array
from unsketch.errors import InvalidInputError
from unsketch.files import sequences
from unsketch.files.stored import ReadOptions, quoted, setting
from unsketch.files.tables.cells import Kind, undressed
from unsketch.files.tables.grid import Grid
from unsketch.files.tables.pattern import Pattern, is_greeting, is_status, is_summary

_MOST_OUTSIDE = 1000
"""Rows that are looked at one by one."""
_SHAPE = re.compile(r"[1-9]\d{0,5}(?:[ ,x]+[1-9]\d{0,5}){2,7}")
_UNIT = re.compile(r"[\[(].*[\])]|\S{1,2}|[-=_]+|volts?|counts|units?", re.IGNORECASE)
_USUAL = 0.6
"""A word that labels this share of the rows belongs to their pattern."""


@dataclass(frozen=True)
class Block:
    pattern: Pattern
    rows: Array
    """Those that hold a reading, or a lost one."""
    odd: Array
    blank: Array
    headers: list[list[str]]
    """The nearest last."""
    skipped: list[int]
    """The rows outside that hold numbers, or follow the block."""


def find(grid: Grid, with_numbers: Array, options: ReadOptions) -> Block:
    pattern = Pattern.of(grid, with_numbers)
    said = grid.count(grid.cells.kinds[:-1] != Kind.EMPTY) > 0
    fits = pattern.fitting(grid) & said
    _exclude_headers_and_totals(grid, pattern, fits)
    if not (fits & with_numbers).any():
        raise _odd(grid, int(np.argmax(with_numbers)))
    _exclude_other_labels(grid, pattern, fits)
    start = int(np.argmax(fits & with_numbers))
    if start > 1 and not (fits[0] or fits[start - 1]) and _is_header(grid, pattern, start - 1):
        # Between a title and the header, "" is a spreadsheet's empty row.
        said[:start] &= ~fits[:start] | (grid.row(start - 1).kinds[0] != Kind.WORDS)
        fits &= said
    first, last = int(np.argmax(fits)), len(fits) - 1 - int(np.argmax(fits[::-1]))
    above, below = np.flatnonzero(said[:first]), last + 1 + np.flatnonzero(said[last + 1 :])
    if len(above) + len(below) > _MOST_OUTSIDE:
        raise _odd(grid, int(above[-1] if len(above) > len(below) else below[0]), is_many=True)
    top = _top(grid, pattern, above.tolist(), first)
    failed = [row for row in below.tolist() if _may_be_reading(grid, pattern, row)]
    bottom = max([last, *failed])
    skipped = [r for r in above.tolist() if r < top and with_numbers[r]]
    skipped += [r for r in below.tolist() if r > bottom]
    _refuse_a_second_table(grid, [r for r in skipped if with_numbers[r]], int(fits.sum()))

    inside = np.zeros(len(fits), bool)
    inside[top : bottom + 1] = True
    odd = np.flatnonzero(inside & said & ~fits)
    if len(odd) and options.odd_lines is None:
        raise _odd(grid, int(odd[0]))
    # A row of empty cells is a lost reading, unless it would then have had a time or a label.
    if not (pattern.times or pattern.words):
        fits[first:last] |= (grid.widths > 0)[first:last] & ~said[first:last]
    headers = [list(grid.names)] if grid.names else _headers(grid, pattern, above[above < top], top)
    blank = np.flatnonzero(inside & ~said & ~fits)
    return Block(pattern, np.flatnonzero(fits).astype(np.int32), odd, blank, headers, skipped)


def _exclude_headers_and_totals(grid: Grid, pattern: Pattern, fits: Array) -> None:
    """These have numbers in the right places, but lack what each reading has before its own."""
    rows, lead = np.flatnonzero(fits), 0
    if len(rows) < 3 or pattern.width < 2:
        return
    kinds = grid.column(lead, rows).kinds
    if kinds[0] == Kind.EMPTY and (kinds[1:-1] != Kind.EMPTY).all():
        names = [text.strip() for text in grid.texts(rows[0])[1:]]
        fits[rows[0]] = names != [str(k) for k in range(len(names))]
    fits[rows[-1]] = kinds[-1] != Kind.EMPTY or (kinds[1:-1] == Kind.EMPTY).any()
    for row in rows[:1:-1][:10]:
        if not is_summary(grid.text(row, lead)) or is_summary(grid.text(rows[0], lead)):
            break
        fits[row] = False


def _exclude_other_labels(grid: Grid, pattern: Pattern, fits: Array) -> None:
    """In a log, "value 1.25" and "battery 3.7" are unlike. Under a header, words are cells."""
    rows = np.flatnonzero(fits)
    is_headed = grid.names or (rows[0] and grid.widths[rows[0] - 1] == pattern.width)
    is_headed = is_headed and (grid.names or not grid.row(rows[0] - 1).are_numbers.any())
    for column, tag in pattern.words.items():
        is_spaced = grid.delimiter == " "
        if column + 1 in pattern.numbers and (is_spaced or not is_headed):
            beside = column + 1
        elif column - 1 in pattern.numbers and is_spaced:
            beside = column - 1
        else:
            continue
        read = rows[grid.column(beside, rows).are_numbers]
        tags = grid.column(column, read).tags
        _, firsts, counts = np.unique(tags, return_index=True, return_counts=True)
        named = grid.text(pattern.example, column).endswith((":", "="))
        if named or (counts.max(initial=0) > 2 and np.mean(tags == tag) >= _USUAL):
            for first in firsts[:_MOST_OUTSIDE]:
                if tags[first] != tag and not is_status(grid.text(read[first], column)):
                    fits[read[tags == tags[first]]] = False


def _top(grid: Grid, pattern: Pattern, above: list[int], first: int) -> int:
    """The block's first row. It takes in the rows above that may be readings."""
    rest = [row for row in above if _may_be_reading(grid, pattern, row, is_above=True)]
    headers = [row for row in above if _is_header(grid, pattern, row) and row not in rest]
    if headers:
        # Above a header, only a row of the table's own shape is in doubt. Below it, all are.
        rest = [row for row in rest if row > headers[-1] or _has_the_shape(grid, pattern, row)]
        below = [row for row in above if row > headers[-1] and grid.widths[row] == pattern.width]
        rest += [r for r in below if 0 in pattern.words or _shares_a_column(grid, pattern, r)]
    if pattern.width == 1:  # Under the name of the readings, only their unit may come first.
        named = [row for row in above if sequences.names_values(grid.text(row, 0))][-1:]
        rest += [
            r for r in above if named and r > named[0] and not _UNIT.fullmatch(grid.text(r, 0))
        ]
    return min(rest, default=_with_blanks(grid, above, first))


def _has_the_shape(grid: Grid, pattern: Pattern, row: int) -> bool:
    cells = grid.row(row)
    is_named = cells.kinds[0] == Kind.WORDS and cells.tags[0] != pattern.words.get(0)
    is_date = cells.kinds[0] == Kind.TIME and 0 not in pattern.times
    return bool(grid.widths[row] == pattern.width and not (is_named or is_date))


def _with_blanks(grid: Grid, above: list[int], first: int) -> int:
    """Blank lines at the top count as part of the block, unless they set off comments or notes."""
    start = above[-1] + 1 if above else 0
    is_set_off = any(line < grid.lines[first] for line, _ in grid.comments[:1])
    return first if is_set_off or (above and grid.row(above[-1]).are_numbers.any()) else start


def _is_header(grid: Grid, pattern: Pattern, row: int) -> bool:
    cells = grid.row(row)
    is_plain_data = cells.are_numbers & (cells.tags == 0) & (cells.kinds == Kind.DECIMAL)
    if grid.widths[row] < pattern.width - 1 or (is_plain_data | (cells.kinds == Kind.TIME)).any():
        return False
    names = [text.strip() for text in grid.texts(row)]
    if len(names) >= pattern.width > 1 and not any(names[column] for column in pattern.numbers):
        return False
    numbers = [name for name, kind in zip(names, cells.kinds, strict=True) if kind == Kind.WHOLE]
    numbers = [name for name in numbers if name.lstrip("+-").isdecimal()]
    if any(cells.tags[k] == tag for k, tag in pattern.words.items() if k < len(names)):
        return False
    if numbers and row and grid.widths[row - 1] == len(names):
        return not (grid.row(row - 1).kinds == Kind.WORDS).all() and numbers[0] == "0"
    return numbers == [str(k) for k in range(len(numbers))]  # As pandas names columns.


def _shares_a_column(grid: Grid, pattern: Pattern, row: int) -> bool:
    cells = grid.row(row)
    if len(cells.kinds) != pattern.width:
        return False
    return (
        any(cells.kinds[column] == Kind.TIME for column in pattern.times)
        or any(cells.are_numbers[k] and cells.tags[k] == tag for k, tag in pattern.numbers.items())
        or any(cells.tags[column] == tag for column, tag in pattern.words.items())
    )


def _may_be_reading(grid: Grid, pattern: Pattern, row: int, *, is_above: bool = False) -> bool:
    """By its first cell: whether it starts as the block's rows do, or as a failure does."""
    cells = grid.row(row)
    lead = int(np.argmax(cells.kinds != Kind.EMPTY))
    kind, text = cells.kinds[lead], grid.text(row, lead)
    if lead > 0 and (not is_above or _is_header(grid, pattern, row)):
        return bool(kind == Kind.BOTCHED and (cells.kinds[lead + 1 :] == Kind.EMPTY).all())
    whole = " ".join(grid.texts(row)[:50])
    if (kind == Kind.TIME and is_greeting(whole)) or (
        pattern.width == 1 and _SHAPE.fullmatch(whole)
    ):
        return False
    if cells.are_numbers[lead] and (parts := undressed(text)):
        label, number, unit = parts
        is_setting = label.endswith((":", "=")) or (label[:1].isalpha() and kind == Kind.WHOLE)
        is_count = kind == Kind.WHOLE and len(unit) > 2 and f"{number} " in text
        return bool(pattern.numbers.get(lead) == cells.tags[lead] or not (is_setting or is_count))
    if kind == Kind.WORDS:
        return _starts_as_the_rows_do(grid, pattern, row, is_above)
    is_name = kind == Kind.BOTCHED and (cells.kinds[lead + 1 :] == Kind.WORDS).any()
    return not (is_name and pattern.width > 1 and _is_header(grid, pattern, row))


def _starts_as_the_rows_do(grid: Grid, pattern: Pattern, row: int, is_above: bool) -> bool:
    cells, text = grid.row(row), grid.text(row, 0)
    if 0 in pattern.words:
        is_named = text.endswith((":", "=")) or is_summary(text)
        is_unlabelled = is_above and not is_named and _shares_a_column(grid, pattern, row)
        return bool(cells.tags[0] == pattern.words[0] or is_unlabelled)
    if pattern.width > 1:
        return False
    if pattern.numbers[0]:  # The label of its readings, and then anything.
        neighbour = pattern.example
        label = (undressed(grid.text(neighbour, 0)) or ("",))[0]
        if label and text.startswith(label):
            return True
    return not is_above and len(cells.kinds) == 1 and " " not in text


def _refuse_a_second_table(grid: Grid, skipped: list[int], block_rows: int) -> None:
    """Settings each have a name of their own, and are fewer than the readings of a real job."""
    names = [re.sub(r"[-+\d.,]+", "0", grid.text(row, 0)) for row in skipped]
    counts, is_dwarfed = Counter(names), len(skipped) > max(100, block_rows) or block_rows == 1
    for row, name in zip(skipped, names, strict=True):
        if is_dwarfed or counts[name] >= max(3, min(block_rows, 20)):
            raise _odd(grid, row, is_many=True)


def _headers(grid: Grid, pattern: Pattern, above: Array, top: int) -> list[list[str]]:
    """Names may have a row of units below them. NumPy writes them in a comment."""
    rows = [row for row in above[-2:].tolist() if _is_header(grid, pattern, row)]
    rows = rows if len(above) and above[-1] in rows else []
    found = [[text.strip() for text in grid.texts(row)] for row in rows]
    # R leaves out the name of the first column, and spreadsheets add empty cells.
    found = [[""] * (len(names) == pattern.width - 1 > 0) + names for names in found]
    found = [
        names for names in found if any(names[: pattern.width]) and not any(names[pattern.width :])
    ]
    found = [
        names for names in found[:-1] if all(names[1 : pattern.width]) and pattern.width > 1
    ] + found[-1:]
    comments = [cells for line, cells in grid.comments if line < grid.lines[top]]
    return found or [cells for cells in comments[-1:] if len(cells) == pattern.width]


def _odd(grid: Grid, row: int, *, is_many: bool = False) -> InvalidInputError:
    text = re.sub(r"\s+", " ", grid.delimiter.join(grid.texts(row)[:20]))
    if is_many:
        return InvalidInputError(
            f"{grid.where(row)}: {quoted(text)} is one of many that are unlike the others. Keep "
            f"one table, or if these are at the top, use {setting('skip_lines', 'N')}."
        )
    return InvalidInputError(
        f"{grid.where(row)}: {quoted(text)} does not fit the other {grid.noun}s. Correct it, or "
        f"say what such {grid.noun}s are with {setting('odd_lines', 'lost|skip')}. For a header, "
        f"use {setting('skip_lines', 'N')}."
    )
