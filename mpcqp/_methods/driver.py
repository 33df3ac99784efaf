"""A solve, one iteration at a time: which method runs, and when it hands over.

The phases come in one order, and a solve may begin at any of the first three:

    dual method → active set → interior point ⇄ exact finish
"""

import math

from .._jit.kernel import inline, kernel
from .._jit.record import Record
from .._jit.team import Team, parallel_for
from .._riccati.engine import Engine, use_tree
from .._riccati.stage_arrays import StageArray
from .._riccati.stages import mark_stale
from .active_set.method import ActiveSetMethod, active_set_iteration, choose_move, is_wandering, start_active_set
from .active_set.shift import shift_working_set
from .active_set.working_set import CLEAR, KEEP, WorkingSet, new_working_set, test_bounds
from .codes import (
    ACTIVE_SET,
    COLD,
    DECLINED,
    INACCURATE,
    INFEASIBLE,
    INTERIOR_POINT,
    ITERATION_LIMIT,
    NEARLY_SOLVED,
    RUNNING,
    SHIFTED,
    SOLVED,
    UNBOUNDED,
)
from .dual.method import DualMethod, dual_iteration, new_dual_method, start_dual_method
from .equality.adjoint import Adjoint, new_adjoint
from .equality.newton import PENALTY, use_natural_penalties
from .interior_point.barrier import new_barrier
from .interior_point.method import (
    InteriorPointMethod,
    guess_statuses,
    interior_point_iteration,
    start_interior_point,
    typical_curvature,
)
from .optimality.iterate import Iterate, clear_group, copy_group, copy_rows, new_iterate
from .optimality.residuals import check, clip_inputs
from .qp import Qp, row_total

PHASES = ("dual active set", "active set", "interior start", "interior point", "exact finish")
_DUAL, _GUESSING, _STARTING, _INTERIOR, _FINISHING = range(5)

# Iterations that the active-set method gets: about as long as the interior-point method would take.
_INPUT_ALLOWANCE, _GENERAL_ALLOWANCE = 30, 16
_MOST_COLD_CHANGES, _MOST_WARM_CHANGES = 2, 32  # of state and mixed rows at once: more seldom settle
# A finish goes on only while few rows are wrong and they get fewer: else another interior-point step gains more.
_FINISH_ALLOWANCE, _FINISH_CHANGES = 3, 6


class Info(Record):
    status: int
    phase: int
    last_phase: int
    started: int  # COLD, WARM or SHIFTED
    method: int  # the one to report
    on_tree: int  # ... and the engine
    iterations: int
    allowance: int  # iterations left to the active-set method in this phase
    recent_level: float  # the size of the last few solutions; 0 if cold
    warm: int  # whether the working set is worth starting from


class Work(Record):
    method: int  # the one asked for
    max_iter: int
    team: Team
    qp: Qp
    engine: Engine
    working: WorkingSet
    active_set: ActiveSetMethod
    dual: DualMethod
    interior: InteriorPointMethod
    adjoint: Adjoint
    info: Info
    result: Iterate  # the one to report


def new_work(
    qp: Qp, engine: Engine, loss: StageArray, method: int, max_iter: int, dual_limits: tuple[int, int]
) -> Work:
    working, ray = new_working_set(qp, engine), new_iterate(qp)
    return Work(
        method=method,
        max_iter=max_iter,
        team=qp.team,
        qp=qp,
        engine=engine,
        working=working,
        active_set=ActiveSetMethod(working=working, ray=ray, stands_alone=method == ACTIVE_SET),
        dual=new_dual_method(working, *dual_limits),
        interior=InteriorPointMethod(
            barrier=new_barrier(qp, engine), best=new_iterate(qp), farkas=new_iterate(qp), ray=ray
        ),
        adjoint=new_adjoint(working.eqp, loss),
        info=Info(),
        result=working.point,
    )


@inline
def _first_phase(work: Work, warm: bool) -> int:
    qp = work.qp
    if work.method == ACTIVE_SET:
        return _GUESSING
    if not warm and (work.method == INTERIOR_POINT or not qp.units.quadratic):
        return _STARTING
    suits_dual = work.dual.candidates.capacity > 0 and qp.units.quadratic and not qp.inputs_only
    return _DUAL if suits_dual else _GUESSING


@kernel
def begin(work: Work, start: int) -> None:
    info, qp, working, central = work.info, work.qp, work.working, work.interior.barrier.point
    warm = start != COLD and info.warm != 0
    info.status, info.iterations, info.warm = RUNNING, 0, 0
    info.method = INTERIOR_POINT if work.method == INTERIOR_POINT else ACTIVE_SET
    info.phase, info.allowance = (
        _first_phase(work, warm),
        _INPUT_ALLOWANCE if qp.inputs_only else _GENERAL_ALLOWANCE,
    )
    info.recent_level = max(work.result.scales.level, 0.5 * info.recent_level) if warm else 0.0
    working.point.scales.least_level = central.scales.least_level = work.interior.best.scales.least_level = (
        info.recent_level
    )
    work.engine.factorisations = work.dual.free.engine.factorisations = 0
    work.result, work.interior.least_error, central.linear = working.point, math.inf, qp.linear
    use_tree(work.engine, True)
    if not warm:
        qp.units.level = 1.0
        use_natural_penalties(working.eqp)
        mark_stale(work.engine.stages)
        mark_stale(work.dual.free.stages)
        work.dual.is_new = 1
    elif start == SHIFTED:
        shift_working_set(working, info.started == SHIFTED)
    info.started = start if warm else COLD
    start_active_set(work.active_set, KEEP if warm else CLEAR, True, warm and not qp.inputs_only)
    start_dual_method(work.dual)


@kernel
def _hand_over_group(work: Work, group: int) -> None:
    guess_statuses(work.interior.barrier, work.working.status, group)
    copy_group(work.working.point, work.result, group)


@kernel
def _hand_over(work: Work) -> None:
    """Make the interior-point method's result the active-set method's, with a guess of its set."""
    parallel_for(work.team, _hand_over_group, work, work.qp.stages.groups)
    for r in range(row_total(work.qp)):
        work.working.eqp.penalty[r] = PENALTY * typical_curvature(work.interior.barrier, r)


@kernel
def _judge_result(work: Work) -> None:
    """Clip its inputs and find its true residuals. One that has overflowed is replaced by zeros."""
    result, groups = work.result, work.qp.stages.groups
    for is_replaced in range(2):
        for group in range(groups):
            if is_replaced or work.info.iterations == 0:
                clear_group(result, group)
            clip_inputs(result, group)
        for i in range(work.qp.stages.nx):
            result.value.by_lane[0, i, 0] = work.qp.x0[i]
        check(result)
        if result.errors.worst < math.inf:
            break


@kernel
def conclude(work: Work, status: int) -> None:
    """End a solve that no exact test did, with the best iterate, or the proof that there is no solution."""
    info, interior, qp = work.info, work.interior, work.qp
    keeps_set = info.phase <= _GUESSING and info.iterations > 0 and work.working.point.errors.dynamics <= qp.tol
    interior.barrier.point.linear = qp.linear
    if info.last_phase >= _INTERIOR:
        work.result = interior.best if interior.least_error < math.inf else interior.barrier.point
    _judge_result(work)
    errors = work.result.errors
    if status == SOLVED:
        status = SOLVED if errors.worst <= qp.tol else INACCURATE
        _hand_over(work)
    elif status in (INFEASIBLE, UNBOUNDED):
        proof, blocks = (
            interior.farkas if status == INFEASIBLE else interior.ray,
            qp.stages.groups * (qp.stages.length + 1),
        )
        if status == INFEASIBLE:
            copy_rows(proof.value, work.result.value, 0, blocks, row_total(qp))
        work.result, proof.errors, errors.objective = proof, errors, math.inf if status == INFEASIBLE else -math.inf
    info.status = status
    info.warm = status == SOLVED or (keeps_set and status != INACCURATE and status != UNBOUNDED)


@inline
def _is_struggling(work: Work) -> bool:
    """Changing all wrong rows at once works for inputs, but seldom for many state constraints."""
    qp, working, is_cold = work.qp, work.working, work.info.started == COLD
    changes = working.changes if qp.has_equalities else working.general_changes  # held inputs can contradict those
    is_lost = is_wandering(work.active_set) or changes > (_MOST_COLD_CHANGES if is_cold else _MOST_WARM_CHANGES)
    return (is_lost and not qp.inputs_only) or work.info.allowance <= 0


@inline
def _run_dual_method(work: Work) -> int:
    info, working = work.info, work.working
    outcome = dual_iteration(work.dual)
    info.on_tree = work.dual.is_new = 0
    if outcome == DECLINED:
        info.phase = _GUESSING
        if info.started == COLD:  # it has solved for the empty set, so the active-set method can go on from there
            test_bounds(working)
            choose_move(work.active_set)
            info.phase = _STARTING if _is_struggling(work) else _GUESSING
    elif outcome == INACCURATE:
        info.phase = _STARTING
    return outcome if outcome == SOLVED else RUNNING


@inline
def _run_active_set(work: Work) -> int:
    info, working = work.info, work.working
    fewest_changes = work.active_set.fewest_changes
    outcome = active_set_iteration(work.active_set)
    info.allowance, info.on_tree = info.allowance - 1, work.engine.on_tree
    if outcome == SOLVED or work.active_set.stands_alone:
        work.result = working.point
        return outcome
    if info.phase == _GUESSING:
        if outcome != RUNNING or _is_struggling(work):
            info.phase = _STARTING
    elif outcome != RUNNING or info.allowance <= 0 or working.changes >= min(fewest_changes, _FINISH_CHANGES):
        info.phase = _INTERIOR  # the finish is given up
        check(work.interior.barrier.point)
    return RUNNING


@inline
def _run_interior_point(work: Work) -> int:
    info, qp, point = work.info, work.qp, work.interior.barrier.point
    if info.phase == _STARTING:
        info.method, info.phase, work.result = INTERIOR_POINT, _INTERIOR, point
        start_interior_point(work.interior)
    outcome = interior_point_iteration(work.interior)
    info.on_tree = work.engine.on_tree
    if point.linear.address != qp.linear.address:  # a descent ray is known; is there a point to follow it from?
        if outcome != INFEASIBLE and max(point.errors.violation, point.errors.dynamics) <= qp.tol:
            return UNBOUNDED
    elif outcome == UNBOUNDED and not qp.inputs_only:
        point.linear, info.phase = qp.nothing, _STARTING
        return RUNNING
    elif outcome == NEARLY_SOLVED:
        work.result = point
        _hand_over(work)
        start_active_set(work.active_set, KEEP, False, False)
        info.phase, info.allowance = _FINISHING, _FINISH_ALLOWANCE
    return RUNNING if outcome == NEARLY_SOLVED else outcome


@kernel
def advance(work: Work, iterations: int) -> None:
    """Run until the solve ends, but for no more than `iterations`."""
    info = work.info
    for _ in range(iterations):
        if info.status != RUNNING:
            break
        phase = info.last_phase = _INTERIOR if info.phase == _STARTING else info.phase
        info.iterations += phase != _FINISHING
        if phase == _DUAL:
            outcome = _run_dual_method(work)
        else:
            outcome = _run_interior_point(work) if phase == _INTERIOR else _run_active_set(work)
        if outcome == SOLVED and phase != _INTERIOR:
            info.status, info.warm = SOLVED, 1
        elif outcome != RUNNING:
            conclude(work, outcome)
        elif info.phase != _FINISHING and info.iterations >= work.max_iter:
            conclude(work, ITERATION_LIMIT)
