"""One iteration of the SQP method: what to do with a QP's result."""

import math

from ...._jit.kernel import inline, kernel
from ...._linalg.copy import copy_floats
from ...._methods.codes import INACCURATE, ITERATION_LIMIT, RUNNING, SOLVED, TIME_LIMIT, UNBOUNDED
from ...._methods.optimality.acceptance import aim_of
from ...._solver.flat import HEADER, HEADER_SIZE
from ..records import NO_PLAN, PLAN_AGE
from .anderson import extrapolate, remember_step
from .elastic import harden, soften
from .linearise import evaluate, pose_cost, pose_qp
from .merit import measure, merit_of, update_scales, update_weights, violation_of
from .records import LEAST_VIOLATION, NO_CAUSE, NO_DESCENT, NOT_FINITE, TOO_MANY_QPS, Sqp

MOST_ITERATIONS = 1000  # a swing-up from rest takes some hundreds
_OBJECTIVE = HEADER.index("objective")
# Times `tol`: the estimated distance from the optimum, and the violation, that count as converged.
_DISTANCE_ALLOWANCE, _VIOLATION_ALLOWANCE = 1e3, 1e2
_LEAST_RATE = 0.1  # of convergence, that the estimate assumes: the first steps shrink faster than later ones will
_LINEAR_RANGE = 0.1  # steps up to this size follow one linear rule, from which the next can be foreseen
_DECREASE = 0.1  # the share of the predicted decrease that a step must achieve
_SHORTEST = 1e-6  # step length: below it, the decrease is lost in rounding
_ROUNDING = 1e-13  # of the merit
# A step that gains so many times its prediction was held back by the damping, which can make it gain twice as much.
_CAUTIOUS = 1.5
_DAMPING_FACTOR, _LEAST_DAMPING = 4.0, 1e-3


@inline
def _read_target(sqp: Sqp) -> float:
    """Returns the relative size of the step to it."""
    plant, flat, N, plan = sqp.step.dynamics, sqp.step.job.flat.values[HEADER_SIZE:], sqp.step.horizon, sqp.current.plan
    for t in range(N + 1):
        copy_floats(sqp.target[t], flat[t * plant.n :], plant.n)
        copy_floats(sqp.target[t, plant.n :], flat[(N + 1) * plant.n + t * plant.nu :], plant.nu * (t < N))
    size = 0.0
    for i in range(plant.n + plant.nu):
        peak = 0.0
        for t in range(N + 1):
            peak = max(peak, abs(sqp.target[t, i] - plan[t, i]))
        size = max(size, peak / sqp.scales[i] if peak else 0.0)
    return size


@kernel
def _measure_trial(sqp: Sqp, with_cost: bool) -> bool:
    """Returns whether the model is finite there."""
    if not evaluate(sqp, sqp.trial, False):
        return False
    measure(sqp, sqp.trial, with_cost)
    return True


@kernel
def _step_to(sqp: Sqp, length: float) -> None:
    plan, trial, target = sqp.current.plan[0], sqp.trial.plan[0], sqp.target[0]
    for k in range(sqp.anderson.size):
        trial[k] = target[k] + (1.0 - length) * (plan[k] - target[k])


@inline
def _rounding(sqp: Sqp) -> float:
    return _ROUNDING * (abs(merit_of(sqp, sqp.current)) + sqp.constant)


@kernel
def _search(sqp: Sqp, predicted: float) -> float:
    """Leaves the next plan in `trial`, and returns the step's length, or 0 if no step is good enough."""
    before, length, width = merit_of(sqp, sqp.current), 1.0, sqp.step.dynamics.n + sqp.step.dynamics.nu
    before += _rounding(sqp)
    if sqp.anderson.count:
        extrapolate(sqp.anderson, sqp.trial.plan[0], sqp.current.plan[0], sqp.target[0], sqp.scales, width)
        if _measure_trial(sqp, True) and merit_of(sqp, sqp.trial) <= before - _DECREASE * predicted:
            return 1.0
    while length >= _SHORTEST:
        _step_to(sqp, length)
        if _measure_trial(sqp, True) and merit_of(sqp, sqp.trial) <= before - _DECREASE * length * predicted:
            return length
        length *= 0.5
    return 0.0


@kernel
def _accept(sqp: Sqp) -> None:
    remember_step(sqp.anderson, sqp.current.plan[0], sqp.target[0])
    sqp.anderson.count *= not sqp.is_elastic and sqp.progress.step < _LINEAR_RANGE
    sqp.current, sqp.trial = sqp.trial, sqp.current
    sqp.progress.violation = violation_of(sqp, sqp.current)


@kernel
def _damp(sqp: Sqp, factor: float) -> None:
    units, n = sqp.step.job.work.qp.units, sqp.step.dynamics.n
    for j in range(0 if sqp.damping else sqp.step.dynamics.nu):
        sqp.curvature[j] = units.level * units.energy[n + j] * units.energy[n + j]
    sqp.damping = max(factor * sqp.damping, _LEAST_DAMPING * (factor > 1.0))
    sqp.damping *= sqp.damping >= _LEAST_DAMPING
    sqp.anderson.count = 0


@inline
def _is_near(sqp: Sqp, last_size: float, predicted: float) -> bool:
    """Whether the steps still to come, which shrink like a geometric series, add up to little.

    Where the cost is so flat that a step gains less than a QP resolves, a hundred times as much must do.
    """
    size, tol = sqp.progress.step * (1.0 + sqp.damping), sqp.step.job.work.qp.tol
    rate = min(max(sqp.progress.step / last_size, _LEAST_RATE), 1.0 - _LEAST_RATE) if sqp.anderson.count else 0.5
    is_flat = predicted <= aim_of(tol) * (abs(merit_of(sqp, sqp.current)) + sqp.constant)
    return size * rate <= (1.0 - rate) * _DISTANCE_ALLOWANCE * tol or (
        is_flat and size <= 100 * _DISTANCE_ALLOWANCE * tol
    )


@inline
def _fail(sqp: Sqp, status: int, cause: int) -> int:
    """Where the linearised limits cannot be met, their QP is solved once more, for its proof."""
    if sqp.is_elastic and sqp.progress.violation > _VIOLATION_ALLOWANCE * sqp.step.job.work.qp.tol:
        status, cause = RUNNING, LEAST_VIOLATION
    harden(sqp)
    sqp.progress.cause = cause
    return status


@inline
def _after_unsolved_qp(sqp: Sqp, status: int) -> int:
    if status == TIME_LIMIT or sqp.progress.cause == LEAST_VIOLATION or (sqp.is_elastic and status != UNBOUNDED):
        harden(sqp)
        return status
    if status == UNBOUNDED:
        sqp.progress.iterations += 1
        if sqp.progress.iterations >= MOST_ITERATIONS:
            return _fail(sqp, status, NO_CAUSE)
        _damp(sqp, _DAMPING_FACTOR)
        pose_cost(sqp)
    else:
        soften(sqp)
    return RUNNING


@inline
def _take_full_step(sqp: Sqp) -> int:
    """The last that the caller allows. The true model is not asked about it, unless the caller asks."""
    copy_floats(sqp.current.plan[0], sqp.target[0], sqp.anderson.size)
    sqp.progress.violation = math.nan
    return SOLVED


@kernel
def find_violation(sqp: Sqp) -> None:
    """Of the plan with which the last step ended, at that step's limits."""
    is_finite = evaluate(sqp, sqp.current, False)
    measure(sqp, sqp.current, False)
    sqp.progress.violation = violation_of(sqp, sqp.current) if is_finite else math.inf


@kernel
def iterate(sqp: Sqp) -> int:
    """Returns RUNNING if it has posed another QP, and else the step's status."""
    flat, progress, tol = sqp.step.job.flat.values, sqp.progress, sqp.step.job.work.qp.tol
    has_plan = sqp.step.memory.clock[PLAN_AGE] != NO_PLAN and sqp.step.memory.guess_sample[0] != NO_PLAN
    is_last = (
        progress.iterations + 1 >= sqp.most_iterations > 0 and has_plan and flat[0] == SOLVED and not sqp.is_elastic
    )
    if not (sqp.is_measured or is_last):
        measure(sqp, sqp.current, True)
        sqp.is_measured = 1
    if flat[0] != SOLVED:
        return _after_unsolved_qp(sqp, int(flat[0]))
    update_scales(sqp)
    last_size, progress.step, progress.cause = progress.step, _read_target(sqp), NO_CAUSE
    progress.iterations += 1
    if is_last:
        return _take_full_step(sqp)
    update_weights(sqp)
    predicted = max(merit_of(sqp, sqp.current) - (flat[_OBJECTIVE] + sqp.constant), 0.0)
    is_near = _is_near(sqp, last_size, predicted)
    if is_near:
        _step_to(sqp, 1.0)
        if _measure_trial(sqp, False) and violation_of(sqp, sqp.trial) <= _VIOLATION_ALLOWANCE * tol:
            _accept(sqp)
            harden(sqp)
            return SOLVED
    length = _search(sqp, predicted)
    if length == 0.0 or (is_near and sqp.is_elastic and not violation_of(sqp, sqp.trial) < 0.5 * progress.violation):
        progress.violation = violation_of(sqp, sqp.current)
        return _fail(sqp, INACCURATE, NO_DESCENT)
    is_cautious = merit_of(sqp, sqp.current) - merit_of(sqp, sqp.trial) > _CAUTIOUS * predicted
    _accept(sqp)
    if length < 0.25 or (length == 1.0 and sqp.damping and is_cautious):
        _damp(sqp, _DAMPING_FACTOR if length < 1.0 else 1.0 / _DAMPING_FACTOR)
    if not evaluate(sqp, sqp.current, True):
        harden(sqp)
        progress.cause = NOT_FINITE
        return INACCURATE
    pose_qp(sqp)
    if progress.iterations >= MOST_ITERATIONS:
        return _fail(sqp, ITERATION_LIMIT, TOO_MANY_QPS)
    harden(sqp)
    return RUNNING
