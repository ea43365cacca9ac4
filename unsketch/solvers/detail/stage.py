"""The detail stage from start to end, and its contest with the low-rank fit."""

import math
from functools import cached_property

import numpy as np

from unsketch.compute import deadline
from unsketch.compute.arrays import Array
from unsketch.lowrank import Ranks, Tucker
from unsketch.solvers.answer import USELESS, Answer
from unsketch.solvers.detail.compression import Spectra
from unsketch.solvers.detail.cut import choose_space
from unsketch.solvers.detail.denoiser import Denoiser
from unsketch.solvers.detail.descent import Descent, error_of
from unsketch.solvers.detail.iteration import FAR_OUT, Iteration
from unsketch.solvers.fit import Fit, corrupted
from unsketch.solvers.fitting.gauss_newton import refine
from unsketch.solvers.fitting.ranks import MIN_OVERSAMPLING
from unsketch.solvers.robust import GAUSSIAN_MEDIAN, root_mean_square
from unsketch.solvers.run import Run

MIN_READINGS = 200
"""With fewer, too few can be hidden to judge by."""
_HIDDEN_SHARE, _FEWEST_HIDDEN, _MOST_HIDDEN = 0.05, 100, 2000
_FLATTERY = 2.0
"""`Fit.unseen_residual` is at most this many times too low."""
_HARM = 1.02
"""A rise in the error that is more than chance, when two answers meet the same rows."""
_COMPRESSION_LOSS = 0.12
"""The share of the error that cutting ranks may add. It adds in quadrature, so under 1%."""


class Stage:
    """Made by descending without the hidden rows. Raises TooLargeError where that is too dear."""

    def __init__(self, fit: Fit, run: Run) -> None:
        """Of the `fit`, only the strongest component and a steep mode's directions are used."""
        self._readings, self._run = fit.readings, run
        self._space = space = choose_space(fit.readings.rows, fit.model, run)
        rows = fit.readings.rows.single
        rows = rows.project(space.bases) if space.cut_modes else rows
        count = round(min(max(_HIDDEN_SHARE * rows.count, _FEWEST_HIDDEN), _MOST_HIDDEN))
        self._hidden = run.rng.choice(rows.count, min(count, rows.count // 4), replace=False)
        denoiser = Denoiser(rows.shape, space.cut_modes, run.rng)
        self._iteration = Iteration(fit.readings, rows, self._start(fit), denoiser)
        self._descent = Descent(self._iteration, self._hidden, run)
        nothing, low_rank = (
            error_of(values * self._iteration.scales)
            for values in (fit.readings.values, fit.residuals)
        )
        hopeless = min(USELESS * nothing, _FLATTERY * fit.optimism * low_rank)
        self._descent.descend(hopeless, space.max_iterations)
        zero = error_of((fit.readings.values * self._iteration.scales)[self._hidden])
        self.is_useful = self._descent.error < USELESS * min(nothing, zero)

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
        return Spectra(self._descent.estimate)

    def _truncated(self, spectra: Spectra, ranks: Ranks) -> Tucker:
        model = spectra.truncated(ranks)
        pairs = zip(model.factors, self._space.bases, strict=True)
        return Tucker(model.core, [f if basis is None else basis @ f for f, basis in pairs])

    def _lead_over(self, fit: Fit) -> float:
        """Its error on the hidden rows over the estimate's. Rows that both reject are left out."""
        ours = self._descent.unseen
        theirs = self._iteration.scaled(fit.residuals)[self._hidden]
        clean = np.minimum(np.abs(ours), np.abs(theirs)) <= FAR_OUT * self._descent.error
        return root_mean_square(theirs[clean]) / (root_mean_square(ours[clean]) + 1e-300)

    @cached_property
    def is_beyond_low_rank(self) -> bool:
        """Whether the estimate needs higher ranks than the readings could determine."""
        if not self.is_useful:
            return False
        ranks = self._spectra.ranks(enough_dof=self._readings.count / MIN_OVERSAMPLING)
        return self._lead_over(Fit(self._readings, self._truncated(self._spectra, ranks))) > _HARM

    def beats(self, fit: Fit) -> bool:
        """Whether the estimate predicts the hidden rows better than a fit of these ranks.

        The fit itself has seen them. Where that leaves a doubt, it is made anew from the estimate,
        which has not, and from the other rows.
        """
        if not self.is_useful or (lead := self._lead_over(fit)) > 1:
            return self.is_useful
        if lead * fit.optimism * _FLATTERY < 1 and fit.unseen_residual < USELESS:
            return False
        start = self._truncated(self._spectra, fit.model.ranks)
        anew = refine(Fit(self._readings.without(self._hidden), start), self._run.aside())
        return self._lead_over(Fit(self._readings, anew.model)) > 1

    def finish(self) -> Answer:
        """Take in the hidden rows. That ends the stage, and frees its arrays."""
        self._descent.finish()
        with deadline.within(math.inf):
            return self._answer()

    def _answer(self) -> Answer:
        readings, descent = self._readings, self._descent
        tensor, level, noisy = descent.estimate, descent.error, self._iteration.slack > 0
        remaining = self._iteration.residuals_of(tensor)
        unseen, offset = self._iteration.unseen(level), self._iteration.offset
        del self._iteration, self._descent, descent
        self.__dict__.pop("_spectra", None)
        tensor, error = tensor.astype(np.float64), level * math.sqrt(tensor.size)
        clean, unmeasured = np.abs(remaining) <= FAR_OUT * level, 1.0
        if readings.rows.orthogonal and not noisy:
            # These rows can be matched exactly, which leaves error only where they do not look.
            residuals = readings.values - offset - readings.rows.apply(tensor)
            residuals[readings.saturated(residuals)] = 0
            tensor += readings.rows.adjoint(residuals * clean / tensor.size)
            unmeasured = 1 - np.count_nonzero(clean) / tensor.size
        spectra = Spectra(tensor)
        loss = unmeasured * (_COMPRESSION_LOSS * error) ** 2
        model = self._truncated(spectra, spectra.ranks(max_loss=loss))
        outliers = corrupted(np.abs(remaining), GAUSSIAN_MEDIAN * level, readings.rows.tail_order)
        signal = math.hypot(float(np.linalg.norm(model.core)), error)
        del spectra, tensor
        residuals = np.delete(readings.values - offset - readings.rows.predict(model), outliers)
        residual = root_mean_square(residuals) / root_mean_square(
            np.delete(readings.values, outliers)
        )
        if not (noisy or self._run.exhausted):
            unmeasured *= 1 - len(self._hidden) / readings.count  # Squared errors fall as 1 / m.
        # Noise lies where the rows do look, and cannot be told from error there.
        error *= math.sqrt(max(unmeasured, 0.5)) / signal
        return Answer(model, "approximate", error, residual, outliers, unseen, offset, detail=True)
