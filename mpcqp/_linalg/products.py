"""Matrix products, in two layouts.

Across lanes, an entry of a matrix is a Vec that holds this entry of eight different matrices.
Along rows, a Vec holds eight neighbouring entries of one row, and widths count Vecs.
Each computes `out = base + left @ right`; `base` may be None, or `out` itself.
"""

from collections.abc import Callable
from typing import Any

from .._jit.kernel import inline, kernel
from .._jit.machine import WIDE_REGISTERS
from .._jit.vector import LANES
from .._jit.views import View
from .tiles import dot_products, tile_product

FULL = 1 << 40
"""The `diagonal` of a product whose every entry is wanted."""


def _matrix_product(height: int, width: int, entries_per_column: int, compiled: Any) -> Callable[..., None]:
    tile = tile_product(height, width)

    @compiled
    def product(out: View, base: View | None, left: View, right: View, m: int, n: int, k: int, diagonal: int) -> None:
        """Row i is wanted up to entry i + diagonal. Entries past it may be written too."""
        for i in range(0, m, height):
            rows = min(height, m - i)
            end = min(n, (i + rows + diagonal + entries_per_column - 1) // entries_per_column)
            for j in range(0, end, width):
                tile(out, base, left, right, i, j, rows, min(width, end - j), k)

    return product


_LANE_TILE, _ROW_TILE, _REGISTERS = ((4, 4), (8, 2), 20) if WIDE_REGISTERS else ((2, 2), (4, 1), 4)

matmul = _matrix_product(*_LANE_TILE, 1, kernel)
row_matmul = _matrix_product(*_ROW_TILE, LANES, inline)
_row_tile, _column_tile, _dot_products = tile_product(1, 2), tile_product(_REGISTERS, 1), dot_products(_REGISTERS)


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
        _column_tile(out, base, matrix.T, vector, first, 0, min(m - first, _REGISTERS), 1, k)
        first += _REGISTERS


@inline
def add_rows(out: View, base: View, factors: View, rows: View, width: int, count: int) -> None:
    """out = base + the sum of factors[k] * rows[k], along rows."""
    for j in range(0, width, 2):
        _row_tile(out.row, base.row, factors.row, rows, 0, j, 1, min(2, width - j), count)


@inline
def vecs_for(entries: int) -> int:
    return (entries + LANES - 1) >> 3
