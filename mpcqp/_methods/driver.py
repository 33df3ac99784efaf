"""A solve, one iteration at a time: which method runs, and when it hands over."""

import math

from .._jit.kernel import inline, kernel
from .._jit.team import parallel_for
from .._riccati.engine import use_tree
from .._riccati.stages import blocks_of, mark_stale
from .active_set.method import active_set_iteration, is_wandering, start_active_set
from .active_set.shift import shift_working_set
from .active_set.working_set import CLEAR, KEEP
from .interior_point.barrier import guess_working_set
from .interior_point.method import interior_point_iteration, remaining_error, start_interior_point
from .optimality.kkt import check
from .optimality.points import clear_group, copy_rows, row_total, tidy_and_check
from .state import (
    ACTIVE_SET,
    AUTO,
    INACCURATE,
    INFEASIBLE,
    INTERIOR_POINT,
    ITERATION_LIMIT,
    NEARLY_SOLVED,
    RUNNING,
    SOLVED,
    UNBOUNDED,
    Work,
)

COLD, WARM, SHIFTED = range(3)
PHASES = ("active set", "interior start", "interior point", "exact finish")
_GUESSING, _STARTING, _INTERIOR, _FINISHING = range(4)

# Iterations that the active-set method gets before the interior-point method (re)starts.
_INPUT_ALLOWANCE, _GENERAL_ALLOWANCE, _EARLY_FINISH_ALLOWANCE, _FINISH_ALLOWANCE = 30, 16, 2, 8
_FIRST_FINISH = 1e-4  # the error at which the exact finish is first tried
_MOST_COLD_CHANGES, _MOST_WARM_CHANGES = 2, 32  # of state and mixed rows, in one iteration


@kernel
def begin(work: Work, start: int) -> None:
    progress, method = work.progress, work.settings.method
    warm = start != COLD and progress.warm != 0
    progress.status, progress.iterations, progress.factorisations = RUNNING, 0, 0
    progress.least_error, progress.warm = math.inf, 0
    progress.method = INTERIOR_POINT if method == INTERIOR_POINT else ACTIVE_SET
    progress.phase = _STARTING if method == INTERIOR_POINT and not warm else _GUESSING
    progress.allowance = _INPUT_ALLOWANCE if work.model.inputs_only else _GENERAL_ALLOWANCE
    progress.retried, progress.last_resort = 0, method == ACTIVE_SET
    work.model.linear_factor = 1.0
    use_tree(work.engine, True)
    if not warm:
        work.units.level = 1.0
        mark_stale(work.stages)
    elif start == SHIFTED:
        shift_working_set(work, progress.started == SHIFTED)
    progress.recent_level = max(work.errors.primal_level, 0.5 * progress.recent_level) if warm else 0.0
    progress.started = start if warm else COLD
    start_active_set(work, KEEP if warm else CLEAR, warm, warm and not work.model.inputs_only)


@kernel
def _clear_best(work: Work, group: int) -> None:
    clear_group(work, work.best, group)


@kernel
def _adopt_certificate(work: Work, group: int) -> None:
    first, end = blocks_of(work.stages, group)
    copy_rows(work.farkas.value, work.best.value, first, end + 1, row_total(work))


@kernel
def conclude(work: Work, status: int) -> None:
    """End a solve that the active-set test did not, with the best iterate and its true residuals."""
    progress = work.progress
    keeps_set = progress.phase == _GUESSING and progress.iterations > 0 and work.working_set.equation_error < 1e-6
    work.model.linear_factor, work.point = 1.0, work.best
    if progress.least_error == math.inf:
        parallel_for(work.team, _clear_best, work, work.stages.groups)
        for i in range(work.stages.nx):
            work.best.value.by_lane[0, i, 0] = work.model.x0[i]
    check(work)
    tidy_and_check(work)
    if status == INFEASIBLE:
        parallel_for(work.team, _adopt_certificate, work, work.stages.groups)
        work.point, work.errors.objective = work.farkas, math.inf
    elif status == UNBOUNDED:
        work.point, work.errors.objective = work.ray, -math.inf
    elif work.errors.worst <= work.settings.tol:
        status = SOLVED
        if progress.method == INTERIOR_POINT and progress.phase == _INTERIOR:
            parallel_for(work.team, guess_working_set, work, work.stages.groups)
    progress.status = status
    progress.warm = status == SOLVED or (keeps_set and status != INACCURATE and status != UNBOUNDED)


@inline
def _is_struggling(work: Work) -> bool:
    """Changing all wrong rows at once works for inputs, but seldom for many state constraints."""
    rows = work.working_set
    if work.progress.allowance <= 0:
        return True
    if work.model.inputs_only:
        return False
    return is_wandering(work) or rows.general_changes > (
        _MOST_COLD_CHANGES if work.progress.started == COLD else _MOST_WARM_CHANGES
    )


@inline
def _is_settling(work: Work) -> bool:
    """Whether a finish that has used up its allowance still has no more changes than at its best."""
    return work.working_set.changes <= work.working_set.fewest_changes and work.progress.allowance > -_INPUT_ALLOWANCE


@inline
def _guess(work: Work) -> None:
    progress = work.progress
    outcome = active_set_iteration(work)
    progress.allowance -= 1
    if outcome == SOLVED:
        progress.status, progress.warm = SOLVED, 1
    elif outcome == UNBOUNDED:
        conclude(work, UNBOUNDED)
    elif progress.last_resort:
        if outcome != RUNNING:
            conclude(work, outcome)
    elif progress.phase == _GUESSING:
        if outcome != RUNNING or _is_struggling(work):
            progress.phase = _STARTING
    elif outcome != RUNNING or (progress.allowance <= 0 and not _is_settling(work)):
        if progress.finish_below == 0.0:
            progress.phase = _INTERIOR
            conclude(work, INACCURATE)
        else:
            progress.phase, work.point = _INTERIOR, work.interior
            check(work)


@inline
def _try_finish(work: Work, last: bool) -> None:
    progress = work.progress
    parallel_for(work.team, guess_working_set, work, work.stages.groups)
    start_active_set(work, KEEP, True, False)
    progress.phase, progress.allowance = _FINISHING, _FINISH_ALLOWANCE if last else _EARLY_FINISH_ALLOWANCE
    progress.finish_below = 0.0 if last else 1e-2 * remaining_error(work)


@inline
def _follow_path(work: Work) -> None:
    progress, model, tol = work.progress, work.model, work.settings.tol
    if progress.phase == _STARTING:
        progress.method, progress.phase = INTERIOR_POINT, _INTERIOR
        progress.finish_below = max(_FIRST_FINISH, tol) if model.linear_factor else tol
        start_interior_point(work, progress.retried != 0)
    outcome = interior_point_iteration(work)
    if not model.linear_factor:  # a descent ray is known; is there a point to follow it from?
        if outcome != INFEASIBLE and max(work.errors.violation, work.errors.dynamics) <= tol:
            conclude(work, UNBOUNDED)
        elif outcome != RUNNING:
            conclude(work, outcome)
    elif outcome == UNBOUNDED and not model.inputs_only:
        model.linear_factor, progress.phase = 0.0, _STARTING
    elif outcome == NEARLY_SOLVED:
        _try_finish(work, work.errors.worst <= 1e-3 * tol)
    elif outcome == INACCURATE and not progress.retried and progress.least_error > tol:
        use_tree(work.engine, False)
        progress.retried, progress.phase = 1, _STARTING
    elif outcome == INACCURATE and work.errors.worst < 1e-2:
        _try_finish(work, True)
    elif outcome == INACCURATE and model.inputs_only and work.settings.method == AUTO:
        progress.method, progress.phase, progress.last_resort = ACTIVE_SET, _GUESSING, 1
        start_active_set(work, CLEAR, False, False)
    elif outcome != RUNNING:
        conclude(work, outcome)


@kernel
def advance(work: Work, iterations: int) -> None:
    """Run until the solve ends, but for no more than `iterations`."""
    progress = work.progress
    for _ in range(iterations):
        if progress.status != RUNNING:
            break
        progress.iterations += progress.phase != _FINISHING
        if progress.phase == _GUESSING or progress.phase == _FINISHING:
            progress.last_phase = progress.phase
            _guess(work)
        else:
            progress.last_phase = _INTERIOR
            _follow_path(work)
        if (
            progress.status == RUNNING
            and progress.phase != _FINISHING
            and progress.iterations >= work.settings.max_iter
        ):
            conclude(work, ITERATION_LIMIT)
