"""LabVIEW's .lvm: a header that says how the text is written, and then segments of rows."""

import re
from dataclasses import replace

from unsketch.files.formats.libraries import damaged
from unsketch.files.stored import Contents, Readings, Source, StoredArray
from unsketch.files.tables import grid, readings

_NO_READINGS = ("X_Value", "Comment")


def recognises(source: Source) -> bool:
    return source.data[:19] == b"LabVIEW Measurement"


def read(source: Source) -> Contents:
    return Contents({"": StoredArray((2,), lambda: _readings(source))})


def _readings(source: Source) -> Readings:
    text = bytes(source.data).decode()
    separator = "," if re.search(r"^Separator.Comma", text, re.MULTILINE) else "\t"
    source.limits.check_cells(text.count("\n") + text.count(separator))
    is_comma = re.search(r"^Decimal_Separator.,", text, re.MULTILINE)
    options = source.options.model_copy(update={"decimal": "comma" if is_comma else "point"})
    rows, names, due, is_special = dict[int, list[str]](), list[str](), 0, False
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        cells = line.split(separator)
        if cells[0].endswith("_Special***"):
            is_special = "Start" in cells[0]
        elif cells[0] == "X_Value":
            if names and names != cells:
                raise damaged("LabVIEW", f"from line {number} on it has other channels")
            names = cells
        elif cells[0] == "Samples":
            due += max(map(int, re.findall(r"\d{1,12}", line)), default=0)
        elif names and any(cells) and not is_special and not re.match(r"(?!NaN)[A-Z*]", cells[0]):
            source.limits.check_cells(len(names) * len(rows))
            named = zip(cells + [""] * len(names), names, strict=False)
            rows[number] = [cell for cell, name in named if name not in _NO_READINGS]
    has_all_headers = re.search(r"^Multi_Headings.Yes", text, re.MULTILINE)
    if len(rows) < max(due, 1) or (has_all_headers and len(rows) > due):
        raise damaged("LabVIEW", f"it declares {due} samples, and has {len(rows)}")
    channels = [name for name in names if name not in _NO_READINGS]
    table = replace(grid.of_rows(list(rows.values()), list(rows), options), names=channels)
    return readings.read(table, options, source.limits, source.has_detectors)
