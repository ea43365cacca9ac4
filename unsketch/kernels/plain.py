"""The kernels in NumPy. `solvers/detail/frames.py` and `groups.py` derive what they compute."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided, sliding_window_view

from unsketch.compute.arrays import Array, spans
from unsketch.kernels.tasks import CONTEXT, MOST_FRAMES, REACH, RIDGE, WINDOW, Blocks, Grouping
from unsketch.lowrank.multilinear import multi_mode_product

_BATCH = 64
"""Groups that are handled at a time."""


def _entries(blocks: Blocks, corners: Array, tensor: Array) -> tuple[Array, Any]:
    """An array, and the index that picks the blocks from it, with one at each last index."""
    if len(corners) > 1:
        return tensor.reshape(-1), blocks.offsets.reshape(*blocks.shape, 1) + corners
    steps = [stride * tensor.itemsize for stride in blocks.strides]
    return as_strided(tensor.reshape(-1)[corners[0] :], blocks.shape, steps), ...


def coefficients_of(
    blocks: Blocks, corners: Array, tensor: Array, unit: float
) -> tuple[Array, float]:
    """The blocks' coefficients, and the sum of the squares of their entries."""
    source, index = _entries(blocks, corners, tensor)
    entries = np.divide(source[index], np.float32(unit), order="C")
    energy = np.einsum("i,i->", entries.ravel(), entries.ravel(), dtype=np.float64)
    return multi_mode_product(entries, blocks.transforms), float(energy)


def shrink_blocks(
    blocks: Blocks, corners: Array, tensor: Array, threshold: float, total: Array, weight: float
) -> float:
    """Add the shrunk blocks, times `weight`, to `total`. Gives the sum of the slopes."""
    source, index = _entries(blocks, corners, tensor)
    coefficients = multi_mode_product(source[index], blocks.transforms) / np.float32(threshold)
    squares = coefficients * coefficients
    bars = np.exp(-CONTEXT * multi_mode_product(np.log1p(squares), blocks.neighbours))
    gains = np.subtract(1, bars / np.maximum(squares, bars, out=squares), out=bars)
    coefficients *= gains * np.float32(threshold * weight)
    target = _entries(blocks, corners, total)[0]
    target[index] += multi_mode_product(coefficients, [basis.T for basis in blocks.transforms])
    return 2 * np.count_nonzero(gains > 0) - float(gains.sum())


def shrink_groups(
    grouping: Grouping, noisy: Array, pilot: Array, corners: Array, knee: float, sums: Array
) -> None:
    """For the group of each corner, add to `sums` what shrinking changes, and 1 for its cover."""
    within = np.add.outer(np.arange(grouping.height) * noisy.shape[2], np.arange(grouping.width))
    for batch in spans(len(corners), _BATCH):
        places = matches(grouping, pilot, corners[batch])[..., None] + within.ravel()
        levels = pilot[tuple(corners[batch].T)][:, None, None]
        stacks = np.take(noisy, places) - levels
        guides = np.take(pilot, places) - levels if grouping.by_pilot else stacks
        grams = guides.mT @ guides
        shifts = knee + RIDGE * np.trace(grams, axis1=1, axis2=2)[:, None, None]
        inverses = np.linalg.inv(grams / shifts + np.eye(grouping.size, dtype=np.float32))
        noise = stacks @ inverses if grouping.by_pilot else stacks @ inverses @ inverses
        np.subtract.at(sums[0].reshape(-1), places.ravel(), noise.ravel())
        np.add.at(sums[1].reshape(-1), places.ravel(), np.float32(1))


def matches(grouping: Grouping, pilot: Array, corners: Array) -> Array:
    """The flat places of the patches most like each corner's. The search follows the best."""
    patches = sliding_window_view(pilot, (grouping.height, grouping.width), (1, 2))
    frames, own = corners[:, 0], patches[tuple(corners.T)][:, None, None]
    searched, steps = min(len(pilot), MOST_FRAMES), np.arange(WINDOW)
    first = np.clip(frames - (MOST_FRAMES - 1) // 2, 0, len(pilot) - searched)
    ahead, start = first + searched - frames, corners[:, 1:]
    last = np.minimum(start + REACH, np.subtract(patches.shape[1:3], 1)) - (WINDOW - 1)
    centre, distances, places = start, [], []
    for step in range(searched):
        frame = np.where(step < ahead, frames + step, first + searched - 1 - step)
        centre = np.where((step == ahead)[:, None], start, centre)
        top_left = np.minimum(np.maximum(centre - WINDOW // 2, start - REACH), last).clip(min=0)
        ys, xs = (top_left.T[..., None] + steps)[:, :, None]
        window = (frame[:, None, None], ys.mT, xs)
        differences = patches[window] - own
        found = np.einsum("gyxij,gyxij->gyx", differences, differences).reshape(len(own), -1)
        places.append(np.ravel_multi_index(window, pilot.shape).reshape(found.shape))
        found[places[-1] == np.ravel_multi_index(tuple(corners.T), pilot.shape)[:, None]] = -1
        distances.append(found)
        centre = top_left + np.transpose(np.divmod(found.argmin(axis=1), WINDOW))
    nearest = np.argpartition(np.hstack(distances), grouping.members)[:, : grouping.members]
    return np.take_along_axis(np.hstack(places), nearest, axis=1)
