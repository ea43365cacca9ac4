"""Text in any common encoding, as UTF-8."""

import codecs
import re

from unsketch.errors import InvalidInputError
from unsketch.files.stored import setting

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_utf8(data: bytes) -> bytes:
    """Bytes, because most files are ASCII, and then nothing is copied."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    start = data[:4096]
    if not encoding and start.count(0) > len(start) / 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding or not data.isascii():
        try:
            data = data.decode(encoding or "utf-8-sig").encode()
        except UnicodeError:
            # Code pages agree on digits and signs. They differ in headers, which are only names.
            data = data.decode("cp1252", errors="replace").encode()
    if re.search(rb"[\x00-\x08\x0e-\x19]", data[:4096]):
        raise InvalidInputError(
            "This is binary data of no known format. Save it as .npy, .mat, JSON or CSV, or if it "
            f"is bare numbers, give their type with {setting('raw', 'float32')}."
        )
    return data
