"""The denoiser's inner loops, twice: in `plain` with NumPy, and compiled for this processor.

The compiled ones need llvmlite, which a sensor's install lacks. `plain` says what each computes,
and the tests hold the two together. `compiled.transforms` speeds up `operators.transform` likewise.
"""

from functools import cache
from typing import Protocol

from unsketch.compute.arrays import Array
from unsketch.kernels.tasks import Blocks, Grouping

__all__ = ["Blocks", "Grouping", "are_compiled", "kernels"]


class Kernels(Protocol):
    def shrink_blocks(
        self,
        blocks: Blocks,
        corners: Array,
        tensor: Array,
        threshold: float,
        total: Array,
        weight: float,
    ) -> float: ...

    def shrink_groups(
        self,
        grouping: Grouping,
        noisy: Array,
        pilot: Array,
        corners: Array,
        knee: float,
        sums: Array,
    ) -> None: ...


@cache
def are_compiled() -> bool:
    """Whether llvmlite is there, and the system lets it run what it compiles."""
    try:
        from llvmlite.binding import check_jit_execution

        check_jit_execution()
    except (ImportError, OSError):
        return False
    return True


def kernels() -> Kernels:
    if are_compiled():
        from unsketch.kernels import compiled

        return compiled
    from unsketch.kernels import plain

    return plain
