"""The present state: from the measurement, the inputs of the past and the filter."""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.views import Floats
from ..._linalg.copy import copy_floats
from ..._problem.rules import BAD_VALUE, VALID
from .records import SAMPLE, Observer, Step, dot

MISSED = -16  # an output is NaN


@inline
def check_measurement(step: Step) -> int:
    """VALID, MISSED or BAD_VALUE."""
    verdict, observed = VALID, step.observer.active != 0
    for i in range(step.dynamics.ny if observed else step.dynamics.nx):
        if not math.isfinite(step.measured[i]):
            verdict = MISSED if observed and math.isnan(step.measured[i]) and verdict != BAD_VALUE else BAD_VALUE
    return verdict


@kernel
def _fill_in_missed(observer: Observer, measured: Floats, ny: int) -> None:
    """Give each missed output the innovation that the others imply. That equals a filter on the others alone."""
    left, expected, innovation = observer.scratch, observer.scratch[ny], observer.innovation
    for i in range(ny):
        expected[i] = 0.0
        copy_floats(left[i], observer.covariance[i], ny)
    for i in range(ny):
        if not math.isnan(measured[i]):
            for k in range(ny):
                if k != i:
                    share = left[k, i] / left[i, i]
                    expected[k] += share * (innovation[i] - expected[i])
                    for j in range(ny):
                        left[k, j] -= share * left[i, j]
    for i in range(ny):
        if math.isnan(measured[i]):
            innovation[i] = expected[i]


@kernel
def _correct(step: Step, measured: Floats) -> None:
    model, memory, observer, point = step.dynamics, step.memory, step.observer, step.dynamics.point
    nx, ny, first = model.nx, model.ny, model.n + model.nu + model.known
    for i in range(nx):
        point[i] = memory.prior[i] - model.x_op[i]
        if memory.clock[SAMPLE]:  # correct for an applied input other than the one returned
            for j in range(model.nu):
                point[i] += model.matrices[0, i, model.n + j] * (step.before[j] - memory.past[0, j])
    copy_floats(point[first:], memory.prior[nx:], model.estimated)
    for i in range(ny):
        observer.innovation[i] = measured[i] - model.y_op[i] - dot(model.outputs[i], point, first + model.estimated)
    if check_measurement(step) == MISSED:
        _fill_in_missed(observer, measured, ny)
    for i in range(nx + model.estimated):
        point[i if i < nx else first + i - nx] += dot(observer.gain[i], observer.innovation, ny)


@inline
def recall_inputs(step: Step) -> None:
    """Into `point`. Its u is the input applied last, under which the outputs were measured."""
    model, memory = step.dynamics, step.memory
    for i in range(model.n - model.nx):
        lag, j = model.remembered[i, 0], model.remembered[i, 1]
        value = step.before[j] if lag == 1 or memory.clock[SAMPLE] == 0 else memory.past[lag - 1, j]
        model.point[model.nx + i] = value - model.u_op[j]
    for j in range(model.nu):
        model.point[model.n + j] = step.before[j] - model.u_op[j]


@inline
def observe(step: Step) -> None:
    """Put the state and the estimated disturbances into `point`."""
    model = step.dynamics
    if step.observer.active:
        _correct(step, step.measured)
    else:
        for i in range(model.nx):
            model.point[i] = step.measured[i] - model.x_op[i]


@inline
def remember_input(step: Step, u: Floats) -> None:
    """Move the memory on by a sample in which `u` acts."""
    model, memory, point = step.dynamics, step.memory, step.dynamics.point
    for j in range(model.nu):
        memory.past[0, j] = step.before[j]
        for lag in range(memory.depth - 1, 0, -1):
            memory.past[lag, j] = memory.past[lag - 1, j] if memory.clock[SAMPLE] else step.before[j]
        memory.past[0, j] = u[j]
        point[model.n + j] = u[j] - model.u_op[j]
    memory.clock[SAMPLE] += 1


@inline
def remember_estimate(step: Step) -> None:
    """After `remember_input`."""
    model, memory, point = step.dynamics, step.memory, step.dynamics.point
    nx, first = model.nx, model.n + model.nu + model.known
    for i in range(nx):
        memory.estimate[i] = point[i] + model.x_op[i]
        memory.prior[i] = dot(model.matrices[0, i], point, first + model.estimated) + model.x_op[i]
    for i in range(model.estimated):
        memory.estimate[nx + i] = memory.prior[nx + i] = point[first + i]
