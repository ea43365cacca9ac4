"""The readings in the order in which they came, scaled, with the means to regenerate any row."""

import math
from dataclasses import dataclass

import numpy as np

from unsketch.compute.arrays import Array, spans
from unsketch.jobs.recovery import Recovery
from unsketch.lowrank import LowRank
from unsketch.operators import KINDS, generate
from unsketch.solvers.readings import Readings
from unsketch.solvers.robust import ROUNDING, is_lopsided, typical_size

_LARGEST_READING = 1e15
"""In typical readings. Anything larger is corrupted, and its square must not overflow float32."""
_PREDICTED_ENTRIES = 1 << 20


@dataclass(frozen=True)
class Stream:
    job: Recovery
    room: float
    """The bytes that the operator may hold."""
    spare_room: float
    """What is left for a second one, beside it."""
    values: Array
    """(measurement - centre) / unit, with NaN for a lost one."""
    centre: float
    unit: float
    floating: bool
    """Whether an offset is to be fitted."""

    @classmethod
    def of(cls, job: Recovery, room: float, spare_room: float) -> "Stream":
        present = job.measurements[~np.isnan(job.measurements)]
        floating = is_lopsided(present)
        # Halving first keeps differences of the largest numbers finite.
        centre = float(np.partition(present, len(present) // 2)[len(present) // 2]) * floating
        halves = job.measurements / 2 - centre / 2
        unit = typical_size(halves[~np.isnan(halves)])
        with np.errstate(over="ignore"):
            values = np.clip(halves / (unit or 1), -_LARGEST_READING, _LARGEST_READING)
        values[np.abs(values) < ROUNDING] = 0
        return cls(job, room, spare_room, values, centre, 2 * unit, floating)

    def positions(self, rows: Array) -> Array:
        """The readings that have arrived, and have one of the `rows`."""
        return np.flatnonzero((rows >= 0) & ~np.isnan(self.values))

    def readings(self, rows: Array, *, second: bool = False) -> Readings:
        used, room = self.positions(rows), self.spare_room if second else self.room
        spec = self.job.spec
        operator = generate(spec.operator, rows[used], room, spec.solver.tolerance)
        return Readings(operator, self.values[used], self.floating)

    def predictions(self, model: LowRank, count: int) -> Array:
        """The model's measurements in the first `count` rows, or in as many as there are."""
        operator = self.job.spec.operator
        kind = KINDS[operator.kind]
        rows = np.arange(int(min(count, kind.row_limit(operator.shape))))
        step = math.ceil(_PREDICTED_ENTRIES / kind.entries_per_row(operator.shape))
        parts = spans(len(rows), step if kind.sweeps_per_row else len(rows))
        return np.concatenate(
            [generate(operator, rows[part], 0).single.predict(model) for part in parts]
        )
