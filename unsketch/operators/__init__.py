"""Measurement operators, regenerated from their seeds, behind one interface."""

from unsketch.operators.base import Rows
from unsketch.operators.dense import DenseRows
from unsketch.operators.face_splitting import FaceSplittingRows

__all__ = ["KINDS", "Rows"]

KINDS: dict[str, type[Rows]] = {"face_splitting": FaceSplittingRows, "dense": DenseRows}
