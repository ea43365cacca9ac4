"""Measurement operators, regenerated from their seeds, behind one interface."""

from unsketch.operators.base import Rows, SeededRows
from unsketch.operators.dense import DenseRows
from unsketch.operators.face_splitting import FaceSplittingRows
from unsketch.operators.hadamard import HadamardRows

__all__ = ["KINDS", "Rows"]

KINDS: dict[str, type[SeededRows]] = {
    "face_splitting": FaceSplittingRows,
    "dense": DenseRows,
    "hadamard": HadamardRows,
}
