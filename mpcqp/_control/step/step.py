"""The two halves of a step, which go before and after the solve."""

import numpy as np

from ..._jit.cache import entry_point
from ..._jit.kernel import inline, kernel
from ..._jit.views import Floats, floats_at
from .estimate import is_usable, observe, remember
from .load import disturbances, load_bounds, load_drift, load_linear_terms, load_matrices, load_window
from .records import (
    ADVANCES,
    COUNT,
    FIRST_SAMPLE,
    NO_PLAN,
    PLAN_AGE,
    RATE_LIMITS,
    SAMPLE,
    TOUCHES,
    U_LIMITS,
    Step,
    step_at,
    value_of,
)

PREPARE, PREPARE_WITH_LAST_INPUT, FOLLOW, FALL_BACK = range(4)
UNUSABLE, CROSSED = -1, -2
MISSED = 1 << 62  # above the bits of the fields


@inline
def _advanced(step: Step) -> int:
    """The fields whose previews have moved on since the sample before."""
    fields = 0
    for channel in range(step.channels.count):
        entry = step.channels.table[channel]
        if entry[ADVANCES] and step.memory.clock[SAMPLE] - entry[FIRST_SAMPLE] < entry[COUNT] > 1:
            fields |= entry[TOUCHES]
    return fields


@kernel
def prepare(step: Step, measured: Floats, stale: int, has_last_input: bool) -> int:
    """Bring the QP up to date; `stale` are the fields whose sources were changed. The memory stays as it is.

    Returns the fields that were written, with MISSED if an output was; or else UNUSABLE or CROSSED.
    """
    model, maps = step.dynamics, step.maps
    if not has_last_input:
        for j in range(model.nu):
            step.before[j] = step.memory.past[0, j]
    if not is_usable(step, measured, has_last_input):
        return UNUSABLE
    missed = observe(step, measured)
    stale |= maps.estimate_fields | _advanced(step)
    if stale & maps.matrix_fields:
        load_matrices(step)
    if stale & (maps.linear_fields | maps.drift_field):
        load_window(step)
    if stale & maps.linear_fields:
        load_linear_terms(step)
    if stale & maps.drift_field:
        load_drift(step)
    if stale & maps.bound_fields and not load_bounds(step):
        return CROSSED
    for i in range(model.n):
        maps.data[i] = model.point[i]
    return stale | maps.start_field | (MISSED if missed else 0)


@inline
def _adopt_plan(step: Step, solution: Floats) -> None:
    maps, nu = step.maps, step.dynamics.nu
    for t in range(step.horizon):
        for j in range(nu):
            step.memory.plan[t, j] = solution[step.inputs_at + maps.sources[t] * nu + j] + step.dynamics.u_op[j]
    for t in range(maps.last_row + 1):
        for k in range(maps.columns):
            step.planned_window[t, k] = maps.window[t, k]
    step.memory.clock[PLAN_AGE] = 0


@kernel
def finish(step: Step, solution: Floats, solved: bool) -> None:
    """Choose the input, which becomes the latest of `past`, and count the sample."""
    model, memory, u = step.dynamics, step.memory, step.maps.scratch
    if solved:
        _adopt_plan(step, solution)
    elif memory.clock[PLAN_AGE] != NO_PLAN:
        memory.clock[PLAN_AGE] = min(memory.clock[PLAN_AGE] + 1, step.horizon - 1)
    for j in range(model.nu):
        u[j] = step.before[j] if memory.clock[PLAN_AGE] == NO_PLAN else memory.plan[memory.clock[PLAN_AGE], j]
        for limits, origin in ((RATE_LIMITS, step.before[j]), (U_LIMITS, 0.0)):  # in a conflict, the latter win
            u[j] = max(u[j], origin + value_of(step, limits, j, 0, 0))
            u[j] = min(u[j], origin + value_of(step, limits + 1, j, 0, 0))
    for i in range(model.known):
        model.point[model.n + model.nu + i] = disturbances(step, 0)[i]
    remember(step, u)


@entry_point("int64(int64, int64, int64, float64[::1])", nogil=False)
def act(address: int, command: int, stale: int, values: np.ndarray) -> int:
    """`values` is the measurement before the solve, and the flat solution after it."""
    step, view = step_at(address), floats_at(np.int64(values.ctypes.data), values.size)
    if command < FOLLOW:
        return prepare(step, view, stale, command == PREPARE_WITH_LAST_INPUT)
    finish(step, view, command == FOLLOW)
    return 0
