"""Reading measurements and tensors from files as people have them, recognised by content.

The commands and the service's upload share this one reader. docs/files.md lists what it accepts.
"""

import math
import mmap
import os
import stat
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from unsketch.arrays import Array
from unsketch.errors import InvalidInputError, invalid
from unsketch.files import json_files, matlab, numpy_files, text
from unsketch.files.results import to_npz
from unsketch.files.stored import Buffer, ReadOptions, StoredArray, choose
from unsketch.problem import as_measurements
from unsketch.sensor import Operator
from unsketch.spec import OperatorSpec
from unsketch.validation import parse

__all__ = ["MeasurementFile", "ReadOptions", "read_measurements", "read_tensor", "write_sketch"]

_SKETCH_FORMAT = 1
_SKETCH_HEADER = "unsketch"
"""The member of a sketch file that holds its format version and operator, as JSON text."""
_MAX_READINGS = 1 << 28


@dataclass(frozen=True)
class MeasurementFile:
    measurements: Array
    operator: OperatorSpec | None = None
    """Present if the file says how it was measured."""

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
    max_readings: int = _MAX_READINGS,
    max_text_cells: int = _MAX_READINGS,
) -> MeasurementFile:
    """Read a file's contents. The limits are checked before anything of that size is made."""
    options = options or ReadOptions()
    try:
        if (arrays := _arrays_in(data)) is not None:
            return _from_arrays(arrays, options, max_readings)
        content = text.decode(data, max_text_cells)
        if json_files.looks_like_json(content):
            values, operator = json_files.read(content, options)
            spec = None if operator is None else parse(OperatorSpec, operator, "/operator")
            return MeasurementFile(values, spec)
        return MeasurementFile(as_measurements(text.read(content, options, max_readings)))
    except InvalidInputError as error:
        raise (error if error.errors else invalid("/measurements", str(error))) from None


def read_tensor(path: Path, variable: str | None = None) -> Array:
    """Open a .npy, .npz or .mat file. What is stored uncompressed stays on disk, memory-mapped."""
    with path.open("rb") as file:
        status = os.fstat(file.fileno())
        mappable = stat.S_ISREG(status.st_mode) and status.st_size > 0
        data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if mappable else file.read()
    arrays = _arrays_in(data)
    if arrays is None:
        raise InvalidInputError("This is no .npy, .npz or .mat file. Save the tensor as one.")
    if _SKETCH_HEADER in arrays:
        raise InvalidInputError("This file holds measurements already. Use `unsketch recover`.")
    return choose(arrays, variable, lambda shape: sum(n > 1 for n in shape) > 1).load()


def write_sketch(file: BinaryIO, operator: Operator, measurements: Array) -> None:
    """Write an .npz that holds all that recovery needs."""
    header = json_files.dumps({"format": _SKETCH_FORMAT, "operator": operator.to_dict()})
    file.write(to_npz({"measurements": measurements, _SKETCH_HEADER: np.array(header.encode())}))


def _arrays_in(data: Buffer) -> dict[str, StoredArray] | None:
    for recognises, list_arrays in (
        (numpy_files.is_npy, numpy_files.npy_arrays),
        (numpy_files.is_npz, numpy_files.npz_arrays),
        (matlab.is_mat, matlab.mat_arrays),
    ):
        if recognises(bytes(data[:128])):
            return list_arrays(memoryview(data))
    return None


def _from_arrays(
    arrays: Mapping[str, StoredArray], options: ReadOptions, max_readings: int
) -> MeasurementFile:
    operator = None
    if _SKETCH_HEADER in arrays:
        operator = _sketch_operator(arrays[_SKETCH_HEADER])
        options = ReadOptions(variable="measurements")
    stored = choose(arrays, options.variable, lambda shape: math.prod(shape) > 1)
    if (count := math.prod(stored.shape)) > max_readings:
        raise InvalidInputError(
            f"The array holds {count} readings, above the limit of {max_readings}. Send fewer."
        )
    return MeasurementFile(as_measurements(stored.load()), operator)


def _sketch_operator(stored: StoredArray) -> OperatorSpec:
    header = json_files.loads(text.decode(stored.load().tobytes())) if not stored.shape else None
    if not isinstance(header, dict) or header.get("format") != _SKETCH_FORMAT:
        raise InvalidInputError(
            "This sketch file is damaged, or from a newer unsketch. Upgrade, or measure again."
        )
    return parse(OperatorSpec, header.get("operator"), "/operator")
