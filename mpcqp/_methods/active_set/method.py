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
from ..._riccati.stages import REPLACEMENT_PIVOT, blocks_of, each_block
from ..codes import CONVERGED, INACCURATE, RUNNING, UNBOUNDED
from ..equality.newton import set_curvature
from ..optimality.acceptance import aim_of
from ..optimality.descent_ray import step_proves_unbounded
from ..optimality.iterate import Iterate, copy_rows
from ..qp import bounded_in, row_total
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
_FIRST_PROXIMAL = 0.1  # of the natural curvature: enough to make any set solvable, and it then falls tenfold
_FLAT = 1e-6  # a gradient that refinement cannot bring below this has no minimum


class ActiveSetMethod(Record):
    working: WorkingSet
    ray: Iterate  # receives the proof of an unbounded cost
    mode: int
    fewest_changes: float
    patience: int
    anchor_cost: float
    is_warm: int


@kernel
def _restart(active_set: ActiveSetMethod, move: int, proximal: float) -> None:
    active_set.working.move, active_set.mode = move, _UNGUARDED
    active_set.fewest_changes, active_set.patience, active_set.anchor_cost = math.inf, _PATIENCE, -math.inf
    set_curvature(active_set.working.eqp, proximal)


@kernel
def start_active_set(active_set: ActiveSetMethod, move: int, from_zero: bool, guarded: bool) -> None:
    """The multipliers are kept unless `move` is CLEAR."""
    working = active_set.working
    working.is_usable = active_set.is_warm = move != CLEAR
    working.eqp.from_zero = from_zero
    _restart(active_set, move, 0.0)
    if guarded:
        active_set.mode = _BOLD


@inline
def is_improving(active_set: ActiveSetMethod) -> bool:
    """Whether the last iteration brought the count of wrong bounds to a new low."""
    return active_set.patience == _PATIENCE


@inline
def is_wandering(active_set: ActiveSetMethod) -> bool:
    """Whether the unguarded rule has twice in a row failed to lower the count of wrong bounds."""
    return active_set.mode == _UNGUARDED and active_set.patience < _PATIENCE - 1


@kernel
def _move_centre(working: WorkingSet, group: int) -> None:
    """Centre the proximal term on the solution, or at first on zero, and leave the move in the engine's step."""
    stages, centre = working.eqp.stages, working.eqp.centre
    for b in each_block(stages, group):
        for j in range(stages.nx, stages.nz):
            stages.step[b, j] = working.point.value[b, j] - centre[b, j]
            centre[b, j] = working.point.value[b, j] if stages.proximal > 0.0 else splat(0.0)


@kernel
def carry_on_alone(active_set: ActiveSetMethod, has_converged: bool) -> int:
    """After a set that failed, if there is no other method to hand over to.

    Either the cost is flat along some inputs, and is then minimised through a sequence of strictly convex ones.
    Or the tree lacks the digits even for those, and the serial engine takes over.
    """
    working, eqp = active_set.working, active_set.working.eqp
    proximal, on_tree = eqp.stages.proximal, eqp.engine.on_tree
    if proximal > 0.0 and not has_converged:
        working.move = KEEP
        use_tree(eqp.engine, False)
        return RUNNING if on_tree else INACCURATE
    parallel_for(working.qp.team, _move_centre, working, eqp.stages.groups)
    eqp.from_zero = 1
    if proximal == 0.0:
        _restart(active_set, CLEAR, _FIRST_PROXIMAL)
    elif step_proves_unbounded(active_set.ray):
        return UNBOUNDED
    else:
        _restart(active_set, KEEP, max(0.1 * proximal, REPLACEMENT_PIVOT))
    return RUNNING


@kernel
def _set_anchor(working: WorkingSet, group: int) -> None:
    first, end = blocks_of(working.eqp.stages, group)
    copy_rows(working.anchor_proposal, working.proposal, first, end, row_total(working.qp))
    copy_rows(working.anchor_mu, working.point.mu, first, end, row_total(working.qp))


@kernel
def _ratio_test(working: WorkingSet, group: int) -> None:
    ratio = splat(1.0)
    for b in each_block(working.eqp.stages, group):
        for r in bounded_in(working.qp, b):
            ratio = minimum(blocking_ratio(working, b, r), ratio)
    set_tally_of(working.tallies[group]).ratio = -lane_max(-ratio)


@inline
def _guarded_move(active_set: ActiveSetMethod) -> int:
    working = active_set.working
    team, groups, cost = working.qp.team, working.eqp.stages.groups, working.point.errors.objective
    if working.drops > 0:
        if active_set.mode == _BOLD:
            return TAKE_DROPS
        parallel_for(team, _ratio_test, working, groups)
        working.ratio = 1.0
        for group in range(groups):
            working.ratio = min(working.ratio, set_tally_of(working.tallies[group]).ratio)
        return DROP_BLOCKING
    has_risen = working.is_usable and cost > active_set.anchor_cost
    if active_set.mode == _BOLD and active_set.anchor_cost > -math.inf and not has_risen:
        active_set.mode = _CAREFUL
        return TAKE_ANCHOR
    parallel_for(team, _set_anchor, working, groups)
    active_set.anchor_cost = max(active_set.anchor_cost, cost)
    # Added state constraints often contradict each other, and only the ratio test can sort that out.
    active_set.mode = _BOLD if working.qp.inputs_only else _CAREFUL
    return TAKE_ALL


@kernel
def choose_move(active_set: ActiveSetMethod) -> None:
    """After a test that asks for changes."""
    working = active_set.working
    if working.changes < active_set.fewest_changes:
        active_set.fewest_changes, active_set.patience = working.changes, _PATIENCE
    else:
        active_set.patience -= 1
    if active_set.mode == _UNGUARDED and active_set.patience < 0 and working.qp.inputs_only:
        active_set.mode = _BOLD
    working.move = TAKE_ALL if active_set.mode == _UNGUARDED else _guarded_move(active_set)


@kernel
def active_set_iteration(active_set: ActiveSetMethod) -> int:
    working, eqp = active_set.working, active_set.working.eqp
    errors, tol, is_proximal = working.point.errors, working.qp.tol, eqp.stages.proximal > 0.0
    solve_working_set(working)
    if working.changes == 0 and errors.residual <= tol and eqp.gap <= aim_of(tol):
        errors.step = math.inf if is_proximal else errors.step  # that was a step on another cost
        if eqp.refinements > 0 and errors.imbalance > aim_of(tol):  # as far down a ray: only a small step can vouch
            errors.imbalance = math.inf
        tidy_and_judge(working)
        return CONVERGED
    is_flat = working.qp.inputs_only and errors.stationarity > _FLAT and eqp.refinements > 0 and not is_proximal
    if working.changes == 0 or eqp.error == math.inf or is_flat:
        return INACCURATE
    choose_move(active_set)
    # A warm start begins with few wrong bounds, so there a rise in their count is no sign of a bad guess.
    is_gaining = active_set.mode == _UNGUARDED and (active_set.is_warm != 0 or is_improving(active_set))
    if is_gaining and working.qp.inputs_only and not (eqp.engine.on_tree or is_proximal):
        roll_out(working)
    return RUNNING
