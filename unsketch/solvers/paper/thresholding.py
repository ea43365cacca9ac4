"""Iterative hard thresholding, the loop that the paper's three methods share.

Suryanarayanan and Rebrova, "On trimming tensor-structured measurements and efficient low-rank
tensor recovery", arXiv 2502.02843. From X = 0, each iteration takes a data step in the space of
full tensors, and projects back to low rank by HOOI or CP-ALS, started from the last iterate.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.lowrank import LowRank, Ranks, Tucker
from unsketch.lowrank.multilinear import leading_vectors, multi_mode_product, unfold
from unsketch.solvers.fit import Fit
from unsketch.solvers.readings import Readings
from unsketch.solvers.run import Run

Iteration: TypeAlias = Callable[[Fit], Fit]

_DEFAULT_ITERATIONS = 1000
_DIVERGED = 1e4
"""A relative residual that no run comes back from."""
_STALL_ITERATIONS = 60
"""A run ends when this many iterations have not lowered its best residual by a thousandth."""


class DivergenceError(Exception):
    pass


def iterate(
    readings: Readings, form: type[LowRank], ranks: Ranks, run: Run, iteration: Iteration
) -> Fit:
    """The best iterate; DivergenceError if the iterates blow up."""
    best = fit = Fit(readings, form.zero(readings.rows.shape, ranks))
    milestone, idle = math.inf, 0
    for _ in range(run.options.max_iterations or _DEFAULT_ITERATIONS):
        if run.is_met_by(best.residual) or run.exhausted or idle == _STALL_ITERATIONS:
            break
        with np.errstate(over="ignore", invalid="ignore"):
            fit = iteration(fit)
        run.record(fit.residual)
        if fit.residual > _DIVERGED:
            raise DivergenceError
        run.spend(1, readings)
        best = run.latest = min(best, fit, key=lambda option: option.residual)
        milestone, idle = (
            (fit.residual, 0) if fit.residual < 0.999 * milestone else (milestone, idle + 1)
        )
    if fit.residual > 10 * max(1.0, best.residual):
        raise DivergenceError
    return best


def threshold(fit: Fit, change: Array, run: Run) -> Fit:
    """The fit of the low-rank tensor nearest to the model plus `change`."""
    model = fit.model
    tensor = model.to_tensor() + change
    if not np.abs(tensor).max() < 1e30:
        raise DivergenceError
    if not all(parameter.any() for parameter in model.parameters):
        # Nothing to start from yet: the truncated higher-order SVD stands in.
        widths = Tucker.cap_ranks(model.shape, model.ranks)
        bases = [leading_vectors(unfold(tensor, k), width) for k, width in enumerate(widths)]
        core = multi_mode_product(tensor, [basis.T for basis in bases])
        model = model.from_subspaces(core, bases, model.ranks, run.rng)
    return Fit(fit.readings, model.refitted(tensor))
