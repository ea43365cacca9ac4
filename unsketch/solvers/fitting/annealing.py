"""Escape from local minima by Gibbs sampling at a falling temperature.

With few measurements the least-squares landscape is full of minima that fit fairly and predict
nothing. Give the factors Gaussian priors, and pretend the readings have noise of variance T.
Given the other parameters, each factor's posterior is then Gaussian, so a sweep that draws them in
turn is alternating least squares with noise added. Narrow spurious minima hold little probability,
and as T falls the sampler settles in the wide true one.

Draws are over-relaxed (Adler, 1981): mirrored about the mean, which leaves the posterior
unchanged and crosses it in fewer sweeps.

A small factor is drawn through the Cholesky factor of its precision. For a large one, the noise
goes into the readings and the prior instead, and a few steps of conjugate gradients solve for the
draw. With two steps the sampler stays where it is, so it takes four. Such sweeps are too dear to
cool slowly. They stay hot, where a large problem finds its subspaces, and leave the rest.
"""

import math

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from unsketch.compute.arrays import Array
from unsketch.jobs.memory import DESIGN_ENTRIES
from unsketch.lowrank import LowRank
from unsketch.operators import Rows
from unsketch.solvers.fit import Fit
from unsketch.solvers.readings import Readings
from unsketch.solvers.robust import location
from unsketch.solvers.run import Run

_OVER_RELAXATION = 0.9
_FRESH = math.sqrt(1 - _OVER_RELAXATION**2)
COOLING = {True: 40, False: 4}
"""The first temperature over the last, with direct draws and without."""
_TAIL_FREEDOM = {True: 8, False: 30}
"""The pretended noise is Student's t with this many degrees, so corrupted readings let go."""
STEPS_PER_SWEEP = 0.5
"""What a sweep costs, in steps of Gauss-Newton. Iterative ones buy no search for shifts."""
_CG_STEPS = 4
_SWEEPS_PER_RECORD = 25
_CALL_WORK = 2e6
"""What one block's Python overhead is worth, in multiplications."""


def sweep_work(readings: Readings, model: LowRank, *, direct: bool) -> float:
    """About the multiplications in one sweep; infinite if it would take too much memory."""
    if not direct:
        passes = (2 * _CG_STEPS + 1) * len(model.parameters)
        return passes * (readings.rows.thin_pass_work + _CALL_WORK / 4)
    sizes = [parameter.size for parameter in model.parameters]
    if readings.count * max(sizes) > DESIGN_ENTRIES:
        return math.inf
    return sum(
        readings.count * p * p + readings.rows.jacobian_work(p) + p**3 / 3 + _CALL_WORK
        for p in sizes
    )


def anneal(
    readings: Readings, model: LowRank, heat: float, sweeps: int, run: Run, *, direct: bool
) -> LowRank:
    """Cool from a temperature of `heat` times the readings' mean square."""
    rows, values = readings.rows.single, readings.values / readings.size
    model = model.scaled(1 / readings.size)
    draw = _draw_directly if direct else _draw_iteratively
    freedom = _TAIL_FREEDOM[direct]
    parameters, precisions = model.parameters, model.prior_precisions()
    for sweep, temperature in enumerate(
        np.geomspace(heat, heat / COOLING[direct], sweeps), start=1
    ):
        if run.exhausted:
            break
        run.spend(STEPS_PER_SWEEP * direct, readings)
        residuals = values - rows.predict(model)
        if readings.floating:
            level = location(residuals)
            values, residuals = values - level, residuals - level
        roots = np.sqrt((freedom + 1) / (freedom * temperature + residuals**2))
        roots[readings.saturated(residuals)] = 0
        for block, current in enumerate(parameters):
            (jacobian,) = rows.jacobian(model, [block])
            parameters[block] = draw(jacobian, current, values, roots, precisions[block], run.rng)
            model = model.with_parameters(parameters)
        if sweep % _SWEEPS_PER_RECORD == 0:
            run.record(Fit(readings, model.scaled(readings.size)).residual)
    return model.scaled(readings.size).normalized()


def _draw_directly(
    jacobian: Rows,
    current: Array,
    values: Array,
    roots: Array,
    prior: float,
    rng: np.random.Generator,
) -> Array:
    """`roots` are those of the readings' precisions, and `prior` is a precision too."""
    design = jacobian.transposed_matrix() * roots
    precision = design @ design.T
    precision.flat[:: current.size + 1] += prior
    lower, failed = dpotrf(precision, lower=True, overwrite_a=True)
    if failed:
        return current
    pull = (1 + _OVER_RELAXATION) * dtrtrs(lower, design @ (roots * values), lower=True)[0]
    noise = _FRESH * rng.standard_normal(current.size)
    drawn: Array = dtrtrs(lower, pull + noise, lower=True, trans=1)[0]
    return drawn.reshape(current.shape) - _OVER_RELAXATION * current


def _draw_iteratively(
    jacobian: Rows,
    current: Array,
    values: Array,
    roots: Array,
    prior: float,
    rng: np.random.Generator,
) -> Array:
    pulls = (1 + _OVER_RELAXATION) * roots * (values - jacobian.apply(current))
    gradient = jacobian.adjoint(roots * (pulls + _FRESH * rng.standard_normal(len(values))))
    gradient = gradient - (1 + _OVER_RELAXATION) * prior * current
    gradient += _FRESH * math.sqrt(prior) * rng.standard_normal(current.shape)
    drawn, direction, slope = current, gradient, np.vdot(gradient, gradient)
    for step in range(1, _CG_STEPS + 1):
        image = roots * jacobian.apply(direction)
        length = slope / (image @ image + prior * np.vdot(direction, direction))
        drawn = drawn + length * direction
        if step < _CG_STEPS:
            gradient = gradient - length * (jacobian.adjoint(roots * image) + prior * direction)
            previous, slope = slope, np.vdot(gradient, gradient)
            direction = gradient + slope / previous * direction
    return drawn
