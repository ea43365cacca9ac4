"""Measurement operators. An `Instrument` is one as its user describes it, and makes `Rows`."""

from unsketch.operators.base import Rows
from unsketch.operators.calibration import Calibration
from unsketch.operators.instrument import Instrument
from unsketch.operators.instruments.mask import Mask
from unsketch.operators.instruments.patterns import Patterns
from unsketch.operators.instruments.scrambled import Scrambled, ScrambledSlices
from unsketch.operators.instruments.walsh import Walsh
from unsketch.spec import OperatorSpec

__all__ = ["Calibration", "Instrument", "Rows", "instrument_of"]

_INSTRUMENTS: dict[str, type[Instrument]] = {"walsh": Walsh, "patterns": Patterns, "mask": Mask}


def instrument_of(spec: OperatorSpec, calibration: Calibration | None = None) -> Instrument:
    """Raises InvalidInputError if the calibration does not suit the spec."""
    scrambled = ScrambledSlices if spec.modes else Scrambled
    return _INSTRUMENTS.get(spec.kind, scrambled)(spec, calibration)
