"""Register tiles: the innermost loop of every matrix product."""

from collections.abc import Callable
from itertools import product
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from .._jit.kernel import I64, Definition, primitive
from .._jit.vector import VECTOR, broadcast
from .._jit.views import Cursor, ViewType


def _accumulate(
    builder: ir.IRBuilder, shape: tuple[int, ...], views: list[Any], item: ir.Type, depth: ir.Value
) -> None:
    out, base, left, right = views
    cells = list(product(*map(range, shape)))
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


def tile_product(max_rows: int, max_columns: int) -> Callable[..., None]:
    """A primitive for `out = base + left @ right` on one tile, which stays in registers.

    It takes the four views, the tile's corner, its shape, and the inner dimension. `base` may be None
    or `out` itself, a 1-D view is a column, and doubles in `left` are each broadcast over a Vec.
    Every shape up to the largest has its own loop, so no size needs padding.
    """

    def define(*kinds: types.Type) -> Definition:
        def emit(context: Any, builder: ir.IRBuilder, args: list[ir.Value]) -> None:
            pairs = zip(kinds[:4], args, strict=False)
            views = [Cursor.unpack(builder, kind, arg) if isinstance(kind, ViewType) else None for kind, arg in pairs]
            top, side, rows, columns, depth = args[4:]
            corners = (top, side), (top, side), (top, 0), (0, side)
            views = [view and view.at(*corner) for view, corner in zip(views, corners, strict=True)]
            done = builder.append_basic_block()
            shapes = builder.switch(builder.add(builder.mul(rows, I64(max_columns)), columns), done)
            for shape in product(range(1, max_rows + 1), range(1, max_columns + 1)):
                builder.position_at_end(builder.append_basic_block())
                shapes.add_case(I64(shape[0] * max_columns + shape[1]), builder.block)
                item = context.get_value_type(kinds[2].item)
                _accumulate(builder, shape, views, item, depth)
                builder.branch(done)
            builder.position_at_end(done)

        return types.none, emit

    return primitive(define)
