"""What is peculiar to the kind hadamard. test_operators.py has what all kinds share."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.problems import SUCCESS, Trial, dof, operator_rows
from tests.library.test_operators import VECTORS, literal_operator
from unsketch import InvalidInputError, Operator
from unsketch.jobs.planning import make_plan
from unsketch.operators import transform
from unsketch.operators.random import hadamard
from unsketch.solvers import recover
from unsketch.spec import PlanRequest


@pytest.mark.parametrize("case", VECTORS["hadamard"])
def test_it_matches_the_reference_values(case):
    seed, size, values = (
        case["seed"],
        math.prod(case["shape"]),
        case["measurements_of_0_1_2_in_c_order"],
    )
    assert list(hadamard.signs(seed, 0, len(case["first_signs"]))) == case["first_signs"]
    assert list(hadamard.places(seed, size, np.arange(len(values)))) == case["first_places"]
    tensor = np.arange(size).reshape(case["shape"])
    measured = Operator(case["shape"], seed, "hadamard").measure(tensor, len(values))
    np.testing.assert_allclose(measured, values, atol=1e-8)


def test_places_among_ten_billion():
    case = VECTORS["hadamard_places"]
    found = hadamard.places(case["seed"], case["entries"], np.array(case["rows"]))
    assert list(found) == case["places"]


@given(
    st.lists(st.sampled_from([1, 2, 3, 7, 12, 64, 96, 401, 1024]), min_size=2, max_size=4).filter(
        lambda shape: math.prod(shape) < 200_000
    ),
    st.sampled_from([40, 1 << 16]),
)
def test_all_rows_are_orthogonal_however_they_are_tiled(shape, tile):
    tensor = np.random.default_rng(0).standard_normal(shape)
    operator = Operator(shape, 5, "hadamard")
    rows, expected = operator_rows(operator, tensor.size), operator.measure(tensor, tensor.size)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(transform, "_TILE_ENTRIES", tile)
        np.testing.assert_allclose(rows.apply(tensor), expected, atol=1e-8)
        np.testing.assert_allclose(rows.adjoint(expected) / tensor.size, tensor, atol=1e-10)


@pytest.mark.parametrize("shape", [(802, 3), (3, 401), (67, 2)])
@pytest.mark.parametrize("order", "CF")
def test_long_odd_sizes_in_small_slabs(shape, order, monkeypatch):
    monkeypatch.setattr(hadamard, "_MEASURE_ENTRIES", 7)
    tensor = np.asarray(np.random.default_rng(0).standard_normal(shape), order=order)
    operator = Operator(shape, 2, "hadamard")
    expected = literal_operator(operator, 3) @ tensor.ravel()
    np.testing.assert_allclose(operator.measure(tensor, 3), expected, atol=1e-9)


def test_powers_of_two_give_patterns_of_plus_and_minus_one():
    assert set(Operator((8, 64), 3, "hadamard").rows(100, 20).flat) == {-1, 1}


def test_its_distribution_is_rademacher():
    assert Operator((4, 4), 0, "hadamard").to_dict()["distribution"] == "rademacher"
    assert Operator((4, 4), 0).distribution == "gaussian"
    with pytest.raises(InvalidInputError, match=r"operator\.distribution"):
        Operator((4, 4), 0, "hadamard", "gaussian")


def test_there_are_only_as_many_rows_as_entries():
    operator = Operator((3, 3), 0, "hadamard")
    for call in (
        lambda: operator.measure(np.ones((3, 3)), 5, start=5),
        lambda: operator.rows(9, 1),
        lambda: recover(operator, np.ones(10)),
    ):
        with pytest.raises(InvalidInputError, match="has 9 rows, and this takes 10"):
            call()
    plan = make_plan(PlanRequest(operator=operator.to_dict(), rank={"tucker": 2}))
    assert plan.recommended_measurements == 9


@pytest.mark.parametrize(("size", "rank"), [(15, {"tucker": 2}), (16, {"cp": 3})])
def test_low_rank_comes_back_from_few_measurements(size, rank):
    count = math.ceil(1.6 * dof((size,) * 3, rank))
    assert Trial.random((size,) * 3, rank, count, 0, kind="hadamard").solve(rank=rank)[0] < SUCCESS


def test_a_wrong_seed_on_a_large_tensor_needs_no_search_through_the_ranks():
    trial = Trial.random((64, 64, 40), {"tucker": 8}, 9000, 0, kind="hadamard")
    assert trial.solve()[0] < SUCCESS
    trial.operator = Operator(trial.operator.shape, 1, "hadamard")
    error, report = trial.solve(detail=False)
    assert (error, report.iterations) == (np.inf, 0)
