"""One iteration of the SQP method: what to do with a QP's result."""

import math

from ...._jit.kernel import inline, kernel
from ...._linalg.copy import copy_floats
from ...._methods.codes import INACCURATE, INFEASIBLE, ITERATION_LIMIT, RUNNING, SOLVED, TIME_LIMIT, UNBOUNDED
from ...._solver.flat import HEADER, HEADER_SIZE
from ..records import SAMPLE
from .elastic import harden, soften
from .linearise import evaluate, pose_cost, pose_qp
from .merit import measure, merit_of, update_scales, update_weights, violation_of
from .records import LEAST_VIOLATION, NO_CAUSE, NO_DESCENT, NOT_FINITE, TOO_MANY_QPS, Sqp

MOST_ITERATIONS = 1000  # a swing-up from rest takes some hundreds
_OBJECTIVE = HEADER.index("objective")
# Times `tol`: the estimated distance from the optimum, and the violation, that count as converged.
_DISTANCE_ALLOWANCE, _VIOLATION_ALLOWANCE = 1e3, 1e2
_LEAST_RATE = 0.1  # of convergence, that the estimate assumes: the first steps shrink faster than later ones will
_DECREASE = 0.1  # the share of the predicted decrease that a step must achieve
_SHORTEST = 1e-6  # step length: below it, the decrease is lost in rounding
_ROUNDING = 1e-13  # of the merit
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
def _try(sqp: Sqp, length: float, mixing: float, with_cost: bool) -> bool:
    """Measure the plan so far along the step, less `mixing` times the last move of the target."""
    plan, trial = sqp.current.plan[0], sqp.trial.plan[0]
    target, last_target = sqp.target[0], sqp.last_target[0]
    for k in range((sqp.step.horizon + 1) * (sqp.step.dynamics.n + sqp.step.dynamics.nu)):
        trial[k] = target[k] + (1.0 - length) * (plan[k] - target[k]) - mixing * (target[k] - last_target[k])
    if not evaluate(sqp, sqp.trial, False):
        return False
    measure(sqp, sqp.trial, with_cost)
    return True


@inline
def _mixing(sqp: Sqp) -> float:
    """Anderson's method of depth one. Gauss and Newton's steps shrink or alternate at a steady rate, so the last two
    show where they are heading.
    """
    along = square = 0.0
    for i in range((sqp.step.dynamics.n + sqp.step.dynamics.nu) * sqp.has_last_step):
        own_along = own_square = 0.0
        for t in range(sqp.step.horizon + 1):
            step = sqp.target[t, i] - sqp.current.plan[t, i]
            change = step - sqp.last_step[t, i]
            own_along, own_square = own_along + step * change, own_square + change * change
        if own_square > 0.0:
            along, square = along + own_along / sqp.scales[i] ** 2, square + own_square / sqp.scales[i] ** 2
    return along / square if square > 0.0 else 0.0


@kernel
def _search(sqp: Sqp, predicted: float) -> float:
    """Leaves the next plan in `trial`, and returns the step's length, or 0 if no step is good enough."""
    before, mixing, length = merit_of(sqp, sqp.current), _mixing(sqp), 1.0
    before += _ROUNDING * (abs(before) + abs(sqp.constant))
    if (
        abs(mixing) > 0.1
        and _try(sqp, 1.0, mixing, True)
        and merit_of(sqp, sqp.trial) <= before - _DECREASE * predicted
    ):
        return 1.0
    while length >= _SHORTEST:
        if _try(sqp, length, 0.0, True) and merit_of(sqp, sqp.trial) <= before - _DECREASE * length * predicted:
            return length
        length *= 0.5
    return 0.0


@kernel
def _accept(sqp: Sqp) -> None:
    plan, target = sqp.current.plan[0], sqp.target[0]
    for k in range((sqp.step.horizon + 1) * (sqp.step.dynamics.n + sqp.step.dynamics.nu)):
        sqp.last_step[0][k], sqp.last_target[0][k] = target[k] - plan[k], target[k]
    sqp.current, sqp.trial, sqp.has_last_step = sqp.trial, sqp.current, not sqp.is_elastic
    sqp.progress.violation = violation_of(sqp, sqp.current)


@kernel
def _damp(sqp: Sqp, factor: float) -> None:
    units, n = sqp.step.job.work.qp.units, sqp.step.dynamics.n
    for j in range(0 if sqp.damping else sqp.step.dynamics.nu):
        sqp.curvature[j] = units.level * units.energy[n + j] * units.energy[n + j]
    sqp.damping = max(factor * sqp.damping, _LEAST_DAMPING * (factor > 1.0))
    sqp.damping *= sqp.damping >= _LEAST_DAMPING
    sqp.has_last_step = 0


@inline
def _is_near(sqp: Sqp, last_size: float) -> bool:
    """Whether the steps still to come, which shrink like a geometric series, add up to little."""
    size, tol = sqp.progress.step * (1.0 + sqp.damping), sqp.step.job.work.qp.tol
    rate = min(max(sqp.progress.step / last_size, _LEAST_RATE), 1.0 - _LEAST_RATE) if sqp.has_last_step else 0.5
    return size * rate <= (1.0 - rate) * _DISTANCE_ALLOWANCE * tol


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


@kernel
def iterate(sqp: Sqp) -> int:
    """Returns RUNNING if it has posed another QP, and else the step's status."""
    flat, progress, tol = sqp.step.job.flat.values, sqp.progress, sqp.step.job.work.qp.tol
    is_last = (
        progress.iterations + 1 >= sqp.most_iterations > 0 and sqp.step.memory.clock[SAMPLE] > 0 and not sqp.is_elastic
    )
    if not (sqp.is_measured or (is_last and flat[0] == SOLVED)):
        measure(sqp, sqp.current, True)
        sqp.is_measured = 1
    if flat[0] != SOLVED:
        return _after_unsolved_qp(sqp, int(flat[0]))
    update_scales(sqp)
    last_size, progress.step, progress.cause = progress.step, _read_target(sqp), NO_CAUSE
    progress.iterations += 1
    is_near = _is_near(sqp, last_size)
    if (is_near or is_last) and _try(sqp, 1.0, 0.0, False):
        if is_last or violation_of(sqp, sqp.trial) <= _VIOLATION_ALLOWANCE * tol:
            _accept(sqp)
            harden(sqp)
            return SOLVED
    if not sqp.is_measured:
        measure(sqp, sqp.current, True)
    update_weights(sqp)
    predicted = max(merit_of(sqp, sqp.current) - (flat[_OBJECTIVE] + sqp.constant), 0.0)
    length = 0.0 if sqp.is_elastic and is_near else _search(sqp, predicted)
    if length == 0.0:
        progress.violation = violation_of(sqp, sqp.current)
        return _fail(sqp, INACCURATE, NO_DESCENT)
    _accept(sqp)
    if is_last:
        return SOLVED
    if length < 0.25 or (length == 1.0 and sqp.damping):
        _damp(sqp, _DAMPING_FACTOR if length < 1.0 else 1.0 / _DAMPING_FACTOR)
    if not evaluate(sqp, sqp.current, True):
        return _fail(sqp, INACCURATE, NOT_FINITE)
    pose_qp(sqp)
    if progress.iterations >= MOST_ITERATIONS:
        return _fail(sqp, ITERATION_LIMIT, TOO_MANY_QPS)
    harden(sqp)
    return RUNNING
