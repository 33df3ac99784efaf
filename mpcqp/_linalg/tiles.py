"""Register tiles: the innermost loop of every matrix product."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils, types

from .._jit.kernel import I64, Definition, primitive
from .._jit.vector import VECTOR, broadcast
from .._jit.views import Cursor, ViewType


class _Term(NamedTuple):
    left: Cursor
    right: Cursor
    depth: ir.Value
    item: ir.Type  # of `left`
    combine: Callable[..., ir.Value]


def _accumulate(
    builder: ir.IRBuilder, views: list[Any], terms: list[_Term], factor: Any, lower: bool, shape: tuple[int, ...]
) -> None:
    out, base = views
    shape = (shape[0], shape[-1])
    cells = [(i, j) for i, j in product(*map(range, shape)) if j <= i or not lower]
    zero = ir.Constant(VECTOR, None)
    sums = [cgutils.alloca_once_value(builder, base.at(i, j).load(VECTOR) if base else zero) for i, j in cells]
    for term in terms:
        with cgutils.for_range(builder, term.depth) as loop:
            left, right = term.left.at(0, loop.index), term.right.at(loop.index)
            a = [broadcast(builder, left.at(i).load(term.item)) for i in range(shape[0])]
            b = [right.at(0, j).load(VECTOR) for j in range(shape[1])]
            for (i, j), total in zip(cells, sums, strict=True):
                part = builder.fmul(a[i], b[j], flags=("contract",))
                builder.store(term.combine(builder.load(total), part, flags=("contract",)), total)
    for (i, j), total in zip(cells, sums, strict=True):
        out.at(i, j).store(builder.fmul(builder.load(total), factor) if factor else builder.load(total))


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


def _cursors(builder: ir.IRBuilder, kinds: Sequence[types.Type], args: Sequence[ir.Value]) -> list[Any]:
    pairs = zip(kinds, args, strict=False)
    return [Cursor.unpack(builder, kind, arg) if isinstance(kind, ViewType) else None for kind, arg in pairs]


def tile_product(max_rows: int, max_columns: int, lower: bool = False) -> Callable[..., None]:
    """A primitive for `out = base + plus - minus` on one tile, which stays in registers.

    It takes those four, the tile's corner and shape, and optionally a Vec that multiplies the result.
    A product is given as (left, right, inner dimension). All but `out` may be None, and `base` may be `out`.
    A 1-D view is a column, and doubles in `left` are each broadcast over a Vec.
    Every shape up to the largest has its own loop, so no size needs padding.
    With `lower`, the tile is square and only its lower triangle is computed.
    """

    def define(*kinds: types.Type) -> Definition:
        def emit(context: Any, builder: ir.IRBuilder, args: list[ir.Value]) -> None:
            top, side, rows, columns = args[4:8]
            views = [view and view.at(top, side) for view in _cursors(builder, kinds, args[:2])]
            terms = []
            for kind, value, combine in zip(kinds[2:4], args[2:4], (builder.fadd, builder.fsub), strict=True):
                if kind != types.none:
                    *factors, depth = cgutils.unpack_tuple(builder, value)
                    left, right = _cursors(builder, kind, factors)
                    item = context.get_value_type(kind[0].item)
                    terms.append(_Term(left.at(top), right.at(0, side), depth, item, combine))
            body = partial(_accumulate, builder, views, terms, args[8] if args[8:] else None, lower)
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
            term = builder.fmul(row.at(0, k).load(VECTOR), entry, flags=("contract",))
            chain = int(8 < shape[0] <= 2 * k)
            sums[chain] = term if sums[chain] is None else builder.fadd(sums[chain], term, flags=("contract",))
        out.at(loop.index).store(sums[0] if sums[1] is None else builder.fadd(*sums))


def dot_products(max_depth: int) -> Callable[..., None]:
    """A primitive for `out = base + matrix @ vector`, given m and k, with the vector kept in registers."""

    def define(*kinds: types.Type) -> Definition:
        def emit(context: Any, builder: ir.IRBuilder, args: list[ir.Value]) -> None:
            body = partial(_dot_rows, builder, _cursors(builder, kinds, args[:4]), args[4])
            _for_each_shape(builder, args[5:], (max_depth,), body)

        return types.none, emit

    return primitive(define)
