"""Views: a pointer and strides, with no shape and no reference count.

A view takes integer indices and open slices (`M[i, j]`, `M[i]`, `M[i:, j:]`), and has
`.T` to turn it. `.scalars` reads the Vecs of a row as their doubles.
With NUMBA_BOUNDSCHECK=1 a view also carries the extent of its allocation, and an access
outside it aborts the process.
"""

import operator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from llvmlite import ir
from numba.core import cgutils, config, types
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import models, register_model

from .kernel import ADDRESS, I32, I64, Definition, call_llvm, primitive, register, tag
from .vector import LANES, broadcast, vec

CHECKED, _SLICE = bool(config.BOUNDSCHECK), types.slice2_type
Strides = tuple[int | None, ...]
"""In bytes. None stands for a stride that is known only at run time."""


class ViewType(types.Type):
    def __init__(self, item: types.Type, strides: Strides) -> None:
        self.item, self.strides = item, strides
        super().__init__(f"View({item}, {strides})")

    @property
    def key(self) -> Any:
        return self.item, self.strides

    @property
    def llvm(self) -> ir.Type:
        return ir.LiteralStructType([ADDRESS] + [I64] * (self.strides.count(None) + 2 * CHECKED))


register_model(ViewType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.llvm))


def item_size(item: types.Type) -> int:
    return 8 * LANES if item == vec else 8


def dense_view(item: types.Type, dimensions: int) -> ViewType:
    """The type of a view of an array whose last axis is contiguous."""
    return ViewType(item, (None,) * (dimensions - 1) + (item_size(item),))


def _memory(item: ir.Type) -> str:
    return "integers" if item == I64 else "doubles"


@dataclass
class Cursor:
    """A view while its code is being generated."""

    builder: ir.IRBuilder
    pointer: ir.Value
    strides: list[ir.Value]
    extent: list[ir.Value]

    @classmethod
    def unpack(cls, builder: ir.IRBuilder, kind: ViewType, value: ir.Value) -> "Cursor":
        words = iter([builder.extract_value(value, i) for i in range(len(kind.llvm))])
        pointer = next(words)
        return cls(builder, pointer, [next(words) if s is None else I64(s) for s in kind.strides], list(words))

    def pack(self, kind: ViewType) -> ir.Value:
        varying = [value for value, known in zip(self.strides, kind.strides, strict=True) if known is None]
        return cgutils.make_anonymous_struct(self.builder, [self.pointer, *varying, *self.extent], kind.llvm)

    def at(self, *indices: ir.Value | int) -> "Cursor":
        pointer = self.pointer
        for index, stride in zip(indices, self.strides, strict=False):
            if isinstance(index, int) and isinstance(stride, ir.Constant):  # a traced task has thousands of these
                pointer = self.builder.gep(pointer, [I64(index * stride.constant)]) if index else pointer
            else:
                offset = self.builder.mul(I64(index) if isinstance(index, int) else index, stride)
                pointer = self.builder.gep(pointer, [offset])
        return replace(self, pointer=pointer)

    def address(self, item: ir.Type, size: ir.Value | None = None) -> ir.Value:
        """A pointer through which one `item`, or `size` bytes, will be accessed."""
        builder = self.builder
        if self.extent:
            first = builder.ptrtoint(self.pointer, I64)
            end = builder.add(first, size or I64(8 * LANES if isinstance(item, ir.VectorType) else 8))
            before = builder.icmp_unsigned("<", first, self.extent[0])
            with builder.if_then(builder.or_(before, builder.icmp_unsigned(">", end, self.extent[1])), likely=False):
                cgutils.printf(builder, f"mpcqp: access out of bounds in {builder.function.name[:60]}\n")
                call_llvm(builder, "fflush", I32, ADDRESS(None))
                call_llvm(builder, "llvm.trap", ir.VoidType())
        return builder.bitcast(self.pointer, item.as_pointer())

    def load(self, item: ir.Type) -> ir.Value:
        return tag(self.builder, self.builder.load(self.address(item), align=8), _memory(item))

    def store(self, value: ir.Value) -> None:
        tag(self.builder, self.builder.store(value, self.address(value.type), align=8), _memory(value.type))


def _indices(index: types.Type) -> list[types.Type]:
    return list(index) if isinstance(index, types.BaseTuple) else [index]


def _locate(context: Any, builder: ir.IRBuilder, view: ViewType, index: types.Type, args: list[ir.Value]) -> Cursor:
    values = cgutils.unpack_tuple(builder, args[1]) if isinstance(index, types.BaseTuple) else [args[1]]
    starts = [
        builder.extract_value(value, 0) if kind == _SLICE else context.cast(builder, value, kind, types.int64)
        for kind, value in zip(_indices(index), values, strict=True)
    ]
    return Cursor.unpack(builder, view, args[0]).at(*starts)


def _getitem(view: types.Type, index: types.Type) -> Definition:
    if not isinstance(view, ViewType):
        return None
    dropped = [axis for axis, kind in enumerate(_indices(index)) if kind != _SLICE]
    kept = [axis for axis in range(len(view.strides)) if axis not in dropped]
    result = ViewType(view.item, tuple(view.strides[axis] for axis in kept)) if kept else view.item

    def emit(context: Any, builder: ir.IRBuilder, args: list[ir.Value]) -> ir.Value:
        cursor = _locate(context, builder, view, index, args)
        if not kept:
            return cursor.load(context.get_value_type(view.item))
        return replace(cursor, strides=[cursor.strides[axis] for axis in kept]).pack(result)

    return result, emit


def _setitem(view: types.Type, index: types.Type, value: types.Type) -> Definition:
    if not isinstance(view, ViewType) or len(_indices(index)) != len(view.strides):
        return None

    def emit(context: Any, builder: ir.IRBuilder, args: list[ir.Value]) -> None:
        item = broadcast(builder, args[2]) if view.item == vec else context.cast(builder, args[2], value, view.item)
        _locate(context, builder, view, index, args).store(item)

    return types.none, emit


register(operator.getitem, _getitem, (ViewType, types.Any))
register(operator.setitem, _setitem, (ViewType, types.Any, types.Any))


def _rearranged(attribute: str, strides: list[Any], constant: Any) -> list[Any]:
    return dict(T=strides[::-1], scalars=[*strides[:-1], constant(8)], by_lane=[*strides, constant(8)])[attribute]


def _attribute_type(view: ViewType, attribute: str) -> ViewType:
    item = types.float64 if attribute in ("scalars", "by_lane") else view.item
    return ViewType(item, tuple(_rearranged(attribute, list(view.strides), int)))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = ViewType

    def generic_resolve(self, view: ViewType, attribute: str) -> ViewType | None:
        return _attribute_type(view, attribute) if attribute in View.__annotations__ else None


@lower_getattr_generic(ViewType)
def _lower_attribute(context: Any, builder: ir.IRBuilder, view: ViewType, value: ir.Value, attribute: str) -> ir.Value:
    cursor = Cursor.unpack(builder, view, value)
    return replace(cursor, strides=_rearranged(attribute, cursor.strides, I64)).pack(_attribute_type(view, attribute))


def _view_at(item: types.Type) -> Any:
    """A primitive that gives a view of `count` numbers that start at `address`."""

    def define(address: types.Type, count: types.Type) -> Definition:
        def emit(context: Any, builder: ir.IRBuilder, args: list[ir.Value]) -> ir.Value:
            extent = [args[0], builder.add(args[0], builder.mul(args[1], I64(8)))] if CHECKED else []
            return Cursor(builder, builder.inttoptr(args[0], ADDRESS), [I64(8)], extent).pack(dense_view(item, 1))

        return dense_view(item, 1), emit

    return primitive(define)


floats_at, ints_at = _view_at(types.float64), _view_at(types.int64)


@primitive
def with_width(view: ViewType, width: types.Type) -> Definition:
    """A contiguous view as a matrix, with `width` items from one row to the next."""
    kind, size = dense_view(view.item, 2), I64(item_size(view.item))

    def emit(context: Any, builder: ir.IRBuilder, args: list[ir.Value]) -> ir.Value:
        strides = [builder.mul(args[1], size), size]
        return replace(Cursor.unpack(builder, view, args[0]), strides=strides).pack(kind)

    return kind, emit


@primitive
def vecs_from(doubles: ViewType) -> Definition:
    """Contiguous doubles as Vecs, which need not be aligned."""
    kind = dense_view(vec, 1)
    return kind, lambda context, builder, args: Cursor.unpack(builder, doubles, args[0]).pack(kind)


class View:
    """Annotates a record's field or a kernel's argument."""

    _type: ClassVar[ViewType]
    T: Any
    scalars: Any
    by_lane: Any
    """The doubles of a view of Vecs, with the lane as one more axis."""

    def __getitem__(self, index: Any) -> Any: ...
    def __setitem__(self, index: Any, value: Any) -> None: ...


class Ints(View):
    _type = dense_view(types.int64, 1)


class Ints2(View):
    _type = dense_view(types.int64, 2)


class Floats(View):
    _type = dense_view(types.float64, 1)


class Floats2(View):
    _type = dense_view(types.float64, 2)


class Floats3(View):
    _type = dense_view(types.float64, 3)


class Vecs(View):
    _type = dense_view(vec, 1)


class Vecs2(View):
    _type = dense_view(vec, 2)


class Vecs3(View):
    _type = dense_view(vec, 3)
