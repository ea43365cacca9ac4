"""What is known of any picture: its power falls as the square of the frequency."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from unsketch.compute.arrays import Array, Shape
from unsketch.compute.deadline import check_deadline


def power(plane: Shape) -> Array:
    """Of each cosine, 1 at the highest frequency along one mode."""
    squares = reduce(np.add.outer, [(np.arange(size) / size) ** 2 for size in plane])
    return np.asarray(1 / (squares + max(plane) ** -2.0))


def to_cosines(stack: Array) -> Array:
    """Along all axes but the last."""
    from scipy.fft import dctn

    return np.asarray(dctn(stack, axes=range(stack.ndim - 1), norm="ortho"))


def from_cosines(stack: Array) -> Array:
    from scipy.fft import idctn

    return np.asarray(idctn(stack, axes=range(stack.ndim - 1), norm="ortho"))


def solved(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    target: Array,
    steps: int,
    tolerance: float,
) -> Array:
    """Conjugate gradients, for a separate system at each index of the last axis."""

    def inner(first: Array, second: Array) -> Array:
        columns = (-1, first.shape[-1])
        return np.asarray(np.einsum("ij,ij->j", first.reshape(columns), second.reshape(columns)))

    solution, lacking = np.zeros_like(target), target.copy()
    direction = precondition(lacking)
    slope = first_slope = inner(lacking, direction)
    for _ in range(steps):
        check_deadline()
        image = times(direction)
        curvature = inner(direction, image)
        length = np.divide(slope, curvature, out=np.zeros_like(slope), where=curvature > 0)
        solution += length * direction
        lacking -= length * image
        steepest = precondition(lacking)
        before, slope = slope, inner(lacking, steepest)
        if (slope <= tolerance**2 * first_slope).all():
            break
        turn = np.divide(slope, before, out=np.zeros_like(slope), where=before > 0)
        direction = steepest + turn * direction
    return solution
