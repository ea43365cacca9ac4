"""What one cell is: a number, perhaps with a label or a unit; a lost reading; a time; or words."""

import math
import re
import zlib
from enum import IntEnum
from typing import NamedTuple


class Kind(IntEnum):
    EMPTY = 0
    LOST = 1
    WHOLE = 2
    """A number that is written as an integer."""
    DECIMAL = 3
    TIME = 4
    WORDS = 5
    BOTCHED = 6
    """No number, yet what a logger or a spreadsheet writes in a reading's place."""


class Cell(NamedTuple):
    kind: int
    tag: int = 0
    """Equal for numbers with the same label and unit, and for words that differ only in digits."""
    with_point: float = math.nan
    """Its value if the decimal mark is a point; NaN if it cannot be."""
    with_comma: float = math.nan


_LOST = {"nan", "-nan", "+nan", "-nan(ind)", "na", "n/a", "#n/a", "#nv", "<na>", "null", "none"}
_TIDY = str.maketrans({"\u2212": "-", "\u00a0": "", "\u202f": "", "\u2019": "", "'": ""})
_NUMBER = r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:[ed][-+]?\d+)?"
_LETTER = r"[^\W\d]"
_LABEL = rf"{_LETTER}(?:[\w.:()/-]| (?!\d)){{0,40}}(?:[:=] *| |\[)|[\[(<>$\u20ac\u00a3]"
_MANNER = r"(?:[ad]c|c[ac]|rms|p-?p|pk|eff)"
"""What may follow a unit, as in "V DC"."""
HEX = re.compile(r"(?<![\w.])0x([0-9a-f]{1,13})\b", re.ASCII | re.IGNORECASE)
_SYMBOL = rf"(?:[%\u00b0]|{_LETTER})(?:[/\u00b7]?{_LETTER}){{0,11}}"
_UNIT = rf" ?{_SYMBOL}(?:\^?[23]|#| {_MANNER})?|[\])]?[:;,]?"
_DRESSED = re.compile(rf"(?P<label>{_LABEL})??(?P<number>{_NUMBER}|nan)(?P<unit>{_UNIT})", re.I)
_PLAIN = re.compile(_NUMBER, re.ASCII | re.IGNORECASE)
_CLOCK = r"\d{1,3}:\d\d(?::\d\d)?(?:[.,:]\d{1,9})?(?: ?[ap]m)?(?: ?(?:z|utc|gmt|[-+]\d\d:?\d\d))?"
_DAY = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.](?:\d\d?|[a-z]{3})[-/.](?:\d\d){1,2}"
TIME = rf"\[?(?:(?:{_DAY})(?:(?:,? +|[t_]){_CLOCK})?|(?:\d+ days? )?{_CLOCK})\]?[:,]?"
_TIME = re.compile(TIME, re.ASCII | re.IGNORECASE)
_FAILURE = (
    r"err(?:or)?|time[ _-]?out|timed[ _]out|fail(?:ed|ure)?|fault|invalid|bad|missing|lost|nak|"
    r"over(?:flow|load|range)?|under(?:flow|range)|ovf|ovld?|ol|saturated|dropped|undefined|"
    r"no[ _]?(?:data|response|reply|signal|value)|disconnected|busy|"
    r"(?:\w+ )?not (?:ready|responding|found|connected|available)|inf(?:inity)?"
)
_GARBLED = re.compile(
    r"[-+(<>~=$\u2013]*[.,]?\d\S*(?: [-+.\d]\S*)*|\S[.,]\d+|#\S+[!?]|[-?*#.\u2013\u2014]{1,3}"
)
_FAILED = re.compile(
    rf"(?:\w+ ?[:=] ?|(?:read|sensor|adc|crc|i2c|spi)[ _])?[-+<\[(]?(?:{_FAILURE})"
    r"(?:[>\])!.]|[ _=#]?-?\d+|:.*)?",
    re.IGNORECASE,
)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+") for mark in ".,"}
_LONGEST = 400
"""No number is longer, even 1e308 written out."""


def classify(text: str) -> Cell:
    text = text.strip()
    if not text or text.lower() in _LOST:
        return Cell(Kind.LOST if text else Kind.EMPTY)
    if len(text) > _LONGEST:
        return Cell(Kind.WORDS, 1)
    if _TIME.fullmatch(text):
        return Cell(Kind.TIME)
    if _FAILED.fullmatch(text):
        return Cell(Kind.BOTCHED, 1)
    if parts := undressed(text):
        label, number, unit = parts
        if number.lower() == "nan":
            return Cell(Kind.LOST)
        values = _value(number, "."), _value(number, ",")
        if not all(map(math.isnan, values)):
            kind = Kind.WHOLE if number.lstrip("+-").isdecimal() else Kind.DECIMAL
            return Cell(kind, _tag(f"{label}|{unit}") if label or unit else 0, *values)
        return Cell(Kind.BOTCHED, 1)
    kind = Kind.BOTCHED if _GARBLED.fullmatch(text) else Kind.WORDS
    return Cell(kind, _tag(re.sub(r"\d+", "0", text)))


def undressed(text: str) -> tuple[str, str, str] | None:
    """The label, the number and the unit of a cell such as "value: 1.25 V"."""
    text = text.strip().translate(_TIDY)
    text = HEX.sub(lambda word: str(int(word[1], 16)), text) if "0x" in text.lower() else text
    if _PLAIN.fullmatch(text) and text[-1] != ",":
        return "", text, ""
    match = _DRESSED.fullmatch(text) if len(text) <= _LONGEST else None
    if not match or not match["number"].isascii():
        return None
    number = match["number"].rstrip(",")
    unit = match["number"][len(number) :] + match["unit"]
    return (match["label"] or "").strip(), number, unit.strip()


def moment(text: str) -> list[float]:
    """The numbers of a time, the year first. Those of close times sort as the times do."""
    numbers = [float(n) for n in re.findall(r"(?<=:\d\d:)\d+\.\d+|\d+", text)]
    return numbers[2::-1] + numbers[3:] if re.match(r"\W*\d\d?[-/.]\d\d?[-/.]", text) else numbers


def _tag(text: str) -> int:
    return zlib.crc32(text.encode(errors="replace")) | 1


def _value(number: str, mark: str) -> float:
    group = "," if mark == "." else "."
    whole, point, fraction = number.partition(mark)
    if _GROUPED[group].fullmatch(whole):
        whole = whole.replace(group, "")
    if group in whole + fraction or mark in fraction:
        return math.nan
    value = float((whole + "." * len(point) + fraction).lower().replace("d", "e"))
    return value if math.isfinite(value) else math.nan
