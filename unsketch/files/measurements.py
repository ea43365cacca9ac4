"""A file of measurements: a sketch, or any that holds readings."""

import math
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.errors import InvalidInputError, invalid
from unsketch.files import choice, formats, json_syntax
from unsketch.files.decoding import as_utf8
from unsketch.files.formats import gzipped, json_documents, raw
from unsketch.files.results import to_npz
from unsketch.files.stored import Limits, Readings, ReadOptions, Source, StoredArray
from unsketch.operators import Calibration
from unsketch.sensing.operator import Operator
from unsketch.spec import OperatorSpec, Origin
from unsketch.spec.validation import parse

_SKETCH_FORMAT = 1
_CALIBRATION = "calibration"
SKETCH_HEADER = "unsketch"
"""The member of a sketch file that holds its format version and operator, as JSON text."""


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
    arrays, header = dict(reader.arrays(source)), dict[str, Any]()
    if SKETCH_HEADER in arrays:
        header = _sketch_header(arrays[SKETCH_HEADER])
        source = replace(source, options=ReadOptions(variable="measurements"))
    elif json_documents.OPERATOR in arrays and arrays[json_documents.OPERATOR].origin.keys() == {
        "operator"
    }:
        header = dict(arrays.pop(json_documents.OPERATOR).origin)
    name = choice.choose(arrays, source, lambda shape: bool(np.prod(shape, dtype=float) > 1))
    found = choice.readings(arrays, name, source)
    if (nodata := arrays[name].nodata) is not None:
        found = replace(found, values=np.where(found.values == nodata, np.nan, found.values))
    calibration = None
    if SKETCH_HEADER in arrays and _CALIBRATION in arrays:
        source.limits.check_inflated(math.prod(arrays[_CALIBRATION].shape))
        calibration = Calibration.of(arrays[_CALIBRATION].load())
    return MeasurementFile(
        found.values,
        _summary(replace(found, place="the sketch") if SKETCH_HEADER in arrays else found),
        parse(OperatorSpec, header.get("operator"), "/operator") if header else None,
        parse(Origin, header["origin"], "/origin") if header.get("origin") else None,
        calibration,
    )


def _summary(found: Readings) -> str:
    lost = int(np.isnan(found.values).sum())
    start = f"{found.values.size:,} readings from {found.place}"
    return "; ".join([start, *[f"{lost:,} lost"] * bool(lost), *found.notes])


def _sketch_header(stored: StoredArray) -> dict[str, Any]:
    text = b"" if stored.shape else np.asarray(stored.load()).tobytes()
    header = json_syntax.loads(as_utf8(text).decode()) if text else None
    if not isinstance(header, dict) or header.get("format") != _SKETCH_FORMAT:
        raise InvalidInputError(
            "This sketch file is damaged, or from a newer unsketch. Upgrade, or measure again."
        )
    return header


def write_sketch(
    file: BinaryIO, operator: Operator, measurements: Array, origin: Origin | None = None
) -> None:
    """Write an .npz that holds all that recovery needs."""
    header = {"format": _SKETCH_FORMAT, "operator": operator.to_dict()}
    text = json_syntax.dumps(header | ({"origin": origin.model_dump()} if origin else {}))
    arrays = {"measurements": measurements, SKETCH_HEADER: np.array(text.encode())}
    own = {_CALIBRATION: operator._calibration.array} if operator._calibration else {}
    file.write(to_npz(arrays | own))
