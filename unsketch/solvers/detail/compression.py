"""From the full estimate back to a Tucker tensor, by cutting its higher-order SVD."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from unsketch.compute import threads
from unsketch.compute.arrays import Array
from unsketch.lowrank import Ranks, Tucker
from unsketch.lowrank.multilinear import mode_gram, multi_mode_product, unfold


class Spectra:
    """Each mode's singular vectors, and the squared norm along each."""

    def __init__(self, tensor: Array, bases: Sequence[Array | None] = ()) -> None:
        """A mode with a basis was cut to those directions."""
        self._tensor, self._bases = tensor, bases or [None] * tensor.ndim
        spectra = threads.each(partial(_spectrum, tensor), range(tensor.ndim))
        self._vectors, self._energies = zip(*spectra, strict=True)

    def truncated(self, ranks: Ranks) -> Tucker:
        factors = [vectors[:, :r].copy() for vectors, r in zip(self._vectors, ranks, strict=True)]
        matrices = [factor.T.astype(self._tensor.dtype) for factor in factors]
        core = multi_mode_product(self._tensor, matrices).astype(np.float64, copy=False)
        model = Tucker(core, factors)
        model = model.truncated(Tucker.cap_ranks(model.shape, ranks))
        pairs = zip(model.factors, self._bases, strict=True)
        return Tucker(model.core, [f if basis is None else basis @ f for f, basis in pairs])

    def ranks(self, *, max_loss: float = math.inf, enough_dof: float = 0) -> Ranks:
        """Drop the components worth least per parameter, until either bound is met."""
        shape, ranks = self._tensor.shape, [len(energies) for energies in self._energies]
        while max(ranks) > 1 and Tucker.count_dof(shape, tuple(ranks)) > enough_dof:
            core = math.prod(ranks)
            _, mode = min(
                (self._energies[k][r - 1] / (core // r + max(shape[k] - 2 * r, 0)), k)
                for k, r in enumerate(ranks)
                if r > 1
            )
            max_loss -= self._energies[mode][ranks[mode] - 1]
            if max_loss < 0:
                break
            ranks[mode] -= 1
        return tuple(ranks)


def _spectrum(tensor: Array, mode: int) -> tuple[Array, list[float]]:
    if tensor.shape[mode] ** 2 > tensor.size:  # The Gram matrix would be larger than the tensor.
        vectors, values, _ = np.linalg.svd(unfold(tensor, mode).astype(float), full_matrices=False)
        return vectors, (values**2).tolist()
    energies, vectors = np.linalg.eigh(mode_gram(tensor, mode))
    return vectors[:, ::-1], np.abs(energies[::-1]).tolist()
