"""Matrix products, in two layouts.

Across lanes, an entry of a matrix is a Vec that holds this entry of a different matrix in each lane.
Along rows, a Vec holds neighbouring entries of one row, and widths count Vecs.
Each adds a product to `base`, which may be None or `out` itself.
"""

from .._jit.kernel import inline, kernel
from .._jit.vector import AVX512, LANES, LOG_LANES, Vec, splat
from .._jit.views import View
from .tiles import dot_products, tile_product

Product = tuple[View, View, int]
"""Its left and right factors, and their inner dimension."""

FULL = 1 << 40
"""The `diagonal` of a product whose every entry is wanted."""

# Tile sizes that fit the registers.
_SIDE, _WIDTH, _ROWS, ROW_WIDTH, _REGISTERS = (5, 4, 8, 2, 20) if AVX512 else (4, 3, 4, 3, 12)
_lane_tile, _triangle_tile = tile_product(_SIDE, _WIDTH), tile_product(_SIDE, _SIDE, lower=True)
_rows_tile = tile_product(_ROWS, ROW_WIDTH)
_column_tile, _dot_products = tile_product(_REGISTERS, 1), dot_products(_REGISTERS)


@inline
def _next_tile(remaining: int, most: int) -> int:
    """The last two tiles share evenly, since a thin one spends its time on loads."""
    return remaining if remaining <= most else min(most, (remaining + 1) >> 1)


@kernel
def matmul(out: View, base: View | None, plus: Product, minus: Product | None, m: int, n: int, diagonal: int) -> None:
    """out = base + plus - minus, across lanes. Row i is computed up to column i + diagonal."""
    i = 0
    while i < m:
        rows, end, j = _next_tile(m - i, _SIDE), min(n, i + diagonal), 0
        while j < end:
            columns = _next_tile(end - j, _WIDTH)
            _lane_tile(out, base, plus, minus, i, j, rows, columns)
            j += columns
        if end < n:
            _triangle_tile(out, base, plus, minus, i, end, rows, rows)
        i += rows


@inline
def row_matmul(
    out: View, base: View | None, left: View, right: View, m: int, width: int, k: int, diagonal: int
) -> None:
    """out = base + left @ right, along rows. Row i is computed up to the Vec of entry i + diagonal, or further."""
    i = 0
    while i < m:
        rows, j = min(_ROWS, m - i), 0
        end = min(width, vecs_for(i + rows + diagonal))
        while j < end:
            _rows_tile(out, base, (left, right, k), None, i, j, rows, min(ROW_WIDTH, end - j))
            j += ROW_WIDTH
        i += _ROWS


@kernel
def matvec(out: View, base: View | None, matrix: View, vector: View, m: int, k: int) -> None:
    _dot_products(out, base, matrix, vector, m, min(k, _REGISTERS))
    first = _REGISTERS
    while first < k:
        _dot_products(out, out, matrix[:, first:], vector[first:], m, min(k - first, _REGISTERS))
        first += _REGISTERS


@kernel
def vecmat(out: View, base: View | None, vector: View, matrix: View, m: int, k: int) -> None:
    """out = base + vector @ matrix, where `out` has m entries and `vector` has k."""
    first = 0
    while first < m:
        _column_tile(out, base, (matrix.T, vector, k), None, first, 0, min(m - first, _REGISTERS), 1)
        first += _REGISTERS


@inline
def eliminate(row: View, vector: View, matrix: View, factor: Vec, m: int, k: int) -> None:
    """row = factor * (row - vector @ matrix)."""
    first = 0
    while first < m:
        _column_tile(row, row, None, (matrix.T, vector, k), first, 0, min(m - first, _REGISTERS), 1, factor)
        first += _REGISTERS


@inline
def add_rows(out: View, base: View, factors: View, rows: View, width: int, count: int) -> None:
    """out = base + the sum of factors[k] * rows[k], along rows."""
    for v in range(width):
        even, odd = splat(0.0), splat(0.0)  # the recursions wait for this sum, and two chains halve the wait
        for k in range(1, count, 2):
            even, odd = even + factors[k - 1] * rows[k - 1, v], odd + factors[k] * rows[k, v]
        rest = base[v] + factors[count - 1] * rows[count - 1, v] if count & 1 else base[v]
        out[v] = (even + rest) + odd


@inline
def vecs_for(entries: int) -> int:
    return (entries + LANES - 1) >> LOG_LANES
