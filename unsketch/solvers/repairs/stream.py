"""The readings in the order in which they came, scaled, with the means to regenerate any row."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unsketch.compute.arrays import Array, order_statistic, spans
from unsketch.jobs.recovery import Recovery
from unsketch.lowrank import LowRank
from unsketch.solvers import robust
from unsketch.solvers.readings import Readings
from unsketch.solvers.repairs import readout
from unsketch.solvers.repairs.drift import Drift
from unsketch.solvers.repairs.readout import Signed
from unsketch.solvers.robust import ROUNDING, typical_size

_LARGEST_READING = 1e15
"""In typical readings. Anything larger is corrupted, and its square must not overflow float32."""
_PREDICTED_BYTES = 26 << 20


@dataclass(frozen=True)
class Stream:
    job: Recovery
    room: float
    """The bytes that the operator may hold."""
    spare_room: float
    """What is left for a second one, beside it."""
    signed: Signed
    """As they came, in the instrument's unit."""
    values: Array
    """(reading - centre) / unit, with NaN for a lost one."""
    centre: float
    unit: float
    floating: bool
    """Whether an offset is to be fitted."""
    drift: Drift | None = None
    """What `mended` takes out of the values."""

    @classmethod
    def of(cls, job: Recovery, room: float, spare_room: float) -> "Stream":
        signed = readout.signed(job.instrument, job.measurements)
        present = signed.values[~np.isnan(signed.values)]
        is_lopsided = job.instrument.is_isotropic and robust.is_lopsided(present)
        # Halving first keeps differences of the largest numbers finite.
        centre = order_statistic(present, len(present) // 2) if is_lopsided else 0.0
        halves = signed.values / 2 - centre / 2
        unit = typical_size(halves[~np.isnan(halves)])
        with np.errstate(over="ignore"):
            values = np.clip(halves / (unit or 1), -_LARGEST_READING, _LARGEST_READING)
        values[np.abs(values) < ROUNDING] = 0
        has_light = job.instrument.is_one_stream and job.spec.operator.readout == "on_off"
        return cls(
            job, room, spare_room, signed, values, centre, 2 * unit, is_lopsided or has_light
        )

    @cached_property
    def mended(self) -> Array:
        return self.drift.undone(self.values) if self.drift else self.values

    def positions(self, rows: Array) -> Array:
        """The readings that have arrived, and have one of the `rows`."""
        return np.flatnonzero((rows >= 0) & ~np.isnan(self.mended))

    def readings(self, rows: Array, *, second: bool = False) -> Readings:
        used, room = self.positions(rows), self.spare_room if second else self.room
        operator = self.job.instrument.rows(rows[used], room, self.job.spec.solver.tolerance)
        noise = None if self.signed.noise is None else self.signed.noise[used] / self.unit
        return Readings(operator, self.mended[used], self.floating, noise=noise)

    def predictions(self, model: LowRank, count: int) -> Array:
        """The model's measurements in the first `count` rows, or in as many as there are."""
        instrument = self.job.instrument
        rows = np.arange(int(min(count, instrument.pattern_limit)))
        step = math.ceil(_PREDICTED_BYTES / instrument.held_bytes(1)[0])
        parts = spans(len(rows), step if instrument.sweeps_per_row else len(rows))
        return np.concatenate(
            [instrument.rows(rows[part], 0).single.predict(model) for part in parts]
        )
