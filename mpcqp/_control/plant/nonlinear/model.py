"""A sample of a nonlinear plant and its derivatives, at one point in each lane.

Only f, its Jacobian and one product with that are compiled for the plant. The Runge-Kutta stages stay loops, since
unrolling them too would make a large model take many seconds to compile.
"""

import math
import threading
from functools import partial, partialmethod
from typing import Any

import numpy as np

from ...._jit.cache import entry_point
from ...._jit.kernel import call_task, kernel
from ...._jit.record import Record, ints, record_at, shape
from ...._jit.tracing import Symbol, loop
from ...._jit.vector import LANES, lane_max, maximum, splat
from ...._jit.views import Floats, Ints, Ints2, Vecs, Vecs2
from .tape import Call, Tape, compiled, generated


class Function(Record):
    rows: int
    alone: int  # the tasks for its value alone,
    with_slopes: int  # and with its Jacobian,
    start: Ints  # whose rows start at these entries
    column: Ints


class PlantModel(Record):
    nx: int
    nu: int
    nd: int
    substeps: int  # 0 if f gives the next state itself
    weight: Floats  # of each Runge-Kutta stage's rate in the substep,
    reach: Floats  # and in the next stage's point
    chain: int  # the task that carries the derivatives through them
    # The largest mode's rate times the substep, as far as loops of one or two states show it, which no units alter.
    fastest: float  # since the caller cleared it
    loops: Ints2  # pairs of entries of f's Jacobian that mirror each other
    loop_count: int
    f: Function
    output: Function
    call: Call
    point: Vecs = shape("argument")  # the caller writes x, u and d here,
    value: Vecs = shape("value")  # and finds the result here,
    jacobian: Vecs2 = shape("row", "column")  # with its derivative in x and u
    begin: Vecs = shape("value")  # scratch
    slopes: Vecs2 = shape(4, "slope")


_model_at = record_at(PlantModel)


def _function(tape: Tape, has_value_alone: bool) -> Function:
    rows, columns = ints(tape.pattern).reshape(-1, 2).T
    start = ints(np.searchsorted(rows, np.arange(len(tape.values) + 1)))
    tasks = dict(alone=compiled(tape, not has_value_alone), with_slopes=compiled(tape, True))
    return Function(rows=len(tape.values), start=start, column=ints(columns), **tasks)


def _chain(pattern: tuple[tuple[int, int], ...], nx: int, nu: int, model: Any, stages: Symbol) -> None:
    """Carry `jacobian` through one substep, a column at a time, on the entries that f's Jacobian has."""
    jacobian, all_slopes, weight, reach = model.jacobian.shaped(nx + nu), model.slopes, model.weight, model.reach
    with loop(model.nx + model.nu) as column:
        begin = [jacobian[i, column] for i in range(nx + nu)]
        moved = sorted({row for row, _ in pattern})
        total, at_point = [begin[i] for i in moved], [begin[i] for i in moved]
        with loop(stages, total, at_point) as stage:
            source, slopes = dict(enumerate(begin)) | dict(zip(moved, at_point, strict=True)), all_slopes[stage]
            rates: dict[int, Symbol] = {}
            for entry, (i, j) in enumerate(pattern):
                rates[i] = rates[i] + slopes[entry] * source[j] if i in rates else slopes[entry] * source[j]
            own_weight, own_reach = weight[stage], reach[stage]
            total[:] = [so_far + rates[i] * own_weight for i, so_far in zip(moved, total, strict=True)]
            at_point[:] = [begin[i] + rates[i] * own_reach for i in moved]
        for i, derivative in zip(moved, total, strict=True):
            jacobian[i, column] = derivative


def new_model(f: Tape, output: Tape, nu: int, nd: int, substeps: int, dt: float) -> Any:
    nx, ny, length = len(f.values), len(output.values), dt / (substeps or 1)
    lengths = dict(argument=nx + nu + nd, value=max(nx, ny), slope=max(len(f.slopes), len(output.slopes)))
    lengths |= dict(row=max(nx + nu, ny), column=nx + nu)
    rule = dict(weight=length * np.array([1, 2, 2, 1]) / 6, reach=length * np.array([0.5, 0.5, 1, 0]))
    place = {entry: k for k, entry in enumerate(f.pattern)}
    loops = ints([(k, place[j, i]) for (i, j), k in place.items() if j <= i and (j, i) in place]).reshape(-1, 2)
    chain = generated(PlantModel, _chain, f.pattern, nx, nu) if substeps else 0
    functions = dict(f=_function(f, True), output=_function(output, False), call=Call(lengths), chain=chain)
    return PlantModel(
        lengths, nx=nx, nu=nu, nd=nd, substeps=substeps, loops=loops, loop_count=len(loops), **rule, **functions
    )


@kernel
def apply(model: PlantModel, function: Function, with_slopes: bool) -> None:
    call = model.call
    for i in range(model.nx + model.nu + model.nd):
        call.argument[i] = model.point[i]
    call_task(function.with_slopes if with_slopes else function.alone, call.address, 0)
    for i in range(function.rows):
        model.value[i] = call.value[i]
        for j in range((model.nx + model.nu) * with_slopes):
            model.jacobian[i, j] = 0.0
        for e in range(function.start[i], function.start[i + 1] * with_slopes):
            model.jacobian[i, function.column[e]] = call.slope[e]


@kernel
def advance(model: PlantModel, with_slopes: bool) -> None:
    """By the classical Runge-Kutta rule."""
    if not model.substeps:
        apply(model, model.f, with_slopes)
        return
    call, nx, nz = model.call, model.nx, model.nx + model.nu
    for i in range(nz + model.nd):
        call.argument[i] = model.point[i]
    for i in range(nx):
        model.value[i] = model.point[i]
    for i in range(nz * with_slopes):  # the rows after the states' say that the input is held
        for j in range(nz):
            model.jacobian[i, j] = 0.0
        model.jacobian[i, i] = 1.0
    for _ in range(model.substeps):
        for i in range(nx):
            model.begin[i] = call.argument[i] = model.value[i]
        for stage in range(4):
            call.slope = model.slopes[stage]
            call_task(model.f.with_slopes if with_slopes else model.f.alone, call.address, 0)
            for i in range(nx):
                model.value[i] += model.weight[stage] * call.value[i]
                call.argument[i] = model.begin[i] + model.reach[stage] * call.value[i]
        if with_slopes:
            call_task(model.chain, model.address, 4)
    square = splat(0.0)
    for k in range(model.loop_count * with_slopes):
        square = maximum(abs(model.slopes[0, model.loops[k, 0]] * model.slopes[0, model.loops[k, 1]]), square)
    model.fastest = max(model.fastest, math.sqrt(lane_max(square)) * model.reach[2])


_NEXT_STATE, _RATE, _OUTPUT = range(3)


@entry_point("void(int64, int64)", announce=True)
def run_model(address: int, what: int) -> None:
    model = _model_at(address)
    if what == _NEXT_STATE:
        advance(model, True)
    else:
        apply(model, model.f if what == _RATE else model.output, True)


class Evaluator:
    """For Python, on any thread. Each method takes rows of (x, u, d), and returns the values and the Jacobians."""

    def __init__(self, model: Any) -> None:
        self._model, self._lock = model, threading.Lock()

    def _evaluate(self, what: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        model = self._model
        rows, columns = (model.output if what == _OUTPUT else model.f).rows, model.nx + model.nu
        values, jacobians = np.empty((len(points), rows)), np.empty((len(points), rows, columns))
        with self._lock:
            for first in range(0, len(points), LANES):
                own, count = slice(first, first + LANES), min(LANES, len(points) - first)
                model.point[:, :count] = points[own].T
                run_model()(model.address, what)
                values[own] = model.value[:rows, :count].T
                jacobians[own] = model.jacobian[:rows, :columns, :count].transpose(2, 0, 1)
        return values, jacobians

    next_state, rate, output = map(partial(partialmethod, _evaluate), (_NEXT_STATE, _RATE, _OUTPUT))
