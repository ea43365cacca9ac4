"""The kind `patterns`: an instrument with patterns of its own, which may repeat as tiles."""

import math
from functools import cached_property

import numpy as np

from unsketch.compute.arrays import Array, Shape, spans
from unsketch.errors import invalid
from unsketch.operators.calibration import Calibration, transposition
from unsketch.operators.instrument import Instrument
from unsketch.operators.instruments.matrix_rows import Bank, MatrixRows
from unsketch.operators.instruments.slices import Slices
from unsketch.spec import OperatorSpec

_MEASURE_ENTRIES = 1 << 22


class Tiles(Bank):
    def __init__(self, patterns: Array, plane: Shape) -> None:
        self._sizes, self.count = patterns.shape[1:], len(patterns)
        self._matrix = patterns.reshape(self.count, -1)
        self._across = tuple(n // size for n, size in zip(plane, self._sizes, strict=True))
        self.tiles, modes = math.prod(self._across), len(plane)
        self._order = [*range(1, 2 * modes, 2), *range(0, 2 * modes, 2), 2 * modes]
        """From tile and entry within it, mode by mode, to all entries and then all tiles."""

    def apply(self, stack: Array) -> Array:
        split = stack.reshape(*np.ravel([self._across, self._sizes], "F"), -1)
        columns = split.transpose(self._order).reshape(self._matrix.shape[1], -1)
        return np.asarray(self._matrix @ columns.astype(self._matrix.dtype, copy=False))

    def adjoint(self, table: Array, plane: Shape) -> Array:
        columns = self._matrix.T @ table.astype(self._matrix.dtype, copy=False)
        split = columns.reshape(*self._sizes, *self._across, -1)
        return np.reshape(split.transpose(np.argsort(self._order)), (*plane, -1))

    def squared_norms(self) -> Array:
        return self.gram.diagonal()

    @cached_property
    def gram(self) -> Array:
        gram = np.zeros((self.count, self.count))
        for span in spans(self._matrix.shape[1], max(_MEASURE_ENTRIES // self.count, 256)):
            part = self._matrix[:, span].astype(np.float64)
            gram += part @ part.T
        return gram


class Patterns(Instrument):
    calibration: Calibration

    def __init__(self, spec: OperatorSpec, calibration: Calibration | None) -> None:
        super().__init__(spec, calibration)
        shape = self.calibration.shape
        if not self._tile(shape[1:]):
            turns = ((shape[-1], *shape[:-1]), shape[::-1], (shape[0], *shape[:0:-1]))
            hint = next((transposition(shape, turn) for turn in turns if self._tile(turn[1:])), "")
            if len(shape) == 2 and shape[1] == math.prod(self.plane):
                hint = f"If each line is a pattern, reshape it to {(shape[0], *self.plane)}."
            sizes = ", ".join(map(str, self.plane))
            raise self.calibration.misfit(f"(patterns, {sizes}), or sizes that divide those,", hint)
        if spec.readout and not self.calibration.is_signs:
            raise invalid(
                "/operator/readout",
                "This is for patterns of ±1, and the calibration has other values. Leave it out: "
                "patterns of 0 and 1 are taken as they are.",
            )

    def _tile(self, sizes: Shape) -> bool:
        return len(sizes) == len(self.plane) and not np.any(np.remainder(self.plane, sizes))

    @property
    def pattern_limit(self) -> int:
        return self.calibration.shape[0]

    @property
    def all_patterns(self) -> int:
        return self.pattern_limit

    @property
    def per_pattern(self) -> Shape:
        pairs = zip(self.plane, self.calibration.shape[1:], strict=True)
        return (*(size // tile for size, tile in pairs), *self.others)

    def patterns(self, start: int, count: int) -> Array:
        return self.calibration.array[start : start + count].astype(np.float64)

    def _read(self, patterns: Array, tensor: Array) -> Array:
        views, bank = Slices.of(self.spec).each(tensor), Tiles(patterns, self.plane)
        parts = [
            bank.apply(np.stack(views[span], axis=-1)).reshape(bank.count, bank.tiles, -1)
            for span in spans(len(views), _MEASURE_ENTRIES // math.prod(self.plane))
        ]
        return np.concatenate(parts, axis=2)

    def _signed(self, tensor: Array, start: int, count: int) -> Array:
        step = 4 * _MEASURE_ENTRIES * self.pattern_limit // self.calibration.size
        parts = (self.patterns(start + s.start, s.stop - s.start) for s in spans(count, step))
        return np.concatenate([np.empty(0), *(self._read(p, tensor).ravel() for p in parts)])

    def _light(self, tensor: Array) -> Array:
        return self._read(np.ones((1, *self.calibration.shape[1:])), tensor)

    def rows(self, chosen: Array, room: float = math.inf, tolerance: float = 1) -> MatrixRows:
        count = int(chosen.max(initial=0)) // math.prod(self.per_pattern) + 1
        patterns = self.calibration.array[:count] * np.float32(self.gain)
        patterns = patterns.astype(np.float32, copy=False) + (self.spec.readout == "on_off")
        return MatrixRows(Slices.of(self.spec), chosen, Tiles(patterns, self.plane))

    @cached_property
    def gain(self) -> float:
        return 1 / self.calibration.peak

    def held_bytes(self, rows: int) -> tuple[int, int]:
        count = min(self.pattern_limit, math.ceil(1.1 * rows / math.prod(self.per_pattern)))
        return 100 * rows + 20 * self.calibration.size + 56 * count**2, 0

    def mistakes(self) -> str:
        return (
            "The calibration is not what was shown: other patterns, another order of them, or its "
            "axes or the readings' are swapped. Compare it with the instrument's own files."
        )
