"""Where to start, and in which directions to grow: the same question, asked of the residual.

Each mode's `mode_sketch` gives a guess of its subspace, and the back-projection A^T r on those
subspaces gives the core. A^T r itself is never formed. Where new components may share the model's
directions, a sweep of orthogonal iteration on the back-projection finds what pairs with those.
Started from nothing, that sweep does harm, the more so the more modes there are.
"""

import math
from collections.abc import Sequence

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.lowrank import LowRank, Ranks, Tucker
from unsketch.lowrank.multilinear import leading_vectors, mode_gram, unfold
from unsketch.operators import Rows
from unsketch.solvers.fit import Fit
from unsketch.solvers.readings import Readings
from unsketch.solvers.robust import clipped, typical_size
from unsketch.solvers.run import Run

_SKETCH_WIDTH = 256
"""A mode up to this size is sketched whole; a longer one through a Krylov space this large."""
_PLENTY = 20
"""Times the root of the entries: readings from which even a flat rank of ten would show."""
_NOTHING = 0.95
_SMALL_CORE = 4096
"""A guess passes through a core no larger than this, or than its own free parameters."""


def first_fit(readings: Readings, form: type[LowRank], ranks: Ranks, run: Run) -> Fit:
    nothing = [np.empty((size, 0)) for size in readings.rows.shape]
    return Fit(readings, _guess(readings, form, nothing, ranks, run))


def is_blank(fit: Fit) -> bool:
    """Whether many readings of a large tensor show no more structure than a wrong seed's would.

    Where every step takes a pass over the tensor, a search through all ranks would take minutes to
    say so. The back-projection of such readings is white noise, so each unfolding's spectrum ends
    at the edge of the Marchenko-Pastur law. Any tensor that the search could start on passes it.
    """
    rows, size = fit.readings.rows, math.prod(fit.model.shape)
    if rows.sweeps_per_row or not rows.is_large or rows.count < _PLENTY * math.sqrt(size):
        return False
    if fit.unseen_residual < _NOTHING:
        return False
    image = rows.single.adjoint(clipped(fit.readings.values))
    for mode, length in enumerate(rows.shape):
        if length**2 <= size:
            spectrum, root = np.linalg.eigvalsh(mode_gram(image, mode)), length / math.sqrt(size)
            edge = 2 * root + root**2
            if spectrum[-1] / spectrum.mean() - 1 > edge * (1 + 2 * length ** (-2 / 3)):
                return False
    return True


def grown(fit: Fit, ranks: Ranks, run: Run) -> LowRank:
    """The model at higher ranks, with a first guess of what it lacks added."""
    model, lacking = fit.model, Readings(fit.readings.rows, fit.residuals / fit.scale)
    extra = tuple(new - old for new, old in zip(ranks, model.ranks, strict=True))
    correction = _guess(lacking, type(model), model.shared_bases, extra, run)
    return model.plus(correction.scaled(fit.scale))


def _guess(
    readings: Readings, form: type[LowRank], known: Sequence[Array], extra: Ranks, run: Run
) -> LowRank:
    """A tensor that explains the readings, from `known` directions and `extra` new ones."""
    rows, values = readings.rows.single, clipped(readings.values)
    ranks = tuple(basis.shape[1] + count for basis, count in zip(known, extra, strict=True))
    widths = list(Tucker.cap_ranks(rows.shape, ranks))
    while math.prod(widths) > max(_SMALL_CORE, form.count_dof(rows.shape, ranks)):
        widths[int(np.argmax(widths))] -= 1
    counts = [width - basis.shape[1] for width, basis in zip(widths, known, strict=True)]
    bases = _new_directions(rows, readings.values, known, counts, run)
    core = rows.project(bases).adjoint(values).astype(np.float64) / rows.count
    guess = form.from_subspaces(core, bases, ranks, run.rng)
    predicted = rows.predict(guess).astype(np.float64)
    multiple = max(float(predicted @ values), 1e-30) / max(float(predicted @ predicted), 1e-30)
    return guess.scaled(multiple)


def _new_directions(
    rows: Rows, values: Array, known: Sequence[Array], counts: Sequence[int], run: Run
) -> list[Array]:
    """Extend each mode's `known` orthonormal basis by `counts` directions that explain `values`."""
    bases, values = list(known), values / (typical_size(values) or 1.0)
    for mode, count in enumerate(counts):
        if count:
            candidates = _sketched(rows, values, mode, known[mode].shape[1] + count, run)
            bases[mode] = _extended(known[mode], candidates, count)
    if not known[0].size:
        return bases
    for mode, count in enumerate(counts):
        if count and not run.out_of_time:
            others = [None if k == mode else basis for k, basis in enumerate(bases)]
            image = unfold(rows.project(others).adjoint(clipped(values)), mode)
            bases[mode] = _extended(known[mode], image.astype(np.float64), count)
    return bases


def _extended(basis: Array, candidates: Array, count: int) -> Array:
    if not basis.size:
        return leading_vectors(candidates, count)
    outside = candidates - basis @ (basis.T @ candidates)
    return np.linalg.qr(np.hstack([basis, leading_vectors(outside, count)]))[0]


def _sketched(rows: Rows, values: Array, mode: int, count: int, run: Run) -> Array:
    """The top eigenvectors of a mode's sketch, scaled to keep their order."""
    size, times = rows.shape[mode], rows.mode_sketch(values, mode)
    if size <= max(_SKETCH_WIDTH, 2 * count):
        space = np.eye(size)
        sketch = times(None)
    else:
        width = max(count, _SKETCH_WIDTH // 8)
        space, sketch = np.empty((size, 0)), np.empty((size, 0))
        block = run.rng.standard_normal((size, width))
        while space.shape[1] + width <= max(_SKETCH_WIDTH, 2 * width):
            space = np.linalg.qr(np.hstack([space, block]))[0]
            block = times(space[:, -width:])
            sketch = np.hstack([sketch, block])
    vectors = np.linalg.eigh(space.T @ sketch)[1][:, ::-1][:, :count]
    ranked: Array = space @ vectors / np.arange(1, vectors.shape[1] + 1)
    return ranked
