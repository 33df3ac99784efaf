"""The mixed rows E = [C D], followed by the terminal rows, and the curvature E' diag(w) E that weights give them.

Real rows have two or three entries, so only the pairs of columns that share a row are ever formed.
"""

from .._jit.kernel import inline, kernel
from .._jit.record import Record, shape
from .._jit.vector import any_lane, splat
from .._jit.views import Ints, Ints2, Vecs, Vecs2
from .._linalg.products import matmul
from .._linalg.sparse import Pattern, find_pattern, multiply, new_pattern
from .layout import Layout
from .stage_arrays import StageArray, at_block, new_stage_array

_SCATTER_COST = 6  # of adding a product to memory, beside one in a dense tile


class Rows(Record):
    matrix: StageArray
    pattern: Pattern
    running: int  # how many every stage has
    count: Ints = shape("block")  # only the block of the last stage has the terminal rows too
    pairs: Ints2 = shape("pair", 2)  # (i, j) with j ≤ i: those of the running rows first
    running_pairs: int
    all_pairs: int
    is_listed: Ints2 = shape("side", "side")
    scatters: int  # whether it is cheaper to go entry by entry


def new_rows(layout: Layout, varies: bool, running: int, terminal: int, nz: int) -> Rows:
    total, side = running + terminal, nz if running + terminal else 0
    lengths = dict(block=layout.blocks, side=side, pair=side * (side + 1) // 2)
    matrix = new_stage_array(layout, varies, total, nz)
    rows = Rows(lengths, matrix=matrix, pattern=new_pattern(total, nz), running=running)
    rows.count[:] = running
    rows.count[layout.places[-1, 0]] += terminal
    return rows


@kernel
def survey_rows(rows: Rows) -> None:
    pattern, products = rows.pattern, 0
    usual = rows.running if rows.running > 0 else pattern.rows
    find_pattern(pattern, rows.matrix.values, rows.matrix.slots, usual)
    for k in range(rows.all_pairs):
        rows.is_listed[rows.pairs[k, 0], rows.pairs[k, 1]] = 0
    rows.running_pairs = rows.all_pairs = 0
    for r in range(pattern.rows):
        in_row = pattern.in_row[r]
        for a in range(1, in_row[0] + 1):
            products += a * (r < usual)
            for c in range(1, a + 1):
                if not rows.is_listed[in_row[a], in_row[c]]:
                    rows.is_listed[in_row[a], in_row[c]] = 1
                    rows.pairs[rows.all_pairs, 0], rows.pairs[rows.all_pairs, 1] = in_row[a], in_row[c]
                    rows.all_pairs += 1
        if r < rows.running:
            rows.running_pairs = rows.all_pairs
    rows.scatters = 2 * _SCATTER_COST * products < usual * pattern.columns * (pattern.columns + _SCATTER_COST)


@inline
def extend_to_rows(rows: Rows, b: int, z: Vecs) -> None:
    """Append E z to z."""
    if rows.count[b] > 0:
        multiply(z[rows.pattern.columns :], at_block(rows.matrix, b), rows.pattern, z, rows.count[b])


@kernel
def row_curvature(rows: Rows, b: int, weight: Vecs, out: Vecs2, scratch: Vecs2) -> int:
    """Write E' diag(weight) E at the first so many `pairs` of `out`, and return how many."""
    E, pattern, count = at_block(rows.matrix, b), rows.pattern, rows.count[b]
    while count > 0 and not any_lane(weight[count - 1] != 0.0):
        count -= 1
    if count == 0:
        return 0
    pairs = rows.running_pairs if count <= rows.running else rows.all_pairs
    if not rows.scatters:
        for r in range(count):
            for i in range(pattern.columns):
                scratch[r, i] = weight[r] * E[r, i]
        matmul(out, None, (E.T, scratch, count), None, pattern.columns, pattern.columns, 0)
        return pairs
    for k in range(pairs):
        out[rows.pairs[k, 0], rows.pairs[k, 1]] = splat(0.0)
    for r in range(count):
        normal, in_row = E[r], pattern.in_row[r]
        for a in range(1, in_row[0] + 1):
            weighted, sums = weight[r] * normal[in_row[a]], out[in_row[a]]
            for c in range(1, a + 1):
                sums[in_row[c]] += weighted * normal[in_row[c]]
    return pairs
