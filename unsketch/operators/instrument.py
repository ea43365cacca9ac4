"""An operator as its user describes it: what it shows, and how its readings are laid out."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from unsketch.compute.arrays import Array, Shape, column_medians
from unsketch.errors import InvalidInputError, invalid
from unsketch.operators.base import Rows
from unsketch.operators.calibration import POINTER, Calibration, only_named, transposition
from unsketch.spec import OperatorSpec

_WILD = 50
"""In median departures from the median."""


def centre_of(table: Array) -> tuple[Array, Array]:
    """Each column's mean, less lost readings and wild ones, and its standard error."""
    departures = np.abs(table - column_medians(table))
    is_tame = departures <= _WILD * column_medians(departures)
    counts = np.where(is_tame.any(axis=0), is_tame.sum(axis=0), np.nan)
    means = table.sum(axis=0, where=is_tame) / counts
    return means, np.sqrt(np.sum((table - means) ** 2, axis=0, where=is_tame)) / counts


@dataclass(frozen=True)
class Doubt:
    """Evidence that the operator is not the one that took the readings."""

    message: str
    is_fatal: bool


class Instrument(ABC):
    """A row is one signed reading. Rows are numbered in C order of `layout`, without pairs."""

    is_random: bool = False
    """Whether patterns are scrambled. Readings are then white, and a low rank can be fitted."""
    is_isotropic: bool = False
    """Whether, beyond that, any residual on an unseen row measures the whole tensor's error."""
    is_one_stream: ClassVar[bool] = False
    """Whether a reading that is dropped shifts all later ones by a row, and nothing else."""
    works_on_factors: bool = False
    sweeps_per_row: bool = False
    """These two are those of its `Rows`."""

    def __init__(self, spec: OperatorSpec, calibration: Calibration | None) -> None:
        if spec.calibration and calibration is None:
            raise only_named()
        if calibration and not calibration.peak and spec.order is None:
            raise invalid(POINTER, "It is zero everywhere, so nothing was seen. Check the file.")
        self.spec, self.shape, self.calibration = spec, spec.shape, calibration
        self.plane: Shape = tuple(spec.shape[mode] for mode in spec.spanned)
        """The sizes that a pattern spans."""
        self.others = tuple(n for mode, n in enumerate(spec.shape) if mode not in spec.spanned)
        """The sizes that number the slices."""

    # The sensor's side

    @property
    def pattern_limit(self) -> float:
        return math.inf

    @property
    def all_patterns(self) -> int | None:
        """How many are shown if no count is given; None where one must be."""
        return None

    @property
    def per_pattern(self) -> Shape:
        """The signed readings of one pattern."""
        return self.others

    @abstractmethod
    def patterns(self, start: int, count: int) -> Array:
        """With a pattern at each index of the first axis."""

    def measure(self, tensor: Array, start: int, count: int) -> Array:
        """Flat, as the detector gives them."""
        signed = self._signed(tensor, start, count)
        if not self.spec.readout:
            return signed.ravel()
        light = self._light(tensor).ravel()
        signed = signed.reshape(count, len(light))
        halves = [(light + signed) / 2, (light - signed) / 2]
        return np.stack(halves[: self._doubling], axis=1).ravel()

    @abstractmethod
    def _signed(self, tensor: Array, start: int, count: int) -> Array: ...

    def _light(self, tensor: Array) -> Array:
        """What a pattern of ones would read."""
        return np.asarray(tensor.sum(self.spec.spanned, np.float64))

    def check_count(self, count: int, pointer: str) -> None:
        if count > self.pattern_limit:
            raise invalid(
                pointer,
                f"A {self.spec.kind} operator of shape {list(self.shape)} has "
                f"{self.pattern_limit} {'patterns' if self.spec.modes else 'rows'}, and this takes "
                f"{count}. Check the shape, or use no more than {self.pattern_limit}.",
            )

    # The readings' layout

    @property
    def _doubling(self) -> int:
        return 2 if self.spec.readout == "pairs" else 1

    @property
    def readings_per_pattern(self) -> int:
        return self._doubling * math.prod(self.per_pattern)

    def layout(self, readings: int) -> Shape | None:
        """The shape of so many readings; None if they cannot be this instrument's."""
        count, rest = divmod(readings, self.readings_per_pattern)
        return None if rest else (count * self._doubling, *self.per_pattern)

    def _expected(self) -> str:
        sizes = ["2 x patterns" if self._doubling == 2 else "patterns", *map(str, self.per_pattern)]
        return f"({', '.join(sizes)})"

    def flattened(self, readings: Array) -> Array:
        """From flat readings, or those in the layout's shape with its axes in a plain order."""
        layout, found = self.layout(readings.size), readings.squeeze()
        if layout is None or readings.ndim == 0:
            raise self._misfit(readings)
        self.check_count(readings.size // self.readings_per_pattern, "/measurements")
        wanted = tuple(size for size in layout if size != 1)
        if found.ndim <= 1 or found.shape == wanted:
            return found.ravel()
        if sorted(found.shape) != sorted(wanted):
            raise self._misfit(readings)
        for size in {size for size in wanted if wanted.count(size) > 1}:
            # Equal sizes keep their order, which is plain only if they stay side by side.
            for shape in (wanted, found.shape):
                if shape[shape.index(size) :][: wanted.count(size)] != (size,) * wanted.count(size):
                    raise self._misfit(readings, transposition(found.shape, wanted))
        ranks = np.argsort(np.argsort(wanted, kind="stable"))
        return found.transpose(np.argsort(found.shape, kind="stable")[ranks]).ravel()

    def _misfit(self, readings: Array, hint: str = "") -> InvalidInputError:
        if self.readings_per_pattern == 1:
            detail = (
                f"Measurements are one row or column, but this array has shape {readings.shape}."
            )
        else:
            expected = f"{self._expected()} was expected, or as many flat"
            detail = f"They have shape {readings.shape}, but {expected}."
        if readings.shape == self.shape:
            hint = "If it is the tensor itself, measure it first."
        cure = hint or "Check the operator, and keep lost readings in place as null."
        return invalid("/measurements", f"{detail} {cure}")

    def light_in(self, halves: Array) -> Array | None:
        """From `on_off` readings, with a row per pattern, what a pattern of ones would read.

        None if its rows stand for such readings themselves.
        """
        return None

    def timelines(self, rows: int) -> list[Array]:
        """The orders in which a detector may have taken scrambled readings.

        Each holds row numbers, with time along its first axis, and a column per detector.
        """
        return []

    # The solver's side

    @abstractmethod
    def rows(self, chosen: Array, room: float = math.inf, tolerance: float = 1) -> Rows:
        """The rows with these increasing numbers. A large operator holds at most `room` bytes."""

    @property
    def gain(self) -> float:
        """What `rows` give, over what the instrument does."""
        return 1.0

    @abstractmethod
    def held_bytes(self, rows: int) -> tuple[int, int]:
        """The memory that so many rows need, and what more it takes to hold all of them."""

    def fitting_bytes(self, ranks: Shape, rows: int) -> int:
        """What fitting a model takes besides the rows."""
        return 0

    def mistakes(self) -> str:
        """What its users most often get wrong, as a sentence."""
        return (
            "The operator differs from the sensor's: a wrong seed, the shape's modes in another "
            "order, or another kind or distribution. Compare them with the sensor's settings."
        )

    def doubt(self, signed: Array) -> Doubt | None:
        """Whether the readings, with NaN for lost ones, contradict this description of them."""
        return None
