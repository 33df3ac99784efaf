"""A controller's step, as one compiled task for Python and C: bring the QP up to date, solve it, choose the input."""

from ..._jit.cache import task_of
from ..._jit.kernel import call_task, inline, kernel, task_address
from ..._jit.record import record_at
from ..._linalg.copy import copy_floats
from ..._methods.codes import COLD, SOLVED
from ..._problem.fields import ALL_BITS, BITS, bits_of
from ..._problem.rules import CROSSED_BOUNDS, VALID
from .estimate import MISSED, check_measurement, observe, recall_inputs, remember_estimate, remember_input
from .load import disturbances, load_bounds, load_drift, load_linear_terms, load_matrices, load_window
from .records import ADVANCES, COUNT, FIRST_SAMPLE, NO_PLAN, PLAN_AGE, SAMPLE, TOUCHES, Step, dot, value_of

BEGIN, HAS_LAST_INPUT, MAY_MISS, FALL_BACK = 16, 32, 64, 128
"""A step starts with BEGIN, plus the next two where they hold. The solver's own commands then carry it on.

A step that is solved counts as a sample. One that is not does so only after FALL_BACK.
"""
_CHANNEL_COUNT, _U_LIMITS, _RATE_LIMITS = 15, 5, 7  # as in `signals.CHANNELS`, which kernels do not import
_step_at = record_at(Step)
_X0, _MATRICES, _LINEAR, _DRIFT = BITS["x0"], BITS["A"], BITS["q"], BITS["c"]
_BOUNDS = bits_of("u_min", "x_min", "g_min", "gN_min")


@inline
def _advanced(step: Step) -> int:
    """The fields whose previews have moved on since the sample before."""
    fields = 0
    for channel in range(_CHANNEL_COUNT):
        entry = step.channels[channel]
        if entry[ADVANCES] and step.memory.clock[SAMPLE] - entry[FIRST_SAMPLE] < entry[COUNT] > 1:
            fields |= entry[TOUCHES]
    return fields


@inline
def take_measurement(step: Step, command: int) -> int:
    """Returns VALID or a refusal."""
    verdict = check_measurement(step)
    if verdict != VALID and not (verdict == MISSED and command & MAY_MISS):
        return verdict
    if not command & HAS_LAST_INPUT:
        copy_floats(step.before, step.memory.past[0], step.dynamics.nu)
    recall_inputs(step)
    return VALID


@inline
def load_signals(step: Step, fields: int) -> int:
    """Write those of the `fields` that are out of date. Returns VALID or a refusal. The memory stays as it is."""
    model, data = step.dynamics, step.data
    stale = (step.stale[0] | step.maps.estimate_fields | _advanced(step)) & fields
    data.changed |= stale | _X0
    if stale & _MATRICES:
        load_matrices(step)
    if stale & (_LINEAR | _DRIFT):
        load_window(step)
    if stale & _LINEAR:
        load_linear_terms(step)
    if stale & _DRIFT:
        load_drift(step)
    if stale & _BOUNDS and not load_bounds(step):
        return CROSSED_BOUNDS
    copy_floats(data.values, model.point, model.n)
    for i in range(model.nx if step.maps.is_rotated else 0):
        data.values[i] = dot(step.maps.x_to_z[i], model.point, model.nx)
    step.stale[0] = 0
    return VALID


@inline
def _adopt_plan(step: Step) -> None:
    maps, nu, solution = step.maps, step.dynamics.nu, step.job.flat.values
    for t in range(step.horizon):
        for j in range(nu):
            step.memory.plan[t, j] = solution[step.inputs_at + maps.sources[t] * nu + j] + step.dynamics.u_op[j]
    for t in range(maps.last_row + 1):
        copy_floats(step.planned_window[t], maps.window[t], maps.columns)
    step.memory.clock[PLAN_AGE] = 0


@inline
def choose_input(step: Step, solved: bool) -> None:
    """Choose the input, which becomes the latest of `past`, and count the sample."""
    model, memory, u = step.dynamics, step.memory, step.maps.scratch
    if solved:
        _adopt_plan(step)
    elif memory.clock[PLAN_AGE] != NO_PLAN:
        memory.clock[PLAN_AGE] = min(memory.clock[PLAN_AGE] + 1, step.horizon - 1)
    for j in range(model.nu):
        u[j] = step.before[j] if memory.clock[PLAN_AGE] == NO_PLAN else memory.plan[memory.clock[PLAN_AGE], j]
        for limits, origin in ((_RATE_LIMITS, step.before[j]), (_U_LIMITS, 0.0)):  # in a conflict, u_min and u_max win
            u[j] = max(u[j], origin + value_of(step, limits, j, 0, 0))
            u[j] = min(u[j], origin + value_of(step, limits + 1, j, 0, 0))
    copy_floats(model.point[model.n + model.nu :], disturbances(step, 0), model.known)
    remember_input(step, u)


@kernel
def _finish(step: Step, solved: bool) -> None:
    choose_input(step, solved)
    remember_estimate(step)


@kernel
def take_step(step: Step, command: int) -> None:
    job = step.job
    if command == FALL_BACK:
        _finish(step, False)
        return
    if command & BEGIN:
        refusal = take_measurement(step, command)
        if not refusal:
            observe(step)
            refusal = load_signals(step, ALL_BITS)
        job.flat.values[0] = refusal
        if refusal:
            return
        command = step.warm_start if step.memory.clock[SAMPLE] else COLD
    call_task(job.solver, job.address, command)
    if job.flat.values[0] == SOLVED:
        _finish(step, True)


@task_of(take_step)
def step_task() -> int:
    return task_address(take_step, _step_at(0))  # type: ignore[no-any-return]
