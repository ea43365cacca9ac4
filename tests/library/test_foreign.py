"""Whatever holds real numbers in Python is taken as an array is."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

from unsketch import InvalidInputError, Operator
from unsketch.jobs.recovery import as_readings

VALUES = [1, None, 0, 4]
MATRIX = np.arange(12.0).reshape(3, 4)


class Tracked:
    """It refuses as a tensor of PyTorch's does that has a gradient, or is of bfloat16."""

    def __init__(self, values, has_gradient=True, is_narrow=False):
        self._values, self._has_gradient, self._is_narrow = values, has_gradient, is_narrow

    def __array__(self, dtype=None, copy=None):
        if self._has_gradient or self._is_narrow:
            raise RuntimeError if self._has_gradient else TypeError
        return np.asarray(self._values, dtype)

    def detach(self):
        return Tracked(self._values, False, self._is_narrow)

    def cpu(self):
        return self

    to_dense = cpu

    def float(self):
        return Tracked(self._values, self._has_gradient)


class Packed:
    __dlpack__, __dlpack_device__ = MATRIX.__dlpack__, MATRIX.__dlpack_device__


@pytest.mark.parametrize(
    "values",
    [
        *(pd.Series(VALUES, dtype=name) for name in ("Int64", "Float32", "UInt8", "category")),
        pd.Series([1, pd.NA, False, 4.0], dtype=object),
        pd.DataFrame({"y": pd.array(VALUES)}),
        pd.array(VALUES),
        [Decimal(1), pd.NA, 0, 4],
        *(pl.Series(VALUES, dtype=kind) for kind in (pl.Int16, pl.Float64, pl.Decimal(5, 1))),
        pl.DataFrame({"y": VALUES}),
        xr.DataArray([1, np.nan, 0, 4]),
        Tracked([1, np.nan, 0, 4], is_narrow=True),
        [Tracked(1.0), np.nan, Tracked(0.0), 4],
    ],
    ids=lambda values: type(values).__name__,
)
def test_what_is_missing_is_a_lost_reading(values):
    np.testing.assert_array_equal(as_readings(values).ravel(), [1, np.nan, 0, 4])


@pytest.mark.parametrize(
    "tensor",
    [
        pd.DataFrame(MATRIX).convert_dtypes(),
        pl.DataFrame(MATRIX),
        xr.DataArray(MATRIX),
        Tracked(MATRIX),
        Packed(),
    ],
    ids=lambda tensor: type(tensor).__name__,
)
def test_a_tensor_and_a_calibration_too(tensor):
    operator = Operator((3, 4), 0)
    np.testing.assert_allclose(operator.measure(tensor, 5), operator.measure(MATRIX, 5))
    own, plain = (
        Operator((3, 4, 2), kind="mask", calibration=mask, shift=1) for mask in (tensor, MATRIX)
    )
    assert own == plain


@pytest.mark.parametrize(
    "values",
    [
        pd.Series(["1.5", "2"]),
        pl.Series(["1.5", None]),
        pd.Series([1j, None], dtype=object),
        [[1], [2, 3]],
        {1: 2},
    ],
    ids=str,
)
def test_what_is_no_real_number_is_refused(values):
    with pytest.raises(InvalidInputError, match="real numbers"):
        as_readings(values)
