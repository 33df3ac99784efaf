"""One iteration on a guess of the active set: hold it, solve, recover μ, and test every bound."""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, shape
from ..._jit.tally import tallies_of, tally_in
from ..._jit.team import parallel_for
from ..._jit.vector import Vec, any_lane, count_lanes, lane_max, maximum, minimum, splat, where
from ..._jit.views import Floats2, Floats3, Ints, Vecs2
from ..._riccati.engine import Engine
from ..._riccati.stages import each_block
from ..equality.newton import EqualityQp, new_equality_qp, pose_group, take_newton_step
from ..equality.refinement import Refinement, refine
from ..optimality.acceptance import aim_of
from ..optimality.iterate import Iterate, new_iterate, push_row, tally_of
from ..optimality.residuals import check, clip_inputs, judge_bounds
from ..optimality.scales import least_force
from ..qp import Qp, bounded_in, bounded_rows, bounds_of, is_input, penalties_of

KEEP, CLEAR, TAKE_ALL, TAKE_DROPS, TAKE_ANCHOR, DROP_BLOCKING = range(6)
_TRUSTED = 1e-4  # the equations' error, as a share of the largest fault, at which the faults can be believed
_LOCAL_MARGIN = 10.0  # times the aim: what a fault may be in the user's units, and still be well below `tol`


class SetTally(Record):
    adds: int
    drops: int
    general_changes: int
    worst_fault: float
    ratio: float


set_tally_of = tally_in(SetTally)


class WorkingSet(Record):
    eqp: EqualityQp
    refinement: Refinement
    point: Iterate
    qp: Qp
    status: Vecs2  # that of `eqp`
    proposal: Vecs2 = shape("block", "row")  # the status that the last solution asks for
    anchor_proposal: Vecs2 = shape("block", "row")  # the safeguard's best set, with its violated bounds added
    anchor_mu: Vecs2 = shape("block", "row")
    history: Floats3 = shape("row", 2, "stage")  # the last two sets that were shifted
    was_held: Ints = shape("row")  # whether the last of them held it at all; if not, it is not recorded
    tallies: Floats2 = tallies_of(SetTally)
    move: int  # how the next iteration gets its set
    ratio: float  # for DROP_BLOCKING
    is_usable: int  # whether the last solution is accurate enough to go on from
    drops: int  # what the last test found
    changes: int
    general_changes: int  # ... in rows that are not inputs
    worst_fault: float


def new_working_set(qp: Qp, engine: Engine) -> WorkingSet:
    eqp = new_equality_qp(new_iterate(qp), engine)
    refinement = Refinement(qp.stages.lengths, eqp=eqp)
    return WorkingSet(qp.stages.lengths, eqp=eqp, refinement=refinement, point=eqp.point, qp=qp, status=eqp.status)


@inline
def blocking_ratio(working: WorkingSet, b: int, r: int) -> Vec:
    """How far from the anchor's multiplier towards the current one a row stays held."""
    status, anchor = working.status[b, r], working.anchor_mu[b, r]
    dropped = (status != 0.0) & (working.proposal[b, r] == 0.0)
    return where(dropped, where(status * anchor > 0.0, anchor / (anchor - working.point.mu[b, r]), 0.0), math.inf)


@inline
def _next_status(working: WorkingSet, b: int, r: int) -> Vec:
    status, move = working.status[b, r], working.move
    if move == CLEAR:
        status = splat(0.0)
    elif move == TAKE_ALL:
        status = working.proposal[b, r]
    elif move == TAKE_DROPS:
        status = where(status == 0.0, 0.0, working.proposal[b, r])
    elif move == TAKE_ANCHOR:
        status = working.anchor_proposal[b, r]
    elif move == DROP_BLOCKING:
        proposal = working.proposal[b, r]  # a soft row passes its kink without a ratio test
        is_blocking = blocking_ratio(working, b, r) <= working.ratio
        status = where(is_blocking, 0.0, where(status * proposal == 0.0, status, proposal))
        anchor = working.anchor_mu[b, r]
        working.anchor_mu[b, r] = where(status == 0.0, 0.0, anchor + working.ratio * (working.point.mu[b, r] - anchor))
    return status


@kernel
def take_next_set(working: WorkingSet, group: int) -> None:
    """Make the move, fit the set to today's bounds, and give the multipliers what their statuses fix."""
    qp, point = working.qp, working.point
    for b in each_block(qp.stages, group):
        for r in bounded_in(qp, b):
            status = _next_status(working, b, r)
            lower, upper = bounds_of(qp, b, r)
            if not any_lane((status != 0.0) | (point.mu[b, r] != 0.0) | (lower == upper)):
                working.status[b, r] = 0.0
                continue
            l1, l2, soft = penalties_of(qp, b, r)
            side = where(abs(where(status > 0.0, lower, upper)) < math.inf, minimum(maximum(status, -1.0), 1.0), 0.0)
            beyond = soft & ((abs(status) == 2.0) | (l1 == 0.0))
            working.status[b, r] = status = where(beyond, 2.0 * side, where((lower == upper) & ~soft, 1.0, side))
            old = point.mu[b, r]
            mu = where(status == 0.0, 0.0, old) if working.is_usable else splat(0.0)
            point.mu[b, r] = mu = where(beyond & ((l2 == 0.0) | (side * mu < l1)), side * l1, mu)
            if not working.eqp.from_zero and any_lane(mu != old):
                push_row(qp.stages, b, r, mu - old)


@kernel
def _pose_next_set(working: WorkingSet, group: int) -> None:
    take_next_set(working, group)
    pose_group(working.eqp, group)


@kernel
def _test_group(working: WorkingSet, group: int) -> None:
    """Propose to hold every violated bound, and to free every one whose multiplier has the wrong sign."""
    qp, point, scales = working.qp, working.point, working.point.scales
    adds = drops = general_changes = 0
    worst_fault = splat(0.0)
    for r in bounded_rows(qp):
        changes_before = adds + drops
        resolution, dual = scales.resolution[r], min(least_force(scales, r), _LOCAL_MARGIN * scales.dual[r])
        for b in each_block(qp.stages, group):
            status, value = working.status[b, r], point.value[b, r]
            lower, upper = bounds_of(qp, b, r)
            free, side, excess = status == 0.0, where(status > 0.0, 1.0, -1.0), maximum(lower - value, value - upper)
            working.proposal[b, r] = status
            if not any_lane(~free | (excess > 0.0)):
                continue
            l1, _, soft = penalties_of(qp, b, r)
            primal, force = minimum(_LOCAL_MARGIN * (1.0 + abs(value)), resolution), side * point.mu[b, r]
            fault = where(free, excess, where((lower == upper) & ~soft, 0.0, -force)) / where(free, primal, dual)
            remedy = where(free, where(value < lower, 1.0, -1.0), 0.0)
            if qp.is_soft[r]:
                overload = where(soft & ~free, (force - l1) / (dual + _TRUSTED * l1), 0.0)
                inside = side * (value - where(status > 0.0, lower, upper)) / primal
                beyond = abs(status) == 2.0
                remedy = where(free & soft & (l1 == 0.0), 2.0 * remedy, where(overload > 0.0, 2.0 * side, remedy))
                remedy = where(beyond, where(l1 > 0.0, side, 0.0), remedy)
                fault = where(beyond, maximum(inside, -overload), maximum(overload, fault))
            wrong = fault > aim_of(qp.tol)
            working.proposal[b, r], worst_fault = where(wrong, remedy, status), maximum(fault, worst_fault)
            adds, drops = adds + count_lanes(wrong & free), drops + count_lanes(wrong & ~free)
        general_changes += 0 if is_input(qp, r) else adds + drops - changes_before
    tally = set_tally_of(working.tallies[group])
    tally.adds, tally.drops, tally.general_changes = adds, drops, general_changes
    tally.worst_fault = lane_max(worst_fault)


@kernel
def test_bounds(working: WorkingSet) -> None:
    groups = working.qp.stages.groups if working.qp.bounded_count > 0 else 0
    if groups > 0:
        parallel_for(working.qp.team, _test_group, working, groups)
    working.drops, working.changes, working.general_changes, working.worst_fault = 0, 0, 0, 0.0
    for group in range(groups):
        tally = set_tally_of(working.tallies[group])
        working.drops, working.changes = working.drops + tally.drops, working.changes + tally.adds + tally.drops
        working.general_changes += tally.general_changes
        working.worst_fault = max(working.worst_fault, tally.worst_fault)


@kernel
def solve_working_set(working: WorkingSet) -> None:
    """Solve on the next set, and refine until the tests of its rows can be trusted."""
    eqp = working.eqp
    parallel_for(working.qp.team, _pose_next_set, working, eqp.stages.groups)
    take_newton_step(eqp, 0)
    test_bounds(working)
    while not (working.changes > 0 and eqp.error <= _TRUSTED * min(working.worst_fault, 1.0)):
        if not refine(working.refinement, working.changes == 0):
            break
        test_bounds(working)
    # What contradictory rows or an overflow have left is no point to go on from.
    working.is_usable = eqp.error < _TRUSTED
    eqp.from_zero = 1 - working.is_usable


@kernel
def _tidy_group(working: WorkingSet, group: int) -> None:
    """Put inputs inside their bounds, and drop multipliers that rounding gave the wrong sign."""
    qp, point = working.qp, working.point
    clip_inputs(point, group)
    for b in each_block(qp.stages, group):
        for r in bounded_in(qp, b):
            if any_lane(working.status[b, r] * point.mu[b, r] < 0.0):
                lower, upper = bounds_of(qp, b, r)
                wrong = (working.status[b, r] * point.mu[b, r] < 0.0) & (lower != upper)
                point.mu[b, r] = where(wrong, 0.0, point.mu[b, r])
                tally_of(point.tallies[group]).tidied |= any_lane(wrong)


@kernel
def tidy_and_judge(working: WorkingSet) -> None:
    """Complete the errors of a point whose equations are judged."""
    point, groups, is_proximal = working.point, working.qp.stages.groups, working.eqp.stages.proximal > 0.0
    tidied, imbalance = is_proximal, point.errors.imbalance
    if working.qp.bounded_count > 0:
        parallel_for(working.qp.team, _tidy_group, working, groups)
        for group in range(groups):
            tidied |= tally_of(point.tallies[group]).tidied != 0
    if tidied:
        check(point)
        # Tidying leaves residuals, but moves nothing by more than the aim, so the inputs are as accurate as before.
        point.errors.imbalance = point.errors.imbalance if is_proximal else imbalance
    else:
        judge_bounds(point)
