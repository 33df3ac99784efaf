"""Lets a kernel loop over the first entries of a view, as in `for row in leading(rows, count)`."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import RefType, iternext_impl
from numba.extending import lower_builtin, models, register_model

from .kernel import I64, Definition, primitive
from .views import Cursor, Ints

_WORDS = ir.LiteralStructType([Ints._type.llvm, I64, I64.as_pointer()])  # the view, the count and the next index


class _Iterator(types.SimpleIteratorType):
    pass


class _Leading(types.SimpleIterableType):
    pass


for _kind in (_Iterator, _Leading):
    register_model(_kind)(lambda manager, kind: models.PrimitiveModel(manager, kind, _WORDS))


@primitive
def leading(view: types.Type, count: types.Type) -> Definition:
    kind = _Leading("Leading", _Iterator("LeadingIterator", types.int64))
    return kind, lambda context, builder, args: cgutils.make_anonymous_struct(builder, args, _WORDS)


@lower_builtin("getiter", _Leading)
def _start(context: Any, builder: ir.IRBuilder, signature: Any, args: list[ir.Value]) -> ir.Value:
    return builder.insert_value(args[0], cgutils.alloca_once_value(builder, I64(0)), 2)


@lower_builtin("iternext", _Iterator)
@iternext_impl(RefType.UNTRACKED)
def _advance(context: Any, builder: ir.IRBuilder, signature: Any, args: list[ir.Value], result: Any) -> None:
    view, count, place = cgutils.unpack_tuple(builder, args[0], 3)
    index = builder.load(place)
    result.set_valid(is_valid := builder.icmp_signed("<", index, count))
    with builder.if_then(is_valid):
        result.yield_(Cursor.unpack(builder, Ints._type, view).at(index).load(I64))
        builder.store(builder.add(index, I64(1)), place)
