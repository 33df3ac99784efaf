"""An exported object: small C functions, written here in LLVM IR, linked with the bitcode of the kernels."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding as llvm
from llvmlite import ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock

from ..._jit.blueprint import Blueprint
from ..._jit.kernel import ADDRESS, F64, I32, I64, TASK, call_llvm
from ..._jit.machine import CACHE_LINE, emit_flush, emit_restore
from ..._jit.team import share_with_helpers
from .interface import POINTER, Function, Reader, Section
from .runtime import Exported
from .targets import Target

_C_TYPES = {"int": I32, "double": F64, POINTER: ADDRESS}
_CALLBACK = ir.FunctionType(I32, [ADDRESS]).as_pointer()
_HOST_STATE = ir.LiteralStructType([I64, I64, I64])  # the caller's floating-point mode, callback and context


def memory_size(blueprint: Blueprint[Exported]) -> int:
    return blueprint.size + CACHE_LINE  # room to align it


def _define(module: ir.Module, name: str, result: ir.Type, *parameters: ir.Type) -> tuple[ir.IRBuilder, Any]:
    function = ir.Function(module, ir.FunctionType(result, parameters), name)
    return ir.IRBuilder(function.append_basic_block()), function.args


def _table(builder: ir.IRBuilder, name: str, values: np.ndarray) -> ir.Value:
    content = cgutils.make_bytearray(values.astype(values.dtype.newbyteorder("<")).tobytes())
    table = cgutils.global_constant(builder.module, name, content)
    table.align = values.itemsize
    return builder.bitcast(table, ir.IntType(8 * values.itemsize).as_pointer())


def _define_relay(module: ir.Module, target: Target) -> ir.Function:
    """Stands in for the caller's callback, which is the caller's code and so runs in the caller's mode."""
    builder, (host,) = _define(module, "mpcqp.relay", I32, _HOST_STATE.as_pointer())
    mode, callback, context = cgutils.unpack_tuple(builder, builder.load(host), 3)
    emit_restore(builder, target.architecture, mode)
    result = builder.call(builder.inttoptr(callback, _CALLBACK), [builder.inttoptr(context, ADDRESS)])
    builder.store(emit_flush(builder, target.architecture), cgutils.gep_inbounds(builder, host, 0, 0))
    builder.ret(result)
    return builder.function


def _define_init(module: ir.Module, name: str, blueprint: Blueprint[Exported], tasks: dict[Any, ir.Function]) -> None:
    """`Blueprint.build`, in the caller's memory."""
    builder, (memory,) = _define(module, name, ADDRESS, ADDRESS)
    with builder.if_then(cgutils.is_null(builder, memory)):
        builder.ret(memory)
    start = builder.gep(memory, [builder.and_(builder.neg(builder.ptrtoint(memory, I64)), I64(CACHE_LINE - 1))])
    cgutils.memset(builder, start, I64(blueprint.size), 0)
    block = builder.bitcast(start, I64.as_pointer())
    places = _table(builder, "mpcqp.places", blueprint.places.astype(np.min_scalar_type(blueprint.size // 8)))
    words = _table(builder, "mpcqp.words", blueprint.words)
    with cgutils.for_range(builder, I64(len(blueprint.places))) as loop:
        is_address = builder.icmp_signed("<", loop.index, I64(blueprint.pointer_count))
        base = builder.select(is_address, builder.ptrtoint(start, I64), I64(0))
        place = builder.zext(builder.load(builder.gep(places, [loop.index])), I64)
        builder.store(builder.add(base, builder.load(builder.gep(words, [loop.index]))), builder.gep(block, [place]))
    for place, task in blueprint.tasks.items():
        builder.store(builder.ptrtoint(tasks[task], I64), builder.gep(block, [I64(place)]))
    builder.ret(start)


def _define_function(module: ir.Module, name: str, function: Function, target: Target, relay: ir.Function) -> None:
    """It computes in the kernels' floating-point mode, and leaves the caller's mode and flags as they were."""
    declarations = [argument for argument in function.arguments if isinstance(argument, str)]
    kinds = [ADDRESS if "*" in declaration else _C_TYPES[declaration.split()[0]] for declaration in declarations]
    builder, args = _define(module, name, I32, ADDRESS, *kinds)
    widen = {ADDRESS: builder.ptrtoint, I32: builder.sext}
    given = (widen[arg.type](arg, I64) if arg.type in widen else arg for arg in args)
    values = [next(given) if isinstance(argument, str) else I64(argument) for argument in ("", *function.arguments)]
    # numba's functions return through a pointer, and have another for an exception.
    result, exception, host = builder.alloca(I64), builder.alloca(ADDRESS), builder.alloca(_HOST_STATE)
    mode, callback, context = (cgutils.gep_inbounds(builder, host, 0, i) for i in range(3))
    if any("(*" in declaration for declaration in declarations):  # a callback and its context come last
        builder.store(values[-2], callback)
        builder.store(values[-1], context)
        stand_in = builder.select(cgutils.is_null(builder, values[-2]), I64(0), builder.ptrtoint(relay, I64))
        values[-2:] = stand_in, builder.ptrtoint(host, I64)
    builder.store(emit_flush(builder, target.architecture), mode)
    call_llvm(builder, function.entry.result().fndesc.llvm_func_name, I32, result, exception, *values)
    emit_restore(builder, target.architecture, builder.load(mode))
    builder.ret(builder.trunc(builder.load(result), I32))


def _define_reader(module: ir.Module, name: str, reader: Reader, blueprint: Blueprint[Exported]) -> None:
    """It needs no mode of its own: neither a load nor the conversion of a whole number raises a flag."""
    builder, (solver,) = _define(module, name, _C_TYPES[reader.result], ADDRESS)
    value = builder.gep(solver, [I64(blueprint.offset(reader.array.ctypes.data) if reader.array.size else 0)])
    if reader.result != POINTER:
        value = builder.load(builder.bitcast(value, F64.as_pointer()))
    builder.ret(builder.fptosi(value, I32) if reader.result == "int" else value)


def _apple_support() -> ir.Module:
    """On a Mac, the optimiser turns some loops into calls of this function, which no other system has."""
    builder, (target, pattern, size) = _define(ir.Module(), "memset_pattern16", ir.VoidType(), ADDRESS, ADDRESS, I64)
    with cgutils.for_range(builder, size) as loop:
        byte = builder.load(builder.gep(pattern, [builder.and_(loop.index, I64(15))]))
        builder.store(byte, builder.gep(target, [loop.index]))
    builder.ret_void()
    return builder.module


def _symbols(module: llvm.ModuleRef, kernel: Callable[..., Any]) -> list[str]:
    mangled = "_ZN" + "".join(f"{len(part)}{part}" for part in [*kernel.__module__.split("."), kernel.__name__])
    return [function.name for function in module.functions if function.name.startswith(mangled)]


def _definitions(module: llvm.ModuleRef) -> list[llvm.ValueRef]:
    return [value for value in (*module.functions, *module.global_variables) if not value.is_declaration]


@global_compiler_lock  # LLVM's context is shared with numba
def object_code(name: str, target: Target, blueprint: Blueprint[Exported], sections: list[Section]) -> bytes:
    members = {f"{name}_{member.name}": member for section in sections for member in section.members}
    entries = dict.fromkeys(member.entry for member in members.values() if isinstance(member, Function))
    machine, tasks = target.machine(), dict.fromkeys(blueprint.tasks.values())
    kernels = {code: llvm.parse_bitcode(code.bitcode()) for code in (*tasks, *entries)}

    glue = ir.Module(name)
    for symbol in {symbol for module in kernels.values() for symbol in _symbols(module, share_with_helpers)}:
        _define(glue, symbol, ir.VoidType())[0].unreachable()  # there are none
    symbols = {task: getattr(task, "symbol", None) or _symbols(kernels[task], task.kernel)[0] for task in tasks}
    _define_init(glue, f"{name}_init", blueprint, {task: ir.Function(glue, TASK, symbols[task]) for task in tasks})
    relay = _define_relay(glue, target)
    for symbol, member in members.items():
        if isinstance(member, Function):
            _define_function(glue, symbol, member, target, relay)
        elif isinstance(member, Reader):
            _define_reader(glue, symbol, member, blueprint)

    linked, support = (llvm.parse_assembly(str(module)) for module in (glue, _apple_support()))
    for module in (linked, *kernels.values(), support):
        module.triple, module.data_layout = target.triple, str(machine.target_data)
    for module in (*kernels.values(), support):
        wanted = {function.name for function in linked.functions}
        for value in _definitions(module):  # the linker takes either kind only if it is used, and not yet defined
            value.linkage = "linkonce_odr" if value.name in wanted else "internal"
        linked.link_in(module)
    for value in _definitions(linked):
        if value.name not in (f"{name}_init", *members):
            value.linkage = "internal"  # so that several exports link into one program
    linked.verify()
    return bytes(machine.emit_object(linked))
