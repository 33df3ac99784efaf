"""What depends on the processor: its caches, atomic operations and floating-point mode."""

import sys
from typing import Any

from llvmlite import ir
from llvmlite.binding import get_process_triple
from numba.core import cgutils, types

from .kernel import ADDRESS, I32, I64, Definition, call_llvm, primitive
from .vector import LANES
from .views import Cursor

CACHE_LINE = 64
X86, ARM = "x86_64", "aarch64"
ARCHITECTURES = {"x86_64": X86, "amd64": X86, "aarch64": ARM, "arm64": ARM}
_HOST = ARCHITECTURES.get(get_process_triple().split("-")[0])
# The kernels' mode: flush subnormals, round to nearest, and trap nothing, since they compute with inf and NaN.
_MXCSR, _FPCR = 0x9FC0, 1 << 24
_MXCSR_FLAGS = 0x3F  # they stay, because raising a cleared one again is slow


def _word(builder: ir.IRBuilder, view: types.Type, args: list[ir.Value]) -> ir.Value:
    return Cursor.unpack(builder, view, args[0]).address(I64)


@primitive
def load_acquire(view: types.Type) -> Definition:
    """`view[0]`, and everything that the thread which stored it wrote before."""
    return types.int64, lambda context, builder, args: builder.load_atomic(_word(builder, view, args), "acquire", 8)


@primitive
def store_release(view: types.Type, value: types.Type) -> Definition:
    def emit(context: Any, builder: ir.IRBuilder, args: list[ir.Value]) -> None:
        builder.store_atomic(args[1], _word(builder, view, args), "release", 8)

    return types.none, emit


@primitive
def compare_and_swap(view: types.Type, expected: types.Type, value: types.Type) -> Definition:
    """Store `value` in `view[0]` if that holds `expected`, and say whether it did."""

    def emit(context: Any, builder: ir.IRBuilder, args: list[ir.Value]) -> ir.Value:
        return builder.extract_value(builder.cmpxchg(_word(builder, view, args), *args[1:], "acq_rel", "acquire"), 1)

    return types.boolean, emit


@primitive
def prefetch(view: types.Type, count: types.Type) -> Definition:
    """Start to fetch the first `count` Vecs of a view into the second-level cache. Any address is harmless."""

    def emit(context: Any, builder: ir.IRBuilder, args: list[ir.Value]) -> None:
        start, size = Cursor.unpack(builder, view, args[0]).pointer, builder.mul(args[1], I64(8 * LANES))
        with cgutils.for_range_slice(builder, I64(0), size, I64(CACHE_LINE)) as (offset, _):
            call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), builder.gep(start, [offset]), I32(0), I32(2), I32(1))

    return types.none, emit


@primitive
def pause() -> Definition:
    """Tell the processor, and a hypervisor, that this thread is only waiting."""

    def emit(context: Any, builder: ir.IRBuilder, args: list[ir.Value]) -> None:
        if _HOST == X86:
            call_llvm(builder, "llvm.x86.sse2.pause", ir.VoidType())
        elif _HOST == ARM:  # `yield` takes no time on most cores; emptying the pipeline takes about as long as a pause
            call_llvm(builder, "llvm.aarch64.isb", ir.VoidType(), I32(15))

    return types.none, emit


@primitive
def nap() -> Definition:
    """Give up the core for a moment, in case the thread that is awaited needs it."""

    def emit(context: Any, builder: ir.IRBuilder, args: list[ir.Value]) -> None:
        call_llvm(builder, *(("SwitchToThread", I32) if sys.platform == "win32" else ("usleep", I32, I32(1))))

    return types.none, emit


def _arm_register(builder: ir.IRBuilder, name: str, *value: ir.Value) -> ir.Value:
    """Read a system register, or write `value` to it. Older versions of LLVM have no intrinsic for FPSR alone."""
    action, result = ("write", ir.VoidType()) if value else ("read_volatile", I64)
    return call_llvm(builder, f"llvm.{action}_register.i64", result, builder.module.add_metadata([name]), *value)


def emit_restore(builder: ir.IRBuilder, architecture: str | None, mode: ir.Value) -> None:
    if architecture == X86:
        slot = cgutils.alloca_once_value(builder, builder.trunc(mode, I32))
        call_llvm(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), builder.bitcast(slot, ADDRESS))
    elif architecture == ARM:
        _arm_register(builder, "fpcr", builder.zext(builder.trunc(mode, I32), I64))
        _arm_register(builder, "fpsr", builder.lshr(mode, I64(32)))


def emit_flush(builder: ir.IRBuilder, architecture: str | None) -> ir.Value:
    """Set the kernels' mode. Returns the old one with its exception flags: MXCSR, or FPSR above FPCR."""
    mode = I64(0)
    if architecture == X86:
        slot = cgutils.alloca_once(builder, I32)
        call_llvm(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), builder.bitcast(slot, ADDRESS))
        mode = builder.zext(builder.load(slot), I64)
        emit_restore(builder, X86, builder.or_(builder.and_(mode, I64(_MXCSR_FLAGS)), I64(_MXCSR)))
    elif architecture == ARM:
        mode = builder.or_(_arm_register(builder, "fpcr"), builder.shl(_arm_register(builder, "fpsr"), I64(32)))
        _arm_register(builder, "fpcr", I64(_FPCR))
    return mode


@primitive
def flush_subnormals() -> Definition:
    """Make this thread trap nothing, and treat subnormal numbers, which are slow, as zero. Returns the old mode."""
    return types.int64, lambda context, builder, args: emit_flush(builder, _HOST)


@primitive
def restore_mode(mode: types.Type) -> Definition:
    return types.none, lambda context, builder, args: emit_restore(builder, _HOST, args[0])
