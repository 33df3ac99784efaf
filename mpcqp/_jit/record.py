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
from numpy import ndarray  # looking it up in numpy takes as long as making a view

from .kernel import ADDRESS, I64, Definition, primitive, tag
from .machine import CACHE_LINE
from .vector import LANES, vec
from .views import CHECKED, ViewType

_addressof = ctypes.addressof
_first_byte: Any = ctypes.c_char.from_buffer
_Field = tuple[types.Type, int]  # its type, and its offset in words
_FIELDS: dict[str, dict[str, _Field]] = {}
_HOMES: dict[str, str] = {}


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


_LINE = CACHE_LINE // 8  # in words
_NOWHERE = np.empty(0)  # a view that is not given, for a kernel to set
_INT, _FLOAT = np.dtype(np.int64), np.dtype(np.float64)


def _sizes_of(axes: tuple[str | int, ...], lengths: Mapping[Any, int], is_of_vecs: bool) -> list[int]:
    sizes = [lengths[axis] if type(axis) is str else axis for axis in axes]
    if is_of_vecs:
        sizes.append(LANES)
    elif axes[0] == "group":  # so that no two threads write to one cache line
        sizes[-1] += -sizes[-1] % _LINE  # type: ignore[operator]
    return sizes  # type: ignore[return-value]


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
    _shaped: ClassVar[list[tuple[str, tuple[str | int, ...], bool, np.dtype]]]  # the arrays that it allocates
    _words: ClassVar[dict[str, tuple[struct.Struct, int]]]  # how each number is stored, and where
    _format: ClassVar[struct.Struct]

    def __init_subclass__(cls) -> None:
        if _HOMES.setdefault(cls.__name__, cls.__module__) != cls.__module__:  # numba tells types apart by name
            raise TypeError(f"{_HOMES[cls.__name__]} has a record named {cls.__name__} already")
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
        cls._words = {name: (struct.Struct(codes[offset]), 8 * offset) for name, (_, offset) in fields.items()}
        cls._shaped = [
            (name, vars(cls)[name], kind.item == vec, _INT if kind.item == types.int64 else _FLOAT)
            for name, (kind, _) in fields.items()
            if name in vars(cls)
        ]

    def __init__(self, lengths: Mapping[str, int] = {}, /, **values: Any) -> None:
        # One allocation serves the record and all its arrays, each on cache lines of its own.
        count, planned = self._format.size // 8, {}
        end = count + -count % _LINE
        for name, axes, is_of_vecs, dtype in self._shaped:
            if name not in values:
                sizes = _sizes_of(axes, lengths, is_of_vecs)
                planned[name] = sizes, dtype, 8 * end
                end += math.prod(sizes)
                end += -end % _LINE
        block, words = zeros(end), []
        address = address_of(block)
        for name, rank in self._axes:
            if name in planned:
                sizes, dtype, offset = planned[name]
                value = values[name] = ndarray(sizes, dtype, block, offset)
                words.append(start := address + offset)
            else:
                value = values.get(name, _NOWHERE if rank == 1 else 0)
                words.append(start := address_of(value) if rank else getattr(value, "address", value))
            if rank > 1:
                words += value.strides[: rank - 1]
            if CHECKED and rank:
                words += [start, start + value.nbytes]
        self.__dict__.update(values)
        self.address, self._memory = address, block[:count]
        self._format.pack_into(block.data, 0, *words)

    def read(self, name: str) -> Any:
        word, offset = self._words[name]
        return word.unpack_from(self._memory.data, offset)[0]

    def write(self, name: str, value: float) -> None:
        word, offset = self._words[name]
        word.pack_into(self._memory.data, offset, value)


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
