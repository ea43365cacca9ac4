"""The kernels as vector code. Each computes what its namesake in `plain` does."""

from unsketch.kernels.compiled.blocks import shrink_blocks
from unsketch.kernels.compiled.groups import shrink_groups

__all__ = ["shrink_blocks", "shrink_groups"]
