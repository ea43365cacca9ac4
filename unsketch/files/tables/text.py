"""Text as a grid: its lines, its comments and its cells, taken a piece of the file at a time."""

import bisect
import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unsketch.errors import InvalidInputError
from unsketch.files.stored import Limits, ReadOptions
from unsketch.files.tables import delimiters
from unsketch.files.tables.delimiters import ONE_COLUMN, Line
from unsketch.files.tables.grid import Batch, Grid, assemble

_PIECE_BYTES = 1 << 14
_PIECE_END = re.compile(rb"\n|\r(?![\r\n])")
_LONE_RETURN = re.compile(rb"\r(?!\n)")
_LINE_END = re.compile(r"\r{0,2}\n|\r")
_COMMENT = re.compile(r'"?(?:#(?!N/A|NV\b|[A-Z/0]+[!?]|##+(?:$|[,;\t])|[,;])|%|//)')
_TRAILING_COMMENT = re.compile(r"(?<=[\w.])\s++(?:#(?!N/A|NV\b)|//).*")
_MARGIN = " \u00a0\x1a\ufeff\u200b"
_NEEDS_CARE = ("#", "%", "//", '"', "\n\n", " \n", "sep=", *_MARGIN[1:])


def grid(data: bytes, options: ReadOptions, limits: Limits) -> Grid:
    limits.check_cells(max(data.count(b"\n"), data.count(b"\r") // 2 if b"\r" in data else 0))
    text = _Text(data, options)
    has_commas = text.delimiter != "," and re.search(
        rb"\d,\d", data[:_PIECE_BYTES] + data[-_PIECE_BYTES:]
    )
    sure = options.decimal != "comma" and text.delimiter != ";" and not has_commas
    found = assemble(text.batches(limits), text.cells, point_is_sure=sure)
    return replace(found, delimiter=text.delimiter, comments=text.comments)


class _Text:
    def __init__(self, data: bytes, options: ReadOptions) -> None:
        self._data, self._skipped = data, options.skip_lines or 0
        self._ends, self._first_lines = [0], [1]
        while self._ends[-1] < len(data):
            end = _PIECE_END.search(data, self._ends[-1] + _PIECE_BYTES)
            self._ends.append(end.end() if end else len(data))
            self._first_lines.append(self._first_lines[-1] + self._count_lines(len(self._ends) - 2))
        self._latest: tuple[int, list[str]] = -1, []
        self.comments: list[tuple[int, list[str]]] = []
        count = len(self._ends) - 1
        top = max(bisect.bisect(self._first_lines, self._skipped + 1) - 1, 0)
        pieces = sorted({top, count - 2, count - 1} & {*range(count)})
        lines = [line for k in pieces for line in self._cleaned(k) if isinstance(line, Line)]
        lines = [line for line in lines if line.text.strip()]
        self._declaration = lines[0] if lines and re.fullmatch("sep=.", lines[0].text) else None
        if self._declaration:
            self.delimiter = self._declaration.text[-1]
        else:
            self.delimiter = delimiters.choose(lines[:300] + lines[300:][-300:], options)

    def _count_lines(self, piece: int) -> int:
        span = self._ends[piece : piece + 2]
        if not _LONE_RETURN.search(self._data, *span):
            return self._data.count(b"\n", *span)
        return self._piece(piece).count("\n") + 1

    def _piece(self, piece: int) -> str:
        """With plain line ends, and none at its end."""
        text = self._data[self._ends[piece] : self._ends[piece + 1]].decode()
        if "\r" in text:
            is_usual = text.count("\r") == text.count("\r\n")
            text = text.replace("\r", "") if is_usual else _LINE_END.sub("\n", text)
        return text.removesuffix("\n")

    def _lines(self, piece: int) -> list[str]:
        if self._latest[0] != piece:
            self._latest = piece, self._piece(piece).split("\n")
        return self._latest[1]

    def _cleaned(self, piece: int) -> Iterator[Line | tuple[int, str]]:
        """Its lines without their margins, and as plain pairs its comments."""
        for number, raw in enumerate(self._lines(piece), self._first_lines[piece]):
            if number > self._skipped:
                line = raw.strip(_MARGIN)
                marker = _COMMENT.match(line)
                yield (number, line[marker.end() :]) if marker else Line(number, _bare(line))

    def cells(self, line: int) -> list[str]:
        piece = bisect.bisect(self._first_lines, line, hi=len(self._ends) - 1) - 1
        raw = self._lines(piece)[line - self._first_lines[piece]]
        return self._split(Line(line, _bare(raw.strip(_MARGIN))))

    def batches(self, limits: Limits) -> Iterator[Batch]:
        cells = 0
        for piece, first in enumerate(self._first_lines[:-1]):
            text = self._piece(piece)
            marks = (
                len(text) > 2 * _PIECE_BYTES
                and self.delimiter != " "
                and text.count(self.delimiter)
            )
            limits.check_cells(cells + marks)  # One long line is counted before it is split.
            framed = f"\n{text}\n"
            if first <= self._skipped or any(s[0] in framed and s in framed for s in _NEEDS_CARE):
                batch = self._careful_batch(piece)
            elif self.delimiter == " " or not self.delimiter.isascii():
                mark = None if self.delimiter == " " else self.delimiter
                rows = [line.split(mark, limits.cells) for line in text.split("\n")]
                batch = _batch(list(range(first, first + len(rows))), rows)
            else:
                codes = np.frombuffer(f"{text}\n".encode(), np.uint8)
                ends = codes[(codes == ord("\n")) | (codes == ord(self.delimiter))]
                widths = np.diff(np.flatnonzero(ends == ord("\n")), prepend=-1)
                texts = text.replace("\n", self.delimiter).split(self.delimiter)
                batch = Batch(np.arange(first, first + len(widths)), widths, texts)
            limits.check_cells(cells := cells + len(batch.texts))
            yield batch

    def _careful_batch(self, piece: int) -> Batch:
        lines = []
        for line in self._cleaned(piece):
            if not isinstance(line, Line):
                words = line[1].split(None if self.delimiter == " " else self.delimiter)
                self.comments.append((line[0], [word.strip().strip('"') for word in words]))
            elif line != self._declaration:
                lines.append(line)
        return _batch([line.number for line in lines], list(map(self._split, lines)))

    def _split(self, line: Line) -> list[str]:
        if line.text == '""':  # How pandas writes a lost reading that is alone in its line.
            return ["NaN"]
        if '"' not in line.text or self.delimiter == ONE_COLUMN:
            cells = line.text.split(None if self.delimiter == " " else self.delimiter)
            return [cell.strip().strip('"') for cell in cells] if line.text else []
        try:
            return next(csv.reader([line.text], delimiter=self.delimiter, skipinitialspace=True))
        except (csv.Error, ValueError) as error:
            message = f"Line {line.number} is not valid CSV ({error}). Mend it."
            raise InvalidInputError(message) from None


def _bare(line: str) -> str:
    return _TRAILING_COMMENT.sub("", line) if " " in line else line


def _batch(lines: list[int], rows: list[list[str]]) -> Batch:
    return Batch(lines, list(map(len, rows)), list(itertools.chain.from_iterable(rows)))
