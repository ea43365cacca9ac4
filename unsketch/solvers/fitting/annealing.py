"""Escape from local minima by Gibbs sampling at a falling temperature.

With few measurements the least-squares landscape is full of minima that fit fairly and predict
nothing. Give the factors Gaussian priors, and pretend the readings have noise of variance T.
Given the other parameters, each factor's posterior is then Gaussian, so a sweep that draws them in
turn is alternating least squares with noise added. Narrow spurious minima hold little probability,
and as T falls the sampler settles in the wide true one.

Draws are over-relaxed (Adler, 1981): mirrored about the mean, which leaves the posterior
unchanged and crosses it in fewer sweeps.
"""

import math

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from unsketch.lowrank import LowRank
from unsketch.memory import DESIGN_ENTRIES
from unsketch.solvers.fit import Fit
from unsketch.solvers.run import Readings, Run, location

_OVER_RELAXATION = 0.9
COOLING = 40
"""The first temperature over the last."""
_TAIL_FREEDOM = 8
"""The pretended noise is Student's t with this many degrees, so corrupted readings let go."""
_STEPS_PER_SWEEP = 0.5
"""What a sweep costs, in steps of Gauss-Newton."""
_SWEEPS_PER_RECORD = 25
_CALL_WORK = 2e6
"""What one block's Python overhead is worth, in multiplications."""


def sweep_work(readings: Readings, model: LowRank) -> float:
    """About the multiplications in one sweep; infinite if it would take too much memory."""
    sizes = [parameter.size for parameter in model.parameters]
    if readings.count * max(sizes) > DESIGN_ENTRIES:
        return math.inf
    return sum(
        readings.count * p * p + readings.rows.jacobian_work(p) + p**3 / 3 + _CALL_WORK
        for p in sizes
    )


def anneal(readings: Readings, model: LowRank, heat: float, sweeps: int, run: Run) -> LowRank:
    """Cool from a temperature of `heat` times the readings' mean square."""
    rows, values = readings.rows.single, readings.values / readings.size
    model = model.scaled(1 / readings.size)
    parameters, precisions = model.parameters, model.prior_precisions()
    for sweep, temperature in enumerate(np.geomspace(heat, heat / COOLING, sweeps), start=1):
        if run.exhausted:
            break
        run.spend(_STEPS_PER_SWEEP, readings)
        residuals = values - rows.predict(model)
        if readings.floating:
            level = location(residuals)
            values, residuals = values - level, residuals - level
        roots = np.sqrt((_TAIL_FREEDOM + 1) / (_TAIL_FREEDOM * temperature + residuals**2))
        roots[readings.saturated(residuals)] = 0
        for block, current in enumerate(parameters):
            design = rows.jacobian(model, [block])[0].transposed_matrix() * roots
            precision = design @ design.T
            precision.flat[:: current.size + 1] += precisions[block]
            lower, failed = dpotrf(precision, lower=True, overwrite_a=True)
            if failed:
                continue
            pull = (1 + _OVER_RELAXATION) * dtrtrs(lower, design @ (roots * values), lower=True)[0]
            noise = math.sqrt(1 - _OVER_RELAXATION**2) * run.rng.standard_normal(current.size)
            drawn = dtrtrs(lower, pull + noise, lower=True, trans=1)[0]
            parameters[block] = drawn.reshape(current.shape) - _OVER_RELAXATION * current
            model = model.with_parameters(parameters)
        if sweep % _SWEEPS_PER_RECORD == 0:
            run.record(Fit(readings, model.scaled(readings.size)).residual)
    return model.scaled(readings.size).normalized()
