"""A large operator as blocks of rows, each held compactly or regenerated whenever it is needed.

A held entry takes five bytes: a float32, which is all that a direction needs, and one byte for what
rounding took from that, which small residuals need. That leaves an error of about 1e-9.
The seed is the operator, so whatever memory does not allow is made again from that.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, partial
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from unsketch.compute.arrays import Array, spans
from unsketch.compute.deadline import check_deadline
from unsketch.lowrank import LowRank
from unsketch.operators.base import Rows
from unsketch.operators.random.kinds import TabulatedRows
from unsketch.spec import OperatorSpec

HELD_BYTES = 5
HELD_PRECISION = 1e-8
"""The finest tolerance that held entries can meet."""
BLOCK_ENTRIES = 1 << 22
_FINE = 1.125 * 2.0**-28
"""No entry of the generator reaches 16, so float32 is off by less than 127 of these."""
_FEW_ROWS = 128

Part: TypeAlias = Callable[[], Rows]


class _Block:
    def __init__(self, kind: type[TabulatedRows], spec: OperatorSpec, rows: Array) -> None:
        self._kind, self._spec, self._rows = kind, spec, rows

    def regenerated(self, dtype: DTypeLike) -> TabulatedRows:
        return self._kind.generate(self._spec, self._rows, dtype)

    @cached_property
    def _held(self) -> tuple[TabulatedRows, list[Array]]:
        coarse, fine = [], []
        for table in self.regenerated(np.float64).tables:
            coarse.append(table.astype(np.float32))
            table -= coarse[-1]
            steps = np.multiply(table, 1 / _FINE, dtype=np.float32)
            fine.append(np.rint(steps, out=steps).astype(np.int8))
        return self._kind.from_tables(coarse), fine

    def held(self, dtype: DTypeLike) -> TabulatedRows:
        coarse, fine = self._held
        if dtype == np.float32:
            return coarse
        tables = [rest * _FINE for rest in fine]
        for table, rough in zip(tables, coarse.tables, strict=True):
            table += rough
        return self._kind.from_tables(tables)


class BlockedRows(Rows):
    """Rows in parts, of which only one need be in memory at a time."""

    is_large = True

    def __init__(
        self, parts: Sequence[Part], counts: Sequence[int], lasting: Sequence[bool], like: Rows
    ) -> None:
        """A `lasting` part stays in memory, so what is derived from it is kept too."""
        self._parts, self._counts, self._lasting, self._like = parts, counts, lasting, like
        ends = list(itertools.accumulate(counts))
        self._spans = [slice(end - count, end) for count, end in zip(counts, ends, strict=True)]
        self.shape, self.count, self.dtype = like.shape, ends[-1], like.dtype
        self._make_single: Callable[[], Rows] | None = None
        self._generate: Callable[[Array], Rows] | None = None

    @classmethod
    def generate(
        cls, kind: type[TabulatedRows], spec: OperatorSpec, rows: Array, room: float, exact: bool
    ) -> "BlockedRows":
        """Holds as much as `room` bytes allow. If `exact`, float64 rows are always regenerated."""
        width = kind.entries_per_row(spec.shape)
        pieces = list(spans(len(rows), BLOCK_ENTRIES // width))
        blocks = [_Block(kind, spec, rows[piece]) for piece in pieces]
        counts = [piece.stop - piece.start for piece in pieces]
        held = [HELD_BYTES * width * piece.stop <= room for piece in pieces]

        def in_type(dtype: DTypeLike) -> BlockedRows:
            kept = [h and not (exact and dtype == np.float64) for h in held]
            pairs = zip(blocks, kept, strict=True)
            parts = [partial(b.held if keep else b.regenerated, dtype) for b, keep in pairs]
            lasting = [keep and dtype == np.float32 for keep in kept]
            made = cls(parts, counts, lasting, kind.generate(spec, rows[:1], dtype))
            made._generate = lambda chosen: kind.generate(spec, rows[chosen], dtype)
            return made

        double = in_type(np.float64)
        double._make_single = partial(in_type, np.float32)
        return double

    def _each(self) -> Iterator[tuple[slice, Rows]]:
        for span, part in zip(self._spans, self._parts, strict=True):
            check_deadline()
            yield span, part()

    def _derived(self, derive: Callable[[Rows], Rows]) -> "BlockedRows":
        parts = [partial(_derive, derive, part) for part in self._parts]
        kept = [cache(p) if lasts else p for p, lasts in zip(parts, self._lasting, strict=True)]
        return BlockedRows(kept, self._counts, self._lasting, derive(self._like))

    @cached_property
    def _single(self) -> Rows | None:
        return self._make_single() if self._make_single else None

    @property
    def single(self) -> Rows:
        return self._single or self

    @property
    def pass_work(self) -> float:
        return self._like.pass_work * self.count

    @property
    def tail_order(self) -> int:
        return self._like.tail_order

    @property
    def thin_pass_work(self) -> float:
        return self._like.thin_pass_work * self.count

    def jacobian_work(self, parameters: int) -> float:
        return self._like.jacobian_work(parameters) * self.count

    def take(self, rows: Array | slice) -> Rows:
        """A few rows are made anew. Many, which must be in order, are picked out at each use."""
        chosen = np.arange(self.count)[rows]
        if self._generate and len(chosen) <= max(self._counts[0], _FEW_ROWS):
            order = np.argsort(chosen)
            return self._generate(chosen[order]).take(np.argsort(order))
        if np.any(np.diff(chosen) <= 0):
            return super().take(chosen)
        groups = np.split(chosen, np.searchsorted(chosen, [span.stop for span in self._spans[:-1]]))
        picks = [
            (partial(_derive, partial(_taken, group - span.start), part), len(group))
            for group, span, part in zip(groups, self._spans, self._parts, strict=True)
            if len(group)
        ]
        parts, counts = zip(*picks, strict=True)
        taken = BlockedRows(parts, counts, [False] * len(parts), self._like)
        if self.single is not self:
            taken._make_single = lambda: self.single.take(chosen)
        return taken

    def apply(self, tensor: Array) -> Array:
        tensor = tensor.astype(self.dtype, copy=False)
        return np.concatenate([part.apply(tensor) for _, part in self._each()])

    def adjoint(self, values: Array) -> Array:
        total = np.zeros(self.shape, self.dtype)
        for span, part in self._each():
            total += part.adjoint(values[span])
        return total

    def predict(self, model: LowRank) -> Array:
        if not self._like.works_on_factors:
            return self.apply(model.to_tensor())
        return np.concatenate([part.predict(model) for _, part in self._each()])

    def transposed_matrix(self) -> Array:
        return np.concatenate([part.transposed_matrix() for _, part in self._each()], axis=1)

    def squared_norms(self) -> Array:
        return np.concatenate([part.squared_norms() for _, part in self._each()])

    def project(self, bases: Sequence[Array | None]) -> Rows:
        return self._derived(lambda part: part.project(bases))

    def jacobian(self, model: LowRank, blocks: Sequence[int] | None = None) -> list[Rows]:
        """Derivatives that refer to no large array are kept. Of the others, the last part's are."""
        recent: dict[int, list[Rows]] = {}
        lasting = [lasts or not self._like.works_on_factors for lasts in self._lasting]

        def derivative(which: int, number: int) -> Rows:
            if number not in recent:
                for other in [other for other in recent if not lasting[other]]:
                    del recent[other]
                recent[number] = self._parts[number]().jacobian(model, blocks)
            return recent[number][which]

        numbers = range(len(self._parts))
        return [
            BlockedRows([partial(derivative, k, n) for n in numbers], self._counts, lasting, like)
            for k, like in enumerate(self._like.jacobian(model, blocks))
        ]

    @staticmethod
    def _side_by_side(blocks: Sequence[Rows]) -> Iterator[tuple[slice, list[Rows]]]:
        walks = [block._each() for block in blocks if isinstance(block, BlockedRows)]
        for parts in zip(*walks, strict=True):
            yield parts[0][0], [part for _, part in parts]

    @staticmethod
    def apply_blocks(blocks: Sequence[Rows], parts: Sequence[Array]) -> Array:
        rows = BlockedRows._side_by_side(blocks)
        return np.concatenate([Rows.apply_blocks(some, parts) for _, some in rows])

    @staticmethod
    def adjoint_blocks(blocks: Sequence[Rows], values: Array) -> list[Array]:
        totals = [np.zeros(block.shape) for block in blocks]
        for span, some in BlockedRows._side_by_side(blocks):
            _accumulate(totals, Rows.adjoint_blocks(some, values[span]))
        return totals

    @classmethod
    def normal_blocks(
        cls, blocks: Sequence[Rows], parts: Sequence[Array], weights: Array
    ) -> tuple[Array, Callable[[], list[Array]]]:
        """Both products while a part is at hand, which halves the regenerating."""
        if all(isinstance(block, BlockedRows) and all(block._lasting) for block in blocks):
            return super().normal_blocks(blocks, parts, weights)
        images, totals = [], [np.zeros(block.shape) for block in blocks]
        for span, some in BlockedRows._side_by_side(blocks):
            images.append(Rows.apply_blocks(some, parts))
            _accumulate(totals, Rows.adjoint_blocks(some, weights[span] * images[-1]))
        return np.concatenate(images), lambda: totals

    def mode_sketch(self, values: Array, mode: int) -> Callable[[Array | None], Array]:
        if not self._like.works_on_factors:
            return super().mode_sketch(values, mode)
        return lambda basis: np.asarray(
            sum(part.mode_sketch(values[span], mode)(basis) for span, part in self._each())
        )


def _derive(derive: Callable[[Rows], Rows], part: Part) -> Rows:
    return derive(part())


def _taken(rows: Array, part: Rows) -> Rows:
    return part.take(rows)


def _accumulate(totals: Sequence[Array], terms: Sequence[Array]) -> None:
    for total, term in zip(totals, terms, strict=True):
        total += term
