"""Where the detail stage works: on the whole tensor, or with a steep mode cut first.

Where each row costs a sweep over the tensor, the stage's time grows with rows times entries. But
two hundred wavelengths, say, hold only a dozen independent pictures. The low-rank fit shows such a
mode, and gives its strongest directions. The stage then works on those pictures alone.
"""

import math
from dataclasses import dataclass

import numpy as np

from unsketch.compute.arrays import Array, Shape
from unsketch.jobs.memory import DETAIL_BUDGET
from unsketch.lowrank import LowRank
from unsketch.operators import Rows
from unsketch.solvers.detail.descent import USUAL_ITERATIONS
from unsketch.solvers.detail.frames import SHORT, cosines
from unsketch.solvers.run import Run

_NEGLIGIBLE = DETAIL_BUDGET / 20
"""Below this, nothing is cut."""
_DENOISING_WORK = 2000
"""What one iteration's denoising is worth, in multiplications per entry."""
_STEEP = 16
"""A mode is steep if it is this many times longer than its rank."""
_SHORTEST_STEEP = 96
"""A few dozen frames have a low rank in the fit too, yet their motion needs them all."""
_HEADROOM = 3
"""A steep mode keeps this many times its rank."""
_MAX_ITERATIONS = 3 * USUAL_ITERATIONS


class TooLargeError(Exception):
    """The message is for the report."""


@dataclass(frozen=True)
class Space:
    bases: list[Array | None]
    """Per mode, the orthonormal directions that are kept, or None for all."""
    max_iterations: int

    @property
    def cut_modes(self) -> list[int]:
        return [mode for mode, basis in enumerate(self.bases) if basis is not None]


def choose_space(rows: Rows, model: LowRank, run: Run) -> Space:
    """The largest space worth working in, within the budget and the memory limit."""
    size, mode = math.prod(rows.shape), _steepest(rows.shape, model)
    length, rank = rows.shape[mode or 0], model.ranks[mode or 0]
    work = 2 * rows.pass_work + _DENOISING_WORK * size
    budget = DETAIL_BUDGET if rows.sweeps_per_row and run.options.detail is not True else math.inf
    widths = range(length, length - 1, -1)
    if mode is not None and rows.sweeps_per_row:
        steep = length >= max(_STEEP * rank, _SHORTEST_STEEP)
        steep = steep and USUAL_ITERATIONS * work > _NEGLIGIBLE and budget < math.inf
        widths = range(_HEADROOM * rank if steep else length, rank - 1, -1)
    fitting = [w for w in widths if run.affordable(model.ranks, size // length * w)]
    if not fitting:
        raise TooLargeError(
            "The detail stage was skipped, because the tensor is too large for it within this "
            "server's memory limit. Measure it in smaller parts, or raise UNSKETCH_MAX_JOB_MEMORY."
        )
    for width in fitting:
        iterations = int(min(budget / (work * width / length), _MAX_ITERATIONS))
        if iterations >= USUAL_ITERATIONS:
            bases: list[Array | None] = [None] * len(rows.shape)
            if mode is not None and width < length:
                bases[mode] = _widened(model.factors[mode], width)
            return Space(bases, iterations)
    minutes = 2 * USUAL_ITERATIONS * work * fitting[0] / length / DETAIL_BUDGET
    raise TooLargeError(
        f"The detail stage was skipped, because it would take about {minutes:,.0f} minutes with "
        'these rows. Set solver.detail to true to run it, or measure with the kind "hadamard", '
        "which is far faster."
    )


def _steepest(shape: Shape, model: LowRank) -> int | None:
    """None unless two long modes would be left, to be the picture."""
    long = [mode for mode, size in enumerate(shape) if size > SHORT]
    return min(long, key=lambda k: model.ranks[k] / shape[k]) if len(long) > 2 else None


def _widened(factor: Array, width: int) -> Array:
    """The fit's own directions, and after them the slowest cosines."""
    slow = cosines(len(factor), width - factor.shape[1]).T
    return np.linalg.qr(np.hstack([factor, slow]))[0]
