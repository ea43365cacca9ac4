"""Each step of the paper's methods against a literal transcription with a dense matrix."""

import numpy as np
import pytest
from tensorly.decomposition import parafac, tucker

from testbed.problems import CUBE, Trial, draw, operator_rows
from tests.library.test_operators import literal_operator
from unsketch import NotRecoveredError, Operator
from unsketch.lowrank import cp
from unsketch.lowrank import tucker as tucker_format
from unsketch.solvers import recover
from unsketch.solvers.fit import Fit
from unsketch.solvers.paper import THRESHOLDING_METHODS
from unsketch.solvers.readings import Readings
from unsketch.solvers.run import Run
from unsketch.spec import SolverSpec

SHAPE, COUNT = (8, 7, 6), 300


def tiht(a, b, x, rng, step):
    return x + step * a.T @ (b - a @ x)


def trim_tiht(a, b, x, rng, step, trim):
    kept = np.argsort(np.abs(a @ x - b))[: len(b) - trim]
    return x + step * len(b) / len(kept) * sum((b[j] - a[j] @ x) * a[j] for j in kept)


def kacz_tiht(a, b, x, rng, gamma=None, relaxation=1.0):
    gamma, swept = gamma or len(x) / len(b), x
    for j in rng.permutation(len(b)):
        swept = swept + gamma * (b[j] - a[j] @ swept) * a[j] / (a[j] @ a[j])
    return x + relaxation * (swept - x)


@pytest.mark.parametrize("kind", ["face_splitting", "dense"])
@pytest.mark.parametrize("form", ["tucker", "cp"])
@pytest.mark.parametrize(
    ("literal", "options"),
    [
        (tiht, {"step": 0.3}),
        (trim_tiht, {"step": 0.9, "trim": 30}),
        (kacz_tiht, {}),
        (kacz_tiht, {"gamma": 0.7, "relaxation": 1.2}),
    ],
)
def test_each_step_is_the_papers(kind, form, literal, options, monkeypatch):
    # Both sides must iterate the projection to its end for the steps to be comparable.
    monkeypatch.setattr(tucker_format, "_HOOI_TOLERANCE", 0)
    monkeypatch.setattr(cp, "_ALS_TOLERANCE", -1)
    monkeypatch.setattr(cp, "_ALS_SWEEPS", 300)
    rng, operator = np.random.default_rng(1), Operator(SHAPE, 2, kind)
    truth, rows = draw(SHAPE, {form: 2}, rng), operator_rows(operator, COUNT)
    values = rows.predict(truth)
    start = truth.with_parameters(
        [p + 0.1 * rng.standard_normal(p.shape) for p in truth.parameters]
    )
    fit = Fit(Readings(rows, values), start.normalized())
    iteration = THRESHOLDING_METHODS[literal.__name__](
        Run(SolverSpec(method=literal.__name__, seed=5, **options))
    )
    a, b = literal_operator(operator, COUNT) / np.sqrt(COUNT), values / np.sqrt(COUNT)
    x, shuffles = start.to_tensor().ravel(), np.random.default_rng(5)
    for _ in range(3):
        stepped = literal(a, b, x, shuffles, **options).reshape(SHAPE)
        decompose, rank = (tucker, [2, 2, 2]) if form == "tucker" else (parafac, 2)
        x = (
            decompose(stepped, rank, n_iter_max=300 if form == "cp" else 30, tol=0)
            .to_tensor()
            .ravel()
        )
        fit = iteration(fit)
        np.testing.assert_allclose(fit.model.to_tensor().ravel(), x, atol=1e-6 * truth.norm())


def test_the_first_step_starts_from_zero():
    trial = Trial.random(SHAPE, {"tucker": 2}, 2000, 0, kind="dense")
    image = literal_operator(trial.operator, 2000).T @ trial.measurements / 2000
    result = recover(trial.operator, trial.measurements, 2, method="tiht", max_iterations=1)
    expected = tucker(image.reshape(SHAPE), [2, 2, 2], tol=1e-12).to_tensor()
    np.testing.assert_allclose(result.tensor, expected, atol=1e-4)


def test_plain_tiht_fails_on_face_splitting_rows_with_advice():
    trial = Trial.random(CUBE, {"tucker": 2}, 1050, 0)
    with pytest.raises(NotRecoveredError, match=r"diverged.*trim_tiht") as failure:
        recover(trial.operator, trial.measurements, 2, method="tiht")
    assert failure.value.report.verdict == "not_recovered"
    assert failure.value.report.iterations < 50


@pytest.mark.parametrize(
    "options",
    [
        {"method": "tiht", "step": 1e300},
        {"method": "trim_tiht", "step": 50.0},
        {"method": "kacz_tiht", "gamma": 1e6},
    ],
)
@pytest.mark.parametrize("form", ["tucker", "cp"])
def test_divergence_leaves_no_nan(options, form):
    error, report = Trial.random(SHAPE, {form: 2}, COUNT, 0).solve(rank={form: 2}, **options)
    assert (error, report.verdict) == (np.inf, "not_recovered")
    assert np.isfinite([report.estimated_error, report.residual]).all()


@pytest.mark.parametrize("seed", range(3))
def test_automatic_trimming_recovers_where_the_papers_tuned_value_first_does(seed):
    trial = Trial.random(CUBE, {"tucker": 2}, 600, seed)
    assert trial.solve(rank=2, method="trim_tiht", trim="auto", max_iterations=200)[0] < 1e-4
