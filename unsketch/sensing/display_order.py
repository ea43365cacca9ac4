"""An operator's patterns as hardware shows them: one after another, and without negative light."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unsketch.compute.arrays import Array, Shape, spans
from unsketch.operators.instruments.slices import SEEDS, Slices
from unsketch.sensing.operator import Operator

_BATCH_ENTRIES = 1 << 21


class Showing:
    """Iterating gives batches of patterns, each with the number shown before it."""

    def __init__(self, operator: Operator, count: int) -> None:
        self._is_mask, self._readout = operator.kind == "mask", operator.readout
        self._operators, self._count = [operator], 1 if self._is_mask else count
        self.order = "a mask per slice of a snapshot" if self._is_mask else "as the readings"
        if operator.fresh:
            seeds = operator._spec.key + np.arange(Slices.of(operator._spec).count)
            self._operators = [replace(operator, fresh=False, seed=int(s) % SEEDS) for s in seeds]
            self.order = f"slice after slice, {count} patterns for each"
        if self._readout == "pairs":
            self.order += "; each pattern and then its negative"
        first = self._shown(self._operators[0].rows(0, 1))
        self.shape: Shape = (len(first) * self._count * len(self._operators), *first.shape[1:])
        is_given = operator.kind == "patterns" and self._readout == "signed"
        levels = np.unique(np.asarray(operator.calibration) if is_given else first)
        self.is_binary = np.count_nonzero(levels > 0) <= 1 and np.count_nonzero(levels <= 0) <= 1
        has_signs = levels.min() < 0 or (self._readout == "signed" and not self._is_mask)
        is_whole = np.isin(levels, (-1, 0, 1)).all()
        self.dtype = np.dtype("<f8" if not is_whole else "i1" if has_signs else "u1")

    def _shown(self, patterns: Array) -> Array:
        if self._is_mask:
            return np.asarray(patterns[0]).transpose(2, 0, 1)
        if self._readout == "signed":
            return patterns
        halves = [patterns > 0, patterns < 0][: 2 if self._readout == "pairs" else 1]
        return np.stack(halves, axis=1).reshape(-1, *patterns.shape[1:])

    def __iter__(self) -> Iterator[tuple[int, Array]]:
        done = 0
        for operator in self._operators:
            for span in spans(self._count, _BATCH_ENTRIES // math.prod(self.shape[1:])):
                batch = self._shown(operator.rows(span.start, span.stop - span.start))
                yield done, batch.astype(self.dtype)
                done += len(batch)
