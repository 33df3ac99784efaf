"""Records: named numbers, views and other records, passed to kernels as one pointer.

Python builds a record once and keeps what it points to alive. Kernels read and assign its
fields by name, so a call from Python costs the same however many arrays it reaches.
"""

import ctypes
import math
import struct
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, get_type_hints

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import models, register_model

from .kernel import ADDRESS, I64, Definition, primitive, tag
from .machine import CACHE_LINE
from .vector import LANES, vec
from .views import CHECKED, ViewType

_addressof = ctypes.addressof
_first_byte: Any = ctypes.c_char.from_buffer
_Field = tuple[types.Type, int]  # its type, and its offset in words
_FIELDS: dict[str, dict[str, _Field]] = {}


def address_of(array: np.ndarray) -> int:
    """Where a contiguous array starts."""
    if array.size and array.flags.writeable:  # five times as fast as `array.ctypes`
        return _addressof(_first_byte(array))
    return array.ctypes.data


def zeros(*shape: int, dtype: type = np.float64) -> np.ndarray:
    """Zeros on cache lines of their own. Large arrays take no memory until they are written."""
    memory = np.zeros(math.prod(shape) + 2 * CACHE_LINE // 8)
    return np.ndarray(shape, dtype, memory, -_addressof(_first_byte(memory)) % CACHE_LINE)


def vecs(*shape: int) -> np.ndarray:
    """Storage for a view of Vecs."""
    return zeros(*shape, LANES)


def ints(values: Any) -> np.ndarray:
    return np.array(values, np.int64)


def shape(*axes: str | int) -> Any:
    """Declares the axes of a record's array, each by its length or by a name that the constructor looks up."""
    return axes


def _allocated(item: types.Type, axes: tuple[str | int, ...], lengths: Mapping[Any, int]) -> np.ndarray:
    sizes = [lengths[axis] if isinstance(axis, str) else axis for axis in axes]
    if item == vec:
        return vecs(*sizes)
    if axes[0] == "group":  # so that no two threads write to one cache line
        sizes[-1] += -sizes[-1] % (CACHE_LINE // 8)
    return zeros(*sizes, dtype=np.int64 if item == types.int64 else np.float64)


class RecordType(types.Type):
    @property
    def fields(self) -> dict[str, _Field]:
        return _FIELDS[self.name]


register_model(RecordType)(lambda manager, kind: models.PrimitiveModel(manager, kind, ADDRESS))


class Record:
    """Subclasses annotate their fields. Numbers, and arrays with a `shape`, start at zero unless they are given.

    Attributes show what the constructor was given; `read` and `write` reach the numbers that kernels see.
    """

    lengths: Any  # of named axes, for a record that is given them to pass on
    _type: ClassVar[RecordType]
    _axes: ClassVar[list[tuple[str, int]]]  # how many each field has
    _format: ClassVar[struct.Struct]

    def __init_subclass__(cls) -> None:
        cls._type = RecordType(cls.__name__)
        fields, codes, cls._axes = {}, "", []
        for name, hint in get_type_hints(cls).items():
            if name in Record.__annotations__:
                continue
            kind = {int: types.int64, float: types.float64}.get(hint) or hint._type
            fields[name] = kind, len(codes)
            codes += "d" if hint is float else "q" * (len(kind.llvm) if isinstance(kind, ViewType) else 1)
            cls._axes.append((name, len(kind.strides) if isinstance(kind, ViewType) else 0))
        _FIELDS[cls.__name__] = fields
        cls._format = struct.Struct(codes)

    def __init__(self, lengths: Mapping[str, int] = {}, /, **values: Any) -> None:
        words = []
        for name, axes in self._axes:
            if axes and name not in values:
                values[name] = _allocated(self._type.fields[name][0].item, getattr(self, name), lengths)
            value = values.get(name, 0)
            if axes:
                start = address_of(value)
                words += [start, *value.strides[: axes - 1]]
                if CHECKED:
                    words += [start, start + value.nbytes]
            else:
                words.append(getattr(value, "address", value))
        self.__dict__.update(values)
        self._memory = zeros(len(words))
        self._format.pack_into(self._memory.data, 0, *words)
        self.address = address_of(self._memory)

    def _word(self, name: str) -> np.ndarray:
        kind, offset = self._type.fields[name]
        return self._memory[offset : offset + 1].view(np.float64 if kind == types.float64 else np.int64)

    def read(self, name: str) -> Any:
        return self._word(name).item()

    def write(self, name: str, value: float) -> None:
        self._word(name)[0] = value


class Table(np.ndarray):
    records: list[Record]


def addresses(records: Iterable[Record]) -> np.ndarray:
    """Storage for a view of Ints that are addresses. A blueprint relocates only those that were made here."""
    listed = list(records)
    table = ints([record.address for record in listed]).view(Table)
    table.records = listed
    return table


def _field(context: Any, builder: ir.IRBuilder, record: RecordType, value: ir.Value, name: str) -> ir.Value:
    kind, offset = record.fields[name]
    return builder.bitcast(builder.gep(value, [I64(8 * offset)]), context.get_value_type(kind).as_pointer())


@infer_getattr
class _Attributes(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> types.Type | None:
        return types.int64 if name == "address" else record.fields.get(name, (None,))[0]


@lower_getattr_generic(RecordType)
def _get(context: Any, builder: ir.IRBuilder, record: RecordType, value: ir.Value, name: str) -> ir.Value:
    if name == "address":
        return builder.ptrtoint(value, I64)
    return tag(builder, builder.load(_field(context, builder, record, value, name)), f"{record}.{name}")


@lower_setattr_generic(RecordType)
def _set(context: Any, builder: ir.IRBuilder, sig: Any, args: list[ir.Value], name: str) -> None:
    record, given = sig.args
    value = context.cast(builder, args[1], given, record.fields[name][0])
    tag(builder, builder.store(value, _field(context, builder, record, args[0], name)), f"{record}.{name}")


def record_at(cls: type[Record]) -> Any:
    """A primitive that turns an address into a record of this class."""

    def define(address: types.Type) -> Definition:
        return cls._type, lambda context, builder, args: builder.inttoptr(args[0], ADDRESS)

    return primitive(define)
