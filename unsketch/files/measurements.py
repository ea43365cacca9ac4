"""A file of measurements: a sketch, or any that holds readings."""

import math
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.errors import InvalidInputError, invalid
from unsketch.files import choice, formats, json_syntax
from unsketch.files.decoding import as_utf8
from unsketch.files.formats import gzipped, raw
from unsketch.files.formats.numpy_files import SKETCH_FORMAT, SKETCH_HEADER
from unsketch.files.stored import Limits, Readings, ReadOptions, Source
from unsketch.operators import Calibration
from unsketch.results.streams import to_npz
from unsketch.sensing.operator import Operator
from unsketch.spec import OperatorSpec, Origin
from unsketch.spec.validation import parse

_CALIBRATION = "calibration"


@dataclass(frozen=True)
class MeasurementFile:
    measurements: Array
    summary: str
    """What was read, in words."""
    operator: OperatorSpec | None = None
    """Present if the file says how it was measured."""
    origin: Origin | None = None
    calibration: Calibration | None = None

    def check_operator(self, stated: OperatorSpec) -> None:
        """Refuse an operator that contradicts the file's own."""
        for name, value in self.operator or ():
            if getattr(stated, name) != value:
                raise invalid(
                    f"/operator/{name}",
                    f"The file was measured with {value}, not {getattr(stated, name)}. Leave the "
                    "operator out, as the file holds it.",
                )


def read_measurements(
    data: bytes,
    options: ReadOptions | None = None,
    max_readings: int = Limits.readings,
    max_text_cells: int = Limits.cells,
    max_inflated_bytes: int = Limits.inflated_bytes,
    *,
    operator: object = None,
) -> MeasurementFile:
    """`operator` has the fields that the user gave, which need not be complete or valid."""
    limits = Limits(max_readings, max_text_cells, max_inflated_bytes)
    try:
        return _read(
            gzipped.unwrapped(
                Source(
                    data, options or ReadOptions(), limits, has_detectors=_has_detectors(operator)
                )
            )
        )
    except InvalidInputError as error:
        raise (error if error.errors else invalid("/measurements", str(error))) from None


def _has_detectors(operator: object) -> bool | None:
    if not isinstance(operator, dict) or not operator:
        return None
    shape, kind = operator.get("shape"), operator.get("kind")
    has_slices = kind == "walsh" and isinstance(shape, list | tuple) and len(shape) > 2
    return has_slices or kind in ("patterns", "mask") or bool(operator.get("modes"))


def _read(source: Source) -> MeasurementFile:
    binary = formats.BINARY_READINGS + formats.SNAPSHOTS * (source.has_detectors is not False)
    reader = next((r for r in binary if r.recognises(source)), None)
    if reader is None:
        source = replace(source, data=as_utf8(bytes(source.data)))
        reader = next(r for r in formats.TEXT_READINGS if r.recognises(source))
    if raw.recognises(source) and reader is not raw:
        raise InvalidInputError("This file says itself what its numbers are. Leave out --raw.")
    held = reader.read(source)
    arrays, header, is_sketch = held.arrays, held.header, "format" in held.header
    if is_sketch:
        source = replace(source, options=ReadOptions(variable="measurements"))
    name = choice.choose(arrays, source, lambda shape: bool(np.prod(shape, dtype=float) > 1))
    found = choice.readings(arrays, name, source)
    if (nodata := arrays[name].nodata) is not None:
        found = replace(found, values=np.where(found.values == nodata, np.nan, found.values))
    calibration = None
    if is_sketch and _CALIBRATION in arrays:
        source.limits.check_inflated(math.prod(arrays[_CALIBRATION].shape))
        calibration = Calibration.of(arrays[_CALIBRATION].load())
    return MeasurementFile(
        found.values,
        _summary(replace(found, place="the sketch") if is_sketch else found),
        parse(OperatorSpec, header.get("operator"), "/operator") if header else None,
        parse(Origin, header["origin"], "/origin") if header.get("origin") else None,
        calibration,
    )


def _summary(found: Readings) -> str:
    lost = int(np.isnan(found.values).sum())
    start = f"{found.values.size:,} readings from {found.place}"
    return "; ".join([start, *[f"{lost:,} lost"] * bool(lost), *found.notes])


def write_sketch(
    file: BinaryIO, operator: Operator, measurements: Array, origin: Origin | None = None
) -> None:
    """Write an .npz that holds all that recovery needs."""
    header = {"format": SKETCH_FORMAT, "operator": operator.to_dict()}
    text = json_syntax.dumps(header | ({"origin": origin.model_dump()} if origin else {}))
    arrays = {"measurements": measurements, SKETCH_HEADER: np.array(text.encode())}
    own = {_CALIBRATION: operator._calibration.array} if operator._calibration else {}
    file.write(to_npz(arrays | own))
