"""The sensor's side: an operator named by its seed or its calibration, and measuring with it."""

import dataclasses
import math
import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unsketch.compute.arrays import REAL_KINDS, Array
from unsketch.compute.foreign import as_array
from unsketch.compute.mapped import trimmed
from unsketch.errors import InvalidInputError
from unsketch.operators import Calibration, Instrument, instrument_of
from unsketch.sensing.nodata import filled, warn_of_markers
from unsketch.spec import Distribution, Generator, Kind, OperatorSpec, Order, Readout
from unsketch.spec.validation import parse


@dataclass(frozen=True, eq=False, repr=False)
class Operator:
    """A measurement operator. These values are all that sensor and service share."""

    shape: tuple[int, ...]
    seed: int | None = None
    """Required wherever patterns are generated."""
    kind: Kind = "face_splitting"
    distribution: Distribution | None = None
    """Left out, it becomes "gaussian", or "rademacher" for the kind "hadamard"."""
    generator: Generator = "philox-v1"
    _: dataclasses.KW_ONLY
    modes: tuple[int, ...] | None = None
    fresh: bool = False
    order: Order | None = None
    readout: Readout = "signed"
    calibration: ArrayLike | str | None = None
    """An array, or the id of one that the server has."""
    per_snapshot: int | None = None
    shift: int = 0

    def __post_init__(self) -> None:
        for name, value in self._spec:
            if value is not None:
                object.__setattr__(self, name, value)
        if self._calibration:
            object.__setattr__(self, "calibration", self._calibration.array)
            _ = self._instrument  # A calibration of the wrong shape is refused at once.

    @cached_property
    def _calibration(self) -> Calibration | None:
        given = self.calibration
        return None if given is None or isinstance(given, str) else Calibration.of(given)

    @cached_property
    def _spec(self) -> OperatorSpec:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        fields |= {"calibration": self._calibration.id} if self._calibration else {}
        return parse(OperatorSpec, fields, "/operator")

    @cached_property
    def _instrument(self) -> Instrument:
        return instrument_of(self._spec, self._calibration)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Operator) and self._spec == other._spec

    def __hash__(self) -> int:
        return hash(self._spec)

    def __repr__(self) -> str:
        fields = (f"{name}={value!r}" for name, value in self._spec.model_dump().items())
        return f"Operator({', '.join(fields)})"

    def to_dict(self) -> dict[str, Any]:
        """The `operator` object of the HTTP API. `Operator(**that)` is the way back."""
        return self._spec.model_dump(mode="json")

    def measure(
        self,
        tensor: ArrayLike,
        count: int | None = None,
        start: int = 0,
        *,
        nodata: ArrayLike | None = None,
    ) -> Array:
        """The readings of patterns `start` to `start + count`, as flat float64.

        `count` may be left out where a calibration or a mask sets it.
        The tensor is read slab by slab, so it may be a memory map larger than memory. `nodata` is
        the value that marks missing entries, or a mask of them. If it is given, those and all NaN
        and masked entries are filled from their neighbours.
        """
        tensor = as_array(tensor)
        if tensor.dtype.kind not in REAL_KINDS:
            raise InvalidInputError(
                f"The tensor holds {tensor.dtype} values. Give real numbers; measure a complex "
                "tensor's real and imaginary parts separately."
            )
        if tensor.shape != self.shape:
            raise InvalidInputError(
                f"The tensor has shape {tensor.shape}, but the operator is for {self.shape}. "
                "Make the operator with shape=tensor.shape."
            )
        start, count = self._checked(start, count)
        if nodata is not None:
            tensor = filled(tensor, nodata)
        elif np.ma.is_masked(tensor):
            raise InvalidInputError(
                "The tensor has masked entries. Give nodata=numpy.nan to have them filled."
            )
        tensor = np.asarray(tensor)
        with trimmed(tensor), np.errstate(invalid="ignore", over="ignore"):
            warn_of_markers(tensor)
            values = self._instrument.measure(tensor, start, count)
        if not all(map(math.isfinite, (values.min(initial=0), values.max(initial=0)))):
            raise InvalidInputError(
                "The tensor holds NaN, infinite or overflowing entries, which spoil every "
                "measurement. If they mark missing data, give that value as nodata (--nodata nan)."
            )
        return values

    def rows(self, start: int, count: int) -> Array:
        """Patterns `start` to `start + count`, as float64 with a pattern at each first index.

        A signed measurement is the sum of its pattern times what that spans. With `fresh`, a
        pattern has the tensor's shape, and holds each slice's own. Ask for a few at a time.
        """
        return self._instrument.patterns(*self._checked(start, count))

    def _checked(self, start: int, count: int | None) -> tuple[int, int]:
        if count is None and self._instrument.all_patterns and isinstance(start, numbers.Integral):
            count = max(self._instrument.all_patterns - int(start), 0)
        for name, value in (("count", count), ("start", start)):
            if not isinstance(value, numbers.Integral) or value < 0:
                raise InvalidInputError(f"{name} is {value!r}. Give a whole number, 0 or more.")
        self._instrument.check_count(int(start) + int(count or 0), "")
        return int(start), int(count or 0)
