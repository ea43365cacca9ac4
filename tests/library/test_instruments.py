"""What every instrument must do, against its definition written out."""

import itertools
import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import ROOT
from unsketch import InvalidInputError, Operator
from unsketch.operators import Calibration
from unsketch.operators.optical import OpticalRows
from unsketch.solvers import recover
from unsketch.solvers.repairs import readout

VECTORS = json.loads((ROOT / "docs/generator-vectors.json").read_text())
RNG = np.random.default_rng(0)
SIGNS = RNG.choice([-1, 1], (6, 2, 4))
OPERATORS = {
    "whole": Operator((4, 3, 2), 5),
    "whole pairs": Operator((4, 4, 2), 5, "hadamard", readout="pairs"),
    "shared": Operator((4, 3, 5), 5, modes=(0, 2)),
    "shared, one mode": Operator((3, 9), 5, modes=(1,)),
    "shared dense": Operator((4, 3, 2, 2), 5, "dense", modes=(0, 1)),
    "shared hadamard": Operator((2, 4, 3), 5, "hadamard", modes=(1, 2)),
    "fresh": Operator((4, 3, 5), 2**53 - 2, modes=(0, 1), fresh=True),
    "fresh hadamard": Operator((2, 4, 2, 4), 5, "hadamard", modes=(1, 3), fresh=True),
    "fresh pairs": Operator(
        (4, 3, 2), 5, "dense", "rademacher", modes=(0, 1), fresh=True, readout="pairs"
    ),
    "walsh": Operator((4, 8), kind="walsh"),
    "walsh bands": Operator((3, 8, 2), kind="walsh", modes=(1, 2), readout="pairs"),
    "walsh spread": Operator((8, 4, 3), 9, "walsh", order="spread"),
    "walsh fresh": Operator((8, 4, 3), 9, "walsh", order="spread", fresh=True),
    "walsh given": Operator(
        (4, 4, 2),
        kind="walsh",
        order="given",
        calibration=[[0, 0], [3, 1], [1, 2], [3, 1], [2, 0], [0, 3]],
    ),
    "patterns": Operator((4, 3, 2), kind="patterns", calibration=RNG.random((6, 4, 3))),
    "tiles": Operator((4, 3, 12), kind="patterns", modes=(0, 2), calibration=RNG.random((6, 2, 4))),
    "tiles on and off": Operator((4, 8), kind="patterns", calibration=SIGNS, readout="on_off"),
    "mask": Operator((4, 5, 6), kind="mask", calibration=90 * RNG.random((4, 5, 3))),
    "seeded mask": Operator((4, 5, 6), 3, "mask", per_snapshot=2),
    "prism": Operator((4, 5, 3), kind="mask", calibration=RNG.random((4, 5)), shift=2),
    "seeded prism": Operator((4, 5, 6), 3, "mask", per_snapshot=3, shift=-1),
    "prism and masks": Operator(
        (4, 5, 3), kind="mask", calibration=RNG.random((4, 5, 3)), shift=-2
    ),
}
every_instrument = pytest.mark.parametrize("operator", OPERATORS.values(), ids=OPERATORS)


def walsh_function(size, changes):
    sylvester = [[(-1) ** (i & j).bit_count() for j in range(size)] for i in range(size)]
    return next(np.array(row) for row in sylvester if np.count_nonzero(np.diff(row)) == changes)


def walsh_order(order, n0, n1, seed):
    """docs/generator.md, in Python's integers."""
    pairs = list(itertools.product(range(n0), range(n1)))
    if order == "coarse_first":
        return sorted(pairs, key=lambda p: ((p[0] * n1) ** 2 + (p[1] * n0) ** 2, p[0]))
    words = np.random.Philox(key=np.array([0, 2], np.uint64)).random_raw(n0 * n1).tolist()

    def key(pair):
        u, v = pair[0] * max(n0, n1) // n0, pair[1] * max(n0, n1) // n1
        draw = (words[pair[0] * n1 + pair[1]] + seed * 0x9E3779B97F4A7C15) % 2**64 >> 34
        return (draw + 1) * (u * v + 12 * (u + v)), pair

    return sorted(pairs, key=key)


def literal_patterns(operator, count, number):
    """Those of one slice."""
    plane = [operator.shape[k] for k in operator.modes or range(len(operator.shape))]
    seed = ((operator.seed or 0) + number * operator.fresh) % 2**53
    if operator.kind == "patterns":
        return np.array(operator.calibration[:count], float)
    if operator.kind == "walsh":
        pairs = (
            operator.calibration
            if operator.order == "given"
            else walsh_order(operator.order, *plane, seed)
        )
        return np.array([np.outer(*map(walsh_function, plane, pair)) for pair in pairs[:count]])
    if len(plane) == 1:
        return Operator((plane[0], 1), seed, "dense").rows(0, count)[..., 0]
    return Operator(plane, seed, operator.kind, operator.distribution).rows(0, count)


def literal_snapshots(operator, tensor):
    (height, width, slices), shift, mask = operator.shape, operator.shift, operator.calibration
    depth = mask.shape[2] if np.ndim(mask) == 3 else operator.per_snapshot or slices
    if mask is None:
        shape = (height, width) if shift else (height, width, depth)
        bits = np.random.Philox(key=np.array([operator.seed, 0], np.uint64)).random_raw(9).tolist()
        mask = np.reshape([bits[j // 64] >> j % 64 & 1 for j in range(math.prod(shape))], shape)
    snapshots = np.zeros((height, width + abs(shift) * (depth - 1), slices // depth))
    for i, j, t in np.ndindex(operator.shape):
        move = shift * (t % depth) if shift >= 0 else -shift * (depth - 1 - t % depth)
        weight = mask[i, j] if mask.ndim == 2 else mask[i, j, t % depth]
        snapshots[i, j + move, t // depth] += weight * tensor[i, j, t]
    return snapshots


def literal(operator, tensor, count):
    """The readings, in the shape of their layout."""
    if operator.kind == "mask":
        return literal_snapshots(operator, tensor)
    modes = operator.modes or range(tensor.ndim)
    moved = np.moveaxis(tensor, modes, range(len(modes)))
    columns = []
    for number, index in enumerate(np.ndindex(moved.shape[len(modes) :])):
        patterns, plane = literal_patterns(operator, count, number), moved[(..., *index)]
        if operator.readout != "signed":
            halves = [patterns > 0, patterns < 0][: 2 if operator.readout == "pairs" else 1]
            patterns = np.stack(halves, axis=1).reshape(-1, *patterns.shape[1:])
        across = [n // size for n, size in zip(plane.shape, patterns.shape[1:], strict=True)]
        readings = np.zeros((len(patterns), *across))
        for tile in np.ndindex(*across):
            box = tuple(
                slice(k * n, (k + 1) * n) for k, n in zip(tile, patterns.shape[1:], strict=True)
            )
            readings[(slice(None), *tile)] = (
                (patterns * plane[box]).reshape(len(patterns), -1).sum(1)
            )
        columns.append(readings if operator.kind == "patterns" else readings.ravel())
    return np.stack(columns, axis=-1).reshape(*columns[0].shape, *moved.shape[len(modes) :])


def measured(operator):
    tensor = np.random.default_rng(1).random(operator.shape)
    return tensor, operator.measure(tensor, None if operator.kind == "mask" else 6)


@every_instrument
def test_readings_are_those_of_the_definition(operator):
    tensor, readings = measured(operator)
    expected = literal(operator, tensor, 6)
    np.testing.assert_allclose(readings, expected.ravel(), atol=1e-10)
    assert operator._instrument.layout(readings.size) == expected.shape
    if operator.kind != "mask":
        parts = [
            operator.measure(tensor, 2),
            operator.measure(tensor, 0),
            operator.measure(np.asfortranarray(tensor), 4, start=2),
        ]
        np.testing.assert_allclose(np.concatenate(parts), readings, atol=1e-10)


@every_instrument
def test_rows_give_the_signed_readings_and_have_their_adjoint(operator):
    (tensor, readings), instrument, rng = (
        measured(operator),
        operator._instrument,
        np.random.default_rng(2),
    )
    signed = readout.signed(instrument, readings).values * instrument.gain
    chosen = np.flatnonzero(rng.random(len(signed)) < 0.8)
    rows, values = instrument.rows(chosen), rng.standard_normal(len(chosen))
    np.testing.assert_allclose(rows.apply(tensor), signed[chosen], atol=1e-5)
    np.testing.assert_allclose(
        rows.take(np.array([0, 2])).apply(tensor), signed[chosen[[0, 2]]], atol=1e-5
    )
    assert np.vdot(rows.adjoint(values), tensor) == pytest.approx(values @ signed[chosen], abs=1e-4)
    if isinstance(rows, OpticalRows):
        norms = np.sum(rows.transposed_matrix() ** 2, axis=0)
        # Dense rows give the norm that is expected of them.
        np.testing.assert_allclose(
            rows.squared_norms(), norms, rtol=0.7 if rows.is_scrambled else 1e-5
        )
        change = rows.adjoint(rows.multipliers(signed[chosen]))
        assert np.linalg.norm(change) <= np.linalg.norm(tensor)
        assert np.linalg.norm(rows.apply(change) - signed[chosen]) < 0.03 * np.linalg.norm(
            signed[chosen]
        )


@pytest.mark.parametrize("name", [n for n, o in OPERATORS.items() if o.modes])
def test_the_patterns_are_those_of_the_definition(name):
    operator = OPERATORS[name]
    shown = operator.rows(2, 3)
    if not operator.fresh:
        np.testing.assert_allclose(shown, literal_patterns(operator, 5, 0)[2:], atol=1e-12)
        return
    moved = np.moveaxis(shown, [k + 1 for k in operator.modes], [1, 2])
    for number, index in enumerate(np.ndindex(moved.shape[3:])):
        np.testing.assert_allclose(
            moved[(..., *index)], literal_patterns(operator, 5, number)[2:], atol=1e-12
        )


@every_instrument
def test_an_operator_comes_back_from_its_fields(operator):
    again = Operator(**operator.to_dict())
    assert (again, hash(again), repr(again)) == (operator, hash(operator), repr(operator))


def test_a_released_operator_keeps_its_spec_whatever_defaults_are_spelt_out():
    spelt = Operator((4, 3), 7, modes=(0, 1), fresh=False, readout="signed", shift=0)
    assert json.dumps(spelt.to_dict()) == json.dumps(
        {
            "shape": [4, 3],
            "seed": 7,
            "kind": "face_splitting",
            "distribution": "gaussian",
            "generator": "philox-v1",
        }
    )


@pytest.mark.parametrize("case", VECTORS["walsh"])
def test_walsh_orders_match_the_reference_values(case):
    operator = Operator(case["shape"], case["seed"], "walsh", order=case["order"])
    shown = operator.rows(0, len(case["patterns"]))
    changes = [[np.count_nonzero(np.diff(p[:, 0])), np.count_nonzero(np.diff(p[0]))] for p in shown]
    assert changes == case["patterns"]


@pytest.mark.parametrize("case", VECTORS["instruments"])
def test_readings_match_the_reference_values(case):
    operator = Operator(**case["operator"])
    tensor = np.arange(math.prod(operator.shape)).reshape(operator.shape)
    assert operator.measure(tensor, case["count"]).tolist() == case["measurements"]


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_readings_may_come_in_their_shape_with_the_axes_in_any_order(order):
    operator = OPERATORS["mask"]
    readings = measured(operator)[1]
    turned = readings.reshape(4, 5, 2).transpose(order)[..., None]
    np.testing.assert_array_equal(operator._instrument.flattened(turned), readings)


def test_axes_of_equal_size_keep_their_order_or_are_asked_about():
    instrument = Operator((6, 6, 8), 1, "mask", per_snapshot=4)._instrument
    snapshots = RNG.random((6, 6, 2))
    np.testing.assert_array_equal(
        instrument.flattened(np.moveaxis(snapshots, 2, 0)), snapshots.ravel()
    )
    with pytest.raises(InvalidInputError, match=r"\(6, 6, 2\) was expected.*transpose\(0, 2, 1\)"):
        instrument.flattened(snapshots.transpose(0, 2, 1))


@given(st.sampled_from(["u1", ">i2", "f2", "f4", "f8"]), st.sampled_from("CF"))
def test_a_calibrations_id_depends_on_its_shape_and_values_alone(dtype, order):
    values = np.arange(24).reshape(2, 3, 4)
    calibration = Calibration.of(np.array(values, dtype, order=order))
    assert calibration.id == VECTORS["calibration"]["id"]
    assert Calibration.from_npy(calibration.to_npy()).id == calibration.id
    assert Calibration.of(np.where(values, values, -0.0)).id == calibration.id
    assert Calibration.of(values.reshape(3, 2, 4)).id != calibration.id
    assert Calibration.of(values + 1e-12).id != calibration.id


def test_an_operator_keeps_its_own_copy_of_the_calibration():
    mask = np.ones((3, 3, 2))
    operator = Operator((3, 3, 2), kind="mask", calibration=mask)
    mask[:] = 0
    assert operator.measure(np.ones((3, 3, 2))).tolist() == [2] * 9


@pytest.mark.parametrize(
    ("fields", "pointer", "words"),
    [
        ({"seed": None}, "seed", "required"),
        ({"kind": "mask", "seed": None}, "seed", "calibration"),
        ({"modes": (1, 0)}, "modes", "rising"),
        ({"modes": (0, 3)}, "modes", "from 0 to 2"),
        ({"kind": "walsh", "modes": (0, 2)}, "shape", "powers of two"),
        ({"kind": "walsh", "modes": (0,)}, "modes", "two modes"),
        ({"kind": "walsh", "fresh": True}, "fresh", "spread"),
        ({"kind": "walsh", "order": "given"}, "calibration", r"\(a, b\)"),
        ({"kind": "walsh", "calibration": [[0, 0]]}, "order", "given"),
        (
            {"kind": "walsh", "order": "given", "calibration": [[1, 1], [8, 4]]},
            "calibration",
            "subtract 1",
        ),
        (
            {"kind": "walsh", "order": "given", "calibration": np.zeros((2, 9))},
            "calibration",
            "transposed",
        ),
        ({"kind": "patterns"}, "calibration", "needs the patterns"),
        (
            {"kind": "patterns", "calibration": np.ones((8, 4, 7))},
            "calibration",
            r"\(patterns, 8, 4\).*transpose\(2, 0, 1\)",
        ),
        (
            {"kind": "patterns", "calibration": np.ones((7, 32))},
            "calibration",
            r"reshape it to \(7, 8, 4\)",
        ),
        (
            {"kind": "patterns", "calibration": np.eye(4)[None], "readout": "pairs"},
            "readout",
            "0 and 1",
        ),
        (
            {"kind": "mask", "calibration": np.ones((3, 8, 4))},
            "calibration",
            r"\(8, 4, .*transpose\(1, 2, 0\)",
        ),
        ({"kind": "mask", "calibration": np.ones((4, 8)), "shift": 1}, "calibration", "transposed"),
        ({"kind": "mask", "calibration": np.ones((8, 4, 4))}, "calibration", "must divide 6"),
        ({"kind": "mask", "calibration": np.ones((8, 4))}, "calibration", "shift"),
        ({"kind": "mask", "calibration": np.zeros((8, 4, 6))}, "calibration", "zero everywhere"),
        ({"kind": "mask", "calibration": np.full((8, 4, 6), np.nan)}, "calibration", "dead pixel"),
        ({"kind": "mask", "calibration": [["a"]]}, "calibration", "real numbers"),
        ({"kind": "mask", "per_snapshot": 4}, "per_snapshot", "does not divide"),
        ({"kind": "mask", "readout": "pairs"}, "readout", "means nothing"),
        ({"shift": 2}, "shift", "choose mask"),
        ({"readout": "pairs"}, "readout", "rademacher"),
        ({"kind": "hadamard", "readout": "on_off"}, "readout", "powers of two"),
    ],
)
def test_an_operator_that_makes_no_sense_is_refused_with_the_cure(fields, pointer, words):
    with pytest.raises(InvalidInputError, match=words) as refusal:
        Operator((8, 4, 6), **{"seed": 1, **fields})
    assert refusal.value.errors[0]["pointer"] == f"/operator/{pointer}"


@pytest.mark.parametrize(
    ("name", "shape", "options", "words"),
    [
        ("mask", (4, 5, 2), {"rank": 2}, "Leave the rank out"),
        ("mask", (4, 5, 2), {"rank": {"cp": "auto"}}, "Leave the rank out"),
        ("walsh", (20,), {"detail": False}, "Leave this out"),
        ("shared", (20, 3), {"method": "tiht"}, 'Use the method "auto"'),
        ("whole", (5, 6), {}, "one row or column"),
        ("walsh", (33,), {}, "has 32 patterns"),
        ("walsh", (4,), {}, "too few"),
        ("walsh bands", (9, 3), {}, r"\(2 x patterns, 3\) was expected"),
        ("prism", (4, 7), {}, r'\(4, 9, 1\) was expected.*"shift" of 1'),
        ("prism", (4, 5, 3), {}, "measure it first"),
        ("tiles", (9, 2, 3, 3), {}, "has 6 patterns"),
    ],
)
def test_a_job_that_makes_no_sense_is_refused_with_the_cure(name, shape, options, words):
    with pytest.raises(InvalidInputError, match=words):
        recover(OPERATORS[name], np.ones(shape), **options)
