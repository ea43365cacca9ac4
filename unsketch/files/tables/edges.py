"""What a row above or below the block is: a header, a remark, or a reading that failed.

It is skipped only if it cannot be a reading: it is words, or starts with a name of its own.
"""

import re

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.files import sequences
from unsketch.files.tables.cells import Kind, undressed
from unsketch.files.tables.grid import Grid
from unsketch.files.tables.pattern import Pattern, is_greeting, is_summary

_SHAPE = re.compile(r"[1-9]\d{0,5}(?:[ ,x]+[1-9]\d{0,5}){2,7}")
_UNIT = re.compile(r"[\[(].*[\])]|\S{1,2}|[-=_]+|volts?|counts|units?", re.IGNORECASE)


def top(grid: Grid, pattern: Pattern, above: list[int], first: int) -> int:
    """The block's first row. It takes in the rows above that may be readings."""
    rest = [row for row in above if may_be_reading(grid, pattern, row, is_above=True)]
    heads = [row for row in above if is_header(grid, pattern, row) and row not in rest]
    if heads:
        # Above a header, only a row of the table's own shape is in doubt. Below it, all are.
        rest = [row for row in rest if row > heads[-1] or _has_the_shape(grid, pattern, row)]
        below = [row for row in above if row > heads[-1] and grid.widths[row] == pattern.width]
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
    is_named |= cells.are_numbers[0] and cells.tags[0] not in (0, pattern.numbers.get(0))
    is_date = cells.kinds[0] == Kind.TIME and 0 not in pattern.times
    return bool(grid.widths[row] == pattern.width and not (is_named or is_date))


def _with_blanks(grid: Grid, above: list[int], first: int) -> int:
    """Blank lines at the top count as part of the block, unless they set off comments or notes."""
    start = above[-1] + 1 if above else 0
    is_set_off = any(line < grid.lines[first] for line, _ in grid.comments[:1])
    return first if is_set_off or (above and grid.row(above[-1]).are_numbers.any()) else start


def is_header(grid: Grid, pattern: Pattern, row: int) -> bool:
    cells = grid.row(row)
    is_plain_data = cells.are_numbers & (cells.tags == 0) & (cells.kinds == Kind.DECIMAL)
    if (
        grid.widths[row] < max(pattern.width - 1, 1)
        or (is_plain_data | (cells.kinds == Kind.TIME)).any()
    ):
        return False
    names = [text.strip() for text in grid.texts(row)]
    if len(names) >= pattern.width > 1 and not any(names[column] for column in pattern.numbers):
        return False
    numbers = [name for name, kind in zip(names, cells.kinds, strict=True) if kind == Kind.WHOLE]
    numbers = [name for name in numbers if name.lstrip("+-").isdecimal()]
    tags = pattern.words | pattern.numbers
    if any(cells.tags[k] == tag != 0 for k, tag in tags.items() if k < len(names)):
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


def may_be_reading(grid: Grid, pattern: Pattern, row: int, *, is_above: bool = False) -> bool:
    """By its first cell: whether it starts as the block's rows do, or as a failure does."""
    cells = grid.row(row)
    lead = int(np.argmax(cells.kinds != Kind.EMPTY))
    kind, text = cells.kinds[lead], grid.text(row, lead)
    if lead > 0 and (not is_above or is_header(grid, pattern, row)):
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
    return not (is_name and pattern.width > 1 and is_header(grid, pattern, row))


def _starts_as_the_rows_do(grid: Grid, pattern: Pattern, row: int, is_above: bool) -> bool:
    cells, text = grid.row(row), grid.text(row, 0)
    if 0 in pattern.words:
        is_named = text.endswith((":", "=")) or is_summary(text)
        is_unlabelled = is_above and not is_named and _shares_a_column(grid, pattern, row)
        return bool(cells.tags[0] == pattern.words[0] or is_unlabelled)
    if pattern.width > 1:
        return False
    if pattern.numbers[0]:  # The label of its readings, and then anything.
        label = (undressed(grid.text(pattern.example, 0)) or ("",))[0]
        if label and text.startswith(label):
            return True
    return not is_above and len(cells.kinds) == 1 and " " not in text


def headers(grid: Grid, pattern: Pattern, above: Array, first: int) -> list[list[str]]:
    """Names may have a row of units below them. NumPy writes them in a comment."""
    rows = [row for row in above[-2:].tolist() if is_header(grid, pattern, row)]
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
    comments = [cells for line, cells in grid.comments if line < grid.lines[first]]
    return found or [cells for cells in comments[-1:] if len(cells) == pattern.width]
