"""The fields of a multipart form, kept in memory, as the service needs no writable disk."""

import io
from collections.abc import Iterable

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header

from unsketch.errors import InvalidInputError, invalid, quoted

_MOST_FIELDS = 24


def fields(content_type: str, chunks: Iterable[bytes]) -> dict[str, bytes]:
    boundary = parse_options_header(content_type)[1].get(b"boundary")
    if not boundary:
        raise _unreadable("Its Content-Type names no boundary")
    form = _Form()
    try:
        parser = MultipartParser(
            boundary,
            {
                "on_header_field": lambda data, start, end: form.header.extend(data[start:end]),
                "on_header_value": lambda data, start, end: form.value.extend(data[start:end]),
                "on_header_end": form.end_header,
                "on_part_data": form.add,
                "on_part_end": form.end_part,
            },
        )
        for chunk in chunks:
            parser.write(chunk)
    except FormParserError:
        raise _unreadable("It is not valid multipart data") from None
    if form.name is not None:
        raise _unreadable(f"It ends within the field {quoted(form.name)}")
    return form.parts


class _Form:
    def __init__(self) -> None:
        self.parts: dict[str, bytes] = {}
        self.header, self.value, self._content = bytearray(), bytearray(), io.BytesIO()
        self.name: str | None = None

    def end_header(self) -> None:
        if self.header.lower() == b"content-disposition":
            name = parse_options_header(bytes(self.value))[1].get(b"name")
            self.name = None if name is None else name.decode(errors="replace")
        self.header.clear()
        self.value.clear()

    def add(self, data: bytes, start: int, end: int) -> None:
        self._content.write(data[start:end])

    def end_part(self) -> None:
        if self.name is None:
            raise _unreadable("A field has no name")
        if self.name in self.parts:
            raise invalid("", f"The form has the field {quoted(self.name)} twice. Keep one.")
        if len(self.parts) == _MOST_FIELDS:
            raise _unreadable(f"It has more than {_MOST_FIELDS} fields")
        self.parts[self.name] = self._content.getvalue()
        self.name, self._content = None, io.BytesIO()


def _unreadable(cause: str) -> InvalidInputError:
    return invalid("", f"The form cannot be read. {cause}. Let your client build it.")
