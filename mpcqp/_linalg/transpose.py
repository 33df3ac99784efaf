"""Between the lane layout and ordinary rows, in square tiles."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from .._jit.kernel import F64, I32, I64, Definition, call_llvm, inline, kernel, primitive
from .._jit.vector import AVX512, LANE_NUMBERS, LANES, LOG_LANES, VECTOR, broadcast, shuffle
from .._jit.views import Cursor, Floats2, View


def transposed(builder: ir.IRBuilder, rows: list[ir.Value]) -> list[ir.Value]:
    for bit in (1 << k for k in range(LOG_LANES)):
        low = [LANES + lane - bit if lane & bit else lane for lane in range(LANES)]
        high = [LANES + lane if lane & bit else lane + bit for lane in range(LANES)]
        rows = [shuffle(builder, rows[i & ~bit], rows[i | bit], high if i & bit else low) for i in range(LANES)]
    return rows


def _load_tile(builder: ir.IRBuilder, cursor: Cursor, count: ir.Value) -> list[ir.Value]:
    """The first `count` Vecs, which is at least one, and then zeros."""
    rows = [cgutils.alloca_once_value(builder, ir.Constant(VECTOR, None)) for _ in range(LANES)]
    with ExitStack() as nested:
        for i, row in enumerate(rows):
            if i:
                nested.enter_context(builder.if_then(builder.icmp_signed("<", I64(i), count)))
            builder.store(cursor.at(i).load(VECTOR), row)
    return [builder.load(row) for row in rows]


def _store_first(builder: ir.IRBuilder, cursor: Cursor, value: ir.Value, count: ir.Value) -> None:
    if AVX512:
        wanted = builder.fcmp_ordered("<", LANE_NUMBERS, broadcast(builder, count))
        address = cursor.address(VECTOR, builder.mul(count, I64(8)))
        call_llvm(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), value, address, I32(8), wanted)
        return
    # AMD's masked stores were very slow before AVX-512.
    with builder.if_else(builder.icmp_signed("==", count, I64(LANES))) as (whole, part):
        with whole:
            cursor.store(value)
        with part:
            for lane in range(LANES - 1):
                with builder.if_then(builder.icmp_signed("<", I64(lane), count)):
                    replace(cursor, strides=[I64(8)]).at(lane).store(builder.extract_element(value, I32(lane)))


@primitive
def _transpose_tile(target: types.Type, source: types.Type, *counts: types.Type) -> Definition:
    """Transpose the first `read` Vecs of `source`, and zeros, into the first `written` of `target`.

    The counts are `written`, `read`, and optionally how many doubles of each Vec to write.
    """

    def emit(context: Any, builder: ir.IRBuilder, args: list[ir.Value]) -> None:
        out, given = Cursor.unpack(builder, target, args[0]), Cursor.unpack(builder, source, args[1])
        written, read, *width = args[2:]
        for i, row in enumerate(transposed(builder, _load_tile(builder, given, read))):
            with builder.if_then(builder.icmp_signed("<", I64(i), written)):
                if width:
                    _store_first(builder, out.at(i), row, width[0])
                else:
                    out.at(i).store(row)

    return types.none, emit


@kernel
def lanes_to_rows(rows: View, entries: View, count: int, lanes: int) -> None:
    """rows[lane] = that lane of `count` entries, padded with zeros to whole Vecs."""
    for i in range(0, count, LANES):
        _transpose_tile(rows[:, i >> LOG_LANES], entries[i:], lanes, count - i)


@kernel
def rows_to_lanes(entries: View, rows: View, count: int, lanes: int) -> None:
    """The inverse of `lanes_to_rows`. The other lanes become zero."""
    for i in range(0, count, LANES):
        _transpose_tile(entries[i:], rows[:, i >> LOG_LANES], count - i, lanes)


@kernel
def lanes_to_packed(rows: Floats2, entries: View, count: int, lanes: int) -> None:
    """`lanes_to_rows` for rows with no padding."""
    for i in range(0, count, LANES):
        _transpose_tile(rows[:, i], entries[i:], lanes, count - i, min(LANES, count - i))


@primitive
def _mirror_tile(tile: types.Type, diagonal: types.Type, count: types.Type) -> Definition:
    def emit(context: Any, builder: ir.IRBuilder, args: list[ir.Value]) -> None:
        matrix, extra = Cursor.unpack(builder, tile, args[0]), Cursor.unpack(builder, diagonal, args[1])
        rows = _load_tile(builder, matrix, args[2])
        for i, column in enumerate(transposed(builder, rows)):
            with builder.if_then(builder.icmp_signed("<", I64(i), args[2])):
                raised = builder.fadd(rows[i], broadcast(builder, extra.at(i).load(F64)))
                row = shuffle(builder, rows[i], column, [lane + LANES * (lane > i) for lane in range(LANES)])
                matrix.at(i).store(shuffle(builder, row, raised, [lane + LANES * (lane == i) for lane in range(LANES)]))

    return types.none, emit


@inline
def mirror_rows(matrix: View, diagonal: View, size: int, width: int) -> None:
    """Copy the lower triangle of a matrix in the row layout to the upper, and add to its diagonal."""
    for v in range(width):
        first = LANES * v
        _mirror_tile(matrix[first:, v], diagonal[first:], size - first)
        for left in range(v):
            _transpose_tile(matrix[LANES * left :, v], matrix[first:, left], LANES, size - first)
