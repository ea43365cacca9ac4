"""What each column of a block is, and which one holds the readings."""

import itertools
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.errors import InvalidInputError, quoted
from unsketch.files import sequences
from unsketch.files.stored import ReadOptions, listing, setting
from unsketch.files.tables.block import Block
from unsketch.files.tables.cells import HEX, Kind, moment, undressed
from unsketch.files.tables.delimiters import ambiguous_mark
from unsketch.files.tables.grid import Cells, Grid

_UNREAD_NUMBER = re.compile(r"[^\d.]*\d\.\d[^.]*(?:\d\.\d[^.]*)?", re.IGNORECASE)
_PREFIXED_UNIT = re.compile(r"[pnu\u00b5\u03bcmkMG]?(.+)")
_LONGEST_CYCLE = 16
_TOP, _JUMP = 3, 1000
"""A clock that breaks in its first so many steps, or jumps by so many of them, has not begun."""


@dataclass(eq=False)
class Column:
    grid: Grid
    block: Block
    position: int
    options: ReadOptions

    @cached_property
    def names(self) -> list[str]:
        """From the headers, or else from the label that each of its numbers has."""
        found = [names[self.position] for names in self.block.headers if self.position < len(names)]
        if self.block.pattern.numbers.get(self.position):
            row = self.block.rows[np.argmax(self._cells().are_numbers)]
            label, _, unit = undressed(self.grid.text(row, self.position)) or ("", "", "")
            is_subscript = len(label) > 1 and label.endswith("[")
            found += ["index" if is_subscript else label.strip(":=[(<> ") or unit.strip(":;,]) ")]
        elif self.position - 1 in self.block.pattern.words and not found:
            label = self.grid.text(self.block.rows[0], self.position - 1)
            found += [label.strip(":= ")] * label.endswith((":", "="))
        return [name for name in found if name]

    @property
    def name(self) -> str:
        return self.names[0] if self.names else str(self.position + 1)

    def _cells(self) -> Cells:
        return self.grid.column(self.position, self.block.rows)

    def text(self, place: int) -> str:
        return self.grid.text(self.block.rows[place], self.position)

    def where(self, place: int) -> str:
        return f"{self.grid.where(self.block.rows[place])}: {quoted(self.text(place))}"

    @cached_property
    def values(self) -> Array:
        """By the decimal mark that suits all of its cells."""
        cells = self._cells()
        numbers, point, mark = cells.are_numbers, cells.with_point, self.options.decimal
        if HEX.search(self.text(int(np.argmax(numbers)))):
            return self._from_hex(point)
        if mark != "comma" and not len(cells.with_comma):
            return np.asarray(point)
        comma = cells.by_comma
        faults = {"point": numbers & np.isnan(point), "comma": numbers & np.isnan(comma)}
        if mark is None and not any(fault.any() for fault in faults.values()):
            # 1.234 may mean a thousand and more beside semicolons, or other cells' decimal commas.
            every = self.grid.cells
            has_commas = (every.are_numbers & np.isnan(every.with_point)).any()
            has_commas |= self.grid.delimiter == ";"
            doubtful = numbers & (point != comma if has_commas else abs(point) > abs(comma))
            if doubtful.any():
                row = self.block.rows[np.argmax(doubtful)]
                raise ambiguous_mark(self.grid.where(row), self.grid.text(row, self.position))
        first_faults = {k: np.argmax(np.append(fault, True)) for k, fault in faults.items()}
        mark = mark or ("comma" if first_faults["comma"] > first_faults["point"] else "point")
        if faults[mark].any():
            raise InvalidInputError(
                f"{self.where(int(first_faults[mark]))} is not a number with a decimal {mark}. "
                f"Correct it, or name the mark with {setting('decimal', 'comma|point')}."
            )
        return np.asarray(comma if mark == "comma" else point)

    @property
    def rough(self) -> Array:
        """By whichever decimal mark suits each cell."""
        cells = self._cells()
        return np.where(np.isnan(cells.with_point), cells.by_comma, cells.with_point)

    def _from_hex(self, values: Array) -> Array:
        """Words that crowd at both ends of their range are probably two's complement."""
        whole = 16.0 ** len(HEX.findall(self.text(place := int(np.nanargmax(values))))[0])
        is_high = values >= whole / 2
        is_split = is_high.any() and np.mean(abs(values - whole / 2) < whole / 4) < 0.2
        if is_split and self.options.hex is None:
            raise InvalidInputError(
                f"{self.where(place)} may be a negative number. Say which with "
                f"{setting('hex', 'signed|unsigned')}."
            )
        return values - whole * is_high if self.options.hex == "signed" else values

    @cached_property
    def role(self) -> sequences.Role:
        if self.position in self.block.pattern.times:
            places = range(0, len(self.block.rows), len(self.block.rows) // 200 + 1)
            moments = [moment(self.text(place)) for place in places]
            later = [b > a for a, b in itertools.pairwise(moments) if a != b]
            return "falling" if later and np.mean(later) < 0.3 else "time"
        name = self.names[0] if self.names else ""
        is_plain = name.lower() in sequences.INDEX_NAMES or len(self.names) < 2
        name = name if is_plain else " ".join(self.names)
        if self.grid.delimiter == " " and self.position - 1 in self.block.pattern.words and name:
            name += " " + self.grid.text(self.block.rows[0], self.position - 1)  # As in "sample 7".
        return sequences.role(self.rough, name)


def choose(grid: Grid, block: Block, options: ReadOptions) -> tuple[Column, list[Column]]:
    """The column of readings, and those that count the rows."""
    every = [Column(grid, block, k, options) for k in range(block.pattern.width)]
    numeric = [every[k] for k in block.pattern.numbers]
    counters = [] if options.index in (None, "none") else [_named(every, numeric, options.index)]
    rest = [column for column in numeric if column not in counters]
    chosen = _named(every, rest, options.column) if options.column else _only_one(every, rest)
    _refuse_a_mixture(chosen, every)
    _refuse_a_broken_clock([c for c in every if c is not chosen], options)
    if options.index is not None:
        return chosen, counters
    rest = [column for column in rest if column is not chosen]
    counters = [column for column in rest if column.role == "index"]
    for column in rest:
        if column.role == "index or time" and not counters:
            raise InvalidInputError(
                f"Column {quoted(column.name)} may be a clock, or an index with many gaps. Say "
                f"which with {setting('index', f'none|{column.position + 1}')}."
            )
    return chosen, counters


def side_by_side(grid: Grid, block: Block, options: ReadOptions) -> list[Column]:
    """The columns of values, if there are several, less any counter or clock that leads them."""
    columns = [Column(grid, block, k, options) for k in block.pattern.numbers]
    while columns and columns[0].role in ("index", "time", "falling", "index or time"):
        columns.pop(0)
    if len(columns) > 1:
        leading = [Column(grid, block, k, options) for k in range(columns[0].position)]
        _refuse_a_broken_clock(leading, options)
    return columns if len(columns) > 1 and not options.column else []


def _refuse_a_broken_clock(columns: list[Column], options: ReadOptions) -> None:
    clocks = {column.role: column for column in columns if column.role != "values"}
    # Beside a clock that rises, what falls is a countdown or a battery.
    if clocks.keys() & {"falling", "time", "index"} == {"falling"} and options.newest is None:
        raise InvalidInputError(
            f"The clock in column {quoted(clocks['falling'].name)} falls, so the rows may be in "
            f"reverse. Say where the newest is with {setting('newest', 'first|last')}."
        )
    if "time" not in clocks or options.skip_lines is not None or options.newest == "first":
        return
    steps = np.diff((clock := clocks["time"]).rough)
    is_break = (steps < 0) | (steps > _JUMP * (steps[_TOP:].max(initial=0) or np.inf))
    if len(steps) <= _TOP + 1 or not is_break.any() or is_break[_TOP:].any():
        return
    # One that only starts again, as a minute does, has kept its pace until then.
    if (last := int(np.flatnonzero(is_break)[-1])) == 0 or not np.isclose(
        steps[0], np.median(steps), 0.1
    ):
        cure = setting("skip_lines", f"0|{clock.grid.lines[clock.block.rows[last]]}")
        raise InvalidInputError(
            f"{clock.where(last)} breaks the clock, so this row may hold settings. Say which with "
            f"{cure}."
        )


def _named(every: list[Column], allowed: list[Column], name: str | None) -> Column:
    name = (name or "").strip()
    found = [column for column in every if name in column.names]
    found = found or [c for c in every if name.lower() in map(str.lower, c.names)]
    if len(found) != 1 and re.fullmatch(r"[1-9]\d{0,5}", name, re.ASCII):
        found = every[int(name) - 1 : int(name)]
    elif len(found) != 1:
        known = listing(column.names[0] for column in every if column.names)
        raise InvalidInputError(
            f"No single column is {quoted(name)}. Give {f'one of {known}, or ' * bool(known)}a "
            "position from 1."
        )
    if not found or found[0] not in allowed:
        raise InvalidInputError(f"Column {quoted(name)} holds no readings. Use another.")
    return found[0]


def _only_one(every: list[Column], numeric: list[Column]) -> Column:
    texts = [c for c in every if c.position not in c.block.pattern.numbers and _varies(c)]
    unread = [column for column in texts if _UNREAD_NUMBER.fullmatch(column.text(0))]
    if len(numeric) == 1 and len(every) == 1 and numeric[0].name.lower() != "index":
        return numeric[0]
    candidates = [column for column in numeric if column.role == "values"]
    pattern = every[0].block.pattern
    filled = {*pattern.numbers, *pattern.words, *pattern.times}
    texts += [c for c in every if c.position not in filled and c.names and c not in texts]
    if not candidates and not texts:
        # Readings may happen to be steady, but then nothing else must be left that could be them.
        candidates = [c for c in numeric if not sequences.names_a_role(c.name)]
        counters = [column for column in candidates if column.role == "index"]
        if counters and len(candidates) == len(numeric) > 1:
            candidates.remove(counters[0])
    if len(candidates) == 1 and not unread:
        return candidates[0]
    if not candidates:
        roles = ", ".join(f"{quoted(column.name)} is {column.role}" for column in numeric[:10])
        roles += "".join(f"; {column.where(0)} is no number" for column in texts[:3])
        raise InvalidInputError(
            f"The file has no readings: of its columns of numbers, {roles}. Write readings as "
            f"plain numbers or with 0x, or choose a column with {setting('column', 'NAME')}."
        )
    first = candidates[0]
    names = listing(column.name for column in sorted(candidates + unread, key=lambda c: c.position))
    raise InvalidInputError(
        f"{first.grid.where(first.block.rows[0])} has several columns of values: {names}. Choose "
        f"one with {setting('column', 'NAME')}."
    )


def _varies(column: Column) -> bool:
    rows = column.block.rows
    if column.position in column.block.pattern.times:
        return False
    return len({column.grid.text(r, column.position) for r in rows[:: max(1, len(rows) // 5)]}) > 1


def _refuse_a_mixture(chosen: Column, every: list[Column]) -> None:
    """Words beside the readings may show that they are not all of one series, or of one unit."""
    grid, rows = chosen.grid, chosen.block.rows
    for column in every:
        if column.position not in chosen.block.pattern.words:
            continue
        words = [grid.text(row, column.position) for row in rows[: 8 * _LONGEST_CYCLE]]
        period = words.index(words[0], 1) if words[0] in words[1:] else 0
        if 1 < period <= min(_LONGEST_CYCLE, len(words) / 3) and words[period:] == words[:-period]:
            raise InvalidInputError(
                f"{grid.where(rows[0])}: the rows take turns between {listing(words[:period])}. "
                "Keep one series, or if they are one, remove that column."
            )
        if column.position == chosen.position + 1:
            cells = grid.column(column.position, rows)
            firsts = np.sort(np.unique(cells.tags, return_index=True)[1])[:_LONGEST_CYCLE]
            firsts = firsts[cells.kinds[firsts] == Kind.WORDS]
            units = [grid.text(rows[first], column.position) for first in firsts]
            stems = {(_PREFIXED_UNIT.fullmatch(unit) or unit)[1] for unit in units if unit}
            if len(stems) == 1 < len(units):
                raise InvalidInputError(
                    f"{grid.where(rows[firsts[1]])}: the readings have several units, "
                    f"{listing(units)}. Convert them to one."
                )
