"""Multilinear kernels.

Whatever is given per measurement is stored with the measurements on the last axis. Ranks are
small and measurements many, so this gives NumPy long contiguous loops.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from unsketch.compute import threads
from unsketch.compute.arrays import Array, spans
from unsketch.compute.deadline import check_deadline

_BLOCK_ENTRIES = 1 << 19
"""Size of a temporary Kronecker block: small enough to stay in cache."""
_THIN_WORK = 1_000_000
"""Up to this many multiplications OpenBLAS skips a copy, most of a thin product's time."""
_STRIP, _TALL = 16, 128
"""A tall matrix meets a thin one so many rows at a time, which the processor can read ahead."""
_GRAMS_AT_ONCE = 8
_MIN_BLOCK_COLUMNS = 64
"""Below this, a matrix product runs at the speed of memory rather than of the processor."""


def unfold(tensor: Array, mode: int) -> Array:
    """The matrix with one row per index of `mode`; the other modes keep their C order."""
    size = tensor.shape[mode]
    before = math.prod(tensor.shape[:mode])
    return tensor.reshape(before, size, -1).transpose(1, 0, 2).reshape(size, -1)


def mode_gram(tensor: Array, mode: int) -> Array:
    """The Gram matrix of `unfold(tensor, mode)`, in float64, without a copy of the tensor."""
    size = tensor.shape[mode]
    stacked, gram = tensor.reshape(math.prod(tensor.shape[:mode]), size, -1), np.zeros((size, size))
    fibres = max(_MIN_BLOCK_COLUMNS, _BLOCK_ENTRIES // size)

    def of_part(box: tuple[slice, slice]) -> Array:
        part = unfold(stacked[box[0], :, box[1]], 1)
        return np.asarray(part @ part.T)

    outers = spans(len(stacked), fibres // stacked.shape[2])
    boxes = [(outer, inner) for outer in outers for inner in spans(stacked.shape[2], fibres)]
    for some in spans(len(boxes), _GRAMS_AT_ONCE):
        gram = sum(threads.each(of_part, boxes[some]), gram)
    return gram


def mode_product(tensor: Array, matrix: Array, mode: int) -> Array:
    """Multiply every fibre along `mode` by `matrix`."""
    check_deadline()
    shape = tensor.shape
    product: Array
    if mode == len(shape) - 1:
        product = tensor.reshape(-1, shape[mode]) @ matrix.T
    else:
        product = matrix @ tensor.reshape(math.prod(shape[:mode]), shape[mode], -1)
    return product.reshape(*shape[:mode], len(matrix), *shape[mode + 1 :])


def multi_mode_product(tensor: Array, matrices: Sequence[Array | None]) -> Array:
    """Multiply each leading mode by its matrix; None leaves a mode as it is."""
    # Shrinking modes go first, so that no intermediate outgrows both input and output.
    steps = [(len(m) / m.shape[1], k, m) for k, m in enumerate(matrices) if m is not None]
    for _, mode, matrix in sorted(steps):
        tensor = mode_product(tensor, matrix, mode)
    return tensor


def khatri_rao(matrices: Sequence[Array]) -> Array:
    """The Kronecker product of each column of the matrices, the first varying slowest."""
    product = matrices[-1]
    for matrix in matrices[-2::-1]:
        product = (matrix[:, None, :] * product).reshape(-1, product.shape[1])
    return product


def entrywise(matrices: Sequence[Array]) -> Array:
    return reduce(np.multiply, matrices)


def column_blocks(columns: int, height: int) -> Iterator[slice]:
    """Blocks of columns for which a temporary of `height` rows stays small."""
    return spans(columns, max(_MIN_BLOCK_COLUMNS, _BLOCK_ENTRIES // height))


def _thin_blocks(columns: int, work_per_column: int) -> Iterator[slice]:
    """Blocks of columns for a product of two matrices; one block unless either is thin."""
    width = _THIN_WORK // work_per_column
    return spans(columns, width if width >= _MIN_BLOCK_COLUMNS else max(columns, 1))


def _is_tall_and_thin(matrices: Sequence[Array]) -> bool:
    if len(matrices) != 2 or len(matrices[0]) < _TALL or len(matrices[1]) > _STRIP:
        return False
    return matrices[0].size * len(matrices[1]) > _THIN_WORK


def _contract_in_strips(flat: Array, tall: Array, thin: Array) -> Array:
    whole, values = len(tall) - len(tall) % _STRIP, np.empty(tall.shape[1], tall.dtype)
    strips = np.ascontiguousarray(flat[:whole].reshape(-1, _STRIP, len(thin)).transpose(0, 2, 1))
    for block in spans(len(values), _THIN_WORK // (len(thin) * max(_STRIP, len(strips)))):
        products = strips @ tall[:whole, block].reshape(len(strips), _STRIP, -1)
        image = products.sum(axis=0) + flat[whole:].T @ tall[whole:, block]
        values[block] = np.einsum("ji,ji->i", image, thin[:, block])
    return values


def _sum_in_strips(weights: Array, tall: Array, thin: Array) -> Array:
    total = np.zeros((len(tall), len(thin)), tall.dtype)
    for block in spans(len(weights), _THIN_WORK // (len(thin) * _STRIP)):
        weighted = (thin[:, block] * weights[block]).T
        for rows in spans(len(tall), _THIN_WORK // weighted.size):
            total[rows] += tall[rows, block] @ weighted
    return total


def _halves(matrices: Sequence[Array]) -> tuple[int, int, int]:
    """Where to cut the modes into two groups of similar size, and the groups' sizes."""
    if len(matrices) == 2:
        return 1, len(matrices[0]), len(matrices[1])
    sizes = [len(matrix) for matrix in matrices]
    cuts = [(k, math.prod(sizes[:k]), math.prod(sizes[k:])) for k in range(1, len(sizes))]
    return min(cuts, key=lambda cut: cut[1] + cut[2])


def _half_products(matrices: Sequence[Array], cut: int) -> Iterator[tuple[slice, Array, Array]]:
    """Each block of columns with the Khatri-Rao products of the modes before and after `cut`."""
    if len(matrices) == 2:
        for block in _thin_blocks(matrices[0].shape[1], len(matrices[0]) * len(matrices[1])):
            yield block, matrices[0][:, block], matrices[1][:, block]
        return
    height = sum(math.prod(map(len, group)) for group in (matrices[:cut], matrices[cut:]))
    for block in column_blocks(matrices[0].shape[1], height):
        columns = [matrix[:, block] for matrix in matrices]
        yield block, khatri_rao(columns[:cut]), khatri_rao(columns[cut:])


def contract_columns(tensor: Array, matrices: Sequence[Array]) -> Array:
    """For each i, the tensor contracted with column i of one matrix per mode."""
    cut, left_size, right_size = _halves(matrices)
    flat = tensor.reshape(left_size, right_size)
    if _is_tall_and_thin(matrices):
        return _contract_in_strips(flat, *matrices)
    values = np.empty(matrices[0].shape[1], matrices[0].dtype)
    for block, left, right in _half_products(matrices, cut):
        pair = (flat.T @ left, right) if left_size >= right_size else (flat @ right, left)
        values[block] = np.einsum("ji,ji->i", *pair)
    return values


def sum_outer_products(weights: Array, matrices: Sequence[Array]) -> Array:
    """The sum over i of weights[i] times the outer product of the matrices' columns i."""
    if _is_tall_and_thin(matrices):
        return _sum_in_strips(weights, *matrices)
    cut, left_size, right_size = _halves(matrices)
    total = np.zeros((left_size, right_size), matrices[0].dtype)
    for block, left, right in _half_products(matrices, cut):
        if left_size >= right_size:
            total += left @ (right * weights[block]).T
        else:
            total += (left * weights[block]) @ right.T
    return total.reshape([len(matrix) for matrix in matrices])


def leading_vectors(matrix: Array, count: int) -> Array:
    """The first `count` left singular vectors, completed to that many if the rank is lower."""
    rows, columns = matrix.shape
    if columns > 4 * rows:
        # The triangle has the same left vectors, and unlike the Gram matrix keeps small ones.
        triangle = np.empty((0, rows))
        for block in spans(columns, max(4 * rows, _BLOCK_ENTRIES // rows)):
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, matrix[:, block].T]), mode="r"))
        matrix = triangle.T
    elif columns < count:
        matrix = np.pad(matrix, ((0, 0), (0, count - columns)))
    return np.linalg.svd(matrix, full_matrices=False)[0][:, :count]


def without(items: Sequence[Array], mode: int) -> list[Array]:
    """The per-mode items of all modes but one."""
    return [item for k, item in enumerate(items) if k != mode]
