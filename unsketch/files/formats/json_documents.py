"""JSON and JSON Lines. Each list of numbers, at any depth, is an array, and each list of records or
rows is a table. So is an object whose keys count, which is how pandas writes a column.
"""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from unsketch.errors import InvalidInputError
from unsketch.files import json_syntax
from unsketch.files.stored import Contents, Readings, Source, StoredArray
from unsketch.files.tables import grid, readings
from unsketch.files.tables.cells import Kind, classify

_STARTS = re.compile(rb'\s*+(\{|\[\s*+([-+.\d\[\]{"]|null|nan|inf|true|false|$))', re.IGNORECASE)
_STAMPED = re.compile(rb"\s*+\[[^\[\]\n]*+\]\s*+[^\s\[{]")
"""A log's line, or a title."""
_MOST_ARRAYS = 1000


def recognises(source: Source) -> bool:
    return bool(_STARTS.match(source.data)) and not _STAMPED.match(source.data)


def read(source: Source) -> Contents:
    json_syntax.check_size(bytes(source.data), source.limits)
    text = bytes(source.data).decode()
    if re.search(r"[\]}][ \t]*[\r\n]\s*+[\[{]", text):
        return Contents({"": _json_lines(text, source)})
    document, found, header = json_syntax.loads(text), {}, {}
    if isinstance(document, dict):
        if document.get("operator") is not None:
            header["operator"] = document.pop("operator")
        if isinstance(document.get("measurements"), list) and not source.options.variable:
            document = {"measurements": document["measurements"]}
    for name, array in _walk(document, "", source):
        found[name] = array
        if len(found) > _MOST_ARRAYS:
            raise InvalidInputError("The JSON holds too many lists. Send the readings' alone.")
    return Contents(found, header)


def _json_lines(text: str, source: Source) -> StoredArray:
    lines = [(k, line) for k, line in enumerate(text.splitlines(), 1) if line.strip()]
    lines = [(k, line) for k, line in lines if k > (source.options.skip_lines or 0)]
    items = []
    for _, line in lines:
        try:
            items.append(json_syntax.loads(line))
        except InvalidInputError:
            items.append("failed: not JSON")
    return _table(items, source, [k for k, _ in lines])


def _walk(value: Any, name: str, source: Source) -> Iterator[tuple[str, StoredArray]]:
    if isinstance(value, list) and value:
        if len(value) == 1 and isinstance(value[0], list | dict):
            yield from _walk(value[0], name, source)
        elif any(isinstance(item, list | dict) for item in value):
            yield from _nested(value, name, source)
        elif not name or any(map(_is_number, value[:1000])):
            yield name, StoredArray((len(value),), partial(json_syntax.readings, value))
    elif isinstance(value, dict):
        if rows := _series(value) or _split_frame(value):
            if any(_is_number(cell) for row in rows[:1000] for cell in list(row.values())[1:]):
                yield name, _table(rows, source)
            return
        for key, item in value.items():
            yield from _walk(item, f"{name}.{key}" if name else key, source)


def _nested(items: list[Any], name: str, source: Source) -> Iterator[tuple[str, StoredArray]]:
    """Records that hold lists of their own are no rows, but each a place to look in."""
    records = [item for item in items if isinstance(item, dict)]
    holders = [r for r in records if any(isinstance(v, list) for v in _flat(r).values())]
    if 2 * len(holders) > len(items):
        for place, item in enumerate(items):
            yield from _walk(item, f"{name}[{place}]", source)
    elif not name or any(_is_number(v) for item in items[:1000] for v in _flat(item).values()):
        yield name, _table(items, source)


def _is_number(value: Any) -> bool:
    if isinstance(value, str):
        cell = classify(value)
        return cell.kind in (Kind.WHOLE, Kind.DECIMAL) and not cell.tag
    return isinstance(value, int | float) and not isinstance(value, bool)


def _series(fields: dict[str, Any]) -> list[dict[str, Any]] | None:
    if len(fields) < 2 or any(isinstance(value, list) for value in fields.values()):
        return None
    if all(re.fullmatch(r"\d{1,18}", key, re.ASCII) for key in fields):
        keys = sorted(fields, key=int)
    elif all(classify(key).kind in (Kind.TIME, Kind.DECIMAL) for key in fields):
        keys = list(fields)
    else:
        return None
    return [
        {"key": key, **_flat(fields[key], "" if isinstance(fields[key], dict) else "value")}
        for key in keys
    ]


def _split_frame(fields: dict[str, Any]) -> list[dict[str, Any]] | None:
    """pandas' orient="split"."""
    index, data, names = (fields.get(key) for key in ("index", "data", "columns"))
    if not (
        isinstance(data, list) and fields.keys() - {"index", "data"} in ({"columns"}, {"name"})
    ):
        return None
    if not isinstance(index, list) or len(index) != len(data):
        return None
    names = list(map(str, names)) if isinstance(names, list) else ["value"]
    rows = [row if isinstance(row, list) else [row] for row in data]
    return [
        {"key": k, **dict(zip(names, row, strict=False))}
        for k, row in zip(index, rows, strict=True)
    ]


def _flat(item: Any, name: str = "") -> dict[str, Any]:
    """A record's or a row's cells, by their paths."""
    if isinstance(item, list) and not name:
        return {str(k): cell for k, cell in enumerate(item, 1)}
    if not isinstance(item, dict):
        return {name: item}
    parts = (_flat(value, f"{name}.{key}" if name else key or " ") for key, value in item.items())
    return {path: cell for part in parts for path, cell in part.items()}


def _table(items: list[Any], source: Source, lines: Sequence[int] = ()) -> StoredArray:
    def load() -> Readings:
        records = [_flat(item) for item in items]
        usual = Counter(frozenset(record) for record in records[::-1]).most_common(1)
        names = next((list(r) for r in records if r.keys() == usual[0][0]), [])
        source.limits.check_cells(len(names) * len(records))
        rows = [_cells(record, names) for record in records]
        table = grid.of_rows(rows, lines or range(1, len(rows) + 1), source.options)
        are_records = any(isinstance(item, dict) for item in items)
        noun = "line" if lines else "record"
        table = replace(table, names=names if are_records else [""] * len(names), noun=noun)
        return readings.read(table, source.options, source.limits, source.has_detectors)

    return StoredArray((len(items),), load)


def _cells(record: dict[str, Any], names: list[str]) -> list[str]:
    """A record that shares no field with the others is a remark, unless it tells of a failure."""
    if record.keys().isdisjoint(names):
        words = [word for pair in record.items() for word in pair if isinstance(word, str)]
        has_failed = not record or any(classify(word).kind == Kind.BOTCHED for word in words)
        return [f"{'failed' if has_failed else 'remark'}: {json.dumps(record)[:60]}"]
    cells = [record.get(name, "missing") for name in names]
    return [cell if isinstance(cell, str) else json.dumps(cell) for cell in cells]
