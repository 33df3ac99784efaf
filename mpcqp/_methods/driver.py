"""A solve, one iteration at a time: which method runs, and when it hands over.

The phases come in one order, and a solve may begin at any of the first three:

    dual method → active set → interior point ⇄ exact finish
"""

import math

from .._jit.kernel import inline, kernel
from .._jit.record import Record
from .._jit.team import Team, parallel_for
from .._riccati.engine import Engine, use_tree
from .._riccati.pools import Pool
from .._riccati.stages import mark_stale
from .active_set.adjoint import Adjoint, new_adjoint
from .active_set.dual.method import DualMethod, dual_iteration, new_dual_method, start_dual_method
from .active_set.held import PENALTY, use_natural_penalties
from .active_set.method import Search, active_set_iteration, choose_move, is_wandering, start_active_set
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
from .interior_point.barrier import new_barrier
from .interior_point.method import (
    Path,
    guess_statuses,
    interior_point_iteration,
    start_interior_point,
    typical_curvature,
)
from .model import Model, row_total
from .optimality.iterate import Iterate, clear_group, copy_group, copy_rows, new_iterate
from .optimality.residuals import check, clip_inputs

PHASES = ("dual active set", "active set", "interior start", "interior point", "exact finish")
_DUAL, _GUESSING, _STARTING, _INTERIOR, _FINISHING = range(5)

# Iterations that the active-set method gets: about as long as the interior-point method would take.
_INPUT_ALLOWANCE, _GENERAL_ALLOWANCE = 30, 16
_MOST_COLD_CHANGES, _MOST_WARM_CHANGES = 2, 32  # of state and mixed rows at once: more seldom settle
# A finish goes on only while few rows are wrong and they get fewer: else another interior-point step gains more.
_FINISH_ALLOWANCE, _FINISH_CHANGES = 3, 6


class Progress(Record):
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
    model: Model
    engine: Engine
    rows: WorkingSet
    search: Search
    dual: DualMethod
    path: Path
    adjoint: Adjoint
    progress: Progress
    result: Iterate  # the one to report


def new_work(
    model: Model, engine: Engine, loss: Pool, method: int, max_iter: int, dual_limits: tuple[int, int]
) -> Work:
    rows, ray = new_working_set(model, engine), new_iterate(model)
    return Work(
        method=method,
        max_iter=max_iter,
        team=model.team,
        model=model,
        engine=engine,
        rows=rows,
        search=Search(rows=rows, ray=ray, stands_alone=method == ACTIVE_SET),
        dual=new_dual_method(rows, *dual_limits),
        path=Path(barrier=new_barrier(model, engine), best=new_iterate(model), farkas=new_iterate(model), ray=ray),
        adjoint=new_adjoint(rows.held, loss),
        progress=Progress(),
        result=rows.point,
    )


@inline
def _first_phase(work: Work, warm: bool) -> int:
    model = work.model
    if work.method == ACTIVE_SET:
        return _GUESSING
    if not warm and (work.method == INTERIOR_POINT or not model.units.quadratic):
        return _STARTING
    suits_dual = work.dual.candidates.capacity > 0 and model.units.quadratic and not model.inputs_only
    return _DUAL if suits_dual else _GUESSING


@kernel
def begin(work: Work, start: int) -> None:
    progress, model, rows, interior = work.progress, work.model, work.rows, work.path.barrier.point
    warm = start != COLD and progress.warm != 0
    progress.status, progress.iterations, progress.warm = RUNNING, 0, 0
    progress.method = INTERIOR_POINT if work.method == INTERIOR_POINT else ACTIVE_SET
    progress.phase, progress.allowance = (
        _first_phase(work, warm),
        _INPUT_ALLOWANCE if model.inputs_only else _GENERAL_ALLOWANCE,
    )
    progress.recent_level = max(work.result.scales.level, 0.5 * progress.recent_level) if warm else 0.0
    rows.point.scales.least_level = interior.scales.least_level = work.path.best.scales.least_level = (
        progress.recent_level
    )
    work.engine.factorisations = work.dual.free.engine.factorisations = 0
    work.result, work.path.least_error, interior.linear = rows.point, math.inf, model.linear
    use_tree(work.engine, True)
    if not warm:
        model.units.level = 1.0
        use_natural_penalties(rows.held)
        mark_stale(work.engine.stages)
        mark_stale(work.dual.free.stages)
        work.dual.is_new = 1
    elif start == SHIFTED:
        shift_working_set(rows, progress.started == SHIFTED)
    progress.started = start if warm else COLD
    start_active_set(work.search, KEEP if warm else CLEAR, True, warm and not model.inputs_only)
    start_dual_method(work.dual)


@kernel
def _hand_over_group(work: Work, group: int) -> None:
    guess_statuses(work.path.barrier, work.rows.status, group)
    copy_group(work.rows.point, work.result, group)


@kernel
def _hand_over(work: Work) -> None:
    """Make the interior-point method's result the active-set method's, with a guess of its set."""
    parallel_for(work.team, _hand_over_group, work, work.model.stages.groups)
    for r in range(row_total(work.model)):
        work.rows.held.penalty[r] = PENALTY * typical_curvature(work.path.barrier, r)


@kernel
def _judge_result(work: Work) -> None:
    """Clip its inputs and find its true residuals. One that has overflowed is replaced by zeros."""
    result, groups = work.result, work.model.stages.groups
    for is_replaced in range(2):
        for group in range(groups):
            if is_replaced or work.progress.iterations == 0:
                clear_group(result, group)
            clip_inputs(result, group)
        for i in range(work.model.stages.nx):
            result.value.by_lane[0, i, 0] = work.model.x0[i]
        check(result)
        if result.errors.worst < math.inf:
            break


@kernel
def conclude(work: Work, status: int) -> None:
    """End a solve that no exact test did, with the best iterate, or the proof that there is no solution."""
    progress, path, model = work.progress, work.path, work.model
    keeps_set = progress.phase <= _GUESSING and progress.iterations > 0 and work.rows.point.errors.dynamics <= model.tol
    path.barrier.point.linear = model.linear
    if progress.last_phase >= _INTERIOR:
        work.result = path.best if path.least_error < math.inf else path.barrier.point
    _judge_result(work)
    errors = work.result.errors
    if status == SOLVED:
        status = SOLVED if errors.worst <= model.tol else INACCURATE
        _hand_over(work)
    elif status in (INFEASIBLE, UNBOUNDED):
        proof, blocks = (
            path.farkas if status == INFEASIBLE else path.ray,
            model.stages.groups * (model.stages.length + 1),
        )
        if status == INFEASIBLE:
            copy_rows(proof.value, work.result.value, 0, blocks, row_total(model))
        work.result, proof.errors, errors.objective = proof, errors, math.inf if status == INFEASIBLE else -math.inf
    progress.status = status
    progress.warm = status == SOLVED or (keeps_set and status != INACCURATE and status != UNBOUNDED)


@inline
def _is_struggling(work: Work) -> bool:
    """Changing all wrong rows at once works for inputs, but seldom for many state constraints."""
    model, rows, is_cold = work.model, work.rows, work.progress.started == COLD
    changes = rows.changes if model.has_equalities else rows.general_changes  # held inputs can contradict those
    is_lost = is_wandering(work.search) or changes > (_MOST_COLD_CHANGES if is_cold else _MOST_WARM_CHANGES)
    return (is_lost and not model.inputs_only) or work.progress.allowance <= 0


@inline
def _run_dual_method(work: Work) -> int:
    progress, rows = work.progress, work.rows
    outcome = dual_iteration(work.dual)
    progress.on_tree = work.dual.is_new = 0
    if outcome == DECLINED:
        progress.phase = _GUESSING
        if progress.started == COLD:  # it has solved for the empty set, so the active-set method can go on from there
            test_bounds(rows)
            choose_move(work.search)
            progress.phase = _STARTING if _is_struggling(work) else _GUESSING
    elif outcome == INACCURATE:
        progress.phase = _STARTING
    return outcome if outcome == SOLVED else RUNNING


@inline
def _run_active_set(work: Work) -> int:
    progress, rows = work.progress, work.rows
    fewest_changes = work.search.fewest_changes
    outcome = active_set_iteration(work.search)
    progress.allowance, progress.on_tree = progress.allowance - 1, work.engine.on_tree
    if outcome == SOLVED or work.search.stands_alone:
        work.result = rows.point
        return outcome
    if progress.phase == _GUESSING:
        if outcome != RUNNING or _is_struggling(work):
            progress.phase = _STARTING
    elif outcome != RUNNING or progress.allowance <= 0 or rows.changes >= min(fewest_changes, _FINISH_CHANGES):
        progress.phase = _INTERIOR  # the finish is given up
        check(work.path.barrier.point)
    return RUNNING


@inline
def _run_interior_point(work: Work) -> int:
    progress, model, point = work.progress, work.model, work.path.barrier.point
    if progress.phase == _STARTING:
        progress.method, progress.phase, work.result = INTERIOR_POINT, _INTERIOR, point
        start_interior_point(work.path)
    outcome = interior_point_iteration(work.path)
    progress.on_tree = work.engine.on_tree
    if point.linear.address != model.linear.address:  # a descent ray is known; is there a point to follow it from?
        if outcome != INFEASIBLE and max(point.errors.violation, point.errors.dynamics) <= model.tol:
            return UNBOUNDED
    elif outcome == UNBOUNDED and not model.inputs_only:
        point.linear, progress.phase = model.nothing, _STARTING
        return RUNNING
    elif outcome == NEARLY_SOLVED:
        work.result = point
        _hand_over(work)
        start_active_set(work.search, KEEP, False, False)
        progress.phase, progress.allowance = _FINISHING, _FINISH_ALLOWANCE
    return RUNNING if outcome == NEARLY_SOLVED else outcome


@kernel
def advance(work: Work, iterations: int) -> None:
    """Run until the solve ends, but for no more than `iterations`."""
    progress = work.progress
    for _ in range(iterations):
        if progress.status != RUNNING:
            break
        phase = progress.last_phase = _INTERIOR if progress.phase == _STARTING else progress.phase
        progress.iterations += phase != _FINISHING
        if phase == _DUAL:
            outcome = _run_dual_method(work)
        else:
            outcome = _run_interior_point(work) if phase == _INTERIOR else _run_active_set(work)
        if outcome == SOLVED and phase != _INTERIOR:
            progress.status, progress.warm = SOLVED, 1
        elif outcome != RUNNING:
            conclude(work, outcome)
        elif progress.phase != _FINISHING and progress.iterations >= work.max_iter:
            conclude(work, ITERATION_LIMIT)
