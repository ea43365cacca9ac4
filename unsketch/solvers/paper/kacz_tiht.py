"""KaczTIHT: a shuffled sweep of Kaczmarz row updates, then thresholding.

Row i moves X by c_i a_i, with c_i = gamma (b_i - <a_i, X>) / |a_i|^2. Within a block of rows with
Gram matrix K, each c_i depends on the earlier ones only through K, so the block's updates are one
triangular solve: (strict_lower(K) + diag(K) / gamma) c = b - A X.
"""

import math

import numpy as np
from scipy.linalg import solve_triangular

from unsketch.compute.arrays import spans
from unsketch.solvers.fit import Fit
from unsketch.solvers.paper.thresholding import threshold
from unsketch.solvers.run import Run

_BLOCK_ROWS = 128


class KaczTiht:
    def __init__(self, run: Run) -> None:
        self._run = run

    def __call__(self, fit: Fit) -> Fit:
        rows, options = fit.readings.rows, self._run.options
        gamma = options.gamma or math.prod(rows.shape) / rows.count
        order = self._run.rng.permutation(rows.count)
        change = np.zeros(rows.shape)
        for span in spans(rows.count, _BLOCK_ROWS):
            block = rows.take(order[span])
            system = block.gram()
            np.fill_diagonal(system, system.diagonal() / gamma)
            lacking = fit.residuals[order[span]] - block.apply(change)
            change += block.adjoint(
                solve_triangular(system, lacking, lower=True, check_finite=False)
            )
        return threshold(fit, (options.relaxation or 1.0) * change, self._run)
