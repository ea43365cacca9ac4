"""Whether snapshots bear the imprint of the mask that is said to have made them.

A smooth scene gives readings that are its brightness times the sum of the masks. So the readings'
fine structure follows that sum's, with a slope of 1. Under any other mask the slope is 0. Where it
is low, the usual mistakes are tried in turn, and one that fits far better is named.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.operators.instrument import Doubt
from unsketch.operators.instruments.exposure import Exposure
from unsketch.operators.instruments.mask_rows import blurred

_SOUND, _ABSENT = 0.8, 0.3
"""Slopes."""
_CLEARLY = 6.0
"""In standard errors."""
_BETTER = 1.25
_MOST_SNAPSHOTS = 2


@dataclass(frozen=True)
class _Imprint:
    slope: float
    doubt: float
    """Its standard error."""
    correlation: float


class _Snapshots:
    def __init__(self, values: Array) -> None:
        brightest = np.argsort(-np.nansum(np.abs(values), axis=(0, 1)))[:_MOST_SNAPSHOTS]
        values = values[..., brightest]
        self._present = (~np.isnan(values)).astype(np.float32)
        # Hot pixels would outweigh all others.
        self._values = np.nan_to_num(values.clip(*np.nanquantile(values, [0.01, 0.99]))).astype("f")
        self.fine = self._fine(self._values)

    def _fine(self, snapshots: Array) -> Array:
        return np.asarray((snapshots - blurred(snapshots, self._present)) * self._present)

    def expected(self, exposure: Exposure) -> Array:
        flat = exposure.of_flat() * self._present
        return self._fine(flat) * blurred(self._values, flat)

    def imprint(self, exposure: Exposure) -> _Imprint:
        expected = self.expected(exposure).astype(np.float64)
        energy, product = float(np.sum(expected**2)) + 1e-60, float(np.sum(expected * self.fine))
        slope = product / energy
        # Neighbouring pixels are not independent, which doubles the error at most.
        doubt = 2 * float(np.linalg.norm((self.fine - slope * expected) * expected)) / energy
        return _Imprint(slope, doubt, product / (energy * np.sum(self.fine**2.0) + 1e-60) ** 0.5)


def doubt(exposure: Exposure, values: Array, mistakes: str) -> Doubt | None:
    flat = exposure.of_flat()
    if flat.std() < 0.02 * abs(flat.mean()) or np.isnan(values).all(axis=(0, 1)).any():
        return None
    snapshots = _Snapshots(values)
    own = snapshots.imprint(exposure)
    if own.slope + 3 * own.doubt > _SOUND:
        return None
    is_absent = own.slope + 3 * own.doubt < _ABSENT
    rivals = {name: snapshots.imprint(rival) for name, rival in _rivals(exposure, snapshots)}
    name = max(rivals, key=lambda name: rivals[name].correlation)
    best = rivals[name]
    if (
        best.slope > max(_CLEARLY * best.doubt, _ABSENT)
        and best.correlation > _BETTER * own.correlation
    ):
        message = f"The readings fit the mask far better {name}. Correct that, and send them again."
        return Doubt(message, is_absent or best.correlation > 2 * own.correlation)
    if is_absent:
        return Doubt(f"The readings bear no trace of this mask. {mistakes}", True)
    if own.slope + 3 * own.doubt < (_SOUND + _ABSENT) / 2:
        return Doubt(f"The readings bear only a weak trace of this mask. {mistakes}", False)
    return None


def _rivals(exposure: Exposure, snapshots: _Snapshots) -> Iterator[tuple[str, Exposure]]:
    mask = exposure.mask
    masks = {
        "if it is mirrored left to right": mask[:, ::-1],
        "if it is mirrored top to bottom": mask[::-1],
        "if it is turned by 180 degrees": mask[::-1, ::-1],
        "if its open and shut pixels are swapped": mask.max() - mask,
    }
    if mask.shape[0] == mask.shape[1]:
        masks["if its first two axes are swapped"] = mask.swapaxes(0, 1)
        masks["if it is turned by 90 degrees to the left"] = np.rot90(mask)
        masks["if it is turned by 90 degrees to the right"] = np.rot90(mask, -1)
    down, right = _displacement(snapshots.expected(exposure), snapshots.fine)
    if down or right:
        name = f"if it is moved down by {down} and right by {right} pixels"
        masks[name] = np.roll(mask, (down, right), (0, 1))
    yield from ((name, replace(exposure, mask=other)) for name, other in masks.items())
    if mask.shape[2] > 1 and exposure.shift:
        yield f'with a "shift" of {-exposure.shift}', replace(exposure, shift=-exposure.shift)
    span = exposure.width - mask.shape[1]
    for shift in range(1, 9) if mask.shape[2] == 1 else ():
        if shift != abs(exposure.shift) and span >= shift and span % shift == 0:
            depth = span // shift + 1
            yield f'with a "shift" of {shift} and {depth} slices', Exposure(mask, shift, depth)


def _displacement(expected: Array, found: Array) -> tuple[int, int]:
    spectra = [np.fft.rfft2(part[..., 0]) for part in (expected, found)]
    matches = np.fft.irfft2(spectra[1] * spectra[0].conj(), found.shape[:2])
    peak = np.unravel_index(np.argmax(matches), matches.shape)
    down, right = (int((k + n // 2) % n - n // 2) for k, n in zip(peak, matches.shape, strict=True))
    return down, right
