"""Transforming fibres by a Kronecker product, sixteen at a time: one in each lane."""

import math
from collections.abc import Sequence

from unsketch.compute.arrays import Array
from unsketch.kernels.compiled import steps
from unsketch.kernels.compiled.compiler import LANES, Code, Memory, Value, Variable, compiled


def transform_fibres(matrices: Sequence[Array], array: Array, fibres: slice) -> None:
    shape, (outer, span, after) = tuple(map(len, matrices)), array.shape
    first, stop, _ = fibres.indices(outer * after)
    is_square = all(matrix.shape == (n, n) for matrix, n in zip(matrices, shape, strict=True))
    if not is_square or span != math.prod(shape) or array.size >= 2**31:
        raise ValueError("The matrices do not fit the fibres.")
    fields, numbers = steps.planned(shape, matrices)
    compiled(_write, "FiiiiIiFF")(
        array, first, stop, span, after, fields, len(shape), numbers, steps.room(2 * span)
    )


def _write(
    code: Code, array: Memory, start: Value, stop: Value, span: Value, after: Value,
    fields: Memory, modes: Value, matrices: Memory, work: Memory,
) -> None:  # fmt: skip
    now, spare = (Variable(span * (LANES * part)) for part in range(2))
    with code.loop(stop, LANES, start) as first:
        # Lanes past the last fibre repeat it.
        fibres = [(first + lane).at_most(stop - 1) for lane in range(LANES)]
        places = [fibre // after * span * after + fibre % after for fibre in fibres]
        are_neighbours = (first + LANES <= stop) & (first % after + LANES <= after)
        with code.when(are_neighbours), code.loop(span) as entry:
            work[now.value + entry * LANES] = array.vector(places[0] + entry * after)
        with code.when(are_neighbours.equals(0)), code.loop(span) as entry:
            line = array + entry * after
            work[now.value + entry * LANES] = code.stacked([line[place] for place in places])
        with code.loop(modes) as step:
            steps.take(code, step, work + now.value, work + spare.value, fields, matrices)
            now.value, spare.value = spare.value, now.value
        with code.when(are_neighbours), code.loop(span) as entry:
            array[places[0] + entry * after] = work.vector(now.value + entry * LANES)
        with code.when(are_neighbours.equals(0)), code.loop(span) as entry:
            line, found = array + entry * after, work + (now.value + entry * LANES)
            for lane, place in enumerate(places):
                line[place] = found[lane]
