"""The present state: from the measurement, the inputs of the past and the filter."""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.views import Floats
from .records import SAMPLE, Observer, Step, dot


@inline
def _recall_inputs(step: Step) -> None:
    """An output that D feeds through was measured under the input applied last."""
    model, memory = step.dynamics, step.memory
    for i in range(model.n - model.nx):
        lag, j = model.remembered[i, 0], model.remembered[i, 1]
        value = step.before[j] if lag == 1 or memory.clock[SAMPLE] == 0 else memory.past[lag - 1, j]
        model.point[model.nx + i] = value - model.u_op[j]
    for j in range(model.nu):
        model.point[model.n + j] = step.before[j] - model.u_op[j]


@kernel
def _fill_in_missed(observer: Observer, measured: Floats, ny: int) -> None:
    """Give each missed output the innovation that the others imply. The gain then acts as the best one for those."""
    left, expected, innovation = observer.scratch, observer.scratch[ny], observer.innovation
    for i in range(ny):
        expected[i] = 0.0
        for j in range(ny):
            left[i, j] = observer.covariance[i, j]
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
        if memory.clock[SAMPLE]:  # the prior took it that the input returned would be applied
            for j in range(model.nu):
                point[i] += model.matrices[0, i, model.n + j] * (step.before[j] - memory.past[0, j])
    for i in range(model.estimated):
        point[first + i] = memory.prior[nx + i]
    for i in range(ny):
        observer.innovation[i] = measured[i] - model.y_op[i] - dot(model.outputs[i], point, first + model.estimated)
    if has_missed(step):
        _fill_in_missed(observer, measured, ny)
    for i in range(nx + model.estimated):
        point[i if i < nx else first + i - nx] += dot(observer.gain[i], observer.innovation, ny)


@inline
def has_missed(step: Step) -> bool:
    """Whether an output was not measured."""
    missed = False
    for i in range(step.dynamics.ny * step.observer.active):
        missed |= math.isnan(step.measured[i])
    return missed


@inline
def is_usable(step: Step) -> bool:
    usable, observed = True, step.observer.active != 0
    for i in range(step.dynamics.ny if observed else step.dynamics.nx):
        usable &= math.isfinite(step.measured[i]) or (observed and math.isnan(step.measured[i]))
    return usable


@inline
def observe(step: Step) -> None:
    """Set `point`, but for d."""
    model = step.dynamics
    _recall_inputs(step)
    if step.observer.active:
        _correct(step, step.measured)
    else:
        for i in range(model.nx):
            model.point[i] = step.measured[i] - model.x_op[i]


@inline
def remember(step: Step, u: Floats) -> None:
    """Move the memory on by a sample in which `u` acts."""
    model, memory, point = step.dynamics, step.memory, step.dynamics.point
    nx, first = model.nx, model.n + model.nu + model.known
    for j in range(model.nu):
        memory.past[0, j] = step.before[j]
        for lag in range(memory.depth - 1, 0, -1):
            memory.past[lag, j] = memory.past[lag - 1, j] if memory.clock[SAMPLE] else step.before[j]
        memory.past[0, j] = u[j]
        point[model.n + j] = u[j] - model.u_op[j]
    for i in range(nx):
        memory.estimate[i] = point[i] + model.x_op[i]
        memory.prior[i] = dot(model.matrices[0, i], point, first + model.estimated) + model.x_op[i]
    for i in range(model.estimated):
        memory.estimate[nx + i] = memory.prior[nx + i] = point[first + i]
    memory.clock[SAMPLE] += 1
