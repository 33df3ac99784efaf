"""A nonlinear controller's step, as one compiled task for Python and C. It takes the commands of the linear one."""

import math

from ...._jit.cache import task_of
from ...._jit.kernel import call_task, inline, kernel, task_address
from ...._jit.record import record_at
from ...._jit.views import with_width
from ...._linalg.copy import copy_floats
from ...._methods.codes import COLD, INACCURATE, RUNNING, SOLVED, TIME_LIMIT, WARM
from ...._problem.data import field_at
from ...._problem.fields import ALL_BITS
from ...._problem.rules import INDEX
from ...._solver.flat import HEADER_SIZE
from ...._solver.job import STOP
from ..records import NO_PLAN, SAMPLE
from ..step import BEGIN, FALL_BACK, choose_input, load_signals, take_measurement
from .elastic import harden
from .filter import observe, remember_estimate
from .iteration import find_violation, iterate
from .linearise import LINEARISED, evaluate, pose_qp, take_fields
from .records import NO_CAUSE, NOT_FINITE, Sqp, input_column, row_count

_U_MIN = INDEX["u_min"]
MEASURE = 2 * FALL_BACK
"""One more command: work out the violation that the last step has left as NaN."""
_RETREATS = 4
_DOUBTFUL_SPEED, _FASTER = 1.0, 1.2  # the rule fails from about 1.7, and a mode can be somewhat faster than estimated
_sqp_at = record_at(Sqp)


@kernel
def _guess_plan(sqp: Sqp, trust: float) -> None:
    """Between the last iterate moved on to this sample, and the present state and last input at every stage."""
    step, plant, plan = sqp.step, sqp.step.dynamics, sqp.current.plan
    nx, n, nu, N = plant.nx, plant.n, plant.nu, step.horizon
    guess, age = with_width(step.memory.guess, nx + nu), step.memory.clock[SAMPLE] - step.memory.guess_sample[0]
    copy_floats(plan[0], plant.point, n)
    for t in range(N):
        for i in range(nx):
            plan[t + 1, i] = plan[0, i] + trust * (guess[min(t + 1 + age, N), i] - plant.x_op[i] - plan[0, i])
        for j in range(nu):
            u = step.before[j] + trust * (guess[min(t + age, N - 1), nx + j] - step.before[j]) - plant.u_op[j]
            u = min(max(u, field_at(step.data, _U_MIN, t)[j]), field_at(step.data, _U_MIN + 1, t)[j])
            plan[t, n + j] = u if input_column(sqp, t) == n else 0.0
        copy_floats(plan[t + 1, nx:], plan[t, input_column(sqp, t) :], n - nx)


@inline
def _begin(sqp: Sqp) -> bool:
    """Pose the first QP. Returns False if the model is not finite, even at the present state."""
    step, progress, is_warm = sqp.step, sqp.progress, sqp.step.memory.guess_sample[0] != NO_PLAN
    take_fields(sqp, step.data.changed & ~LINEARISED)
    harden(sqp)  # in case the last step was interrupted
    step.data.changed = progress.iterations = sqp.is_measured = sqp.anderson.count = sqp.is_paused = 0
    progress.cause, progress.step = NO_CAUSE, math.inf
    progress.violation = sqp.least_violation = math.inf
    sqp.damping = sqp.elastic_level = sqp.model.fastest = 0.0
    for r in range(row_count(sqp) + step.dynamics.nx):
        sqp.weights[r] = 0.0
    for attempt in range(_RETREATS if is_warm else 0, -1, -1):  # a real-time iteration may have left the domain
        _guess_plan(sqp, attempt / _RETREATS)
        if evaluate(sqp, sqp.current, True):
            pose_qp(sqp)
            return True
    progress.cause = NOT_FINITE
    return False


@kernel
def _end(sqp: Sqp, status: int) -> None:
    """The next step starts from this iterate, unless that has led to a dead end."""
    step, plant, plan, flat = sqp.step, sqp.step.dynamics, sqp.current.plan, sqp.step.job.flat.values
    nx, n, nu, N, guess = plant.nx, plant.n, plant.nu, step.horizon, with_width(step.memory.guess, plant.nx + plant.nu)
    flat[0], step.memory.guess_sample[0] = (
        status,
        step.memory.clock[SAMPLE] if status in (SOLVED, TIME_LIMIT) else NO_PLAN,
    )
    for t in range(N + 1):
        acting = min(t, N - 1)
        for i in range(nx):
            guess[t, i] = plan[t, i] + plant.x_op[i]
        for j in range(nu):
            guess[t, nx + j] = plan[acting, input_column(sqp, acting) + j] + plant.u_op[j]
        if status == SOLVED or sqp.progress.cause == NOT_FINITE:  # a shortened step ends elsewhere than its QP
            copy_floats(flat[HEADER_SIZE + t * n :], plan[t], n)
            copy_floats(flat[step.inputs_at + t * nu :], plan[t, n:], nu)


@inline
def _ask_for_review(sqp: Sqp) -> None:
    """At the first step, and then whenever the plant may be too fast for the rule, and is faster than before."""
    speed = sqp.model.fastest
    if sqp.reviewed_speed < 0.0 or speed > max(_DOUBTFUL_SPEED, _FASTER * sqp.reviewed_speed):
        sqp.wants_review[0], sqp.reviewed_speed = 1, speed


@kernel
def _finish(sqp: Sqp, solved: bool) -> None:
    choose_input(sqp.step, solved)
    remember_estimate(sqp)


@inline
def _run_qps(sqp: Sqp, command: int) -> int:
    job = sqp.step.job
    while True:
        call_task(job.solver, job.address, command)
        if job.flat.values[0] == RUNNING:
            return RUNNING
        status, command = iterate(sqp), WARM
        sqp.is_paused = status == RUNNING and job.iterations_per_call == 1  # someone watches the clock
        if status != RUNNING or sqp.is_paused:
            return status


@kernel
def take_sqp_step(sqp: Sqp, command: int) -> None:
    step, flat, status = sqp.step, sqp.step.job.flat, RUNNING
    if command == FALL_BACK:
        _finish(sqp, False)
        return
    if command == MEASURE:
        find_violation(sqp)
        return
    if command & BEGIN:
        refusal = take_measurement(step, command)
        if not refusal:
            observe(sqp)
            refusal = load_signals(step, ALL_BITS & ~LINEARISED)
        if refusal:
            flat.values[0] = refusal
            return
        command = step.warm_start if step.memory.guess_sample[0] != NO_PLAN else COLD
        if not _begin(sqp):
            status = INACCURATE
            for k in range(flat.size):
                flat.values[k] = 0.0
    elif sqp.is_paused:
        status, command, sqp.is_paused = TIME_LIMIT if command == STOP else RUNNING, WARM, 0
    flat.values[0] = status = _run_qps(sqp, command) if status == RUNNING else status
    if status != RUNNING:
        _end(sqp, status)
        _ask_for_review(sqp)
    if status == SOLVED:
        _finish(sqp, True)


@task_of(take_sqp_step)
def sqp_task() -> int:
    return task_address(take_sqp_step, _sqp_at(0))  # type: ignore[no-any-return]
