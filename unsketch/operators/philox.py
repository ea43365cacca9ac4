"""The generator `philox-v1`, as docs/generator.md defines it.

Stored measurements depend on every number made here. A change is a new generator beside this one.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from unsketch.compute.arrays import Array, spans

_WORDS_PER_COUNTER = 4
_BLOCK_WORDS = 1 << 15
"""Words turned into entries at a time: the temporaries stay in cache."""


@dataclass(frozen=True)
class PhiloxMatrix:
    """matrix(seed, key, width), which has as many rows as anyone asks for."""

    seed: int
    key: int
    width: int
    distribution: str

    @property
    def counters_per_row(self) -> int:
        return -(-self.width // _WORDS_PER_COUNTER)

    def transposed_rows(self, rows: Array, dtype: DTypeLike = np.float64) -> Array:
        """The rows with the given increasing indices, as the columns of a new array.

        In float32 they are made faster, and are right to about 1e-6.
        """
        out = np.empty((self.width, len(rows)), dtype)
        row_words = _WORDS_PER_COUNTER * self.counters_per_row
        done = 0
        while done < len(rows):
            first = int(rows[done])
            stop = int(np.searchsorted(rows, first + max(8, _BLOCK_WORDS // row_words)))
            span = int(rows[stop - 1]) - first + 1
            entries = self._entries(first * self.counters_per_row, span * row_words, dtype)
            block = entries.reshape(span, row_words)[:, : self.width]
            out[:, done:stop] = (block if span == stop - done else block[rows[done:stop] - first]).T
            done = stop
        return out

    def row_part(self, row: int, start: int, stop: int) -> Array:
        """Entries start to stop of one row, for rows too long to hold."""
        counter, skipped = divmod(start, _WORDS_PER_COUNTER)
        wanted = skipped + stop - start
        entries = self._entries(row * self.counters_per_row + counter, wanted + wanted % 2)
        return entries[skipped:wanted]

    def _entries(self, counter: int, count: int, dtype: DTypeLike = np.float64) -> Array:
        stream = _stream(self.seed, self.key, counter)
        convert = _DISTRIBUTIONS[self.distribution]
        entries = np.empty(count, dtype)
        for span in spans(count, _BLOCK_WORDS):
            convert(stream.random_raw(span.stop - span.start), entries[span])
        return entries


def words(seed: int, key: int, start: int, count: int) -> Array:
    """`count` raw words of one key's stream, from word `start` on."""
    counter, skipped = divmod(start, _WORDS_PER_COUNTER)
    return _stream(seed, key, counter).random_raw(skipped + count)[skipped:]


def _stream(seed: int, key: int, counter: int) -> np.random.Philox:
    return np.random.Philox(key=np.array([seed, key], np.uint64), counter=counter)


def _rademacher(words: Array, out: Array) -> None:
    out[:] = (words.view(np.int64) >> 63) | 1


def _gaussian(words: Array, out: Array) -> None:
    if out.dtype == np.float32:
        rough = (words >> np.uint64(33)).astype(np.int32).astype(np.float32) + 0.5
        lengths = np.sqrt(-2 * np.log(rough[0::2] * 2.0**-31))
        angles = rough[1::2] * (np.pi * 2.0**-30)
        out[0::2], out[1::2] = lengths * np.cos(angles), lengths * np.sin(angles)
        return
    uniform = (words >> np.uint64(12)).view(np.int64) + 0.5
    radius = np.sqrt(-2.0 * np.log(uniform[0::2] * 2.0**-52))
    # One tangent of the half angle gives both cosine and sine, several times faster.
    tangent = np.tan(uniform[1::2] * (np.pi * 2.0**-52))
    squared = tangent * tangent
    radius /= 1.0 + squared
    np.multiply(radius, 1.0 - squared, out=out[0::2])
    np.multiply(radius, 2.0 * tangent, out=out[1::2])


_DISTRIBUTIONS = {"gaussian": _gaussian, "rademacher": _rademacher}
