"""What instruments and serial ports put around their numbers, taken off again."""

import re

from unsketch.errors import InvalidInputError

_NUMBER = rb"[-+]?[\d.]++(?:E[-+]?\d++)?+"
_BLOCK, _NEXT_BLOCK = re.compile(rb"#(\d)"), re.compile(rb"(?=\n#\d)|\Z")
_IN_A_BLOCK = re.compile(rb" *+%s[A-Z0-9#]*+[ \t]*+(?:[,\r\n]|$)" % _NUMBER)
_RECORDS = re.compile(rb"^(?=[-+])%s([A-Z][A-Z0-9#]*+),.*" % _NUMBER, re.MULTILINE)
_COLOUR = re.compile(rb"\x1b\[[\d;]{0,20}[mK]")
_BYTES = re.compile(rb"""("?)(?<!\w)(?:bytearray\()?b'((?:[^'\\\n]|\\.)*+)'\)?\1""")


def bare(data: bytes) -> bytes:
    """Of text."""
    data = _COLOUR.sub(b"", data) if b"\x1b[" in data else data
    data = _without_block_headers(data) if data.startswith(b"#") else data
    data = _BYTES.sub(_printed_bytes, data) if b"b'" in data[:4096] else data
    return _RECORDS.sub(_one_record_per_line, data) if _RECORDS.match(data) else data


def _block(data: bytes, position: int) -> tuple[int, int] | None:
    """IEEE 488.2 starts one with "#", a digit, and in so many more digits its length.

    Gives where its content starts, and that length, or 0 if it is not stated.
    """
    if not (header := _BLOCK.match(data, position)):
        return None
    start = header.end() + int(header[1])
    digits = data[header.end() : start] or b"0"
    return (start, int(digits)) if digits.isdigit() else None


def block_content(data: bytes) -> bytes:
    """Of binary numbers. They are left as they are, unless they are one whole block."""
    start, length = _block(data, 0) or (0, 0)
    is_whole = length and start + length <= len(data) and data[start + length :] in b"\r\n"
    return data[start : start + length] if is_whole else data


def _without_block_headers(data: bytes) -> bytes:
    parts, position = [], 0
    while (block := _block(data, position)) and _IN_A_BLOCK.match(data, block[0]):
        start, length = block
        end = next(_NEXT_BLOCK.finditer(data, start)).start()
        content = data[start:end].rstrip()
        # An editor may have changed the line ends and the spaces.
        if length and not len(b"".join(content.split())) <= length <= end - start + 1:
            if not re.match(rb"[-+]|[\d.]++E", content):  # It is a comment after all.
                break
            raise InvalidInputError(
                f"The SCPI block declares {length} bytes, but has {len(content)}. It is cut short, "
                "or was edited. Read it out again, or remove the block's header."
            )
        parts.append(content if _RECORDS.match(content) else content.replace(b",", b"\n"))
        position = end + 1
    return b"\n".join([*parts, data[position:]])


def _printed_bytes(match: re.Match[bytes]) -> bytes:
    """As Python shows what pyserial has read. Nothing at all is a timeout."""
    text = re.sub(rb"^(\\[rn])+|(\\[rn]|\\x00){1,9}$", b"", match[2]).replace(rb"\t", b"\t")
    return text or b"TIMEOUT"


def _one_record_per_line(match: re.Match[bytes]) -> bytes:
    """A meter's reading, time and number follow each other, each with its unit."""
    return re.sub(rb",(?=%s%s(?:,|\r?$))" % (_NUMBER, match[1]), b"\n", match[0])
