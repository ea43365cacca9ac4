"""Which character parts the columns, judged by a sample of the lines."""

import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

from unsketch.errors import InvalidInputError, quoted
from unsketch.files.stored import ReadOptions, setting
from unsketch.files.tables.cells import Kind, classify, undressed

ONE_COLUMN = "\n"
_COMMA_NUMBER = re.compile(r"[-+\u2212]?[\d.]*\d(?:,\d+)*(?:\.\d+)?(?:[eE][-+]?\d+)?")
_TWO_NAMES = re.compile(r'"?[\w ()\[\]/#.-]*"?,"?[\w(\[][^,]*')
_MILLISECONDS = re.compile(r"(?<=\d\d:\d\d:\d\d),(?=\d{3}\]?:? +\S)")
_LAST_LINES = 200


class Line(NamedTuple):
    number: int
    text: str


def choose(lines: list[Line], options: ReadOptions) -> str:
    """By the lines that are mostly numbers, as titles may hold any punctuation."""
    # A quoted cell stands in as a number that no comma can be a part of.
    lines = [Line(number, _MILLISECONDS.sub(".", text)) for number, text in lines]
    sample = [re.sub(r'"[^"]*"', "+0", text) for _, text in lines[-_LAST_LINES:]]
    sample = [text for text in sample if re.search(r"\d", text)]
    bare = [text for text in sample if re.match(r"[-+.\d\u2212\[]", text)]
    sample = bare if 4 * len(bare) > len(sample) or len(bare) > 2 else sample

    def common(test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(text)) for text in sample) > len(sample)

    for mark in "\t;|":
        if common(lambda text, mark=mark: mark in text):  # type: ignore[misc]
            return mark
    if common(_is_spaced_numbers):
        return " "
    with_comma = [text for text in sample if "," in text]
    may_be_numbers = sum(bool(_COMMA_NUMBER.fullmatch(_at_the_comma(text))) for text in with_comma)
    if with_comma and (2 * may_be_numbers <= len(with_comma) or _commas_part(lines, options)):
        return ","
    if common(lambda text: " " in text):
        return " "
    return "=" if common(lambda text: "=" in text and not undressed(text)) else ONE_COLUMN


def _is_spaced_numbers(text: str) -> bool:
    if not re.search(r"[^, ] +[^, ]", text):
        return False
    words = text.split(maxsplit=50)[:50]
    kinds = [classify(word.removesuffix(",") + "?" * word.endswith(",")).kind for word in words]
    return Kind.EMPTY < min(kinds) <= Kind.DECIMAL and max(kinds) <= Kind.TIME


def _at_the_comma(text: str) -> str:
    """The one number in which all of a line's commas lie, if there is one; else the line."""
    words = [word for word in text.split() if "," in word] or text.split()[-1:]
    parts = undressed(words[0]) if len(words) == 1 and not words[0].endswith(",") else None
    return parts[1] if parts else text


def _commas_part(lines: list[Line], options: ReadOptions) -> bool:
    """Tell columns from numbers with commas in them, where each line could be either: 1,234."""
    if options.decimal == "comma":
        return False
    cores = [Line(number, _at_the_comma(text)) for number, text in lines]
    data = [line for line in cores if _COMMA_NUMBER.fullmatch(line.text)]
    with_comma = [line for line in data if "," in line.text]
    splits = [line.text.split(",") for line in with_comma]
    if not splits or options.column or not all(map(_may_be_one_number, splits)):
        return True
    above = [line.text for line in lines if line.number < data[0].number]
    below = [line.text for line in lines if line.number >= data[0].number]
    headed = bool(above) and _TWO_NAMES.fullmatch(above[-1])
    firsts = [int(cells[0]) if re.fullmatch(r"\d{1,18}", cells[0]) else -1 for cells in splits]
    counts = firsts[0] >= 0 and all(a < b for a, b in itertools.pairwise(firsts))
    # A sign or a word after a comma, or nothing at all, is no fraction.
    if (
        headed
        or (counts and len(firsts) >= 8)
        or any(re.search(",[-+a-zA-Z#]|,$", t) for t in below)
    ):
        return True
    if above and "," not in above[-1] and any("." in cells[0] for cells in splits):
        return False  # 1.234,5 under one name.
    if any("." in cells[-1] for cells in splits):
        return counts or not all(len(cells[-1].partition(".")[0]) == 3 for cells in splits)
    # No column of whole numbers holds -0 or 05, and 1,5 among plain 2s is no row of a table.
    joined = len(with_comma) < len(data) or any(
        cells[0] in ("-0", "\u22120") or re.match(r"0\d|.*[eE]", cells[1]) for cells in splits
    )
    if options.decimal or (joined and not (counts and len(firsts) >= 3)):
        return False
    raise ambiguous_mark(f"Line {with_comma[0].number}", with_comma[0].text)


def _may_be_one_number(cells: list[str]) -> bool:
    if "." in cells[0]:
        return classify(",".join(cells)).kind == Kind.DECIMAL
    return len(cells) <= 6 and all(len(cell) == 3 for cell in cells[1:-1])


def ambiguous_mark(where: str, text: str) -> InvalidInputError:
    return InvalidInputError(
        f"{where}: {quoted(text)} can be read in more than one way. Name the decimal mark with "
        f"{setting('decimal', 'comma|point')}, or if this is two columns, the readings' with "
        "--column."
    )
