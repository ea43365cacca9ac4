"""The methods that the instruments' results are set beside. Each may be tuned against the truth."""

import numpy as np
from scipy.fft import dctn, idctn
from scipy.sparse.linalg import LinearOperator, cg

from unsketch import Operator
from unsketch.compute.arrays import Array


def gap_tv(operator: Operator, readings: Array, weight: float = 25, iterations: int = 60) -> Array:
    """Accelerated GAP with scikit-image's total variation (Yuan, 2016), for one snapshot.

    The weight is for a mean brightness of 100.
    """
    from skimage.restoration import denoise_tv_chambolle

    mask = operator.rows(0, 1)[0].astype(np.float32)
    peak, (height, width, depth), shift = mask.max(), mask.shape, operator.shift
    mask /= peak

    def add_up(tensor: Array) -> Array:
        if not shift:
            return np.einsum("ijt,ijt->ij", mask, tensor)
        snapshot = np.zeros((height, width + shift * (depth - 1)), np.float32)
        for t in range(depth):
            snapshot[:, shift * t : shift * t + width] += mask[..., t] * tensor[..., t]
        return snapshot

    def spread(snapshot: Array) -> Array:
        return mask * np.stack([snapshot[:, shift * t :][:, :width] for t in range(depth)], -1)

    norms = add_up(mask)
    is_seen = ~np.isnan(readings.reshape(norms.shape)) & (norms > 1e-3 * norms.mean())
    unit = np.nanmean(readings) / add_up(np.ones_like(mask)).mean() / 100
    snapshot = np.nan_to_num(readings / unit).reshape(norms.shape).astype(np.float32)
    weights, owed = is_seen / np.where(is_seen, norms, 1), np.zeros_like(snapshot)
    estimate = spread(snapshot * weights)
    for _ in range(iterations):
        lacking = (snapshot - add_up(estimate)) * is_seen
        owed += lacking
        estimate += spread((owed + lacking) * weights)
        estimate = denoise_tv_chambolle(estimate, weight, max_num_iter=5, channel_axis=-1)
    return estimate * (unit / peak)


def linear_estimate(operator: Operator, table: Array, noise: float, components: int = 24) -> Array:
    """From signed Walsh readings of a cube: per component, under power that falls as 1 / f^2.

    `noise` is the standard deviation that is supposed for a reading.
    """
    count, (height, width, _) = len(table), operator.shape
    rows = Operator((height, width), kind="walsh")._instrument.rows(np.arange(count))
    power = 1 / np.add.outer(
        (np.arange(height) / height) ** 2, (np.arange(width) / width) ** 2
    ).clip(0.25 / height**2)

    def picture(multipliers: Array) -> Array:
        return idctn(dctn(rows.adjoint(multipliers), norm="ortho") * power, norm="ortho")

    rng = np.random.default_rng(0)
    draws = [
        rows.apply(idctn(rng.standard_normal(power.shape) * power**0.5, norm="ortho"))
        for _ in range(64)
    ]
    expected, spectra = (
        np.mean(np.square(draws), axis=0),
        np.linalg.svd(table, full_matrices=False)[2][:components],
    )
    pictures = []
    for column in (table @ spectra.T).T:
        level = max(
            np.sum(column[16:] ** 2 - noise**2) / expected[16:].sum(),
            1e-9 * column.var() / expected.mean(),
        )
        floor = noise**2 / level * (np.arange(count) > 0)
        system = LinearOperator(
            (count, count), lambda m, floor=floor: rows.apply(picture(m)) + floor * m
        )
        inverse = LinearOperator((count, count), lambda m, floor=floor: m / (expected + floor))
        pictures.append(picture(cg(system, column, rtol=1e-6, maxiter=25, M=inverse)[0]))
    return np.stack(pictures, axis=-1) @ spectra
