"""What every operator kind must do."""

import functools
import json
import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.problems import Trial, draw, operator_rows
from tests.helpers import ROOT
from unsketch import InvalidInputError, Operator
from unsketch.operators.philox import PhiloxMatrix
from unsketch.operators.random import KINDS, dense, face_splitting, hadamard
from unsketch.operators.random.kinds import SeededRows
from unsketch.operators.transform import Axis, axes_of

VECTORS = json.loads((ROOT / "docs/generator-vectors.json").read_text())
DISTRIBUTIONS = ["gaussian", "rademacher"]


class BareRows(SeededRows):
    """A kind with no more than it must have, which leaves all else to the defaults."""

    def __init__(self, matrix, shape):
        self._matrix, self.shape, self.count = matrix, shape, len(matrix)

    @classmethod
    def generate(cls, spec, rows):
        matrix = literal_operator(Operator(**spec.model_dump()), rows[-1] + 1)
        return cls(matrix[rows], spec.shape)

    def apply(self, tensor):
        return self._matrix @ tensor.ravel()

    def adjoint(self, values):
        return (values @ self._matrix).reshape(self.shape)


every_kind = pytest.mark.parametrize(
    ("kind", "rows_type"), [*KINDS.items(), ("dense", BareRows)], ids=[*KINDS, "bare"]
)
shapes = st.lists(st.integers(1, 5), min_size=2, max_size=8).filter(
    lambda s: 20 <= math.prod(s) < 3000
)
seeds, distributions = st.integers(0, 2**53 - 1), st.sampled_from(DISTRIBUTIONS)


def operator_of(kind, shape, seed, distribution):
    return Operator(shape, seed, kind, None if kind == "hadamard" else distribution)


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


def literal_hadamard(operator, count):
    """docs/generator.md again, in Python's integers."""
    size, golden, mask = math.prod(operator.shape), 0x9E3779B97F4A7C15, 2**64 - 1
    bits, keys = (
        np.random.Philox(key=np.array([operator.seed, key], np.uint64)).random_raw(n).tolist()
        for key, n in ((0, size // 64 + 1), (1, 6))
    )
    signs = [-1 if bits[j // 64] >> j % 64 & 1 else 1 for j in range(size)]
    h = next(h for h in range(1, 33) if 4**h >= size)

    def place(v):
        left, right = divmod(v, 2**h)
        for key in keys:
            z = (right + key) * golden & mask
            left, right = right, left ^ ((z ^ z >> 32) * golden & mask) >> 64 - h
        return v if (v := left << h | right) < size else place(v)

    def entry(n, a, j):
        p = n & -n
        angle = 2 * math.pi * (a // p * (j // p) % (n // p)) / (n // p)
        return (math.cos(angle) + math.sin(angle)) * (-1) ** (a % p & j % p).bit_count()

    matrix = []
    for i in range(count):
        pairs = zip(operator.shape, np.unravel_index(place(i), operator.shape), strict=True)
        vectors = [[entry(n, int(a), j) for j in range(n)] for n, a in pairs]
        matrix.append(functools.reduce(np.kron, vectors) * signs)
    return np.array(matrix)


def literal_operator(operator, count):
    if operator.kind == "hadamard":
        return literal_hadamard(operator, count)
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


@every_kind
@settings(max_examples=20)
@given(shapes, seeds, distributions, st.integers(0, 9))
def test_every_kernel_equals_the_written_out_matrix(
    kind, rows_type, shape, seed, distribution, start
):
    rng, operator = np.random.default_rng(0), operator_of(kind, shape, seed, distribution)
    matrix, rows = literal_operator(operator, 20), rows_type.generate(operator._spec, np.arange(20))
    tensor, values = rng.standard_normal(shape), rng.standard_normal(20)
    expected, some = matrix @ tensor.ravel(), rows.take(np.array([7, 2]))
    for found, right in (
        (rows_type.measure(operator._spec, tensor, start, 20 - start), expected[start:]),
        (operator.rows(start, 3), matrix[start : start + 3].reshape(3, *shape)),
        (rows.apply(tensor), expected),
        (rows.apply_each(np.stack([tensor, -tensor], -1)), np.outer(expected, [1, -1])),
        (some.apply(tensor), expected[[7, 2]]),
        (some.adjoint(values[:2]).ravel(), values[:2] @ matrix[[7, 2]]),
        (rows.adjoint(values).ravel(), values @ matrix),
        (rows.gram(), matrix @ matrix.T),
    ):
        np.testing.assert_allclose(found, right, atol=1e-8)
    np.testing.assert_allclose(rows.single.apply(tensor), expected, atol=1e-5 * abs(expected).max())


@every_kind
@settings(max_examples=20)
@given(shapes, seeds, distributions, st.sampled_from(["tucker", "cp"]))
def test_prediction_and_jacobian_follow_from_the_full_tensor(
    kind, rows_type, shape, seed, distribution, form
):
    rng, operator = np.random.default_rng(0), operator_of(kind, shape, seed, distribution)
    model, rows = draw(shape, {form: 2}, rng), rows_type.generate(operator._spec, np.arange(15))
    np.testing.assert_allclose(rows.predict(model), rows.apply(model.to_tensor()), atol=1e-8)
    blocks, values, total = rows.jacobian(model), rng.standard_normal(15), 0
    changes = [rng.standard_normal(parameter.shape) for parameter in model.parameters]
    for k, (block, back) in enumerate(
        zip(blocks, blocks[0].adjoint_blocks(blocks, values), strict=True)
    ):
        parameters = model.parameters
        parameters[k] = changes[k]
        expected = rows.apply(model.with_parameters(parameters).to_tensor())
        matrix, total = block.transposed_matrix(), total + expected
        np.testing.assert_allclose(block.apply(changes[k]), expected, atol=1e-8)
        np.testing.assert_allclose(changes[k].ravel() @ matrix, expected, atol=1e-8)
        np.testing.assert_allclose(back.ravel(), matrix @ values, atol=1e-8)
    np.testing.assert_allclose(blocks[0].apply_blocks(blocks, changes), total, atol=1e-8)


def entries_at(operator, count, index):
    """One entry of each of the first rows, without anything of the tensor's size."""
    if operator.kind == "face_splitting":
        vectors = operator_rows(operator, count).vectors
        return math.prod(v[j] for v, j in zip(vectors, index, strict=True))
    axes, flat = axes_of(operator.shape), int(np.ravel_multi_index(index, operator.shape))
    sizes = [axis.size for axis in axes]
    rows = np.unravel_index(
        hadamard.places(operator.seed, math.prod(sizes), np.arange(count)), sizes
    )
    parts = map(Axis.entries, axes, rows, np.unravel_index(flat, sizes))
    return math.prod(parts) * hadamard.signs(operator.seed, flat, 1)


def test_a_bare_kind_is_enough_to_recover(monkeypatch):
    monkeypatch.setitem(KINDS, "dense", BareRows)
    assert Trial.random((8, 7, 6), {"tucker": 2}, 150, 0, kind="dense").solve()[0] < 1e-6


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", ["uint8", "bool", ">i2", "int64", "float16", ">f4", "longdouble"])
@pytest.mark.parametrize(
    "layout", [np.ascontiguousarray, np.asfortranarray, lambda a: a[::-1].copy()[::-1]]
)
def test_any_dtype_layout_and_slab_size_measure_alike(kind, dtype, layout, monkeypatch):
    tensor = np.random.default_rng(0).integers(0, 256, (5, 7, 6)).astype(dtype)
    operator = Operator(tensor.shape, 3, kind)
    expected = literal_operator(operator, 9) @ tensor.astype(float).ravel()
    for module in (dense, face_splitting, hadamard):
        monkeypatch.setattr(module, "_MEASURE_ENTRIES", 19)
    np.testing.assert_allclose(operator.measure(layout(tensor), 9), expected, rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize("kind", ["face_splitting", "hadamard"])
@pytest.mark.parametrize("order", "CF")
def test_a_memory_map_is_measured_in_far_less_than_its_size(tmp_path, order, kind, monkeypatch):
    monkeypatch.setattr(hadamard, "_MEASURE_ENTRIES", 1 << 18)
    shape = (600, 500, 400) if kind == "face_splitting" else (60, 500, 400)
    tensor = np.memmap(tmp_path / "big", np.float32, "w+", shape=shape, order=order)
    tensor[17, 250, 399] = 2
    operator = Operator(tensor.shape, 1, kind)
    tracemalloc.start()
    values = operator.measure(tensor, 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(values, 2 * entries_at(operator, 3, (17, 250, 399)))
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
        (lambda: Operator((2, 3), 1).rows(-1, 2), "start"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(InvalidInputError, match=message):
        call()


def test_an_operator_is_a_value():
    operator = Operator(np.array([4, 5]), np.int64(3))
    assert operator == Operator(**json.loads(json.dumps(operator.to_dict()))) == Operator((4, 5), 3)
    assert len({operator, Operator([4, 5], 3)}) == 1
