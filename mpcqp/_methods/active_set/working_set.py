"""One Newton step for a guess of the active set: fix, solve, recover μ, test.

Held inputs are eliminated. Any other held row gets a stiff penalty, and refinement updates its
multiplier until the row holds to rounding; this also copes with rows that depend on each other.
"""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.team import parallel_for
from ..._jit.vector import LANES, Vec, any_lane, count_lanes, lane_max, lane_numbers, maximum, splat, where
from ..._riccati.stages import blocks_of
from ..model import bounded_in, bounds_of, is_input, penalties_of
from ..optimality.kkt import (
    FIRST_FREE_SLOT,
    dual_scale,
    evaluate_group,
    extend_to_rows,
    gather_errors,
    gather_levels,
    measure_group,
    primal_scale,
)
from ..optimality.points import add_step, clear_rows, on_bounds, pose_from_inputs, push_row, row_total, solve_newton
from ..state import Work, largest, total, units_at

ADDS, DROPS, GENERAL_CHANGES, UNTIDY, _WORST_CHANGE, _HELD_ERROR = range(FIRST_FREE_SLOT, FIRST_FREE_SLOT + 6)
KEEP, CLEAR, TAKE_ALL, TAKE_DROPS, TAKE_ANCHOR, DROP_BLOCKING = range(6)
_MOST_REFINEMENTS = 10


@inline
def blocking_ratio(work: Work, b: int, r: int) -> Vec:
    """How far from the anchor's multiplier towards the current one a row stays held."""
    rows = work.working_set
    status, anchor = rows.status[b, r], rows.anchor_mu[b, r]
    dropped = (status != 0.0) & (rows.proposal[b, r] == 0.0)
    return where(dropped, where(status * anchor > 0.0, anchor / (anchor - work.exact.mu[b, r]), 0.0), math.inf)


@inline
def _next_status(work: Work, b: int, r: int) -> Vec:
    rows = work.working_set
    status, move = rows.status[b, r], rows.move
    if move == CLEAR:
        status = splat(0.0)
    elif move == TAKE_ALL:
        status = rows.proposal[b, r]
    elif move == TAKE_DROPS:
        status = where(status == 0.0, 0.0, rows.proposal[b, r])
    elif move == TAKE_ANCHOR:
        status = rows.anchor_proposal[b, r]
    elif move == DROP_BLOCKING:
        proposal = rows.proposal[b, r]  # a soft row passes its kink without a ratio test
        status = where(blocking_ratio(work, b, r) <= rows.ratio, 0.0, where(status * proposal == 0.0, status, proposal))
        anchor = rows.anchor_mu[b, r]
        rows.anchor_mu[b, r] = where(status == 0.0, 0.0, anchor + rows.ratio * (work.exact.mu[b, r] - anchor))
    # A set from an earlier solve may not fit today's bounds.
    lower, upper = bounds_of(work.model, b, r)
    l1, _, soft = penalties_of(work.model, b, r)
    side = where((status > 0.0) & (lower > -math.inf), 1.0, where((status < 0.0) & (upper < math.inf), -1.0, 0.0))
    beyond = soft & ((abs(status) == 2.0) | (l1 == 0.0))
    return where(beyond, 2.0 * side, where((lower == upper) & ~soft, 1.0, side))


@inline
def _held_residual(work: Work, b: int, r: int) -> Vec:
    """How far a row that is not free is from its equation, in the row's own units."""
    status, point = work.working_set.status[b, r], work.exact
    lower, upper = bounds_of(work.model, b, r)
    residual = where(status > 0.0, lower, upper) - point.value[b, r]
    if work.model.is_soft[r]:
        l1, l2, _ = penalties_of(work.model, b, r)
        beyond = where(l2 > 0.0, residual - (point.mu[b, r] - 0.5 * status * l1) / l2, 0.0)
        residual = where(abs(status) == 2.0, beyond, residual)
    return where(status == 0.0, 0.0, residual)


@kernel
def _fix_group(work: Work, group: int) -> None:
    """Take the next set, and pose its problem from a point that is zero but for the fixed inputs."""
    stages, model, rows, point = work.stages, work.model, work.working_set, work.exact
    first, end = blocks_of(stages, group)
    clear_rows(point.value, first, end + 1, stages.nx + stages.nu)
    clear_rows(point.costate, first, end + 1, stages.nx)
    changed_until = splat(0.0)
    for b in range(first, end):
        count, unit = bounded_in(model, b), units_at(work, b)
        next_stage = (lane_numbers() + LANES * group) * stages.length + (b - first + 1)
        for k in range(count):
            r = model.bounded[k]
            status = _next_status(work, b, r)
            rows.status[b, r] = status
            if is_input(model, r):
                lower, upper = bounds_of(model, b, r)
                point.value[b, r] = where(status > 0.0, lower, where(status < 0.0, upper, 0.0))
                weight, mu = splat(math.inf), splat(0.0)
            else:
                weight = rows.penalty * work.units.level / (unit[r] * unit[r])
                mu = point.mu[b, r] if rows.keep_mu else splat(0.0)
                if model.is_soft[r]:
                    l1, l2, _ = penalties_of(model, b, r)
                    weight = where(abs(status) == 2.0, weight * l2 / (weight + l2), weight)
                    mu = where(abs(status) == 2.0, 0.5 * status * l1, mu)
            weight = where(status == 0.0, 0.0, weight)
            changed_until = maximum(where(weight != stages.weight[b, r], next_stage, 0.0), changed_until)
            stages.weight[b, r], point.mu[b, r] = weight, where(status == 0.0, 0.0, mu)
        pose_from_inputs(work, b)
        if stages.proximal > 0.0:
            for i in range(stages.nx, stages.nx + stages.nu):
                stages.gradient[b, i] -= stages.proximal * stages.curvature[i] * rows.centre[b, i]
        if not model.inputs_only:
            for k in range(count):
                r = model.bounded[k]
                if not is_input(model, r):
                    push_row(work, b, r, point.mu[b, r] + stages.weight[b, r] * _held_residual(work, b, r))
    stages.stale[group, 0] = max(stages.stale[group, 0], int(lane_max(changed_until)))


@kernel
def _pose_refinement(work: Work, group: int) -> None:
    model = work.model
    first, end = blocks_of(work.stages, group)
    for b in range(first, end):
        for k in range(bounded_in(model, b)):
            r = model.bounded[k]
            if not is_input(model, r):
                push_row(work, b, r, work.stages.weight[b, r] * _held_residual(work, b, r))


@kernel
def _take_step(work: Work, group: int) -> None:
    stages, model = work.stages, work.model
    first, end = blocks_of(stages, group)
    if not model.inputs_only:
        for b in range(first, end):
            extend_to_rows(work, b, stages.step[b])
            for k in range(bounded_in(model, b)):
                r = model.bounded[k]
                if not is_input(model, r):
                    work.exact.mu[b, r] += stages.weight[b, r] * (_held_residual(work, b, r) - stages.step[b, r])
    add_step(work, group, 1.0)
    evaluate_group(work, group, True)


@kernel
def _test_group(work: Work, group: int) -> None:
    """Propose to hold every violated bound, and to free every one whose multiplier has the wrong sign."""
    measure_group(work, group)
    model, rows, point = work.model, work.working_set, work.exact
    adds = drops = general_changes = untidy = 0
    worst_change = held_error = splat(0.0)
    first, end = blocks_of(work.stages, group)
    for b in range(first, end):
        unit = units_at(work, b)
        for k in range(bounded_in(model, b)):
            r = model.bounded[k]
            status, value = rows.status[b, r], point.value[b, r]
            lower, upper = bounds_of(model, b, r)
            l1, _, soft = penalties_of(model, b, r)
            primal, dual = primal_scale(work, value, unit[r]), dual_scale(work, b, unit[r])
            free, side = status == 0.0, where(status > 0.0, 1.0, -1.0)
            force, excess = side * point.mu[b, r], maximum(lower - value, value - upper)
            fault = where(free, excess, where((lower == upper) & ~soft, 0.0, -force)) / where(free, primal, dual)
            remedy = where(free, where(value < lower, 1.0, -1.0), 0.0)
            if model.is_soft[r]:
                overload = where(soft & ~free, (force - l1) / (dual + l1), 0.0)
                inside = side * (value - where(status > 0.0, lower, upper)) / primal
                beyond = abs(status) == 2.0
                remedy = where(free & soft & (l1 == 0.0), 2.0 * remedy, where(overload > 0.0, 2.0 * side, remedy))
                remedy = where(beyond, where(l1 > 0.0, side, 0.0), remedy)
                fault = where(beyond, maximum(inside, -overload), maximum(overload, fault))
            wrong = fault > rows.threshold
            rows.proposal[b, r] = where(wrong, remedy, status)
            worst_change = maximum(where(wrong, fault, 0.0), worst_change)
            adds += count_lanes(wrong & free)
            drops += count_lanes(wrong & ~free)
            untidy += any_lane(~free & (force < 0.0) & (lower != upper))
            if is_input(model, r):
                untidy += any_lane(on_bounds(work, value, lower, upper, unit[r]) != value)
            else:
                general_changes += count_lanes(wrong)
                held_error = maximum(abs(_held_residual(work, b, r)) / primal, held_error)
    tally = work.tally[group]
    tally[ADDS], tally[DROPS], tally[GENERAL_CHANGES], tally[UNTIDY] = adds, drops, general_changes, untidy
    tally[_WORST_CHANGE], tally[_HELD_ERROR] = lane_max(worst_change), lane_max(held_error)


@kernel
def refine(work: Work) -> None:
    """One more step with the same factors, on the residual of the last."""
    if not work.model.inputs_only:
        parallel_for(work.team, _pose_refinement, work, work.stages.groups)
    solve_newton(work, False)
    parallel_for(work.team, _take_step, work, work.stages.groups)


@kernel
def solve_working_set(work: Work) -> None:
    """Solve on the next set, and refine until the tests of its rows can be trusted."""
    rows, errors, groups = work.working_set, work.errors, work.stages.groups
    work.point = work.exact
    parallel_for(work.team, _fix_group, work, groups)
    solve_newton(work, True)
    parallel_for(work.team, _take_step, work, groups)
    rows.refinements, previous = 0, math.inf
    while True:
        gather_levels(work)
        parallel_for(work.team, _test_group, work, groups)
        gather_errors(work)
        error = max(max(errors.dynamics, errors.stationarity), largest(work, _HELD_ERROR))
        rows.equation_error = error if errors.worst < math.inf else math.inf
        enough = max(1e-2 * rows.threshold, 1e-4 * min(largest(work, _WORST_CHANGE), 1.0))
        if error <= enough or not rows.equation_error < 0.5 * previous or rows.refinements == _MOST_REFINEMENTS:
            break
        previous = error
        rows.refinements += 1
        refine(work)
    rows.changes, rows.general_changes = total(work, ADDS) + total(work, DROPS), total(work, GENERAL_CHANGES)


@kernel
def forget_rows(work: Work, group: int) -> None:
    """After the list of bounded rows changed: clear what the rows outside it still carry."""
    model, k = work.model, 0
    first, end = blocks_of(work.stages, group)
    for r in range(row_total(work)):
        if k < model.bounded_count and model.bounded[k] == r:
            k += 1
            continue
        for b in range(first, end):
            if any_lane(work.stages.weight[b, r] != 0.0):
                work.stages.stale[group, 0] = work.stages.count
            work.stages.weight[b, r] = work.exact.mu[b, r] = work.working_set.status[b, r] = 0.0
