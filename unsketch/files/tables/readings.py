"""From a grid to its readings, each in its row, with a note of all that was left aside."""

import math
from dataclasses import replace

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.errors import InvalidInputError, quoted
from unsketch.files import sequences
from unsketch.files.stored import Limits, Readings, ReadOptions, setting
from unsketch.files.tables import block as blocks
from unsketch.files.tables import columns
from unsketch.files.tables.block import Block
from unsketch.files.tables.cells import Kind, classify
from unsketch.files.tables.columns import Column
from unsketch.files.tables.grid import Grid

_MOST_LYING_ROWS, _WIDE = 3, 4
_SCPI_VOIDS = (9.9e37, 9.91e37)
"""What a meter sends for an overload, and for no reading."""
_MANY = 50
"""Among so many numbers that all have a fraction, a whole one at the top is of another kind,
even under a header."""


def read(
    grid: Grid, options: ReadOptions, limits: Limits, has_detectors: bool | None = None
) -> Readings:
    numbers = grid.count(grid.cells.are_numbers[:-1])
    if not numbers.any():
        raise InvalidInputError("The file holds no numbers. Give one reading per line.")
    place = ""
    if lying := _lying_rows(grid, numbers, options):
        place = f"{grid.noun} {', '.join(str(grid.lines[row]) for row in lying)}, "
        grid = grid.transposed(lying)
        numbers = grid.count(grid.cells.are_numbers[:-1])
    block = blocks.find(grid, numbers > 0, options)
    del numbers
    span, notes = grid.lines[block.rows[[0, -1]]], _skipped(grid, block, options)
    if options.newest == "first":
        block, notes = replace(block, rows=block.rows[::-1]), [*notes, "taken from the last row up"]
    if has_detectors and (several := columns.side_by_side(grid, block, options)):
        # Whether it has the right shape is for the operator to say.
        place = f"{len(several)} columns, {grid.noun}s {span[0]} to {span[1]}"
        return Readings(np.stack([c.values for c in several], axis=1), place, tuple(notes))
    chosen, counters = columns.choose(grid, block, options)
    _refuse_a_total(chosen)
    if counters:
        values = _by_index(chosen, counters, options, limits, notes)
    else:
        _refuse_a_doubtful_top(chosen, options)
        _refuse_telling_comments(grid, block, options)
        values = _by_position(chosen, options)
    if chosen.names or block.pattern.width > 1:
        place += f"column {quoted(chosen.name) if chosen.names else chosen.name}, "
    if (is_void := np.isin(np.abs(values), _SCPI_VOIDS)).any():
        values, notes = np.where(is_void, np.nan, values), [*notes, "took SCPI's 9.9E37 as lost"]
    return Readings(values, f"{place}{grid.noun}s {span[0]} to {span[1]}", tuple(notes))


def _lying_rows(grid: Grid, numbers: Array, options: ReadOptions) -> list[int]:
    """The rows that hold the table, if it lies on its side. All others must start with a name."""
    rows = np.flatnonzero(numbers)
    wide: list[int] = rows[numbers[rows] >= (_WIDE if len(rows) > 1 else 2)].tolist()
    is_long = 0 < len(wide) <= _MOST_LYING_ROWS and numbers[wide].max() >= max(
        len(rows), 2 * len(wide)
    )
    if not is_long or grid.names or (len(wide) > 1 and options.column and wide[0] > 0):
        return []
    for row in np.flatnonzero(grid.widths)[: 2 * int(numbers[wide].max()) + 1000].tolist():
        cells = grid.row(row)
        lead = int(np.argmax(cells.kinds != Kind.EMPTY))
        is_named = cells.kinds[lead] in (Kind.WORDS, Kind.EMPTY) or (
            cells.tags[lead] and cells.are_numbers[lead]
        )
        if row not in wide and not is_named:
            return []
    return wide


def _skipped(grid: Grid, block: Block, options: ReadOptions) -> list[str]:
    notes = []
    for rows, fate in ((block.skipped, "skip"), (block.odd.tolist(), options.odd_lines)):
        if rows:
            text = quoted(grid.delimiter.join(grid.texts(rows[0])[:20]).strip())
            more = f", and {len(rows) - 1:,} more" if len(rows) > 1 else ""
            verb = "skipped" if fate == "skip" else "took as lost"
            notes.append(f"{verb} {grid.noun} {grid.lines[rows[0]]}, {text}{more}")
    if grid.comments:
        more = f", and {len(grid.comments) - 1:,} more" * (len(grid.comments) > 1)
        notes.append(f"skipped the comment in line {grid.comments[0][0]}{more}")
    return notes


def _by_index(
    chosen: Column, counters: list[Column], options: ReadOptions, limits: Limits, notes: list[str]
) -> Array:
    """Of several counters, the one with gaps is the sensor's, and the others came later."""
    counters.sort(key=lambda counter: counter.values[0])
    spans = [np.ptp(sequences.unwrapped(counter.values)) + 1 for counter in counters]
    gappy = [c for c, span in zip(counters, spans, strict=True) if span != len(chosen.values)]
    index = (gappy or counters)[0]
    for other in gappy[1:]:
        if not np.array_equal(np.diff(other.values), np.diff(index.values)):
            raise InvalidInputError(
                f"The counters {quoted(index.name)} and {quoted(other.name)} have different gaps. "
                f"Name the one that counts the readings with {setting('index', 'NAME')}."
            )
    start, steps = index.values[0], np.diff(index.values)
    if options.index is None and len(steps) > _WIDE and steps[0] > 1 and (steps == steps[0]).all():
        raise InvalidInputError(
            f"The index rises by {steps[0]:g} each time, so it may be a clock. Say what it is with "
            f"{setting('index', f'none|{index.position + 1}')}."
        )
    first = options.first_index
    if first is None:
        is_named = index.name.lower() in sequences.INDEX_NAMES
        is_trusted = counters[0].values[0] in (0, 1) or (options.column and not is_named)
        if not (is_trusted and np.isfinite(start)):
            raise InvalidInputError(
                f"{index.where(0)} is the first index, which should be 0 or 1, so earlier readings "
                f"may be lost. Give the index of row 0 with {setting('first_index', 'N')}."
            )
        first = int(start)
        if first:
            notes.append(f"the index counts from {first}; if from 0, use --first-index 0")
    return sequences.placed(chosen.values, index.values, first, limits.readings, index.where)


def _by_position(chosen: Column, options: ReadOptions) -> Array:
    """Without an index, a blank or odd line may or may not stand for a reading."""
    block, grid = chosen.block, chosen.grid
    if len(block.blank) and options.blank_lines is None:
        raise InvalidInputError(
            f"{grid.where(block.blank[0])} is blank, which may be a lost reading or just a gap. "
            f"Write NaN there, remove it, or say which with {setting('blank_lines', 'lost|skip')}."
        )
    fates = ((block.blank, options.blank_lines), (block.odd, options.odd_lines))
    lost = [rows for rows, fate in fates if fate == "lost" and len(rows)]
    if not lost:
        return chosen.values
    way = -1 if options.newest == "first" else 1
    places = np.searchsorted(way * block.rows, way * np.concatenate(lost))
    return np.insert(chosen.values, places, np.nan)


def _refuse_a_doubtful_top(chosen: Column, options: ReadOptions) -> None:
    """A first row of whole numbers may be pandas' names, a count, a seed or a shape."""
    grid, block, rows = chosen.grid, chosen.block, chosen.block.rows
    wholes = grid.column(chosen.position, rows).kinds == Kind.WHOLE
    if options.skip_lines is not None or not wholes[0] or len(rows) < 3 or grid.names:
        return
    values, run = chosen.values, int(np.argmin(wholes))
    is_alone = run > 0 and not wholes[run:].any() and not np.isnan(values[run:]).all()
    names = [grid.text(rows[0], column) for column in block.pattern.numbers]
    is_default = names == [str(k) for k in range(len(names))] and values[:3].tolist() != [0, 1, 2]
    enough = _MANY if block.headers else _WIDE + 1
    is_apart = grid.lines[rows[run]] - grid.lines[rows[max(run - 1, 0)]] > 1
    if is_default and not block.headers:
        what, run = "the column name that pandas writes", 1
    elif is_alone and (is_apart or (len(rows) > enough and values[0] > 0)):
        what = "a count or a setting"
    elif values[0] == len(rows) - 1 > _WIDE and block.pattern.width == 1:
        what, run = "their count", 1
    else:
        return
    cure = setting("skip_lines", f"0|{grid.lines[rows[run - 1]]}")
    cure = f"Say which with {cure}" if grid.noun != "cell" else "Remove it, or write it as 1.0 is"
    raise InvalidInputError(f"{grid.where(rows[0])}: this may be a reading, or {what}. {cure}.")


def _refuse_a_total(chosen: Column) -> None:
    """One without a name shows by its value alone."""
    last = float(chosen.values[-1])
    rest, grid, rows = chosen.values[:-1], chosen.grid, chosen.block.rows
    if len(rest) < _WIDE or math.isnan(last) or last % 1 == 0 or len(np.unique(rest[:100])) < _WIDE:
        return
    with np.errstate(over="ignore", invalid="ignore"):
        total, size = (
            float(np.sum(rest, where=~np.isnan(rest))),
            max(np.nanmax(rest), -np.nanmin(rest)),
        )
    is_sum = any(abs(last - x) < 1e-7 * abs(last) for x in (total, total / len(rest)))
    if is_sum and abs(last) != size and abs(last) > 1e-6 * size:
        raise InvalidInputError(
            f"{grid.where(rows[-1])} holds the sum or the mean of the others. Remove it."
        )


def _refuse_telling_comments(grid: Grid, block: Block, options: ReadOptions) -> None:
    first, last = sorted(grid.lines[block.rows[[0, -1]]])
    titles = [cells for line, cells in grid.comments if line < first][-1:]
    for line, cells in grid.comments:
        if not first < line < last or options.odd_lines == "skip":
            continue
        kinds = [classify(text).kind for text in cells[: block.pattern.width + 1]]
        if len(cells) == block.pattern.width and kinds and max(kinds) <= Kind.TIME and any(kinds):
            raise InvalidInputError(
                f"Line {line} looks like a reading that was commented out. Write NaN there if it "
                "is lost, or else remove the line."
            )
        if (
            titles
            and titles != [cells]
            and all(len(" ".join(c).split()) == 1 for c in (*titles, cells))
        ):
            raise InvalidInputError(
                f"Line {line}: {quoted(cells[0])} may head a second series. Keep one, or if it is "
                f"only a remark, use {setting('odd_lines', 'skip')}."
            )
