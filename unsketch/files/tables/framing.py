"""What instruments and serial ports put around their numbers, taken off again."""

import re

from unsketch.errors import InvalidInputError

_BLOCK = re.compile(rb"(?:\A|(?<=\n))#([0-9])(?=\d|[-+])")
_BYTES = re.compile(rb"""("?)(?<!\w)(?:bytearray\()?b'((?:[^'\\\n]|\\.)*)'\)?\1""")
_RECORDS = re.compile(
    rb"^[-+][\d.]+(?:E[-+]\d+)?([A-Z][A-Z0-9#]*),(?:[-+][\d.E+-]+[A-Z0-9#]*,?)+\r?$", re.MULTILINE
)


def bare(data: bytes) -> bytes:
    if re.match(rb"#\d", data):
        data = without_block_headers(data, is_text=True)
    if b"b'" in data[:4096]:
        data = _BYTES.sub(_printed_bytes, data)
    return (
        _RECORDS.sub(_one_record_per_line, data) if re.match(rb"[-+]\S*[A-Z],", data[:40]) else data
    )


def without_block_headers(data: bytes, *, is_text: bool) -> bytes:
    """IEEE 488.2 starts a block with "#", a digit, and in so many more digits its length."""
    parts, position = [], 0
    while header := _BLOCK.match(data, position):
        start = header.end() + int(header[1])
        if not (digits := data[header.end() : start] or b"%d" % (len(data) - start)).isdigit():
            break
        following = re.compile(rb"\n#\d|\Z").search(data, start) if is_text else None
        body = data[start : following.start() if following else len(data)]
        ends = (body, body.rstrip(b"\r\n") if is_text else body.removesuffix(b"\n"))
        if not any(int(digits) in (len(b), len(b) + 1, len(b) - b.count(b"\r")) for b in ends):
            if not (is_text and body.startswith((b"+", b"-"))):
                break
            raise InvalidInputError(
                f"The SCPI block declares {int(digits)} bytes, but has {len(ends[1])}. It is cut "
                "short, or was edited. Read it out again, or remove the block's header."
            )
        parts.append(
            ends[1].replace(b",", b"\n")
            if is_text and not _RECORDS.match(body)
            else ends[1]
            if is_text
            else body[: int(digits)]
        )
        position = start + len(body) + 1
    return b"\n".join([*parts, *filter(None, [data[position:]])])


def _printed_bytes(match: re.Match[bytes]) -> bytes:
    """As Python shows what pyserial has read. Nothing at all is a timeout."""
    text = re.sub(rb"^(\\[rn])+|(\\[rn]|\\x00)+$", b"", match[2]).replace(rb"\t", b"\t")
    return text or b"TIMEOUT"


def _one_record_per_line(match: re.Match[bytes]) -> bytes:
    """A meter's reading, time and number follow each other, each with its unit."""
    return re.sub(
        rb",(?=[-+][\d.]+(?:E[-+]\d+)?%s(?:,|\r?$))" % re.escape(match[1]), b"\n", match[0]
    )
