"""TIHT: X <- T(X + (mu / m) A^T (b - A X)). The 1/m is the paper's scaling of A by 1/sqrt(m)."""

from unsketch.solvers.fit import Fit
from unsketch.solvers.paper.thresholding import threshold
from unsketch.solvers.run import Run


class Tiht:
    def __init__(self, run: Run) -> None:
        self._run = run

    def __call__(self, fit: Fit) -> Fit:
        rows, step = fit.readings.rows, self._run.options.step or 1.0
        return threshold(fit, rows.adjoint(fit.residuals * (step / rows.count)), self._run)
