"""Operators in blocks, and time limits that reach into a step. Both on small problems."""

import itertools
import tracemalloc

import numpy as np
import pytest

from testbed.problems import Trial, draw, operator_rows
from tests.helpers import drawn_clip
from unsketch import NotRecoveredError, Operator
from unsketch.compute import deadline
from unsketch.jobs.recovery import Recovery, job_spec
from unsketch.operators import random as operators
from unsketch.operators.random import blocked
from unsketch.solvers import recover
from unsketch.solvers.fitting import search
from unsketch.solvers.pipeline import solve

tabulated = pytest.mark.parametrize("kind", ["face_splitting", "dense"])


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(operators, "_SMALL_ENTRIES", 0)
    monkeypatch.setattr(blocked, "BLOCK_ENTRIES", 6000)


@tabulated
@pytest.mark.parametrize("room", [0, 40_000, np.inf])
def test_blocks_are_the_same_rows_held_or_not(kind, room, small_blocks):
    rng, operator = np.random.default_rng(0), Operator((9, 8, 7), 5, kind)
    chosen = np.flatnonzero(rng.random(700) < 0.9)
    whole = operator_rows(operator, 700).take(chosen)
    blocks = operators.generate(operator._spec, chosen, room)
    model, tensor = draw(operator.shape, {"cp": 2}, rng), rng.standard_normal(operator.shape)
    values, many = rng.standard_normal(whole.count), np.arange(5, 600, 2)
    for use in (
        lambda rows: rows.apply(tensor),
        lambda rows: rows.adjoint(values),
        lambda rows: rows.predict(model),
        lambda rows: rows.take(many).predict(model),
        lambda rows: rows.take(np.array([500, 3, 77])).gram(),
        lambda rows: rows.project([None, model.factors[1], None]).adjoint(values),
        lambda rows: rows.jacobian(model)[1].transposed_matrix(),
        lambda rows: (j := rows.jacobian(model))[0].normal_blocks(j, model.factors, values)[1]()[2],
    ):
        right = use(whole)
        np.testing.assert_allclose(use(blocks), right, atol=1e-8 * np.abs(right).max())
        np.testing.assert_allclose(use(blocks.single), right, atol=1e-4 * np.abs(right).max())


@tabulated
@pytest.mark.parametrize("method", ["auto", "kacz_tiht"])
def test_with_the_least_memory_a_job_is_still_exact(kind, method, small_blocks):
    trial = Trial.random((7, 6, 6), {"tucker": 2}, 260, 4, kind=kind)
    job = Recovery.check(job_spec(trial.operator, 2, {"method": method}), trial.measurements)
    outcome = solve(job, memory_limit=job.memory_bytes())
    assert outcome.report.verdict == "exact"
    np.testing.assert_allclose(outcome.model.to_tensor(), trial.truth, atol=1e-5)


def test_a_fine_tolerance_gets_all_the_generators_digits(small_blocks):
    assert Trial.random((9, 8, 7), {"tucker": 2}, 450, 4).solve(tolerance=1e-13)[0] < 1e-12


def test_an_entry_takes_five_bytes_or_none(monkeypatch):
    monkeypatch.setattr(blocked, "BLOCK_ENTRIES", 1 << 17)
    operator, count = Operator((500, 500), 0), 8000
    model = draw(operator.shape, {"cp": 1}, np.random.default_rng(0))
    for room, most in ((np.inf, 5.6), (0, 0.6)):
        tracemalloc.start()
        rows = operators.generate(operator._spec, np.arange(count), room)
        rows.predict(model), rows.single.predict(model)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < most * count * 1000


def test_iterative_draws_escape_where_the_fit_alone_does_not(monkeypatch):
    trial = Trial.random((40, 40, 40), {"tucker": 2}, 450, 1)
    monkeypatch.setattr(search, "_ROUNDS", ())
    assert trial.solve(rank=2, max_iterations=60)[0] > 0.1
    monkeypatch.setattr(search, "_ROUNDS", (60, 200))
    monkeypatch.setattr(search, "_budget", lambda *_: 0)
    monkeypatch.setattr(search, "_LARGE_DOF", 0)
    assert trial.solve(rank=2)[0] < 1e-5


class Clock:
    """Each look at it takes a millisecond, so a limit falls at a chosen point in the work."""

    def __init__(self):
        self.perf_counter = (0.001 * tick for tick in itertools.count()).__next__


@pytest.mark.parametrize("method", ["auto", "trim_tiht", "kacz_tiht"])
@pytest.mark.parametrize("kind", ["face_splitting", "hadamard"])
def test_wherever_the_limit_falls_the_work_stops_and_the_answer_is_honest(
    method, kind, monkeypatch
):
    trial = Trial.of(drawn_clip((40, 36, 24)), 2500, 0, kind=kind)
    monkeypatch.setattr("unsketch.solvers.run._GRACE", 0)
    for limit in (0.002, 0.05, 0.4, 2.5):
        clock = Clock()
        for module in (deadline, "unsketch.solvers.run"):
            monkeypatch.setattr(f"{getattr(module, '__name__', module)}.time", clock)
        error, report = trial.solve(
            method=method, rank=None if method == "auto" else 2, time_limit=limit
        )
        assert report.seconds < 1.1 * limit + 0.15
        assert error == np.inf or 0.5 < report.estimated_error / error < 2


def test_a_limit_that_ends_before_the_operator_is_made_says_so():
    with pytest.raises(NotRecoveredError, match="time_limit"):
        recover(Operator((9000, 9000), 0), np.resize([1.0, -1.0], 100_000), 1, time_limit=1e-9)


@pytest.mark.parametrize("form", ["tucker", "cp"])
def test_factors_do_not_depend_on_the_solvers_seed_and_spectra_are_not_negated(form):
    rng = np.random.default_rng(0)
    spectra = [rng.random((n, 2)) ** 3 for n in (12, 11, 10)]
    trial = Trial.of(np.einsum("ir,jr,kr->ijk", *spectra), 400, 0)
    first, *others = (
        recover(trial.operator, trial.measurements, {form: 2}, seed=seed).factors
        for seed in range(5)
    )
    for factors in others:
        np.testing.assert_allclose(np.vstack(factors.factors), np.vstack(first.factors), atol=1e-4)
    assert np.vstack(first.factors)[:, : 2 if form == "cp" else 1].min() > -1e-5
