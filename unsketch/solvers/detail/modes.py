"""What each mode is like. Nobody says which are spatial, so that is read from the estimate."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from unsketch.compute import threads
from unsketch.compute.arrays import Array, Shape
from unsketch.lowrank.multilinear import mode_gram
from unsketch.solvers.detail.frames import Frame

_ORDERED = 0.75
"""Cosines help a mode where neighbouring slices differ less than this, against any two."""
_FIBRES = 4
"""Singular vectors are learnt only from this many times more fibres than they are long."""
_PRECISION = 3
"""Coefficients below this many times the error per entry are mostly the estimate's own making."""
_SPARE_VECTORS = 32
"""Truncating closely would keep weak components from ever growing."""
_SQUARE = 6
_CLOSE = 0.15
"""A choice is a contender if its description is longer than the best by less than this share."""


class Mode:
    """All that is asked of a mode follows from the Gram matrix of its unfolding."""

    def __init__(self, tensor: Array, mode: int) -> None:
        self._gram = mode_gram(tensor, mode)
        energies, vectors = np.linalg.eigh(self._gram)
        self._energies = np.abs(energies[::-1])
        self.vectors = np.ascontiguousarray(vectors[:, ::-1].T, np.float32)
        """The singular vectors, as rows, the strongest first."""

    def vectors_above(self, threshold: float) -> Array:
        """Those along which a coefficient may pass the threshold, with ample room for more."""
        count = int(np.count_nonzero(self._energies > threshold**2))
        return self.vectors[: 2 * count + _SPARE_VECTORS]

    @cached_property
    def is_unordered(self) -> bool:
        """Whether it is a list of channels, along which cosines mean nothing."""
        gram = self._gram
        neighbours = 2 * gram.trace() - gram[0, 0] - gram[-1, -1] - 2 * gram.trace(1)
        return bool(neighbours > _ORDERED * 2 * (gram.trace() - gram.sum() / len(gram)))

    def code_length(self, precision: float) -> float:
        """That of its singular vectors' entries, as `Frame.code_length` is that of coefficients."""
        size = len(self._gram)
        return size * float(np.log1p(self._energies / (size * precision**2)).sum())


def learnable(shape: Shape) -> set[int]:
    """The modes whose singular vectors the tensor determines well."""
    return {k for k, size in enumerate(shape) if math.prod(shape) >= _FIBRES * size * size}


def contenders(
    tensor: Array, modes: Mapping[int, Mode], given: set[int], block: int, error: float
) -> list[set[int]]:
    """Which of the `modes` should take singular vectors: the best choice, and a close second.

    The shortest description decides. Singular vectors are fitted to the tensor, and always make it
    sparser, so their own entries count into that. Modes are added to `given` one at a time, for as
    long as that pays and two are left to be the picture.
    """
    precision = _PRECISION * error
    prices = {k: mode.code_length(precision) for k, mode in modes.items()}
    lengths: dict[frozenset[int], float] = {}

    def length(singular: frozenset[int]) -> float:
        bases = {k: modes[k].vectors_above(precision) for k in singular}
        price = sum(prices[k] for k in singular - given)
        return Frame(block, bases).code_length(tensor, precision) + price

    chosen = frozenset(given)
    while tensor.ndim - len(chosen) > 2 and (others := sorted(modes.keys() - chosen)):
        shortest = min(lengths.values(), default=math.inf)
        added = {chosen | {k}: length(chosen | {k}) for k in others}
        lengths |= added
        chosen = min(added, key=added.__getitem__)
        if added[chosen] >= shortest:
            break
    ranked = sorted(lengths, key=lengths.__getitem__)[:2]
    return [set(s) for s in ranked if lengths[s] < (1 + _CLOSE) * lengths[ranked[0]]] or [given]


def of(tensor: Array, numbers: Sequence[int]) -> dict[int, Mode]:
    return dict(zip(numbers, threads.each(partial(Mode, tensor), numbers), strict=True))


def coarse(tensor: Array, picture: Sequence[int]) -> Array:
    """The means of small squares, at the same energy. A mask's imprint averages out of them."""
    for mode in picture:
        side = min(_SQUARE, tensor.shape[mode])
        whole = tensor[(slice(None),) * mode + (slice(tensor.shape[mode] // side * side),)]
        split = whole.reshape(*whole.shape[:mode], -1, side, *whole.shape[mode + 1 :])
        tensor = split.sum(axis=mode + 1) / np.float32(math.sqrt(side))
    return tensor


def motion(clip: Array, picture: Sequence[int]) -> float:
    """How far the frames, along the last mode, are from multiples of one picture. Per entry."""
    means = coarse(clip, picture) / _SQUARE
    energies = np.linalg.eigvalsh(mode_gram(means, clip.ndim - 1))
    return math.sqrt(max(float(energies[:-1].sum()), 0) / means.size)
