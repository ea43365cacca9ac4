"""A calibration in a user's file: any that holds a tensor."""

import math
from pathlib import Path

from unsketch.errors import InvalidInputError, invalid
from unsketch.files import choice, tensors
from unsketch.files.stored import Limits, ReadOptions, Source, contents
from unsketch.operators import Calibration


def read_calibration(
    file: bytes | Path, variable: str | None = None, limits: Limits | None = None
) -> Calibration:
    """From an upload's bytes, or from a path, which may be a folder of pictures."""
    data, path = (contents(file), file) if isinstance(file, Path) else (file, None)
    source = Source(data, ReadOptions(variable=variable), limits or Limits(), path)
    try:
        arrays = tensors.arrays_in(source)
        stored = arrays[
            choice.choose(arrays, source, lambda shape: len(shape) > 1 and min(shape[:2]) > 1)
        ]
        if (size := math.prod(stored.shape)) > source.limits.readings:
            raise InvalidInputError(
                f"It has {size} values, above the limit of {source.limits.readings}. Send fewer."
            )
        return Calibration.of(stored.load())
    except InvalidInputError as error:
        detail = error.errors[0]["detail"] if error.errors else str(error)
        detail = detail.replace("--variable", "--calibration-variable").replace(
            "(form field variable)", "(form field calibration_variable)"
        )
        raise invalid("/calibration", detail) from None
