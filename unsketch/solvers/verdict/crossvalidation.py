"""The error of a fit to real data, from rows that it is refitted without.

`Fit.optimism` supposes that every row's residual is alike. With face-splitting rows and a short
mode, such as colour, they differ widely: the rows that see most of the error are also those that
the fit follows most closely, and the formula comes out at half the truth. So a tenth of the rows
is left out, the fit settles without them, and they measure its error.

A fit that starts from all rows remembers the missing ones a little, and one that ends on fewer is a
little worse. The two about cancel. Neither exposes a spurious minimum, which `assessment` does.
"""

import math

import numpy as np

from unsketch.solvers.fit import Fit
from unsketch.solvers.fitting.gauss_newton import refine
from unsketch.solvers.run import Run

_FOLDS = 10
_ENOUGH_ROWS = 500
"""Folds are left out in turn until this many rows have been."""


def is_called_for(fit: Fit) -> bool:
    """Whether the residual is a part of the tensor that the model lacks, rather than noise."""
    if (
        not fit.readings.rows.is_isotropic
    ):  # Its readings repeat each other, so none count as spare.
        return True
    if fit.spare < fit.readings.count / 4 or fit.readings.count < 2 * _FOLDS:
        return False
    return fit.is_uneven or fit.model.has_order


def unseen_misfit(fit: Fit, run: Run) -> float | None:
    """The root mean square of the residuals on unseen rows; None if there was no time."""
    readings = fit.readings
    units, norms = readings.rows.units(), readings.rows.squared_norms()
    squares, weight, count = 0.0, 0.0, 0
    for fold in range(_FOLDS):
        left_out = np.setdiff1d(np.flatnonzero(units % _FOLDS == fold), fit.outliers)
        if not 0 < len(left_out) < readings.count:
            continue
        anew = refine(Fit(readings.without(left_out), fit.model), run)
        if run.out_of_time:
            break
        unseen = readings.take(left_out)
        squares += float(
            np.sum((unseen.values - anew.offset - unseen.rows.predict(anew.model)) ** 2)
        )
        # A long row sees more of any error, so dividing by the lengths drawn removes some chance.
        weight += float(norms[left_out].sum()) / math.prod(fit.model.shape)
        if (count := count + len(np.unique(units[left_out]))) >= _ENOUGH_ROWS:
            break
    return math.sqrt(squares / weight) if weight else None
