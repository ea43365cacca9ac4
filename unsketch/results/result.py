"""A recovered tensor."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.lowrank import LowRank
from unsketch.spec import Report


class Result:
    """What `recover` gives, from a server or without one. It holds factors until asked for more."""

    def __init__(self, report: Report, model: LowRank, diagnostics: Mapping[str, Array]) -> None:
        self.report = report
        """The verdict, the estimated error and the rank."""
        self.residual_history = diagnostics["residual_history"]
        """The relative residual after each iteration."""
        self.outliers = diagnostics["outliers"]
        """The positions of the readings that were rejected as corrupted."""
        self.shifts = diagnostics.get("shifts", np.empty((0, 2), np.int64))
        """Per shift, the first reading after it, and how many were dropped; negative if added."""
        self._model = model

    @property
    def shape(self) -> tuple[int, ...]:
        return self._model.shape

    @cached_property
    def tensor(self) -> Array:
        """The whole tensor, as float64."""
        return self._model.to_tensor()

    @cached_property
    def factors(self) -> Any:
        """A tensorly `TuckerTensor` or `CPTensor`."""
        return self._model.to_tensorly()

    def __repr__(self) -> str:
        return (
            f"<Result {self.report.verdict}, shape {self.shape}, rank {self.report.rank}, "
            f"estimated error {self.report.estimated_error:.2g}>"
        )
