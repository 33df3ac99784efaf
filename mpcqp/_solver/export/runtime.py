"""The compiled code behind the functions of an exported header."""

import math
from typing import Any

from llvmlite import ir
from numba.core import types

from ..._jit.cache import entry_point
from ..._jit.kernel import ADDRESS, I32, Definition, call_task, inline, kernel, primitive
from ..._jit.record import Record, record_at, zeros
from ..._jit.views import Floats, floats_at
from ..._linalg.copy import copy_floats
from ..._methods.codes import COLD, RUNNING, SHIFTED, WARM
from ..._methods.requests import RESUME, START, STOP, Request
from ..._problem import rules
from ..._problem.fields import ALL_BITS, BITS, INFINITE
from ..._problem.problem import Problem
from ..._problem.rules import INDEX, SIZE, STAGES, STRIDE, Rules, first_fault, rules_of
from ..memory.planning import plan
from ..memory.workspace import new_request
from ..settings import Settings, forbidden_bounds

# A refusal is negative, unlike any status.
BAD_VALUE, CROSSED, ASYMMETRIC, NOT_CONVEX = -rules.BAD_VALUE, -rules.CROSSED, -rules.ASYMMETRIC, -rules.NOT_CONVEX
NOT_CONSTANT, BAD_ARGUMENT = NOT_CONVEX - 1, NOT_CONVEX - 2
C_OPTIONS: dict[str, Any] = dict(_nrt=False, error_model="numpy")
"""For an entry point that C calls: it must need nothing from numba's run-time library."""
_Q, _QN, _START = INDEX["Q"], INDEX["QN"], rules.START
_NO_LIMIT = 1 << 62


class Exported(Record):
    """What a C program holds as its solver."""

    request: Request
    task: int  # the address of the code that handles `request`; C's `init` sets it
    rules: Rules
    scratch: Floats
    backup: Floats  # of a field, while its new values are checked
    solution: Floats
    changed: int  # the fields that were set since the last solve, as bits
    forbidden: int  # and those that must stay infinite
    QN_follows_Q: int
    extension: int  # the address of a record that further functions work on


exported_at = record_at(Exported)


def new_exported(problem: Problem, settings: Settings, extension: Record | int) -> Exported:
    structure = problem._structure
    request = new_request(structure, plan(structure.sizes, settings), settings, batch_size=0)
    request.data[:] = problem._data
    return Exported(
        request=request,
        rules=rules_of(structure),
        scratch=zeros(rules_of(structure).scratch_size),
        backup=zeros(max(map(math.prod, structure.shapes.values()))),
        solution=zeros(request.solution_size),
        changed=ALL_BITS,
        forbidden=sum(BITS[name] for name in forbidden_bounds(settings)),
        QN_follows_Q=problem._QN_follows_Q,
        extension=extension,
    )


@kernel
def set_field(exported: Exported, index: int, values: Floats, stages: int) -> int:
    """`Solver.update` of one field, with `values` for one stage or for all. Returns 0, or a refusal."""
    fields, data = exported.rules.fields, exported.request.data
    field = fields[index]
    size, stored = field[SIZE], data[field[_START] :]
    for i in range(stages * size):
        if exported.forbidden >> index & 1 and abs(values[i]) < INFINITE:
            return BAD_VALUE
        if stages > field[STAGES] and values[i] != values[i % size]:
            return NOT_CONSTANT if math.isfinite(values[i]) else BAD_VALUE
    copy_floats(exported.backup, stored, field[STAGES] * size)
    for t in range(field[STAGES]):
        copy_floats(stored[t * size :], values[t * size * (stages > 1) :], size)
    fault = first_fault(exported.rules, data, exported.scratch, 1 << index)
    if fault:
        copy_floats(stored, exported.backup, field[STAGES] * size)
        return -fault
    exported.changed |= 1 << index
    if index == _QN:
        exported.QN_follows_Q = 0
    elif index == _Q and exported.QN_follows_Q:
        copy_floats(data[fields[_QN, _START] :], stored[(field[STAGES] - 1) * field[STRIDE] :], size)
        exported.changed |= 1 << _QN
    return 0


@inline
def _run(exported: Exported, command: int, budget: int) -> int:
    request = exported.request
    request.command, request.budget, request.changed, request.out = command, budget, exported.changed, exported.solution
    exported.changed = 0
    call_task(exported.task, request.address, 0)
    return int(exported.solution[0])


@primitive
def _call_back(function: types.Type, context: types.Type) -> Definition:
    """Call the C function `int function(void *context)`."""

    def emit(_: Any, builder: ir.IRBuilder, args: list[ir.Value]) -> ir.Value:
        pointer = builder.inttoptr(args[0], ir.FunctionType(I32, [ADDRESS]).as_pointer())
        return builder.call(pointer, [builder.inttoptr(args[1], ADDRESS)])

    return types.int32, emit


@kernel
def solve_until(exported: Exported, start: int, expired: int, context: int) -> int:
    """`Solver.solve`. Unless `expired` is 0, that C function is asked after each iteration whether time is up."""
    if start != COLD and start != WARM and start != SHIFTED:
        return BAD_ARGUMENT
    exported.request.start = start
    status = _run(exported, START, 1 if expired else _NO_LIMIT)
    while status == RUNNING:
        status = _run(exported, STOP if _call_back(expired, context) else RESUME, 1)
    return status


@entry_point("int64(int64, int64, int64, int64)", **C_OPTIONS)
def c_set(address: int, index: int, stages: int, values: int) -> int:
    exported = exported_at(address)
    count = stages * exported.rules.fields[index, SIZE]
    return set_field(exported, index, floats_at(values, count), stages) if values or not count else BAD_ARGUMENT


@entry_point("int64(int64, int64, int64, int64)", **C_OPTIONS)
def c_solve(address: int, start: int, expired: int, context: int) -> int:
    return solve_until(exported_at(address), start, expired, context)
