import io

import numpy as np
import pytest
import tensorly
from hypothesis import given
from hypothesis import strategies as st

from testbed.problems import draw, operator_rows
from unsketch import InvalidInputError, Operator
from unsketch.lowrank import CP, Tucker
from unsketch.lowrank.multilinear import contract_columns, sum_outer_products
from unsketch.results import streams


@st.composite
def models(draw_from):
    shape = tuple(draw_from(st.lists(st.integers(1, 6), min_size=2, max_size=5)))
    form = draw_from(st.sampled_from([Tucker, CP]))
    ranks = form.cap_ranks(shape, (draw_from(st.integers(1, 3)),) * len(shape))
    rng = np.random.default_rng(draw_from(st.integers(0, 99)))
    return draw(shape, {form.name: form.describe_ranks(ranks)}, rng)


@given(models())
def test_every_rewriting_keeps_the_tensor(model):
    tensor = model.to_tensor()
    higher = model.cap_ranks(model.shape, tuple(r + 1 for r in model.ranks))
    padded = model.normalized().padded(higher, np.random.default_rng(0))
    assert padded.ranks == higher
    for same in (
        model.normalized(),
        model.from_arrays(streams.from_npz(streams.to_npz(model.to_arrays()))),
        model.scaled(4).scaled(0.25),
        padded,
        padded.truncated(model.ranks),
    ):
        np.testing.assert_allclose(same.to_tensor(), tensor, atol=1e-6)
    np.testing.assert_allclose(model.to_tensorly().to_tensor(), tensor, atol=1e-10)
    assert model.norm() == pytest.approx(np.linalg.norm(tensor))


@given(models())
def test_a_small_step_changes_the_tensor_as_the_jacobian_says(model):
    model, rng = model.normalized(), np.random.default_rng(0)
    rows = operator_rows(Operator(model.shape, 1), 12)
    step = [1e-7 * rng.standard_normal(parameter.shape) for parameter in model.parameters]
    changes = [v @ m.T for v, m in zip(step, model.whitening, strict=False)] + step[
        len(model.shape) :
    ]
    expected = sum(b.apply(change) for b, change in zip(rows.jacobian(model), changes, strict=True))
    moved = rows.predict(model.moved(step)) - rows.predict(model)
    np.testing.assert_allclose(moved, expected, atol=1e-2 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((6, 5, 4), {"tucker": [3, 2, 2]}),
        ((6, 5), {"tucker": 2}),
        ((6, 5, 4), {"cp": 3}),
        ((6, 5), {"cp": 3}),
        ((6, 1, 5), {"cp": 3}),
        ((2, 2, 2), {"cp": 3}),
    ],
)
def test_free_parameters_are_the_rank_of_the_jacobian(shape, rank):
    model = draw(shape, rank, np.random.default_rng(0))
    blocks = operator_rows(Operator(shape, 1), 200).jacobian(model)
    assert np.linalg.matrix_rank(np.vstack([b.transposed_matrix() for b in blocks])) == model.dof


@pytest.mark.parametrize("form", ["tucker", "cp"])
def test_the_projection_is_as_near_as_tensorlys(form):
    rng = np.random.default_rng(0)
    model = draw((9, 8, 7), {form: 3}, rng)
    noisy = model.to_tensor() + 0.01 * model.norm() * rng.standard_normal(model.shape)
    decompose = {"tucker": tensorly.decomposition.tucker, "cp": tensorly.decomposition.parafac}[
        form
    ]
    peer = decompose(noisy, model.describe_ranks(model.ranks), tol=1e-12)
    ours, theirs = (np.linalg.norm(x.to_tensor() - noisy) for x in (model.refitted(noisy), peer))
    assert ours <= theirs * 1.0001


def test_a_split_cp_term_is_merged_rather_than_a_faint_one_dropped():
    model = draw((9, 8, 7), {"cp": 2}, np.random.default_rng(0))
    first, *others = (factor[:, [0, 0, 1]] for factor in model.factors)
    split = CP([first * [0.5, 0.5, 1e-3], *others])
    fewer, loss = split.without_weakest()
    np.testing.assert_allclose(fewer.to_tensor(), split.to_tensor(), atol=1e-6)
    assert loss < 1e-10


@given(models(), st.data(), st.sampled_from(["float32", "float64"]), st.sampled_from([1, 7, 999]))
def test_a_streamed_slice_is_numpys(model, data, dtype, slab_entries):
    index = [data.draw(st.integers(-n, n - 1) | st.slices(n)) for n in model.shape]
    index = index[: data.draw(st.integers(0, len(index)))]
    parts = [f"{e.start}:{e.stop}:{e.step}" if isinstance(e, slice) else str(e) for e in index]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streams, "_SLAB_ENTRIES", slab_entries)
        stream = streams.NpyStream(model, ",".join(parts).replace("None", ""), dtype)
        content = b"".join(stream)
    array, expected = np.load(io.BytesIO(content)), model.to_tensor()[tuple(index)]
    assert (len(content), array.dtype, array.shape) == (stream.size, dtype, expected.shape)
    np.testing.assert_allclose(array, expected, rtol=1e-6, atol=1e-12)


def test_an_ellipsis_stands_for_the_other_modes():
    assert streams.parse_slice("..., -1", (4, 5, 6)) == [slice(None), slice(None), 5]


@pytest.mark.parametrize("text", ["4", "0,0,0,0", "::0", "a", "1,,2", "1:2:3:4", "...,...", "1.5"])
def test_a_bad_slice_is_refused(text):
    with pytest.raises(InvalidInputError, match="slice"):
        streams.parse_slice(text, (4, 5, 6))


@pytest.mark.parametrize("sizes", [(131, 5, 14_000), (1030, 16, 300), (128, 1, 70_000)])
def test_tall_and_thin_products_are_the_plain_ones(sizes):
    (height, rank, count), rng = sizes, np.random.default_rng(0)
    tall, thin, weights, flat = (
        rng.standard_normal(shape)
        for shape in ((height, count), (rank, count), count, (height, rank))
    )
    contracted, summed = np.sum(flat.T @ tall * thin, axis=0), tall @ (thin * weights).T
    np.testing.assert_allclose(contract_columns(flat, [tall, thin]), contracted, atol=1e-9)
    np.testing.assert_allclose(sum_outer_products(weights, [tall, thin]), summed, atol=1e-9)
