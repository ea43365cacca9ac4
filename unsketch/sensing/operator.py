"""The sensor's side: an operator named by its seed, and measuring with it."""

import dataclasses
import math
import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unsketch.compute.arrays import REAL_KINDS, Array
from unsketch.errors import InvalidInputError, invalid
from unsketch.operators import KINDS
from unsketch.sensing.nodata import filled, warn_of_markers, with_masks
from unsketch.spec import Distribution, Generator, Kind, OperatorSpec
from unsketch.spec.validation import parse


@dataclass(frozen=True)
class Operator:
    """A random measurement operator. These five values are all that sensor and service share."""

    shape: tuple[int, ...]
    seed: int
    kind: Kind = "face_splitting"
    distribution: Distribution | None = None
    """Left out, it becomes "gaussian", or "rademacher" for the kind "hadamard"."""
    generator: Generator = "philox-v1"

    def __post_init__(self) -> None:
        for name, value in self._spec:
            object.__setattr__(self, name, value)

    @cached_property
    def _spec(self) -> OperatorSpec:
        fields = dataclasses.asdict(self)
        if self.distribution is None:
            del fields["distribution"]
        return parse(OperatorSpec, fields, "/operator")

    def to_dict(self) -> dict[str, Any]:
        """The `operator` object of the HTTP API. `Operator(**that)` is the way back."""
        return self._spec.model_dump(mode="json")

    def measure(
        self, tensor: ArrayLike, count: int, start: int = 0, *, nodata: ArrayLike | None = None
    ) -> Array:
        """Measurements `start` to `start + count` of a tensor, as float64.

        The tensor is read slab by slab, so it may be a memory map larger than memory. `nodata` is
        the value that marks missing entries, or a mask of them. If it is given, those and all NaN
        and masked entries are filled from their neighbours.
        """
        tensor = with_masks(tensor)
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
        self._check_rows(start, count)
        if nodata is not None:
            tensor = filled(tensor, nodata)
        elif np.ma.is_masked(tensor):
            raise InvalidInputError(
                "The tensor has masked entries. Give nodata=numpy.nan to have them filled."
            )
        tensor = np.asarray(tensor)
        warn_of_markers(tensor)
        with np.errstate(invalid="ignore", over="ignore"):
            values = KINDS[self.kind].measure(self._spec, tensor, int(start), int(count))
        if not all(map(math.isfinite, (values.min(initial=0), values.max(initial=0)))):
            raise InvalidInputError(
                "The tensor holds NaN, infinite or overflowing entries, which spoil every "
                "measurement. If they mark missing data, give that value as nodata (--nodata nan)."
            )
        return values

    def rows(self, start: int, count: int) -> Array:
        """The patterns of rows `start` to `start + count`, as float64 of shape (count, *shape).

        A measurement is the sum of its pattern times the tensor. Each pattern is as large as the
        tensor, so ask for a few at a time.
        """
        self._check_rows(start, count)
        if not count:
            return np.empty((0, *self.shape))
        rows = KINDS[self.kind].generate(self._spec, np.arange(int(start), int(start + count)))
        return np.ascontiguousarray(rows.transposed_matrix().T).reshape(-1, *self.shape)

    def _check_rows(self, start: int, count: int) -> None:
        for name, value in (("count", count), ("start", start)):
            if not isinstance(value, numbers.Integral) or value < 0:
                raise InvalidInputError(f"{name} is {value!r}. Give a whole number, 0 or more.")
        check_row_count(self._spec, int(start) + int(count), "")


def check_row_count(spec: OperatorSpec, count: int, pointer: str) -> None:
    if count > (limit := KINDS[spec.kind].row_limit(spec.shape)):
        raise invalid(
            pointer,
            f"A {spec.kind} operator of shape {list(spec.shape)} has {limit} rows, and this takes "
            f"{count}. Check the shape, or use no more than {limit}, which determine the tensor.",
        )
