"""JSON, of request bodies and of files, parsed within limits and with clear errors."""

import json
import re
from codecs import BOM_UTF8
from typing import Any

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.errors import InvalidInputError, invalid, quoted
from unsketch.files.decoding import as_utf8
from unsketch.files.stored import Limits
from unsketch.jobs.recovery import as_readings

MAX_DEPTH = 16
_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_TEXT = re.compile(_STRING.pattern.encode(), re.DOTALL)
_NOT_BRACKETS = re.compile(r"[^\[\]{}]+")


def dumps(document: Any) -> str:
    return json.dumps(document, separators=(",", ":"))


def check_size(data: bytes, limits: Limits) -> None:
    """Parsed, each value takes some hundred bytes, so they are counted first."""
    limits.check_cells(max(data.count(b","), data.count(b"[") + data.count(b"{")))


def document(data: bytes, limits: Limits, max_depth: int, most_text: int) -> Any:
    """A request's. One emoji would make all of it four bytes a letter, so text is judged first."""
    check_size(data, limits)
    data = as_utf8(data) if len(data) <= most_text or 0 in data[:4] else data.removeprefix(BOM_UTF8)
    if len(data) <= most_text:
        return loads(data.decode(), max_depth)
    if any(text.end() - text.start() > most_text for text in _TEXT.finditer(data)):
        raise InvalidInputError(f"The JSON holds a text of over {most_text} bytes. Shorten it.")
    if len(data.translate(None, bytes(range(128)))) > most_text:
        raise InvalidInputError(f"The JSON has over {most_text} bytes of text. Shorten that.")
    if not data.isascii():
        data = re.sub(
            rb"[\x80-\xff]+", lambda run: dumps(as_utf8(run[0]).decode())[1:-1].encode(), data
        )
    return loads(data.decode(), max_depth)


def loads(content: str, max_depth: int = MAX_DEPTH) -> Any:
    """Parse JSON, with a bare NaN allowed, and with messages that say where it went wrong."""
    if content.count("[") + content.count("{") > max_depth:
        brackets = np.frombuffer(_NOT_BRACKETS.sub("", _STRING.sub("", content)).encode(), np.uint8)
        opening = (brackets == ord("[")) | (brackets == ord("{"))
        depths = np.cumsum(2 * opening.view(np.int8) - 1, dtype=np.int32)
        if depths.max(initial=0) > max_depth:
            raise InvalidInputError(f"The JSON is nested more than {max_depth} deep. Flatten it.")
    try:
        return json.loads(content, object_pairs_hook=_without_repeats)
    except InvalidInputError:
        raise
    except json.JSONDecodeError as error:
        raise InvalidInputError(
            f"This is not valid JSON: {error.msg} at line {error.lineno}, column {error.colno}. "
            "Mend it there; a lost reading is null or NaN."
        ) from None
    except ValueError:
        raise InvalidInputError("The JSON holds a number with too many digits. Round it.") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = {}
    for name, value in pairs:
        if name in fields:
            raise InvalidInputError(f"The JSON gives {quoted(name)} twice. Keep one.")
        fields[name] = value
    return fields


def readings(values: Any) -> Array:
    """Measurements from a JSON list. NumPy would take "1.5" and true for numbers."""
    if not isinstance(values, list):
        raise invalid("/measurements", "Give a list of numbers, with null for a lost reading.")
    allowed = {int, float, type(None)}
    if not set(map(type, values)) <= allowed:
        position = next(k for k, value in enumerate(values) if type(value) not in allowed)
        raise invalid(
            f"/measurements/{position}",
            f"{quoted(dumps(values[position]))} is no number. Give a plain number, or null for a "
            "lost reading.",
        )
    try:
        return as_readings(np.array(values, np.float64))
    except OverflowError:
        raise invalid("/measurements", "A reading is too large for float64. Scale all.") from None
