"""What depends on the processor, on this one and as code for both kinds."""

import numba
import pytest
from llvmlite import binding as llvm
from llvmlite import ir

from mpcqp._jit import machine
from mpcqp._jit.machine import flush_subnormals, restore_mode
from mpcqp._solver.export.targets import find_target


def test_subnormals_are_flushed_until_the_mode_is_restored():
    flush, restore = numba.njit(lambda: flush_subnormals()), numba.njit("void(int64)")(lambda mode: restore_mode(mode))
    tiny, mode = float.fromhex("0x1p-1022"), flush()
    during = tiny / 2
    restore(mode)
    assert during == 0 < tiny / 2


@pytest.mark.parametrize(("architecture", "instruction"), [(machine.X86, "pause"), (machine.ARM, "isb")])
def test_a_pause_takes_time(architecture, instruction, monkeypatch):
    monkeypatch.setattr(machine, "_HOST", architecture)
    function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), []), "wait")
    builder = ir.IRBuilder(function.append_basic_block())
    machine.pause.define()[1](None, builder, [])
    builder.ret_void()
    target = find_target(f"{architecture}-linux-gnu", None).machine()
    assert instruction in target.emit_assembly(llvm.parse_assembly(str(function.module))).split()
