"""Telling mild corruption from the heavy tails of face-splitting rows.

`Fit` reports only residuals that a product of d Gaussians could not explain, since a model's error
has such tails. Sensor noise does not. Where the residual is noise, a reading ten deviations out is
corrupted, and left in, it makes the estimate many times too large.

The residuals' shape shows which it is. A product of Gaussians has a sharp peak and tails that fall
off smoothly. Noise with corruption has a Gaussian's round peak, and a far wider population.
Both laws are fitted by maximum likelihood, and the second must win clearly.
"""

import math
from dataclasses import replace

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.solvers.fit import Fit
from unsketch.solvers.fitting.gauss_newton import refine
from unsketch.solvers.robust import deviation
from unsketch.solvers.run import Run

_WIDER = 3.0
"""Corruption that is not this many times the noise cannot be told from it, and does little harm."""
_CLEARLY, _CLEARLY_EACH = 14.0, 0.008
"""In log-likelihood, in all and per reading. Clean fits of too low a rank stay just below that."""
_STEPS = 20
_SAMPLE = 1500


def sifted(fit: Fit, run: Run) -> Fit:
    """The fit, with noise's light tails taken for granted if the residuals have them."""
    if fit.readings.tail_order == 1 or run.is_met_by(fit.residual):
        return fit
    residuals = fit.inliers(fit.residuals)
    if not fit.is_uneven:
        return fit
    spread = deviation(residuals)
    sizes = np.abs(residuals[:: math.ceil(len(residuals) / _SAMPLE)]) / spread
    margin = _CLEARLY + _CLEARLY_EACH * len(sizes)
    if _as_corrupted_noise(sizes) < _as_model_error(sizes, fit.readings.tail_order) + margin:
        return fit
    noisy = Fit(replace(fit.readings, is_noisy=True), fit.model)
    if noisy.spare <= 2 * len(noisy.outliers):
        return fit
    cleaned = refine(Fit(noisy.readings.without(noisy.outliers), fit.model), run.aside())
    return Fit(noisy.readings, cleaned.model)


def _log_densities(sizes: Array, scales: Array) -> Array:
    return np.asarray(-0.5 * (sizes[:, None] / scales) ** 2 - np.log(scales))


def _as_corrupted_noise(sizes: Array) -> float:
    """The log-likelihood of one narrow Gaussian and two wide ones, by expectation-maximisation."""
    scales, shares = np.array([1.0, 5.0, 30.0]), np.array([0.9, 0.05, 0.05])
    for _ in range(_STEPS):
        joint = _log_densities(sizes, scales) + np.log(shares)
        totals = np.logaddexp.reduce(joint, axis=1)
        belonging = np.exp(joint - totals[:, None]) + 1e-12
        shares = belonging.mean(axis=0)
        scales = np.sqrt(sizes**2 @ belonging / belonging.sum(axis=0)) + 1e-9
        scales[1:] = np.maximum(scales[1:], _WIDER * scales[0])
    return float(totals.sum())


def _as_model_error(sizes: Array, order: int) -> float:
    """The same for a Gaussian whose scale is log-normal, as a product of many sizes nearly is."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(11)
    log_weights, best = np.log(weights / weights.sum()), -math.inf
    for spread in np.linspace(0.2, math.sqrt(order - 1), 7):
        for level in (0.95, 1.1):
            joint = _log_densities(sizes, level * np.exp(spread * nodes)) + log_weights
            best = max(best, float(np.logaddexp.reduce(joint, axis=1).sum()))
    return best
