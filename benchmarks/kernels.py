"""The groups' kernel beside the same work in numba and in NumPy, and beside this core's sgemm.

Needs `pip install -e ".[benchmarks]"`.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.harness import in_fresh_process, options, row, seconds, table
from testbed.memory import memory_bytes
from unsketch.kernels import Grouping
from unsketch.kernels.tasks import MOST_FRAMES, RIDGE, WINDOW

_GROUPING, _SHAPE, _GROUPS = Grouping(8, 8, 64), (8, 256, 256), 1000


def _in_numba() -> Callable[..., None]:
    """With a search that stays in place, and with BLAS and LAPACK for the matrices."""
    import numba

    @numba.njit(fastmath=True, nogil=True)
    def shrink(noisy: Any, pilot: Any, corners: Any, knee: float, sums: Any) -> None:
        distances, stack = (
            np.empty((MOST_FRAMES, WINDOW, WINDOW), np.float32),
            np.empty((64, 64), np.float32),
        )
        for own, y, x in corners:
            top, left = y - WINDOW // 2, x - WINDOW // 2
            distances[:] = 0
            for frame in range(MOST_FRAMES):
                for row_ in range(WINDOW):
                    total = distances[frame, row_]
                    for i in range(8):
                        line = pilot[frame, top + row_ + i, left:]
                        for j in range(8):
                            reference = pilot[own, y + i, x + j]
                            for k in range(WINDOW):
                                total[k] += (line[j + k] - reference) ** 2
            nearest = np.argpartition(distances.ravel(), 64)[:64]
            frames, ys, xs = (
                nearest // WINDOW**2,
                top + nearest // WINDOW % WINDOW,
                left + nearest % WINDOW,
            )
            for m in range(64):
                for p in range(64):
                    stack[m, p] = noisy[frames[m], ys[m] + p // 8, xs[m] + p % 8] - pilot[own, y, x]
            gram = stack.T @ stack
            inverse = np.linalg.inv(
                gram / np.float32(knee + RIDGE * np.trace(gram)) + np.eye(64, dtype=np.float32)
            )
            noise = stack @ (inverse @ inverse)
            for m in range(64):
                for p in range(64):
                    sums[0, frames[m], ys[m] + p // 8, xs[m] + p % 8] -= noise[m, p]
                    sums[1, frames[m], ys[m] + p // 8, xs[m] + p % 8] += 1

    return lambda grouping, *arguments: shrink(*arguments)


def _timed(name: str) -> tuple[float, float, int]:
    """Seconds per group, those to load and compile, and the memory that this takes."""
    rng = np.random.default_rng(0)
    clip = np.cumsum(rng.standard_normal(_SHAPE, np.float32), axis=1)
    corners = rng.integers([0, 16, 16], [8, 224, 224], (_GROUPS, 3), np.int32)
    corners, sums = corners[np.argsort(corners[:, 1])], np.ones((2, *_SHAPE), np.float32)
    started, before = time.perf_counter(), memory_bytes("VmRSS")
    if name == "numba":
        shrink = _in_numba()
    elif name == "NumPy":
        from unsketch.kernels.plain import shrink_groups as shrink
    else:
        from unsketch.kernels.compiled import shrink_groups as shrink
    shrink(_GROUPING, clip, clip, corners[:1], 300.0, sums)
    ready, taken = time.perf_counter() - started, memory_bytes("VmRSS") - before
    return (
        seconds(lambda: shrink(_GROUPING, clip, clip, corners, 300.0, sums), 5) / _GROUPS,
        ready,
        taken,
    )


def main() -> None:
    options(__doc__)
    square, size = np.ones((1500, 1500), np.float32), _GROUPING.size
    rate = 2 * 1500**3 / seconds(lambda: square @ square, 5)
    # Three products and an inverse, and per pixel of a candidate a difference and a fused product.
    # Of four products, three are symmetric, and need only ten of their sixteen squares.
    work = 2 * (1 + 3 * 10 / 16) * size**3 + 3 * MOST_FRAMES * WINDOW**2 * size
    table(
        "A group of 64 patches of 8x8",
        "Microseconds",
        "Share of sgemm's rate",
        "To compile, s",
        "MB",
    )
    for name in ("llvmlite", "numba", "NumPy"):
        each, ready, taken = in_fresh_process(_timed, name)
        row(name, round(1e6 * each), f"{work / each / rate:.0%}", ready, round(taken / 1e6))
    print(f"\nsgemm: {rate / 1e9:.0f} GFLOP/s")


if __name__ == "__main__":
    main()
