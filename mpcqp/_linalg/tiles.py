"""Register tiles: the innermost loop of every matrix product."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from .._jit.kernel import I64, Definition, primitive
from .._jit.vector import VECTOR, broadcast
from .._jit.views import Cursor, ViewType


def _accumulate(
    builder: ir.IRBuilder,
    views: list[Any],
    item: ir.Type,
    depth: ir.Value,
    lower: bool,
    scaled: Any,
    shape: tuple[int, ...],
) -> None:
    out, base, left, right = views
    shape = (shape[0], shape[-1])
    cells = [(i, j) for i, j in product(*map(range, shape)) if j <= i or not lower]
    zero = ir.Constant(VECTOR, None)
    sums = [cgutils.alloca_once_value(builder, base.at(i, j).load(VECTOR) if base else zero) for i, j in cells]
    with cgutils.for_range(builder, depth) as loop:
        left, right = left.at(0, loop.index), right.at(loop.index)
        a = [broadcast(builder, left.at(i).load(item)) for i in range(shape[0])]
        b = [right.at(0, j).load(VECTOR) for j in range(shape[1])]
        for (i, j), total in zip(cells, sums, strict=True):
            term = builder.fmul(a[i], b[j], flags=("contract",))
            builder.store(builder.fadd(builder.load(total), term, flags=("contract",)), total)
    for (i, j), total in zip(cells, sums, strict=True):
        out.at(i, j).store(builder.load(total))
        if scaled:
            scaled[0].at(i, j).store(builder.fmul(builder.load(total), scaled[1]))


def _for_each_shape(
    builder: ir.IRBuilder, sizes: list[ir.Value], most: tuple[int, ...], body: Callable[..., None]
) -> None:
    """Generate `body(shape)` for every shape up to `most`, and jump to the one that `sizes` selects."""
    key = sizes[0] if len(sizes) == 1 else builder.add(builder.mul(sizes[0], I64(most[1])), sizes[1])
    done = builder.append_basic_block()
    cases = builder.switch(key, done)
    for shape in product(*(range(1, size + 1) for size in most[: len(sizes)])):
        builder.position_at_end(builder.append_basic_block())
        cases.add_case(I64(shape[0] if len(shape) == 1 else shape[0] * most[1] + shape[1]), builder.block)
        body(shape)
        builder.branch(done)
    builder.position_at_end(done)


def _cursors(builder: ir.IRBuilder, kinds: tuple[types.Type, ...], args: list[ir.Value]) -> list[Any]:
    pairs = zip(kinds[:4], args, strict=False)
    return [Cursor.unpack(builder, kind, arg) if isinstance(kind, ViewType) else None for kind, arg in pairs]


def tile_product(max_rows: int, max_columns: int, lower: bool = False) -> Callable[..., None]:
    """A primitive for `out = base + left @ right` on one tile, which stays in registers.

    It takes the four views, the tile's corner, its shape, and the inner dimension. `base` may be None
    or `out` itself, a 1-D view is a column, and doubles in `left` are each broadcast over a Vec.
    Every shape up to the largest has its own loop, so no size needs padding.
    With `lower`, the tile is square and only its lower triangle is computed. Given one more view and
    a Vec, it also stores the result times that Vec there.
    """

    def define(*kinds: types.Type) -> Definition:
        def emit(context: Any, builder: ir.IRBuilder, args: list[ir.Value]) -> None:
            top, side, rows, columns, depth = args[4:9]
            corners = (top, side), (top, side), (top, 0), (0, side)
            views = [
                view and view.at(*corner) for view, corner in zip(_cursors(builder, kinds, args), corners, strict=True)
            ]
            item = context.get_value_type(kinds[2].item)
            scaled = args[9:] and (Cursor.unpack(builder, kinds[9], args[9]).at(top, side), args[10])
            body = partial(_accumulate, builder, views, item, depth, lower, scaled)
            _for_each_shape(builder, [rows] if lower else [rows, columns], (max_rows, max_columns), body)

        return types.none, emit

    return primitive(define)


def _dot_rows(builder: ir.IRBuilder, views: list[Any], rows: ir.Value, shape: tuple[int]) -> None:
    out, base, matrix, vector = views
    entries = [vector.at(k).load(VECTOR) for k in range(shape[0])]
    with cgutils.for_range(builder, rows) as loop:
        row = matrix.at(loop.index)
        sums = [base.at(loop.index).load(VECTOR) if base else None, None]  # two chains hide half the latency
        for k, entry in enumerate(entries):
            term, chain = (
                builder.fmul(row.at(0, k).load(VECTOR), entry, flags=("contract",)),
                int(8 < shape[0] <= 2 * k),
            )
            sums[chain] = term if sums[chain] is None else builder.fadd(sums[chain], term, flags=("contract",))
        out.at(loop.index).store(sums[0] if sums[1] is None else builder.fadd(*sums))


def dot_products(max_depth: int) -> Callable[..., None]:
    """A primitive for `out = base + matrix @ vector`, given m and k, with the vector kept in registers."""

    def define(*kinds: types.Type) -> Definition:
        def emit(context: Any, builder: ir.IRBuilder, args: list[ir.Value]) -> None:
            _for_each_shape(
                builder, args[5:], (max_depth,), partial(_dot_rows, builder, _cursors(builder, kinds, args), args[4])
            )

        return types.none, emit

    return primitive(define)
