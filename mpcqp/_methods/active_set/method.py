"""The active-set method: which set to try next, and the safeguard that makes it end.

It starts by changing every wrong bound at once. That can cycle, so once the count of wrong bounds
stops falling it turns into a dual ascent. A set is an *anchor* if none of its multipliers has the
wrong sign; its cost is then a lower bound on the optimum. Each anchor costs strictly more than the
one before, so none returns. docs/method.md has the proof.
"""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.team import parallel_for
from ..._jit.vector import lane_max, minimum, splat
from ..._riccati.engine import use_tree
from ..._riccati.stages import blocks_of
from ..model import bounded_in
from ..optimality.descent_ray import step_proves_unbounded
from ..optimality.points import copy_rows, keep_if_best, row_total, tidy_and_check
from ..state import INACCURATE, RUNNING, SOLVED, UNBOUNDED, Work, total
from ..units import set_curvature
from .dual_ray import follow_dual_ray
from .working_set import (
    CLEAR,
    DROP_BLOCKING,
    DROPS,
    KEEP,
    TAKE_ALL,
    TAKE_ANCHOR,
    TAKE_DROPS,
    UNTIDY,
    blocking_ratio,
    solve_working_set,
)

_UNGUARDED, _BOLD, _CAREFUL = range(3)
_PATIENCE = 5
_FIRST_PENALTY, _LAST_PENALTY = 1e8, 1e12
_FIRST_PROXIMAL, _LAST_PROXIMAL = 1e-1, 1e-9
_UNUSABLE = 1e-3  # an error in the equations that makes the tests meaningless
_RATIO = 0  # a tally slot


@kernel
def _restart(work: Work, move: int, proximal: float) -> None:
    rows, units = work.working_set, work.units
    rows.move, rows.mode = move, _UNGUARDED
    rows.fewest_changes, rows.patience, rows.anchor_cost = math.inf, _PATIENCE, -math.inf
    set_curvature(work.model, units, 1.0 if units.quadratic else units.level, proximal)


@kernel
def start_active_set(work: Work, move: int, keep_mu: bool, guarded: bool) -> None:
    rows = work.working_set
    rows.keep_mu, rows.penalty, rows.threshold = keep_mu, _FIRST_PENALTY, min(1e-2 * work.settings.tol, 1e-10)
    _restart(work, move, 0.0)
    if guarded:
        rows.mode = _BOLD


@inline
def is_wandering(work: Work) -> bool:
    """Whether the unguarded rule has twice in a row failed to lower the count of wrong bounds."""
    return work.working_set.mode == _UNGUARDED and work.working_set.patience < _PATIENCE - 1


@kernel
def _move_centre(work: Work, group: int) -> None:
    """Centre the proximal term on the solution, or at first on zero, and leave the move in the engine's step."""
    stages, centre = work.stages, work.working_set.centre
    first, end = blocks_of(stages, group)
    for b in range(first, end + 1):
        for i in range(stages.nx + stages.nu):
            stages.step[b, i] = work.exact.value[b, i] - centre[b, i]
            centre[b, i] = work.exact.value[b, i] if stages.proximal > 0.0 else splat(0.0)


@inline
def _proximal_step(work: Work) -> int:
    """A cost that is flat along some inputs is minimised through a sequence of strictly convex ones."""
    proximal, tol = work.stages.proximal, work.settings.tol
    parallel_for(work.team, _move_centre, work, work.stages.groups)
    if proximal == 0.0:
        _restart(work, CLEAR, _FIRST_PROXIMAL)
        return RUNNING
    tidy_and_check(work)
    if work.errors.worst <= (tol if proximal == _LAST_PROXIMAL else 1e-3 * tol):
        return SOLVED
    keep_if_best(work)
    if step_proves_unbounded(work):
        return UNBOUNDED
    _restart(work, KEEP, max(0.1 * proximal, _LAST_PROXIMAL))
    return RUNNING


@kernel
def _set_anchor(work: Work, group: int) -> None:
    rows = work.working_set
    first, end = blocks_of(work.stages, group)
    copy_rows(rows.anchor_proposal, rows.proposal, first, end, row_total(work))
    copy_rows(rows.anchor_mu, work.exact.mu, first, end, row_total(work))


@kernel
def _ratio_test(work: Work, group: int) -> None:
    ratio = splat(1.0)
    first, end = blocks_of(work.stages, group)
    for b in range(first, end):
        for k in range(bounded_in(work.model, b)):
            ratio = minimum(blocking_ratio(work, b, work.model.bounded[k]), ratio)
    work.tally[group, _RATIO] = -lane_max(-ratio)


@inline
def _guarded_move(work: Work) -> int:
    rows, groups = work.working_set, work.stages.groups
    trusted = rows.equation_error < _UNUSABLE
    if total(work, DROPS) > 0.0:
        if rows.mode == _BOLD:
            return TAKE_DROPS
        parallel_for(work.team, _ratio_test, work, groups)
        rows.ratio = 1.0
        for group in range(groups):
            rows.ratio = min(rows.ratio, work.tally[group, _RATIO])
        return DROP_BLOCKING
    if (
        rows.mode == _BOLD
        and rows.anchor_cost > -math.inf
        and not (trusted and work.errors.objective > rows.anchor_cost)
    ):
        rows.mode = _CAREFUL
        return TAKE_ANCHOR
    parallel_for(work.team, _set_anchor, work, groups)
    rows.anchor_cost = max(rows.anchor_cost, work.errors.objective)
    # Added state constraints often contradict each other, and only the ratio test can sort that out.
    rows.mode = _BOLD if work.model.inputs_only else _CAREFUL
    return TAKE_ALL


@inline
def _retry_or_give_up(work: Work, from_old_mu: bool) -> int:
    """The set asks for no change, or cannot be tested, but its equations do not hold."""
    rows = work.working_set
    rows.move = KEEP
    if from_old_mu and not rows.keep_mu:  # what is left of them can dwarf a solution near zero
        return RUNNING
    if work.progress.last_resort and work.stages.proximal == 0.0:
        return _proximal_step(work)
    if rows.equation_error < _UNUSABLE and not work.model.inputs_only and rows.penalty < _LAST_PENALTY:
        rows.penalty *= 100.0
        return RUNNING
    if rows.equation_error < _UNUSABLE and not work.model.inputs_only and follow_dual_ray(work):
        _restart(work, KEEP, 0.0)
        return RUNNING
    if work.engine.on_tree and work.progress.last_resort:
        use_tree(work.engine, False)
        return RUNNING
    return INACCURATE


@kernel
def active_set_iteration(work: Work) -> int:
    rows, errors, tol = work.working_set, work.errors, work.settings.tol
    from_old_mu = rows.keep_mu != 0 and not work.model.inputs_only
    solve_working_set(work)
    rows.keep_mu = rows.equation_error < 1e-4
    if rows.changes == 0.0 and rows.equation_error <= tol:
        if work.stages.proximal > 0.0:
            return _proximal_step(work)
        if total(work, UNTIDY) > 0.0:
            tidy_and_check(work)
        if errors.worst <= tol:
            return SOLVED
        if rows.threshold > 1e-14:  # violations that seemed harmless were not
            rows.threshold *= 1e-2
            rows.move = KEEP
            return RUNNING
    if work.stages.proximal == 0.0:
        keep_if_best(work)
    # A set on which the cost falls for ever has no solution, which shows as a gradient that stays.
    is_flat = work.model.inputs_only and errors.stationarity > 1e-6 and rows.refinements > 0
    if rows.changes == 0.0 or rows.equation_error == math.inf or (is_flat and work.stages.proximal == 0.0):
        return _retry_or_give_up(work, from_old_mu)

    if rows.changes < rows.fewest_changes:
        rows.fewest_changes, rows.patience = rows.changes, _PATIENCE
    else:
        rows.patience -= 1
    if rows.mode == _UNGUARDED and rows.patience < 0 and work.model.inputs_only:
        rows.mode = _BOLD
    rows.move = TAKE_ALL if rows.mode == _UNGUARDED else _guarded_move(work)
    return RUNNING
