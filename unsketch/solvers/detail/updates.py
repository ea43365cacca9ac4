"""Updates of whole tensors, in pieces that stay in cache and on all threads."""

import numpy as np

from unsketch.compute import threads
from unsketch.compute.arrays import Array, spans

_PIECE = 1 << 17


def extrapolate(total: Array, estimate: Array, before: Array, momentum: float) -> None:
    """Add estimate + momentum * (estimate - before) to `total`, and make `before` the estimate."""
    total, estimate, before = (array.reshape(-1) for array in (total, estimate, before))

    def piece(span: slice) -> None:
        total[span] += estimate[span] + np.float32(momentum) * (estimate[span] - before[span])
        before[span] = estimate[span]

    threads.each(piece, spans(len(total), _PIECE))


def move(mean: Array, newest: Array, weight: float) -> None:
    """mean += weight * (newest - mean)."""
    mean, newest = mean.reshape(-1), newest.reshape(-1)

    def piece(span: slice) -> None:
        mean[span] += np.float32(weight) * (newest[span] - mean[span])

    threads.each(piece, spans(len(mean), _PIECE))


def confine(tensor: Array, low: float, high: float) -> None:
    flat = tensor.reshape(-1)
    threads.each(lambda span: flat[span].clip(low, high, out=flat[span]), spans(len(flat), _PIECE))
