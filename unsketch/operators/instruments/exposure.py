"""Adding up slices through a mask, and the reverse."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import as_strided

from unsketch.compute import threads
from unsketch.compute.arrays import Array, spans

_BAND_ENTRIES = 1 << 17
"""Rows of the tensor are taken so that about this many entries stay in cache."""


@dataclass(frozen=True)
class Exposure:
    mask: Array
    """(y, x, depth), or (y, x, 1) for all slices."""
    shift: int
    depth: int

    @property
    def moves(self) -> Array:
        """How far each slice lands to the right."""
        moves = abs(self.shift) * np.arange(self.depth)
        return moves if self.shift >= 0 else moves[::-1]

    @property
    def width(self) -> int:
        return int(self.mask.shape[1] + self.moves.max())

    def under(self, snapshots: Array) -> Array:
        """A view (y, x, snapshot, slice) of the reading that each entry goes into."""
        first, (down, across, onward) = snapshots[:, self.moves[0] :], snapshots.strides
        shape = (*self.mask.shape[:2], snapshots.shape[2], self.depth)
        return as_strided(
            first, shape, (down, across, onward, self.shift * across), writeable=False
        )

    def _bands(self, snapshots: int) -> list[slice]:
        return list(spans(len(self.mask), _BAND_ENTRIES // (self.width * self.depth * snapshots)))

    def apply(self, tensor: Array) -> Array:
        """From (y, x, slices) to (y, width, snapshots)."""
        split = tensor.reshape(*tensor.shape[:2], -1, self.depth)
        snapshots = np.zeros(
            (len(split), self.width, split.shape[2]), np.result_type(split, self.mask)
        )

        def add(band: slice) -> None:
            masked = split[band] * self.mask[band, :, None]
            if not self.shift:
                np.matmul(masked, np.ones(self.depth, masked.dtype), out=snapshots[band])
                return
            for number, move in enumerate(self.moves.tolist()):
                snapshots[band, move : move + split.shape[1]] += masked[..., number]

        threads.each(add, self._bands(split.shape[2]))
        return snapshots

    def adjoint(self, snapshots: Array) -> Array:
        under = self.under(snapshots)
        tensor = np.empty(under.shape, snapshots.dtype)
        threads.each(
            lambda band: np.multiply(under[band], self.mask[band, :, None], out=tensor[band]),
            self._bands(snapshots.shape[2]),
        )
        return tensor.reshape(*tensor.shape[:2], -1)

    def of_flat(self, spectrum: Array | None = None, power: int = 1) -> Array:
        """The snapshot of a scene that is the same everywhere, through the mask to this power."""
        spectrum = np.ones(self.depth, np.float32) if spectrum is None else spectrum
        flat = np.broadcast_to(spectrum, (*self.mask.shape[:2], self.depth))
        return Exposure(self.mask**power, self.shift, self.depth).apply(flat)
