"""A sample of a nonlinear plant and its derivatives, at one point in each lane.

Only f and its Jacobian are compiled for the plant. The Runge-Kutta stages are chained here, since unrolling them too
would make a large model take many seconds to compile.
"""

import threading
from functools import partial, partialmethod
from typing import Any

import numpy as np

from ...._jit.cache import entry_point
from ...._jit.kernel import call_task, inline, kernel
from ...._jit.record import Record, ints, record_at, shape
from ...._jit.vector import LANES, splat
from ...._jit.views import Ints, Vecs, Vecs2
from .tape import Call, Tape, compiled

_TILE = 4  # columns of a derivative that stay in registers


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
    length: float  # of each
    f: Function
    output: Function
    call: Call
    point: Vecs = shape("argument")  # the caller writes x, u and d here,
    value: Vecs = shape("value")  # and finds the result here,
    jacobian: Vecs2 = shape("row", "column")  # with its derivative in x and u
    begin: Vecs = shape("value")  # scratch
    begin_jacobian: Vecs2 = shape("row", "column")
    odd_jacobian: Vecs2 = shape("row", "column")
    even_jacobian: Vecs2 = shape("row", "column")


_model_at = record_at(PlantModel)


def _function(tape: Tape, has_value_alone: bool) -> Function:
    rows, columns = ints(tape.pattern).reshape(-1, 2).T
    start = ints(np.searchsorted(rows, np.arange(len(tape.values) + 1)))
    tasks = dict(alone=compiled(tape, not has_value_alone), with_slopes=compiled(tape, True))
    return Function(rows=len(tape.values), start=start, column=ints(columns), **tasks)


def new_model(f: Tape, output: Tape, nu: int, nd: int, substeps: int, dt: float) -> Any:
    nx, ny = len(f.values), len(output.values)
    lengths = dict(argument=nx + nu + nd, value=max(nx, ny), slope=max(len(f.slopes), len(output.slopes)))
    lengths |= dict(row=max(nx + nu, ny), column=nx + nu + -(nx + nu) % _TILE)
    functions = dict(f=_function(f, True), output=_function(output, False), call=Call(lengths))
    model: Any = PlantModel(lengths, nx=nx, nu=nu, nd=nd, substeps=substeps, length=dt / (substeps or 1), **functions)
    for jacobian in (model.begin_jacobian, model.odd_jacobian, model.even_jacobian):
        jacobian[range(nx, nx + nu), range(nx, nx + nu)] = 1.0  # the input is held
    return model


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


@inline
def _chain(model: PlantModel, source: Vecs2, target: Vecs2, weight: float, reach: float) -> None:
    """The derivative of one Runge-Kutta stage, added to the sum and carried to the next stage's point."""
    f, slope = model.f, model.call.slope
    for i in range(model.nx):
        total, begin, following = model.jacobian[i], model.begin_jacobian[i], target[i]
        for j in range(0, model.nx + model.nu, _TILE):
            a = b = c = d = splat(0.0)
            for e in range(f.start[i], f.start[i + 1]):
                row = source[f.column[e], j:]
                a, b, c, d = a + slope[e] * row[0], b + slope[e] * row[1], c + slope[e] * row[2], d + slope[e] * row[3]
            for k, own in ((j, a), (j + 1, b), (j + 2, c), (j + 3, d)):
                total[k] += weight * own
                following[k] = begin[k] + reach * own


@kernel
def advance(model: PlantModel, with_slopes: bool) -> None:
    """By the classical Runge-Kutta rule."""
    if not model.substeps:
        apply(model, model.f, with_slopes)
        return
    call, nx, columns = model.call, model.nx, (model.nx + model.nu) * with_slopes
    for i in range(nx, nx + model.nu + model.nd):
        call.argument[i] = model.point[i]
    for i in range(nx):
        model.value[i] = model.point[i]
        for j in range(columns):
            model.jacobian[i, j] = 1.0 * (i == j)
    for _ in range(model.substeps):
        for i in range(nx):
            model.begin[i] = call.argument[i] = model.value[i]
            for j in range(columns):
                model.begin_jacobian[i, j] = model.jacobian[i, j]
        source = model.begin_jacobian
        for stage in range(4):
            weight, reach = model.length / (3.0 if 0 < stage < 3 else 6.0), model.length * (0.5 if stage < 2 else 1.0)
            call_task(model.f.with_slopes if with_slopes else model.f.alone, call.address, 0)
            for i in range(nx):
                model.value[i] += weight * call.value[i]
                call.argument[i] = model.begin[i] + reach * call.value[i]
            if with_slopes:
                target = model.odd_jacobian if stage % 2 else model.even_jacobian
                _chain(model, source, target, weight, reach)
                source = target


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
