"""A solve, one iteration at a time: which method runs, when it hands over, and how the solve ends.

The phases come in one order, and a solve may begin at any of the first three:

    dual active set → active set → interior point ⇄ exact finish
                                         ↓
                                    feasibility

The last is the interior-point method without the linear cost. It follows the discovery of a descent ray, which
shows that the cost is unbounded only if there is a feasible point to follow it from.
"""

import math

from .._jit.kernel import inline, kernel
from .._jit.record import Record
from .._jit.team import parallel_for
from .._riccati.engine import Engine, matrices_changed, use_tree
from .._riccati.stages import mark_stale
from .active_set.method import (
    ActiveSetMethod,
    active_set_iteration,
    carry_on_alone,
    choose_move,
    is_improving,
    is_wandering,
    start_active_set,
)
from .active_set.shift import shift_working_set
from .active_set.working_set import CLEAR, KEEP, WorkingSet, new_working_set, test_bounds
from .codes import (
    ACTIVE_SET,
    COLD,
    CONVERGED,
    DECLINED,
    INACCURATE,
    INFEASIBLE,
    INTERIOR_POINT,
    ITERATION_LIMIT,
    NEARLY_CONVERGED,
    RUNNING,
    SHIFTED,
    SOLVED,
    UNBOUNDED,
)
from .dual.method import DualMethod, dual_iteration, new_dual_method, prepare_for_loop, start_dual_method
from .equality.newton import PENALTY, forget_rows, use_natural_penalties
from .interior_point.barrier import new_barrier
from .interior_point.method import (
    InteriorPointMethod,
    guess_statuses,
    interior_point_iteration,
    start_interior_point,
    typical_curvature,
)
from .optimality.acceptance import error_of
from .optimality.iterate import Iterate, clear_group, copy_group, copy_rows, new_iterate
from .optimality.residuals import check, clip_inputs
from .qp import LIMITS, LINEAR_COST, MATRICES, Qp, row_total, survey_bounds, survey_matrices
from .units import find_units

_PHASES = ("dual active set", "active set", "interior point", "exact finish", "feasibility")
_DUAL, _PRIMAL_DUAL, _INTERIOR, _FINISH, _FEASIBILITY = range(1, 6)

_ALLOWANCE = 30  # iterations of the active-set method: about as long as the interior-point method would take
_MOST_COLD_CHANGES, _MOST_WARM_CHANGES = 2, 32  # of state and mixed rows at once: more seldom settle
# A finish goes on only while few rows are wrong and they get fewer: else another interior-point step gains more.
_FINISH_CHANGES = 6


class Info(Record):
    status: int
    phase: int  # that of the next iteration
    route: int  # the phases that have run, as octal digits
    start: int  # COLD, WARM or SHIFTED
    begins_loop: int  # whether a shift was asked for, but there was nothing to shift
    on_tree: int  # whether the last iteration ran on the tree engine
    iterations: int
    recent_level: float  # the size of the last few solutions; 0 if cold
    warm: int  # whether the working set is worth starting from


class Work(Record):
    method: int  # the one asked for
    max_iter: int
    qp: Qp
    engine: Engine
    working: WorkingSet
    active_set: ActiveSetMethod
    dual: DualMethod
    interior: InteriorPointMethod
    info: Info
    result: Iterate  # the one to report


def new_work(qp: Qp, engine: Engine, dual_limits: tuple[int, int], **settings: int) -> Work:
    working, best, ray = new_working_set(qp, engine), new_iterate(qp), new_iterate(qp)
    # A proof of infeasibility ends the solve, so it can use the refinement's scratch.
    farkas = new_iterate(qp, **{name: getattr(working.refinement, name) for name in ("value", "mu", "costate")})
    methods = dict(
        active_set=ActiveSetMethod(working=working, ray=ray),
        dual=new_dual_method(working, *dual_limits),
        interior=InteriorPointMethod(barrier=new_barrier(qp, engine), best=best, farkas=farkas, ray=ray),
    )
    return Work(qp=qp, engine=engine, working=working, info=Info(), result=working.point, **methods, **settings)


def route_of(work: Work) -> list[str]:
    return [_PHASES[int(digit) - 1] for digit in f"{work.info.read('route'):o}".lstrip("0")]


@inline
def _last_phase(info: Info) -> int:
    return info.route & 7


@inline
def method_that_ran(info: Info) -> int:
    """The exact finish counts as part of the interior-point method."""
    return INTERIOR_POINT if _last_phase(info) >= _INTERIOR else ACTIVE_SET


@inline
def _first_phase(work: Work, warm: bool) -> int:
    qp = work.qp
    if work.method == ACTIVE_SET:
        return _PRIMAL_DUAL
    if not warm and (work.method == INTERIOR_POINT or not qp.units.quadratic):
        return _INTERIOR
    suits_dual = work.dual.candidates.capacity > 0 and qp.units.quadratic and not qp.inputs_only
    return _DUAL if suits_dual else _PRIMAL_DUAL


@inline
def note_changes(work: Work, arrays: int) -> None:
    """Forget what was worked out from those of the QP's arrays that have changed."""
    qp, dual = work.qp, work.dual
    if arrays & LIMITS:
        survey_bounds(qp)
        dual.has_new_bounds = 1
        parallel_for(qp.team, forget_rows, work.working.eqp, qp.stages.groups)
        parallel_for(qp.team, forget_rows, dual.free, qp.stages.groups if dual.candidates.capacity else 0)
    if arrays & MATRICES:
        survey_matrices(qp)
        matrices_changed(work.engine)
        matrices_changed(dual.free.engine)
        dual.is_new = 1
    if arrays & MATRICES or (arrays & LINEAR_COST and qp.units.from_linear_cost):
        find_units(qp.units, qp.stages, qp.dynamics_pattern, qp.linear)
        use_natural_penalties(work.working.eqp)


@kernel
def begin(work: Work, start: int) -> None:
    info, qp, working, interior = work.info, work.qp, work.working, work.interior
    warm = start != COLD and info.warm != 0
    info.status, info.phase, info.iterations, info.route, info.warm = RUNNING, _first_phase(work, warm), 0, 0, 0
    info.recent_level = max(work.result.scales.level, 0.5 * info.recent_level) if warm else 0.0
    for point in (working.point, interior.barrier.point, interior.best):
        point.scales.least_level = info.recent_level
    work.engine.factorisations = work.dual.free.engine.factorisations = 0
    work.result, interior.barrier.point.linear = working.point, qp.linear
    use_tree(work.engine, True)
    if not warm:
        qp.units.level = 1.0
        use_natural_penalties(working.eqp)
        mark_stale(work.engine.stages)
        mark_stale(work.dual.free.stages)
        work.dual.is_new = 1
    elif start == SHIFTED and (work.dual.has_new_bounds or not work.dual.free.stages.any_decided):
        # Otherwise equalities block moves at stages that stay the same, and the active set stays with them.
        shift_working_set(working, info.start == SHIFTED)
    info.start, info.begins_loop = start if warm else COLD, start == SHIFTED and not warm and info.phase == _DUAL
    start_active_set(work.active_set, KEEP if warm else CLEAR, True, warm and not qp.inputs_only)
    start_dual_method(work.dual)


@kernel
def _adopt_group(work: Work, group: int) -> None:
    guess_statuses(work.interior.barrier, work.working.status, group)
    copy_group(work.working.point, work.result, group)


@kernel
def _guess_working_set(work: Work) -> None:
    """From the interior-point method's result: for the exact finish, or for the next warm start."""
    parallel_for(work.qp.team, _adopt_group, work, work.qp.stages.groups)
    for r in range(row_total(work.qp)):
        work.working.eqp.penalty[r] = PENALTY * typical_curvature(work.interior.barrier, r)


@kernel
def _take_best_iterate(work: Work) -> None:
    """Make it the result, with its inputs clipped and its errors true. One that has overflowed becomes zeros."""
    interior = work.interior
    if _last_phase(work.info) >= _INTERIOR:
        work.result = interior.best if interior.least_error < math.inf else interior.barrier.point
    result = work.result
    result.linear = work.qp.linear
    for has_overflown in range(2):
        for group in range(work.qp.stages.groups):
            if has_overflown or work.info.iterations == 0:
                clear_group(result, group)
            clip_inputs(result, group)
        for i in range(work.qp.stages.nx):
            result.value.by_lane[0, i, 0] = work.qp.x0[i]
        check(result)
        if result.errors.residual < math.inf:
            break


@kernel
def give_up(work: Work, status: int) -> None:
    """End without a solution: with the best iterate, or with the proof that there is none."""
    info, interior, qp = work.info, work.interior, work.qp
    is_cut_short = status != INACCURATE and info.phase <= _PRIMAL_DUAL and info.iterations > 0
    info.status, info.warm = status, is_cut_short and status != UNBOUNDED and work.result.errors.dynamics <= qp.tol
    _take_best_iterate(work)
    if status in (INFEASIBLE, UNBOUNDED):
        proof, errors = interior.farkas if status == INFEASIBLE else interior.ray, work.result.errors
        if status == INFEASIBLE:
            copy_rows(proof.value, work.result.value, 0, qp.stages.blocks, row_total(qp))
        work.result, proof.errors, errors.objective = proof, errors, math.inf if status == INFEASIBLE else -math.inf


@inline
def _iterate(work: Work) -> int:
    """One iteration of the present phase. A method that has converged leaves its result judged."""
    info, phase, before = work.info, work.info.phase, _last_phase(work.info)
    info.route = info.route if phase == before else 8 * info.route + phase
    info.iterations += phase != _FINISH
    if phase == _DUAL:
        outcome = dual_iteration(work.dual)
        work.dual.is_new = 0
    elif phase in (_PRIMAL_DUAL, _FINISH):
        work.result = work.working.point
        outcome = active_set_iteration(work.active_set)
    else:
        work.result = work.interior.barrier.point
        if before == _FINISH:  # it has used the engine's arrays
            check(work.result)
        elif before != phase:
            work.result.linear = work.qp.nothing if phase == _FEASIBILITY else work.qp.linear
            start_interior_point(work.interior)
        outcome = interior_point_iteration(work.interior)
        if outcome == CONVERGED and phase == _INTERIOR:
            _take_best_iterate(work)
    info.on_tree = work.engine.on_tree if phase != _DUAL else 0
    return outcome


@inline
def _is_struggling(work: Work) -> bool:
    """Changing all wrong rows at once works for inputs, but seldom for many state constraints."""
    qp, working = work.qp, work.working
    changes = working.changes if qp.has_equalities else working.general_changes  # held inputs can contradict those
    most = _MOST_COLD_CHANGES if work.info.start == COLD else _MOST_WARM_CHANGES
    is_late = work.info.iterations >= _ALLOWANCE
    return is_late or (not qp.inputs_only and (is_wandering(work.active_set) or changes > most))


@inline
def _hand_over(work: Work, outcome: int) -> int:
    """After an iteration that gave no solution: choose the next phase, or return the status to give up with."""
    info, phase, errors = work.info, work.info.phase, work.result.errors
    has_failed = outcome != RUNNING
    is_feasible = errors.residual < math.inf and max(errors.violation, errors.dynamics) <= work.qp.tol
    if work.method == ACTIVE_SET:
        return carry_on_alone(work.active_set, outcome == CONVERGED) if has_failed else RUNNING
    if outcome == DECLINED:
        info.phase = _PRIMAL_DUAL
        if info.start == COLD:  # the dual method has solved for the empty set, which is the other's first iteration
            test_bounds(work.working)
            choose_move(work.active_set)
            info.phase = _INTERIOR if _is_struggling(work) else _PRIMAL_DUAL
    elif phase == _DUAL:
        info.phase = _INTERIOR if has_failed else _DUAL
    elif phase == _PRIMAL_DUAL:
        info.phase = _INTERIOR if has_failed or _is_struggling(work) else _PRIMAL_DUAL
    elif phase == _FINISH:
        is_gaining = is_improving(work.active_set) and work.working.changes < _FINISH_CHANGES
        info.phase = _FINISH if is_gaining and not has_failed else _INTERIOR
    elif phase == _FEASIBILITY and outcome != INFEASIBLE and is_feasible:
        return UNBOUNDED
    elif outcome == UNBOUNDED and not work.qp.inputs_only:
        info.phase = _FEASIBILITY
    elif outcome != NEARLY_CONVERGED:
        return INACCURATE if outcome == CONVERGED else outcome
    elif phase == _INTERIOR:
        _guess_working_set(work)
        start_active_set(work.active_set, KEEP, False, False)
        info.phase = _FINISH
    return RUNNING


@kernel
def advance(work: Work, iterations: int) -> None:
    """Run until the solve ends, but for no more than `iterations`."""
    info = work.info
    for _ in range(iterations):
        if info.status != RUNNING:
            break
        outcome = _iterate(work)
        if outcome == CONVERGED and info.phase != _FEASIBILITY and error_of(work.result) <= work.qp.tol:
            info.status, info.warm = SOLVED, 1
            if info.phase == _INTERIOR:
                _guess_working_set(work)
            if info.begins_loop and info.phase != _DUAL:
                prepare_for_loop(work.dual)
            break
        status = _hand_over(work, outcome)
        if status != RUNNING or (info.phase != _FINISH and info.iterations >= work.max_iter):
            give_up(work, ITERATION_LIMIT if status == RUNNING else status)
