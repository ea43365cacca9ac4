"""Products and inverses of small matrices whose sizes are known when they are compiled.

All are in C order, with rows of whole vectors. A symmetric one is seen as squares, one vector wide,
and only one of each mirrored pair of those is computed.
"""

from unsketch.kernels.compiled.compiler import LANES, Code, Memory, Value, Variable, accumulators

_PIVOTS = 4
"""Rows that are eliminated in one pass over the matrix."""
_UNROLLED = 4
"""Terms of a sum in one turn of its loop."""
_TURNED = 4
"""The side of the tiles in which a square is transposed."""


def multiply(
    code: Code, left: Memory, right: Memory, out: Memory, height: Value, size: int
) -> None:
    """`right` is square. The rows of `left` come in eights."""
    wide = next(k for k in (4, 2, 1) if size % (k * LANES) == 0 and 4 * k <= accumulators())
    tall = next(k for k in (8, 4) if k * wide <= accumulators())
    with code.loop(size, wide * LANES) as column, code.loop(height, tall) as row:
        numbers, tile = left + row * size, out + (row * size + column)
        _tile(code, numbers, (size, 1), right + column, tile, size, (tall, size, wide))


def gram_above(code: Code, rows: Memory, out: Memory, height: Value | int, size: int) -> None:
    """Of the Gram matrix of the columns, the squares on and above the diagonal."""
    tall = next(k for k in (16, 4) if k <= accumulators())
    with code.loop(size, LANES) as column, code.loop(column + LANES, tall) as row:
        tile = out + (row * size + column)
        _tile(code, rows + row, (1, size), rows + column, tile, size, (tall, height, 1))


def _tile(
    code: Code, left: Memory, strides: tuple[int, int], right: Memory, out: Memory, size: int,
    shape: tuple[int, Value | int, int],
) -> None:  # fmt: skip
    """Part of a product, which stays in registers. `shape` is its rows, terms and vectors."""
    (tall, depth, wide), (down, across) = shape, strides
    sums = [[Variable(code.zeros()) for _ in range(wide)] for _ in range(tall)]
    with code.loop(depth, _UNROLLED) as first:
        numbers, lines = left + first * across, right + first * size
        for k in range(_UNROLLED):
            vectors = [lines.vector(k * size + v * LANES) for v in range(wide)]
            for r, row_sums in enumerate(sums):
                number = numbers[k * across + r * down]
                for vector, running in zip(vectors, row_sums, strict=True):
                    running.value += number * vector
    for r, row_sums in enumerate(sums):
        for v, running in enumerate(row_sums):
            out[r * size + v * LANES] = running.value


def trace(code: Code, matrix: Memory, size: int) -> Value:
    total = Variable(code.constant(0.0))
    with code.loop(size) as k:
        total.value += matrix[k * (size + 1)]
    return total.value


def mirror(code: Code, matrix: Memory, size: int, *, downwards: bool) -> None:
    """Complete a symmetric matrix."""
    with code.loop(size, LANES) as high, code.loop(high, LANES) as low:
        _mirror_square(code, matrix, size, *((low, high) if downwards else (high, low)))


def _mirror_square(code: Code, matrix: Memory, size: int, row: Value, column: Value) -> None:
    with code.loop(row + LANES, _TURNED, row) as top:
        source, target = matrix + (top * size + column), matrix + (column * size + top)
        for left in range(0, LANES, _TURNED):
            lines = [source.vector(r * size + left, _TURNED) for r in range(_TURNED)]
            for k in range(_TURNED):
                target[(left + k) * size] = code.stacked([line.lane(k) for line in lines])


def negated_inverse(code: Code, matrix: Memory, size: int) -> None:
    """In place and whole, from the squares on and above the diagonal of a positive definite one.

    It is the sweep operator, which keeps the symmetry. With u the pivot's row, and -1 in place of
    the pivot d, a step clears that row and column, and takes away u u^T / d.
    Of a pair of squares, the one is kept whose row the pivots reach next, or have reached last.
    """
    factors, shares = (code.scratch(_PIVOTS * size) for _ in range(2))
    with code.loop(size, LANES) as home:
        with code.loop(home + LANES, _PIVOTS, home) as pivot:
            _take_pivots(code, matrix, size, home, pivot, factors, shares)
            with code.loop(size, LANES) as column:
                lines = [shares.vector(column + k * size) for k in range(_PIVOTS)]
                top = column.at_most(home)
                bottom = (column < home).choose(size, column + LANES)
                with code.loop(bottom, _UNROLLED, top) as row:
                    for r in range(_UNROLLED):
                        line = matrix + (row * size + column) + r * size
                        vector = line.vector(0)
                        for k, share in enumerate(lines):
                            vector -= (factors + row)[k * size + r] * share
                        line[0] = vector
        with code.loop(size, LANES, home + LANES) as column:
            _mirror_square(code, matrix, size, home, column)
    mirror(code, matrix, size, downwards=False)


def _take_pivots(
    code: Code, matrix: Memory, size: int, home: Value, pivot: Value, factors: Memory,
    shares: Memory,
) -> None:  # fmt: skip
    """Give u and u / d for each of the next pivots, and clear their rows and columns."""
    lanes, rows, steps = code.constant(range(LANES)), matrix + pivot * size, range(_PIVOTS)
    corner, inverses = [[(rows + pivot)[r * size + c] for c in steps] for r in steps], []
    for k in steps:
        inverses.append(1.0 / corner[k][k])
        for r in steps[k + 1 :]:
            for c in steps[r:]:
                corner[r][c] -= corner[k][r] * (corner[k][c] * inverses[k])
    with code.loop(size, LANES) as column:
        panel, place = [(rows + column).vector(r * size) for r in steps], lanes + (column - pivot)
        for k in steps:
            is_pivot, is_cleared_later = place.equals(k), (place > k) & (place < _PIVOTS)
            line = is_pivot.choose(-1.0, panel[k])
            share = line * inverses[k]
            for r in steps[k + 1 :]:
                panel[r] = is_pivot.choose(0.0, panel[r]) - corner[k][r] * share
            factors[column + k * size] = is_cleared_later.choose(0.0, line)
            shares[column + k * size] = is_cleared_later.choose(0.0, share)
            rows[column + k * size] = code.zeros()
    square, place = matrix + home * (size + 1), lanes + (home - pivot)
    for start in range(0, LANES * size, size):
        square[start] = ((place >= 0) & (place < _PIVOTS)).choose(0.0, square.vector(start))
