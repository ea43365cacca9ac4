"""The random kinds as instruments: over the whole tensor, or over one slice at a time."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from unsketch.compute.arrays import Array, Shape
from unsketch.operators import random
from unsketch.operators.base import Rows
from unsketch.operators.calibration import Calibration
from unsketch.operators.instrument import Instrument, centre_of
from unsketch.operators.instruments.fresh_rows import FreshRows
from unsketch.operators.instruments.matrix_rows import Bank, MatrixRows
from unsketch.operators.instruments.slices import SEEDS, Slices
from unsketch.operators.random.kinds import SeededRows
from unsketch.spec import OperatorSpec


class Scrambled(Instrument):
    is_random = is_isotropic = is_one_stream = True

    def __init__(self, spec: OperatorSpec, calibration: Calibration | None) -> None:
        super().__init__(spec, calibration)
        self.kind = random.KINDS[spec.kind]
        self.works_on_factors, self.sweeps_per_row = (
            self.kind.works_on_factors,
            self.kind.sweeps_per_row,
        )

    @property
    def pattern_limit(self) -> float:
        return self.kind.row_limit(self.plane)

    def patterns(self, start: int, count: int) -> Array:
        return _written(self.kind, self.spec, start, count)

    def _signed(self, tensor: Array, start: int, count: int) -> Array:
        return self.kind.measure(self.spec, tensor, start, count)

    def light_in(self, halves: Array) -> Array:
        """Roughly. The rest is an offset, which is fitted."""
        return centre_of(2 * halves)[0]

    def timelines(self, rows: int) -> list[Array]:
        return [np.arange(rows)[:, None]]

    def rows(self, chosen: Array, room: float = math.inf, tolerance: float = 1) -> Rows:
        return random.generate(self.spec, chosen, room, tolerance)

    def held_bytes(self, rows: int) -> tuple[int, int]:
        return random.operator_bytes(self.spec.kind, self.shape, rows)

    def fitting_bytes(self, ranks: Shape, rows: int) -> int:
        return self.kind.working_bytes(self.shape, ranks, rows)


def _written(kind: type[SeededRows], spec: OperatorSpec, start: int, count: int) -> Array:
    if not count:
        return np.empty((0, *spec.shape))
    rows = kind.generate(spec, np.arange(start, start + count))
    return np.ascontiguousarray(rows.transposed_matrix().T).reshape(-1, *spec.shape)


class ScrambledSlices(Scrambled):
    is_one_stream = False

    def __init__(self, spec: OperatorSpec, calibration: Calibration | None) -> None:
        super().__init__(spec, calibration)
        self._slices, self.is_isotropic = Slices.of(spec), bool(spec.fresh)
        self.kind, self.works_on_factors = random.KINDS[self._spec_of(0).kind], False
        self.sweeps_per_row = self.sweeps_per_row and self.is_isotropic

    def _spec_of(self, number: int) -> OperatorSpec:
        """That of one slice. Along a single mode, face-splitting rows are dense ones."""
        seed = (self.spec.key + number * self.is_isotropic) % SEEDS
        is_dense = len(self.plane) == 1 and self.spec.kind == "face_splitting"
        fields = {
            "shape": self.plane,
            "seed": seed,
            "kind": "dense" if is_dense else self.spec.kind,
        }
        return self.spec.model_copy(update=fields)

    def patterns(self, start: int, count: int) -> Array:
        if not self.spec.fresh:
            return _written(self.kind, self._spec_of(0), start, count)
        specs = map(self._spec_of, range(self._slices.count))
        stacks = np.stack([_written(self.kind, spec, start, count) for spec in specs], axis=-1)
        return np.reshape([self._slices.unstacked(stack) for stack in stacks], (-1, *self.shape))

    def _signed(self, tensor: Array, start: int, count: int) -> Array:
        views = enumerate(self._slices.each(tensor))
        return np.stack([self.kind.measure(self._spec_of(k), v, start, count) for k, v in views], 1)

    def timelines(self, rows: int) -> list[Array]:
        table = np.arange(rows).reshape(-1, self._slices.count)
        return [table.T.reshape(-1, 1), table.reshape(-1, 1)] if self.spec.fresh else [table]

    @property
    def gain(self) -> float:
        return math.sqrt(self._slices.count) if self.spec.fresh else 1.0

    def rows(self, chosen: Array, room: float = math.inf, tolerance: float = 1) -> Rows:
        count, is_centred = self._slices.count, self.spec.readout == "on_off"
        patterns, slices = np.divmod(chosen, count)
        if not self.spec.fresh:
            plane = random.generate(self._spec_of(0), np.arange(patterns.max(initial=0) + 1))
            return _SharedRows(self._slices, chosen, _Seeded(plane, is_centred))
        positions = [np.flatnonzero(slices == k) for k in range(count)]
        parts = [
            self.kind.generate(self._spec_of(k), patterns[own]) for k, own in enumerate(positions)
        ]
        return FreshRows(self._slices, parts, positions, is_centred)

    def held_bytes(self, rows: int) -> tuple[int, int]:
        count, width = math.ceil(rows / self._slices.count), self.kind.entries_per_row(self.plane)
        if self.spec.fresh:
            return (26 * width + 50) * rows + math.prod(self.shape), 0
        gram = 0 if self.kind.orthogonal else 56 * count**2
        return 100 * rows + gram + 26 * count * width, 0

    def fitting_bytes(self, ranks: Shape, rows: int) -> int:
        return SeededRows.working_bytes(self.shape, ranks, rows)

    def mistakes(self) -> str:
        return (
            'The operator differs from the sensor\'s: a wrong seed, "modes", "fresh" or "readout", '
            "or the readings are not laid out pattern by pattern. Compare them with its settings."
        )


class _Seeded(Bank):
    is_scrambled = True

    def __init__(self, rows: Rows, is_centred: bool) -> None:
        self._rows, self.count, self._is_centred = rows, rows.count, is_centred
        self.orthogonal = rows.orthogonal

    def _for(self, array: Array) -> Rows:
        return self._single if array.dtype == np.float32 else self._rows

    @cached_property
    def _single(self) -> Rows:
        return self._rows.single

    def _centred(self, table: Array) -> Array:
        return table - table.mean(axis=0) if self._is_centred else table

    def apply(self, stack: Array) -> Array:
        return self._centred(self._for(stack).apply_each(stack))

    def adjoint(self, table: Array, plane: Sequence[int]) -> Array:
        return self._for(table).adjoint_each(self._centred(table))

    def squared_norms(self) -> Array:
        return self._rows.squared_norms()

    @cached_property
    def gram(self) -> Array:
        return self._centred(self._centred(self._rows.gram()).T)


class _SharedRows(MatrixRows):
    """A low rank can be fitted to these too."""

    is_scrambled = True

    @property
    def tail_order(self) -> int:
        return len(self.shape)

    @property
    def pass_work(self) -> float:
        return 250.0 * math.prod(self.shape)
