import json
import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.problems import draw, operator_rows
from tests.helpers import ROOT
from unsketch import InvalidInputError, Operator
from unsketch.operators import KINDS, dense, face_splitting
from unsketch.operators.philox import PhiloxMatrix

VECTORS = json.loads((ROOT / "docs/generator-vectors.json").read_text())
DISTRIBUTIONS = ["gaussian", "rademacher"]

operators = st.builds(
    Operator,
    shape=st.lists(st.integers(1, 5), min_size=2, max_size=8).filter(lambda s: math.prod(s) < 3000),
    seed=st.integers(0, 2**53 - 1),
    kind=st.sampled_from(sorted(KINDS)),
    distribution=st.sampled_from(DISTRIBUTIONS),
)


def literal_matrix(seed, key, width, count, distribution):
    """docs/generator.md, word for word."""
    words_per_row = 4 * math.ceil(width / 4)
    stream = np.random.Philox(key=np.array([seed, key], np.uint64), counter=0)
    words = stream.random_raw(count * words_per_row).reshape(count, words_per_row)
    if distribution == "rademacher":
        return np.where(words >> np.uint64(63), -1.0, 1.0)[:, :width]
    u = ((words >> np.uint64(12)) + 0.5) * 2.0**-52
    radius, angle = np.sqrt(-2 * np.log(u[:, 0::2])), 2 * np.pi * u[:, 1::2]
    pairs = np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=-1)
    return pairs.reshape(count, words_per_row)[:, :width]


def literal_operator(operator, count):
    sizes = [math.prod(operator.shape)] if operator.kind == "dense" else operator.shape
    matrix = np.ones((count, 1))
    for mode, size in enumerate(sizes):
        factor = literal_matrix(operator.seed, mode, size, count, operator.distribution)
        matrix = np.array([np.kron(a, b) for a, b in zip(matrix, factor, strict=True)])
    return matrix


@pytest.mark.parametrize("case", VECTORS["rows"])
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_rows_match_the_reference_values(case, distribution):
    matrix = PhiloxMatrix(case["seed"], case["mode"], case["n"], distribution)
    row = matrix.transposed_rows(np.array([case["row"]]))[:, 0]
    np.testing.assert_allclose(row, case[distribution], rtol=0, atol=1e-12)
    np.testing.assert_array_equal(matrix.row_part(case["row"], 1, case["n"]), row[1:])


@pytest.mark.parametrize("case", VECTORS["measurements"])
def test_measurements_match_the_reference_values(case):
    operator = Operator(case["shape"], case["seed"], case["kind"], case["distribution"])
    values = operator.measure(np.arange(30).reshape(2, 3, 5), 4)
    np.testing.assert_allclose(values, case["measurements"], rtol=1e-12)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_scattered_rows_across_many_blocks_are_the_literal_ones(distribution):
    rows = np.flatnonzero(np.random.default_rng(0).random(9000) < 0.7)
    made = PhiloxMatrix(5, 2, 37, distribution).transposed_rows(rows).T
    np.testing.assert_allclose(
        made, literal_matrix(5, 2, 37, 9000, distribution)[rows], atol=1e-13, rtol=0
    )


@given(operators, st.integers(0, 9))
def test_every_kernel_equals_the_written_out_matrix(operator, start):
    rng = np.random.default_rng(0)
    matrix, rows = literal_operator(operator, 20), operator_rows(operator, 20)
    tensor, values = rng.standard_normal(operator.shape), rng.standard_normal(20)
    expected = matrix @ tensor.ravel()
    np.testing.assert_allclose(
        operator.measure(tensor, 20 - start, start), expected[start:], atol=1e-9
    )
    np.testing.assert_allclose(rows.apply(tensor), expected, atol=1e-9)
    np.testing.assert_allclose(
        rows.take(np.array([7, 2])).apply(tensor), expected[[7, 2]], atol=1e-9
    )
    np.testing.assert_allclose(rows.adjoint(values).ravel(), values @ matrix, atol=1e-9)
    np.testing.assert_allclose(rows.gram(), matrix @ matrix.T, atol=1e-8)


@given(operators, st.sampled_from(["tucker", "cp"]))
def test_prediction_and_jacobian_follow_from_the_full_tensor(operator, form):
    rng = np.random.default_rng(0)
    model, rows = draw(operator.shape, {form: 2}, rng), operator_rows(operator, 15)
    np.testing.assert_allclose(rows.predict(model), rows.apply(model.to_tensor()), atol=1e-8)
    for k, block in enumerate(rows.jacobian(model)):
        parameters = model.parameters
        parameters[k] = rng.standard_normal(parameters[k].shape)
        expected = rows.apply(model.with_parameters(parameters).to_tensor())
        np.testing.assert_allclose(block.apply(parameters[k]), expected, atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", ["uint8", "bool", ">i2", "int64", "float16", ">f4", "longdouble"])
@pytest.mark.parametrize(
    "layout", [np.ascontiguousarray, np.asfortranarray, lambda a: a[::-1].copy()[::-1]]
)
def test_any_dtype_layout_and_slab_size_measure_alike(kind, dtype, layout, monkeypatch):
    tensor = np.random.default_rng(0).integers(0, 256, (5, 7, 6)).astype(dtype)
    operator = Operator(tensor.shape, 3, kind)
    expected = literal_operator(operator, 9) @ tensor.astype(float).ravel()
    for module in (dense, face_splitting):
        monkeypatch.setattr(module, "_MEASURE_ENTRIES", 19)
    np.testing.assert_allclose(operator.measure(layout(tensor), 9), expected, rtol=1e-10)


@pytest.mark.parametrize("order", "CF")
def test_a_memory_map_is_measured_in_far_less_than_its_size(tmp_path, order):
    tensor = np.memmap(tmp_path / "big", np.float32, "w+", shape=(600, 500, 400), order=order)
    tensor[17, 250, 399] = 2
    operator = Operator(tensor.shape, 1)
    tracemalloc.start()
    values = operator.measure(tensor, 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    a, b, c = operator_rows(operator, 3).vectors
    np.testing.assert_allclose(values, 2 * a[17] * b[250] * c[399])
    assert peak < tensor.nbytes / 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Operator((5,), 1), "at least 2"),
        (lambda: Operator((2,) * 9, 1), "at most 8"),
        (lambda: Operator((5, 0), 1), "shape.1"),
        (lambda: Operator((5, 5), 2**53), "seed"),
        (lambda: Operator((5, 5), True), "seed"),
        (lambda: Operator((5, 5), 1, kind="sparse"), "face_splitting"),
        (lambda: Operator((2, 3), 1).measure(np.ones((3, 2)), 4), r"shape \(3, 2\)"),
        (lambda: Operator((2, 3), 1).measure(np.ones((2, 3), complex), 4), "imaginary"),
        (lambda: Operator((2, 3), 1).measure(np.full((2, 3), np.nan), 4), "NaN"),
        (lambda: Operator((2, 3), 1).measure(np.ma.masked_equal(np.eye(2, 3), 1), 4), "masked"),
        (lambda: Operator((2, 3), 1).measure(np.ones((2, 3)), 0.5), "count"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(InvalidInputError, match=message):
        call()


def test_an_operator_is_a_value():
    operator = Operator(np.array([4, 5]), np.int64(3))
    assert operator == Operator(**json.loads(json.dumps(operator.to_dict()))) == Operator((4, 5), 3)
    assert len({operator, Operator([4, 5], 3)}) == 1
