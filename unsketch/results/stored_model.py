"""A factors.npz that is too large to load, read a block at a time for the part that is wanted.

Of a factor, only the wanted rows are kept. Every entry of a Tucker core bears on every part, so the
core is read through, and shrunk on the way in each mode where fewer rows than its rank are wanted.
"""

import math
import struct
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np

from unsketch.compute.arrays import Array, Box, Shape, slabs
from unsketch.lowrank import CP, LowRank, Tucker
from unsketch.lowrank.multilinear import multi_mode_product

_BLOCK_ENTRIES = 1 << 19


class _Member:
    """A float64 array in an uncompressed .npz."""

    def __init__(self, file: BinaryIO, info: zipfile.ZipInfo) -> None:
        file.seek(info.header_offset + 26)
        file.seek(sum(struct.unpack("<HH", file.read(4))), 1)
        np.lib.format.read_magic(file)
        self.shape, self._fortran, self._dtype = np.lib.format.read_array_header_1_0(file)
        self._file, self._start = file, file.tell()

    def blocks(self, rows: Array | None = None, entries: int = 0) -> Iterator[tuple[Box, Array]]:
        """Boxes that cover it, or at least these rows of it, each with its entries."""
        way, offset = -1 if self._fortran else 1, self._start
        for stored_box in slabs(self.shape[::way], max(entries, _BLOCK_ENTRIES)):
            box, shape = stored_box[::way], [span.stop - span.start for span in stored_box]
            length = math.prod(shape) * self._dtype.itemsize
            if rows is None or _within(rows, box[0]).any():
                self._file.seek(offset)
                block = np.frombuffer(self._file.read(length), self._dtype).reshape(shape)
                yield box, block.T if self._fortran else block
            offset += length

    def rows(self, rows: Array) -> Array:
        taken: Any = np.empty((len(rows), *self.shape[1:]))
        for (span, *others), block in self.blocks(rows):
            inside = _within(rows, span)
            taken[(inside, *others)] = block[rows[inside] - span.start]
        return np.asarray(taken)


def _within(rows: Array, span: slice) -> Array:
    return np.asarray((rows >= span.start) & (rows < span.stop))


class StoredModel:
    def __init__(self, file: BinaryIO) -> None:
        with zipfile.ZipFile(file) as archive:
            members = {info.filename[:-4]: _Member(file, info) for info in archive.infolist()}
        self._is_tucker = "core" in members
        self._middle = members.pop("core" if self._is_tucker else "weights")
        self._factors = [members[f"factor_{mode}"] for mode in range(len(members))]
        self.shape: Shape = tuple(factor.shape[0] for factor in self._factors)
        self.entries = sum(math.prod(m.shape) for m in (self._middle, *self._factors))

    def bound(self) -> float:
        """No entry of the tensor is larger, as the factors' columns have unit length."""
        return sum(float(np.abs(block).sum()) for _, block in self._middle.blocks())

    def restricted(self, indices: Sequence[slice | Array]) -> LowRank:
        """Takes no more memory than the whole does, and for a small part little."""
        pairs = zip(self._factors, indices, strict=True)
        factors = [factor.rows(np.arange(factor.shape[0])[index]) for factor, index in pairs]
        if not self._is_tucker:
            return CP(
                [factors[0] * self._middle.rows(np.arange(factors[0].shape[1])), *factors[1:]]
            )
        shrinks = [len(factor) < factor.shape[1] for factor in factors]
        core = np.zeros([min(factor.shape) for factor in factors])
        # Each block may add to all of the new core, so it should not be much smaller than that.
        for box, block in self._middle.blocks(entries=core.size // 3):
            modes = list(zip(factors, box, shrinks, strict=True))
            place = tuple(slice(None) if s else span for _, span, s in modes)
            core[place] += multi_mode_product(block, [f[:, k] if s else None for f, k, s in modes])
        return Tucker(core, [np.eye(len(f)) if len(f) < f.shape[1] else f for f in factors])
