"""The block of like rows that holds the readings, and an account of every other row.

A row that does not fit, and lies within the block or may be a reading, is odd: the user must judge.
"""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.errors import InvalidInputError, quoted
from unsketch.files.stored import ReadOptions, setting
from unsketch.files.tables import edges
from unsketch.files.tables.cells import Kind
from unsketch.files.tables.grid import Grid
from unsketch.files.tables.pattern import Pattern, is_status, is_summary

_MOST_OUTSIDE = 1000
"""Rows that are looked at one by one."""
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
    """The rows outside, but for the headers. Those with numbers come first."""


def find(grid: Grid, with_numbers: Array, options: ReadOptions) -> Block:
    pattern = Pattern.of(grid, with_numbers)
    said = grid.count(grid.cells.kinds[:-1] != Kind.EMPTY) > 0
    fits = pattern.fitting(grid) & said
    _exclude_headers_and_totals(grid, pattern, fits)
    if not (fits & with_numbers).any():
        raise _odd(grid, int(np.argmax(with_numbers)))
    _exclude_other_labels(grid, pattern, fits)
    start = int(np.argmax(fits & with_numbers))
    if start > 1 and not (fits[0] or fits[start - 1]) and edges.is_header(grid, pattern, start - 1):
        # Between a title and the header, "" is a spreadsheet's empty row.
        said[:start] &= ~fits[:start] | (grid.row(start - 1).kinds[0] != Kind.WORDS)
        fits &= said
    first, last = int(np.argmax(fits)), len(fits) - 1 - int(np.argmax(fits[::-1]))
    above, below = np.flatnonzero(said[:first]), last + 1 + np.flatnonzero(said[last + 1 :])
    if len(above) + len(below) > _MOST_OUTSIDE:
        raise _odd(grid, int(above[-1] if len(above) > len(below) else below[0]), is_many=True)
    top = edges.top(grid, pattern, above.tolist(), first)
    failed = [row for row in below.tolist() if edges.may_be_reading(grid, pattern, row)]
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
    headers = (
        [list(grid.names)] if grid.names else edges.headers(grid, pattern, above[above < top], top)
    )
    titles = [r for r in above.tolist() if r < top and not with_numbers[r]]
    named = [[name for name in names if name] for names in headers]
    skipped += [r for r in titles if [t.strip() for t in grid.texts(r) if t.strip()] not in named]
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


def _refuse_a_second_table(grid: Grid, skipped: list[int], block_rows: int) -> None:
    """Settings each have a name of their own, and are fewer than the readings of a real job."""
    names = [re.sub(r"[-+\d.,]+", "0", grid.text(row, 0)) for row in skipped]
    counts, is_dwarfed = Counter(names), len(skipped) > max(100, block_rows) or block_rows == 1
    for row, name in zip(skipped, names, strict=True):
        if is_dwarfed or counts[name] >= max(3, min(block_rows, 20)):
            raise _odd(grid, row, is_many=True)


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
