"""Tasks that are generated for given sizes, by running a Python function once on symbols.

Python's own loops and lists vanish in this, so that numbers stay in registers. The result needs neither numba's
type inference nor LLVM's optimiser, and so takes a fraction of a second where a kernel would take several.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from llvmlite import ir
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from .kernel import F64, I32, I64, TASK, UnoptimisedLibrary, call_llvm
from .record import Record, RecordType
from .vector import LANES, VECTOR, broadcast, shuffle, vec
from .views import Cursor, ViewType


@dataclass
class Symbol:
    """An integer, a double, a Vec or a truth value, which is known only at run time."""

    builder: ir.IRBuilder
    value: ir.Value

    def _with(self, other: Any) -> tuple[ir.Value, ir.Value]:
        own, other = self.value, other.value if isinstance(other, Symbol) else ir.Constant(self._item, other)
        return (
            (own, other) if own.type == other.type else (broadcast(self.builder, own), broadcast(self.builder, other))
        )

    @property
    def _item(self) -> ir.Type:
        return F64 if self.value.type == VECTOR else self.value.type

    def _arithmetic(self, name: str, other: Any) -> Symbol:
        if self._item != F64:
            return Symbol(self.builder, getattr(self.builder, name)(*self._with(other)))
        return Symbol(self.builder, getattr(self.builder, f"f{name}")(*self._with(other), flags=("contract",)))

    def __add__(self, other: Any) -> Symbol:
        return self._arithmetic("add", other)

    def __mul__(self, other: Any) -> Symbol:
        return self._arithmetic("mul", other)

    def __rtruediv__(self, number: float) -> Symbol:
        return Symbol(self.builder, F64(number))._arithmetic("div", self)

    def __abs__(self) -> Symbol:
        return Symbol(self.builder, call_llvm(self.builder, "llvm.fabs.f64", F64, self.value))

    def __lt__(self, other: Any) -> Symbol:
        compare = self.builder.fcmp_ordered if self._item == F64 else self.builder.icmp_signed
        return Symbol(self.builder, compare("<", *self._with(other)))

    def choose(self, if_true: Symbol, if_false: Any) -> Symbol:
        return Symbol(self.builder, self.builder.select(self.value, *if_true._with(if_false)))

    def lane(self, lane: int) -> Symbol:
        return Symbol(self.builder, self.builder.extract_element(self.value, I32(lane)))

    def blend(self, other: Any, lanes: Sequence[int]) -> Symbol:
        """This Vec with some lanes of another."""
        picks = [lane + LANES * (lane in lanes) for lane in range(LANES)]
        return Symbol(self.builder, shuffle(self.builder, *self._with(other), picks))


@dataclass
class _View:
    cursor: Cursor
    item: ir.Type

    def shaped(self, *lengths: int) -> _View:
        """With the lengths of all axes but the first, which makes the strides constants."""
        strides = [8 * LANES if self.item == VECTOR else 8]
        for length in reversed(lengths):
            strides.insert(0, length * strides[0])
        return _View(replace(self.cursor, strides=[*map(I64, strides)]), self.item)

    @property
    def scalars(self) -> _View:
        return _View(replace(self.cursor, strides=[*self.cursor.strides[:-1], I64(8)]), F64)

    @property
    def by_lane(self) -> _View:
        return _View(replace(self.cursor, strides=[*self.cursor.strides, I64(8)]), F64)

    def _at(self, index: Any) -> Cursor:
        indices = index if isinstance(index, tuple) else (index,)
        starts = (0 if isinstance(i, slice) else i.value if isinstance(i, Symbol) else i for i in indices)
        kept = [s for k, s in enumerate(self.cursor.strides) if k >= len(indices) or isinstance(indices[k], slice)]
        return replace(self.cursor.at(*starts), strides=kept)

    def __getitem__(self, index: Any) -> Any:
        cursor = self._at(index)
        return _View(cursor, self.item) if cursor.strides else Symbol(cursor.builder, cursor.load(self.item))

    def __setitem__(self, index: Any, symbol: Symbol) -> None:
        self._at(index).store(symbol.value)


class _Record:
    def __init__(self, builder: ir.IRBuilder, kind: RecordType, address: ir.Value) -> None:
        self._builder, self._kind, self._address = builder, kind, address

    def _pointer(self, name: str, item: ir.Type) -> ir.Value:
        place = self._builder.gep(self._address, [I64(8 * self._kind.fields[name][1])])
        return self._builder.bitcast(place, item.as_pointer())

    def __getattr__(self, name: str) -> Any:
        builder, kind, type_of = self._builder, self._kind.fields[name][0], cpu_target.target_context.get_value_type
        value = builder.load(self._pointer(name, type_of(kind)))
        if isinstance(kind, ViewType):
            return _View(Cursor.unpack(builder, kind, value), VECTOR if kind.item == vec else type_of(kind.item))
        return _Record(builder, kind, value) if isinstance(kind, RecordType) else Symbol(builder, value)

    def set_flag(self, name: str) -> None:
        self._builder.store(I64(1), self._pointer(name, I64))


@contextmanager
def loop(count: Symbol, *carried: list[Symbol], backwards: bool = False) -> Iterator[Symbol]:
    """A loop at run time, which must run at least once. The body may assign to the items of the `carried` lists."""
    builder, before = count.builder, count.builder.block
    index = [count + -1 if backwards else Symbol(builder, I64(0))]
    builder.branch(body := builder.append_basic_block())
    builder.position_at_end(body)
    phis = [(items, i, builder.phi(item.value.type)) for items in (index, *carried) for i, item in enumerate(items)]
    for items, i, phi in phis:
        phi.add_incoming(items[i].value, before)
        items[i] = Symbol(builder, phi)
    yield index[0]
    index[0] += -1 if backwards else 1
    for items, i, phi in phis:
        phi.add_incoming(items[i].value, builder.block)
    is_done = builder.icmp_signed("==", index[0].value, I64(-1) if backwards else count.value)
    builder.cbranch(is_done, after := builder.append_basic_block(), body)
    builder.position_at_end(after)


def unless(condition: Symbol, usual: Symbol, rare: Callable[[], Symbol]) -> Symbol:
    """`usual`, unless the condition holds. It is a branch, so that nothing waits for the condition."""
    builder, before = condition.builder, condition.builder.block
    with builder.if_then(condition.value, likely=False):
        other, within = rare().value, builder.block
    result = builder.phi(other.type)
    result.add_incoming(usual.value, before)
    result.add_incoming(other, within)
    return Symbol(builder, result)


class TracedTask:
    """`body(record, index)`, for `call_task`."""

    @global_compiler_lock
    def __init__(self, symbol: str, record: type[Record], body: Callable[[Any, Symbol], None]) -> None:
        self.symbol, self._library = symbol, UnoptimisedLibrary(cpu_target.target_context.codegen(), symbol)
        function = ir.Function(module := self._library.create_ir_module(symbol), TASK, symbol)
        builder = ir.IRBuilder(function.append_basic_block())
        body(_Record(builder, record._type, function.args[2]), Symbol(builder, function.args[3]))
        builder.ret(I32(0))
        self._library.add_ir_module(module)
        self.address = self._library.get_pointer_to_function(symbol)

    def bitcode(self) -> bytes:
        return bytes(self._library._final_module.as_bitcode())
