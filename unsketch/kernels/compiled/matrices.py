"""Products and inverses of small matrices whose sizes are known when they are compiled.

All are in C order, with rows of whole vectors.
"""

from collections.abc import Callable

from unsketch.kernels.compiled.compiler import LANES, Code, Memory, Value, Variable, accumulators

_PIVOTS = 4
"""Rows that are eliminated in one sweep over the matrix."""


def multiply(
    code: Code,
    left: Memory,
    right: Memory,
    out: Memory,
    shape: tuple[Value | int, Value | int, int],
    *,
    transposed: bool = False,
    finish: Callable[[Value], Value] = lambda vector: vector,
) -> None:
    """`shape` is the result's rows, the length of the sums, and its columns. Rows come in eights.

    A tile of the result stays in registers while a sum runs.
    """
    height, depth, width = shape
    down, across = (1, height) if transposed else (depth, 1)
    wide = next(k for k in (4, 3, 5, 2, 1) if width % (k * LANES) == 0)
    tall = next(k for k in (8, 4, 2, 1) if k * wide <= accumulators())
    with code.loop(height, tall) as row, code.loop(width, wide * LANES) as column:
        sums = [[Variable(code.zeros()) for _ in range(wide)] for _ in range(tall)]
        with code.loop(depth) as k:
            numbers, line = left + (row * down + k * across), right + (k * width + column)
            vectors = [line.vector(v * LANES) for v in range(wide)]
            for r, row_sums in enumerate(sums):
                number = numbers[down * r]
                for vector, running in zip(vectors, row_sums, strict=True):
                    running.value += number * vector
        tile = out + (row * width + column)
        for r, row_sums in enumerate(sums):
            for v, running in enumerate(row_sums):
                tile[r * width + v * LANES] = finish(running.value)


def trace(code: Code, matrix: Memory, size: int) -> Value:
    total = Variable(code.constant(0.0))
    with code.loop(size) as k:
        total.value += matrix[k * (size + 1)]
    return total.value


def invert(code: Code, matrix: Memory, size: int) -> None:
    """In place, by Gauss and Jordan's elimination. A positive definite one needs no pivoting."""
    lanes, starts = code.constant(range(LANES)), range(0, size, LANES)
    for home, start in enumerate(starts):
        with code.loop(LANES, _PIVOTS) as lane:
            pivot_rows = matrix + (start + lane) * size
            panel = [[pivot_rows.vector(r * size + s) for s in starts] for r in range(_PIVOTS)]
            for k in range(_PIVOTS):
                column = [row[home].lane(lane + k) for row in panel]
                for r, row in enumerate(panel):
                    row[home] = lanes.equals(lane + k).choose(float(r == k), row[home])
                inverse = 1.0 / column[k]
                scaled = [vector * inverse for vector in panel[k]]
                panel = [
                    scaled if r == k else [x - factor * y for x, y in zip(row, scaled, strict=True)]
                    for r, (row, factor) in enumerate(zip(panel, column, strict=True))
                ]
            in_panel = (lanes >= lane) & (lanes < lane + _PIVOTS)
            with code.loop(size * size, size) as offset:
                line = matrix + offset
                factors = [(line + lane)[start + k] for k in range(_PIVOTS)]
                for v, place in enumerate(starts):
                    vector = line.vector(place)
                    vector = in_panel.choose(0.0, vector) if v == home else vector
                    for factor, row in zip(factors, panel, strict=True):
                        vector -= factor * row[v]
                    line[place] = vector
            for r, row in enumerate(panel):
                for place, vector in zip(starts, row, strict=True):
                    pivot_rows[r * size + place] = vector
