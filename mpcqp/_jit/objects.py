"""Python's own objects, for a kernel that holds the GIL. An object is its address, as `id` gives it."""

from typing import Any

from llvmlite import ir
from numba.core import types

from .kernel import I32, I64, call_llvm, inline, primitive
from .record import Record, record_at
from .views import ints_at

_HEADER_SIZE = object.__basicsize__
_CONTIGUOUS_AND_ALIGNED, _LOW_HALF, _THREE_BYTES = 0x101, (1 << 32) - 1, (1 << 24) - 1


def _python_function(name: str, result: ir.Type) -> Any:
    """A function of Python's C interface whose arguments are all addresses or sizes."""

    def emit(context: Any, builder: ir.IRBuilder, args: list[ir.Value]) -> ir.Value:
        value = call_llvm(builder, name, result, *args)
        return I64(0) if result == ir.VoidType() else builder.sext(value, I64)

    return primitive(lambda *_: (types.int64, emit))


_next_item, _set_item = _python_function("PyDict_Next", I32), _python_function("PyDict_SetItem", I32)
_new_bytes, _release = _python_function("PyBytes_FromStringAndSize", I64), _python_function("Py_DecRef", ir.VoidType())


class Item(Record):
    """Of a dictionary, while it is gone through from position 0."""

    position: int
    key: int
    value: int


@inline
def next_item(dictionary: int, item: Item) -> bool:
    return bool(_next_item(dictionary, item.address, item.address + 8, item.address + 16))


@inline
def store_bytes(dictionary: int, key: int, start: int, size: int) -> None:
    """If memory runs out, this leaves Python's error set."""
    content = _new_bytes(start, size)
    if content:
        _set_item(dictionary, key, content)
        _release(content)


class _Array(Record):
    """What follows the header in numpy's PyArrayObject, which its binary interface fixes."""

    data: int
    ndim: int  # in the low half, like `flags`
    shape: int
    strides: int
    base: int
    dtype: int
    flags: int


_array_at = record_at(_Array)


@inline
def _is_same_dtype(given: int, wanted: int) -> bool:
    """An unpickled array has a dtype of its own. Each starts with its scalar class, kind, type and byte order."""
    first, second = ints_at(given + _HEADER_SIZE, 2), ints_at(wanted + _HEADER_SIZE, 2)
    return bool(first[0] == second[0] and (first[1] ^ second[1]) & _THREE_BYTES == 0)


@inline
def data_if_alike(value: int, example: int) -> int:
    """Where an object's numbers are, if it is a contiguous array of the example's class, type and shape. Else 0."""
    if ints_at(value + _HEADER_SIZE - 8, 1)[0] != ints_at(example + _HEADER_SIZE - 8, 1)[0]:
        return 0
    given, wanted = _array_at(value + _HEADER_SIZE), _array_at(example + _HEADER_SIZE)
    ndim, is_plain = given.ndim & _LOW_HALF, given.flags & _CONTIGUOUS_AND_ALIGNED == _CONTIGUOUS_AND_ALIGNED
    is_alike = is_plain and _is_same_dtype(given.dtype, wanted.dtype) and ndim == wanted.ndim & _LOW_HALF
    for axis in range(ndim if is_alike else 0):
        is_alike &= ints_at(given.shape, ndim)[axis] == ints_at(wanted.shape, ndim)[axis]
    return given.data if is_alike else 0
