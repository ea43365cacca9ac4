"""The kind `mask`: a snapshot adds up slices, each through a mask, and perhaps moved sideways."""

import math
from functools import cached_property

import numpy as np

from unsketch.compute.arrays import Array, Shape
from unsketch.errors import InvalidInputError, invalid
from unsketch.operators.calibration import POINTER, Calibration, transposition
from unsketch.operators.instrument import Doubt, Instrument
from unsketch.operators.instruments import mask_checks
from unsketch.operators.instruments.exposure import Exposure
from unsketch.operators.instruments.mask_rows import MaskRows
from unsketch.operators.random.hadamard import signs
from unsketch.spec import OperatorSpec


class Mask(Instrument):
    """Its patterns are the snapshots."""

    def __init__(self, spec: OperatorSpec, calibration: Calibration | None) -> None:
        super().__init__(spec, calibration)
        height, width, slices = self.shape
        self.depth, self._shift = spec.per_snapshot or slices, spec.shift or 0
        """The slices in one snapshot."""
        if calibration is None:
            return
        shape = calibration.shape
        if len(shape) == 3 and not spec.per_snapshot and slices % shape[2] == 0:
            self.depth = shape[2]
        if shape not in ((height, width), (height, width, self.depth)):
            depth = calibration.size // (height * width) if len(shape) == 3 else 0
            hint = transposition(shape, (height, width, depth)[: len(shape)])
            if shape[:2] == (height, width):
                hint = f"Its last size is the slices per snapshot, and must divide {slices}."
            expected = f"({height}, {width}, {spec.per_snapshot or 'slices per snapshot'})"
            raise calibration.misfit(f"{expected}, or {(height, width)} with a shift,", hint)
        if len(shape) == 2 and not self._shift:
            raise invalid(
                POINTER,
                "One mask for all slices cannot tell them apart unless they move. Give the "
                f'"shift", or a mask per slice, of shape ({height}, {width}, slices per snapshot).',
            )

    @property
    def pattern_limit(self) -> int:
        return self.shape[2] // self.depth

    @property
    def all_patterns(self) -> int:
        return self.pattern_limit

    @property
    def per_pattern(self) -> Shape:
        return self.shape[0], self.shape[1] + abs(self._shift) * (self.depth - 1)

    @cached_property
    def _mask(self) -> Array:
        """With a last axis of size 1 if it is that of every slice."""
        if self.calibration:
            return np.atleast_3d(self.calibration.array)
        shape = (*self.shape[:2], 1 if self._shift else self.depth)
        return signs(self.spec.key, 0, math.prod(shape)).reshape(shape) < 0

    def patterns(self, start: int, count: int) -> Array:
        return np.broadcast_to(self._mask, (count, *self.shape[:2], self.depth)).astype(np.float64)

    def _signed(self, tensor: Array, start: int, count: int) -> Array:
        exposure = Exposure(self._mask, self._shift, self.depth)
        snapshots = np.empty((*self.per_pattern, count))
        for k, first in enumerate(
            range(start * self.depth, (start + count) * self.depth, self.depth)
        ):
            snapshots[..., k : k + 1] = exposure.apply(
                tensor[..., first : first + self.depth].astype(float)
            )
        return snapshots

    def layout(self, readings: int) -> Shape | None:
        layout = (*self.per_pattern, self.pattern_limit)
        return layout if readings == math.prod(layout) else None

    def _expected(self) -> str:
        return str((*self.per_pattern, self.pattern_limit))

    def _misfit(self, readings: Array, hint: str = "") -> InvalidInputError:
        height, width = self.shape[:2]
        wider = readings.size / (height * self.pattern_limit) - width
        if not hint and wider >= 0 and self.depth > 1 and wider % (self.depth - 1) == 0:
            hint = f'They would fit a "shift" of {wider // (self.depth - 1):.0f}.'
        return super()._misfit(readings, hint or 'Check "shape", "shift" and "per_snapshot".')

    @property
    def gain(self) -> float:
        return 1 / self.calibration.peak if self.calibration else 1.0

    @cached_property
    def _exposure(self) -> Exposure:
        mask = (self._mask * self.gain).astype(np.float32)
        return Exposure(mask, self._shift, self.depth)

    def rows(self, chosen: Array, room: float = math.inf, tolerance: float = 1) -> MaskRows:
        return MaskRows(self._exposure, self.shape, chosen)

    def held_bytes(self, rows: int) -> tuple[int, int]:
        entries = self.calibration.size if self.calibration else math.prod(self.shape)
        return 100 * rows + 12 * entries // (1 if self.calibration else self.pattern_limit), 0

    def mistakes(self) -> str:
        return (
            'The mask is not this camera\'s, is mirrored or out of place, or the "shift" is wrong. '
            "Compare them with the instrument's own files."
        )

    def doubt(self, signed: Array) -> Doubt | None:
        return mask_checks.doubt(
            self._exposure, signed.reshape(*self.per_pattern, -1), self.mistakes()
        )
