"""The active-set method: which set to try next, and the safeguard that makes it end.

It starts by changing every wrong bound at once. That can cycle, so once the count of wrong bounds
stops falling it turns into a dual ascent. A set is an *anchor* if none of its multipliers has the
wrong sign; its cost is then a lower bound on the optimum. Each anchor costs strictly more than the
one before, so none returns. docs/method.md has the proof.
"""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.record import Record
from ..._jit.team import parallel_for
from ..._jit.vector import lane_max, minimum, splat
from ..._riccati.engine import use_tree
from ..._riccati.stages import blocks_of
from ..codes import INACCURATE, RUNNING, SOLVED, UNBOUNDED
from ..model import bounded_in, row_total
from ..optimality.descent_ray import step_proves_unbounded
from ..optimality.iterate import Iterate, copy_rows
from ..optimality.residuals import STEP_ALLOWANCE
from .held import set_curvature
from .refinement import aim_of
from .rollout import roll_out
from .working_set import (
    CLEAR,
    DROP_BLOCKING,
    KEEP,
    TAKE_ALL,
    TAKE_ANCHOR,
    TAKE_DROPS,
    WorkingSet,
    blocking_ratio,
    set_tally_of,
    solve_working_set,
    tidy_and_judge,
)

_UNGUARDED, _BOLD, _CAREFUL = range(3)
_PATIENCE = 5  # iterations without a new low in the count of wrong bounds; most runs that end have fewer
_FEW_CHANGES = 2  # these seldom upset others, so a roll-out is not worth its third of an iteration
# Times the natural curvature. The last is about where a pivot would be replaced anyway.
_FIRST_PROXIMAL, _LAST_PROXIMAL = 1e-1, 1e-9
_UNUSABLE = 1e-3  # an error in the equations that makes the cost meaningless
_FLAT = 1e-6  # a gradient that refinement cannot bring below this has no minimum
_FINEST_THRESHOLD = 1e-14  # below this, rounding alone would change the set


class Search(Record):
    rows: WorkingSet
    ray: Iterate  # receives the proof of an unbounded cost
    stands_alone: int  # whether there is no other method to hand over to
    mode: int
    fewest_changes: float
    patience: int
    anchor_cost: float


@kernel
def _restart(search: Search, move: int, proximal: float) -> None:
    search.rows.move, search.mode = move, _UNGUARDED
    search.fewest_changes, search.patience, search.anchor_cost = math.inf, _PATIENCE, -math.inf
    set_curvature(search.rows.held, proximal)


@kernel
def start_active_set(search: Search, move: int, from_zero: bool, guarded: bool) -> None:
    """The multipliers are kept unless `move` is CLEAR."""
    rows = search.rows
    rows.keep_mu, rows.held.from_zero, rows.threshold = move != CLEAR, from_zero, aim_of(rows.model.tol)
    _restart(search, move, 0.0)
    if guarded:
        search.mode = _BOLD


@inline
def is_wandering(search: Search) -> bool:
    """Whether the unguarded rule has twice in a row failed to lower the count of wrong bounds."""
    return search.mode == _UNGUARDED and search.patience < _PATIENCE - 1


@kernel
def _move_centre(rows: WorkingSet, group: int) -> None:
    """Centre the proximal term on the solution, or at first on zero, and leave the move in the engine's step."""
    stages, centre = rows.held.stages, rows.held.centre
    first, end = blocks_of(stages, group)
    for b in range(first, end):
        for j in range(stages.nx, stages.nx + stages.nu):
            stages.step[b, j] = rows.point.value[b, j] - centre[b, j]
            centre[b, j] = rows.point.value[b, j] if stages.proximal > 0.0 else splat(0.0)


@inline
def _proximal_step(search: Search) -> int:
    """A cost that is flat along some inputs is minimised through a sequence of strictly convex ones."""
    rows = search.rows
    proximal, tol = rows.held.stages.proximal, rows.model.tol
    parallel_for(rows.model.team, _move_centre, rows, rows.held.stages.groups)
    rows.held.from_zero = 1
    if proximal == 0.0:
        _restart(search, CLEAR, _FIRST_PROXIMAL)
        return RUNNING
    tidy_and_judge(rows)
    errors = rows.point.errors
    if (
        errors.worst <= (tol if proximal == _LAST_PROXIMAL else aim_of(tol))
        and errors.imbalance <= STEP_ALLOWANCE * tol
    ):
        return SOLVED
    if step_proves_unbounded(search.ray):
        return UNBOUNDED
    _restart(search, KEEP, max(0.1 * proximal, _LAST_PROXIMAL))
    return RUNNING


@kernel
def _set_anchor(rows: WorkingSet, group: int) -> None:
    first, end = blocks_of(rows.held.stages, group)
    copy_rows(rows.anchor_proposal, rows.proposal, first, end, row_total(rows.model))
    copy_rows(rows.anchor_mu, rows.point.mu, first, end, row_total(rows.model))


@kernel
def _ratio_test(rows: WorkingSet, group: int) -> None:
    ratio = splat(1.0)
    first, end = blocks_of(rows.held.stages, group)
    for b in range(first, end):
        for k in range(bounded_in(rows.model, b)):
            ratio = minimum(blocking_ratio(rows, b, rows.model.bounded[k]), ratio)
    set_tally_of(rows.tallies[group]).ratio = -lane_max(-ratio)


@inline
def _guarded_move(search: Search) -> int:
    rows = search.rows
    team, groups, cost = rows.model.team, rows.held.stages.groups, rows.point.errors.objective
    if rows.drops > 0:
        if search.mode == _BOLD:
            return TAKE_DROPS
        parallel_for(team, _ratio_test, rows, groups)
        rows.ratio = 1.0
        for group in range(groups):
            rows.ratio = min(rows.ratio, set_tally_of(rows.tallies[group]).ratio)
        return DROP_BLOCKING
    has_risen = rows.held.error < _UNUSABLE and cost > search.anchor_cost
    if search.mode == _BOLD and search.anchor_cost > -math.inf and not has_risen:
        search.mode = _CAREFUL
        return TAKE_ANCHOR
    parallel_for(team, _set_anchor, rows, groups)
    search.anchor_cost = max(search.anchor_cost, cost)
    # Added state constraints often contradict each other, and only the ratio test can sort that out.
    search.mode = _BOLD if rows.model.inputs_only else _CAREFUL
    return TAKE_ALL


@inline
def _without_a_solution(search: Search) -> int:
    """The set's equations cannot be solved: the cost is flat along it, or the engine lacks the digits."""
    held = search.rows.held
    search.rows.move = KEEP
    if search.stands_alone and held.stages.proximal == 0.0:
        return _proximal_step(search)
    if search.stands_alone and held.engine.on_tree:
        use_tree(held.engine, False)
        return RUNNING
    return INACCURATE


@kernel
def choose_move(search: Search) -> None:
    """After a test that asks for changes."""
    rows = search.rows
    if rows.changes < search.fewest_changes:
        search.fewest_changes, search.patience = rows.changes, _PATIENCE
    else:
        search.patience -= 1
    if search.mode == _UNGUARDED and search.patience < 0 and rows.model.inputs_only:
        search.mode = _BOLD
    rows.move = TAKE_ALL if search.mode == _UNGUARDED else _guarded_move(search)


@kernel
def active_set_iteration(search: Search) -> int:
    rows, held = search.rows, search.rows.held
    errors, tol, is_proximal = rows.point.errors, rows.model.tol, held.stages.proximal > 0.0
    solve_working_set(rows)
    if rows.changes == 0 and max(errors.worst, held.doubt) <= tol and held.gap <= aim_of(tol):
        if is_proximal:
            return _proximal_step(search)
        tidy_and_judge(rows)
        if max(errors.worst, errors.leverage) <= tol:
            return SOLVED
        if rows.threshold > _FINEST_THRESHOLD:  # violations that seemed harmless were not
            rows.threshold, rows.move = 1e-2 * rows.threshold, KEEP
            return RUNNING
    is_flat = rows.model.inputs_only and errors.stationarity > _FLAT and held.refinements > 0 and not is_proximal
    if rows.changes == 0 or held.error == math.inf or is_flat:
        return _without_a_solution(search)
    choose_move(search)
    is_gaining = search.mode == _UNGUARDED and search.patience == _PATIENCE and rows.changes > _FEW_CHANGES
    if is_gaining and rows.model.inputs_only and not (held.engine.on_tree or is_proximal):
        roll_out(rows)
    return RUNNING
