"""From the detail stage's full estimate to an answer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unsketch.compute import deadline
from unsketch.compute.arrays import Array
from unsketch.solvers.answer import USELESS, Answer
from unsketch.solvers.detail.compression import Spectra
from unsketch.solvers.readings import Readings
from unsketch.solvers.robust import root_mean_square

_COMPRESSION_LOSS = 0.12
"""The share of the error that cutting ranks may add. It adds in quadrature, so under 1%."""


@dataclass(frozen=True)
class Picture:
    readings: Readings
    tensor: Array
    error: float
    """The estimated norm of its error."""
    least_error: float
    """The same, if the readings have no noise."""
    outliers: Array
    unseen: Array
    """The residuals that the readings would have had unseen, if those tell anything."""
    bases: Sequence[Array | None] = ()
    """Per mode, the directions that its indices stand for, if it was cut."""
    offset: float = 0.0
    note: str | None = None
    cut_short: bool = False


def answer(picture: Picture) -> Answer:
    """It is made whatever the time, since all the work would be lost without it."""
    readings, outliers = picture.readings, picture.outliers
    with deadline.within(math.inf):
        spectra = Spectra(picture.tensor, picture.bases)
        model = spectra.truncated(
            spectra.ranks(max_loss=(_COMPRESSION_LOSS * picture.least_error) ** 2)
        )
        rows = readings.rows.single if picture.tensor.dtype == np.float32 else readings.rows
        predictions = rows.predict(
            model.with_parameters([p.astype(picture.tensor.dtype) for p in model.parameters])
        )
    residuals, values = (
        root_mean_square(np.delete(part, outliers))
        for part in (readings.values - picture.offset - predictions, readings.values)
    )
    error = picture.error / (math.hypot(float(np.linalg.norm(model.core)), picture.error) or 1)
    return Answer(
        model,
        "approximate" if error < USELESS else "not_recovered",
        error,
        residuals / (values or 1),
        outliers,
        picture.unseen,
        picture.offset,
        detail=True,
        note=picture.note,
        cut_short=picture.cut_short,
    )
