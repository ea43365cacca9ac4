"""Excel workbooks, through openpyxl. Each sheet is a table."""

import datetime
import warnings
import zipfile
from dataclasses import replace
from functools import partial
from typing import Any

from unsketch.files.formats.libraries import as_file, decoding, library
from unsketch.files.stored import Contents, Readings, Source, StoredArray
from unsketch.files.tables import grid, readings
from unsketch.files.tables.grid import Grid


def recognises(source: Source) -> bool:
    return source.data[:4] == b"PK\x03\x04" and b"xl/worksheets/" in source.data[-(1 << 16) :]


def read(source: Source) -> Contents:
    openpyxl, found, cells = library("openpyxl", ".xlsx"), {}, 0
    with decoding(".xlsx"), warnings.catch_warnings(action="ignore"):
        with zipfile.ZipFile(as_file(source.data)) as archive:
            members = archive.infolist()
        source.limits.check_inflated(sum(member.file_size for member in members))
        if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
            raise ValueError("it is compressed by a method that could inflate without bound")
        file = as_file(source.data)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some writers state wrong ones.
            rows = []
            for values in sheet.iter_rows(values_only=True):
                source.limits.check_cells(cells := cells + max(len(values), 1))
                rows.append(list(map(_text, values)))
            table = _grid(rows, source)
            if count := int(table.cells.are_numbers.sum()):
                found[sheet.title] = StoredArray((count,), partial(_read, table, source))
        book.close()
    return Contents(found)


def _text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return str(datetime.timedelta(seconds=value.seconds))
    return "" if value is None else str(value)


def _grid(rows: list[list[str]], source: Source) -> Grid:
    """A table may stand anywhere on its sheet, so the empty margin is no blank line."""
    filled = [k for k, row in enumerate(rows) if any(row) and k >= (source.options.skip_lines or 0)]
    lines = range(filled[0], filled[-1] + 1) if filled else range(0)
    margin = min((next(k for k, text in enumerate(rows[r]) if text) for r in filled), default=0)
    width = max((len(rows[r]) for r in filled), default=0)
    source.limits.check_cells(width * len(lines))
    cut = [
        (rows[r] + [""] * (width - len(rows[r])))[margin:] if any(rows[r]) else [] for r in lines
    ]
    return replace(grid.of_rows(cut, [r + 1 for r in lines], source.options), noun="row")


def _read(table: Grid, source: Source) -> Readings:
    return readings.read(table, source.options, source.limits, source.has_detectors)
