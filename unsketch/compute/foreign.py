"""Other libraries' arrays as NumPy's, by the protocols alone. None of them is imported."""

import contextlib
import math
import numbers
from decimal import Decimal
from typing import Any

import numpy as np

from unsketch.compute.arrays import Array


def as_array(values: Any) -> Array:
    """Real if all that it holds is real or missing, with NaN for the missing. Masks are kept.

    What is no array at all gives one of objects, for the caller to refuse in its own words.
    """
    try:
        array = _converted(values)
    except (ValueError, TypeError, RuntimeError, BufferError):
        return np.array(None)
    if array.dtype == object and array.ndim:
        with contextlib.suppress(TypeError, OverflowError):
            reals = np.fromiter(map(_real, np.ma.getdata(array).flat), np.float64, array.size)
            reals[np.ma.getmaskarray(array).ravel()] = np.nan
            return reals.reshape(array.shape)
    is_narrow_float = array.dtype.kind == "V" and "float" in array.dtype.name
    return array.astype(np.float32) if is_narrow_float else array


def _converted(values: Any) -> Array:
    if isinstance(values, np.ndarray):
        return values if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
    if isinstance(values, list | tuple) and any(map(_needs_care, values)):
        parts = [_converted(part) for part in values]
        return np.ma.stack(parts) if any(map(np.ma.isMaskedArray, parts)) else np.stack(parts)
    if hasattr(type(values), "detach"):
        # PyTorch gives up no tensor that has a gradient, is on a GPU, or is of a type NumPy lacks.
        values = values.detach().cpu()
        with contextlib.suppress(TypeError):
            return np.asarray(values)
        values = values.to_dense().float()
    if hasattr(type(values), "__dlpack__") and not hasattr(values, "__array__"):
        return np.from_dlpack(values)
    return np.asarray(values)


def _needs_care(part: Any) -> bool:
    if isinstance(part, list | tuple):
        return any(map(_needs_care, part))
    return type(part) is not float and (np.ma.isMaskedArray(part) or hasattr(type(part), "detach"))


def _real(item: Any) -> float:
    if item is None or type(item).__name__ == "NAType":
        return math.nan
    if not isinstance(item, numbers.Real | Decimal | np.bool_):
        raise TypeError
    return float(item)
