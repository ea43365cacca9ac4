"""What no seed can stand for: a measured mask, an instrument's own patterns, or their order."""

import hashlib
import io
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from unsketch.compute.arrays import REAL_KINDS, Array, Shape, slabs
from unsketch.compute.foreign import as_array
from unsketch.errors import InvalidInputError, invalid

POINTER = "/operator/calibration"
_SLAB_ENTRIES = 1 << 18
_NARROW_TYPES = ("i1", "u1", "<u2", "<f4", "<f8")


@dataclass(frozen=True)
class Calibration:
    """Without its values it is small, and still enough to check a job by."""

    id: str
    shape: Shape
    is_signs: bool
    """Whether all values are 1 or -1."""
    peak: float
    """The largest size of a value."""
    index_range: tuple[int, ...] | None
    """If it is two columns of whole numbers from 0 on, the largest in each."""
    values: Array | None = field(default=None, compare=False, repr=False)
    """Read-only, and in the narrowest type that holds them exactly."""

    @classmethod
    def of(cls, given: Any) -> "Calibration":
        array = _real_array(given)
        digest, types = (
            hashlib.sha256(",".join(map(str, array.shape)).encode() + b";"),
            _NARROW_TYPES,
        )
        for box in slabs(array.shape, _SLAB_ENTRIES):
            part = np.ascontiguousarray(array[box], "<f8") + 0.0  # That makes -0 into 0.
            if not np.isfinite(part).all():
                raise invalid(POINTER, "It holds NaN or infinite values. Give a dead pixel as 0.")
            digest.update(part.data)
            with np.errstate(all="ignore"):
                types = tuple(t for t in types if np.array_equal(part.astype(t), part))  # type: ignore[assignment]
        values = np.array(array, types[0], order="C")
        values.flags.writeable = False
        is_index = values.shape[1:] == (2,) and values.min() >= 0 and not (values % 1).any()
        return cls(
            digest.hexdigest()[:32],
            values.shape,
            is_signs=values.dtype == np.int8 and bool((np.abs(values) == 1).all()),
            peak=max(float(values.max()), -float(values.min())),
            index_range=tuple(map(int, values.max(axis=0))) if is_index else None,
            values=values,
        )

    @classmethod
    def from_npy(cls, data: bytes) -> "Calibration":
        return cls.of(np.load(io.BytesIO(data), allow_pickle=False))

    def to_npy(self) -> bytes:
        np.save(buffer := io.BytesIO(), self.array)
        return buffer.getvalue()

    @classmethod
    def from_facts(cls, facts: dict[str, Any]) -> "Calibration":
        fields: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in facts.items()
        }
        return cls(**fields)

    def facts(self) -> dict[str, Any]:
        """All but the values, for JSON."""
        return {name: value for name, value in vars(self).items() if name != "values"}

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def array(self) -> Array:
        if self.values is None:
            raise only_named()
        return self.values

    def misfit(self, expected: str, hint: str = "") -> InvalidInputError:
        cure = hint or "Check the file, and the operator's shape."
        return invalid(POINTER, f"It has shape {self.shape}, but {expected} was expected. {cure}")


def only_named() -> InvalidInputError:
    return invalid(POINTER, "Only a server knows a calibration by its id. Give the array itself.")


def transposition(found: Shape, expected: Shape) -> str:
    """A hint if the one is the other with its axes in another order."""
    if sorted(found) != sorted(expected):
        return ""
    left = list(enumerate(found))
    order = [left.pop([size for _, size in left].index(wanted))[0] for wanted in expected]
    return f"It seems transposed: in NumPy, .transpose{tuple(order)} gives that shape."


def _real_array(given: Any) -> Array:
    array = np.asarray(np.ma.filled(as_array(given), 0))
    if array.dtype.kind not in REAL_KINDS or not 2 <= array.ndim <= 9 or not array.size:
        raise invalid(
            POINTER,
            f"This is {array.dtype.name} of shape {array.shape}. Give an array of real numbers "
            "with at least two axes.",
        )
    return array
