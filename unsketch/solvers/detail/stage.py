"""The detail stage from start to end, and its contest with the low-rank fit."""

import math
from functools import cached_property

import numpy as np

from unsketch.compute import deadline
from unsketch.compute.arrays import Array
from unsketch.lowrank import LowRank
from unsketch.operators.optical import Scene
from unsketch.solvers.answer import USELESS
from unsketch.solvers.detail.closing import Picture
from unsketch.solvers.detail.compression import Spectra
from unsketch.solvers.detail.cut import choose_space
from unsketch.solvers.detail.denoiser import Denoiser
from unsketch.solvers.detail.descent import Descent
from unsketch.solvers.detail.iteration import FAR_OUT, Iteration, error_of
from unsketch.solvers.fit import Fit, corrupted
from unsketch.solvers.fitting.gauss_newton import refine
from unsketch.solvers.fitting.ranks import MIN_OVERSAMPLING
from unsketch.solvers.robust import GAUSSIAN_MEDIAN, root_mean_square
from unsketch.solvers.run import Run

MIN_READINGS = 200
"""With fewer, too few can be hidden to judge by."""
_FLATTERY = 2.0
"""`Fit.unseen_residual` is at most this many times too low."""
_HARM = 1.02
"""A rise in the error that is more than chance, when two answers meet the same rows."""
_ROUNDING = 1e-5
_ROUNDING_SHOWS = 0.01
"""With less of the tensor unmeasured, the error may be as small as that of float32."""


class Stage:
    """Made by descending without the hidden rows. Raises TooLargeError where that is too dear."""

    def __init__(self, fit: Fit, run: Run) -> None:
        """Of the `fit`, only the strongest component and a steep mode's directions are used."""
        self._readings, self._run = fit.readings, run
        self._space = space = choose_space(fit.readings.rows, fit.model, run)
        rows = fit.readings.rows.compiled
        rows = rows.project(space.bases) if space.cut_modes else rows
        self._hidden = rows.hidden(run.rng)
        self._held_out = fit.readings.take(self._hidden)
        denoiser = Denoiser(rows.shape, Scene(channels=tuple(space.cut_modes)), run)
        self._iteration = Iteration(fit.readings, rows, self._start(fit), denoiser)
        self._descent = Descent(self._iteration, self._hidden, run)
        nothing, low_rank = (
            error_of(values * self._iteration.scales)
            for values in (fit.readings.values, fit.residuals)
        )
        hopeless = min(USELESS * nothing, _FLATTERY * fit.optimism * low_rank)
        self._descent.descend(hopeless, space.max_iterations)
        zero = error_of((fit.readings.values * self._iteration.scales)[self._hidden])
        self._is_useful = self._descent.error < USELESS * min(nothing, zero)

    def _start(self, fit: Fit) -> Array:
        """One component has too few parameters to remember a row, if the fit means anything."""
        model = fit.model.truncated((1,) * len(fit.model.shape))
        model = model.scaled(float(fit.unseen_residual < USELESS))
        pairs = zip(model.factors, self._space.bases, strict=True)
        factors = [factor if basis is None else basis.T @ factor for factor, basis in pairs]
        parameters = [*factors, *model.parameters[len(factors) :]]
        return model.with_parameters([p.astype(np.float32) for p in parameters]).to_tensor()

    @cached_property
    def _spectra(self) -> Spectra:
        return Spectra(self._descent.estimate, self._space.bases)

    def _lead(self, residuals: Array) -> float:
        """The size of these, on the hidden rows, over that of the estimate's.

        Rows that both reject are left out.
        """
        ours, theirs = self._descent.unseen, residuals * self._iteration.scales[self._hidden]
        theirs[self._held_out.saturated(residuals)] = 0
        clean = np.minimum(np.abs(ours), np.abs(theirs)) <= FAR_OUT * self._descent.error
        return root_mean_square(theirs[clean]) / (root_mean_square(ours[clean]) + 1e-300)

    def _lead_over(self, model: LowRank) -> float:
        return self._lead(Fit(self._held_out, model).residuals)

    @cached_property
    def is_decisive(self) -> bool:
        """Whether it needs higher ranks than the readings could determine, or time has run out."""
        if not self._is_useful or self._run.exhausted:
            return self._is_useful
        ranks = self._spectra.ranks(enough_dof=self._readings.count / MIN_OVERSAMPLING)
        return self._lead_over(self._spectra.truncated(ranks)) > _HARM

    def beats(self, fit: Fit) -> bool:
        """Whether the estimate predicts the hidden rows better than a fit of these ranks.

        The fit itself has seen them. Where that leaves a doubt, it is made anew from the estimate,
        which has not, and from the other rows.
        """
        if not self._is_useful or (lead := self._lead(fit.residuals[self._hidden])) > 1:
            return self._is_useful
        if lead * fit.optimism * _FLATTERY < 1 and fit.unseen_residual < USELESS:
            return False
        start = self._spectra.truncated(fit.model.ranks)
        anew = refine(Fit(self._readings.without(self._hidden), start), self._run.aside())
        return self._lead_over(anew.model) > 1

    def finish(self) -> Picture:
        """Take in the hidden rows. That ends the stage."""
        self._descent.finish()
        with deadline.within(math.inf):
            return self._picture()

    def _picture(self) -> Picture:
        readings, iteration, rows = self._readings, self._iteration, self._readings.rows
        tensor, level = self._descent.estimate, self._descent.error
        # What float32 cannot reproduce is not corrupted.
        scatter = max(level, _ROUNDING * readings.size / math.sqrt(tensor.size))
        remaining, is_noisy = iteration.residuals_of(tensor), iteration.slack > 0
        error, unmeasured = level * math.sqrt(tensor.size), 1.0
        if rows.orthogonal and not is_noisy:
            # These rows can be matched exactly, which leaves error only where they do not look.
            clean = np.abs(remaining) <= FAR_OUT * scatter
            unmeasured = 1 - np.count_nonzero(clean) / tensor.size
            if unmeasured < _ROUNDING_SHOWS:
                tensor = tensor.astype(np.float64)
            else:
                rows = rows.compiled
            residuals = readings.values - iteration.offset - rows.apply(tensor)
            residuals[readings.saturated(residuals)] = 0
            tensor += rows.adjoint(residuals * clean / tensor.size)
        least_error = error * math.sqrt(unmeasured)
        if not (is_noisy or self._run.exhausted):
            unmeasured *= 1 - len(self._hidden) / readings.count  # Squared errors fall as 1 / m.
        return Picture(
            readings,
            tensor,
            # Noise lies where the rows do look, and cannot be told from error there.
            error * math.sqrt(max(unmeasured, 0.5)),
            least_error,
            corrupted(np.abs(remaining), GAUSSIAN_MEDIAN * scatter, rows.tail_order),
            iteration.unseen(level) / iteration.scales,
            self._space.bases,
            iteration.offset,
            iteration.denoiser.note,
        )
