"""The first iterate: the minimiser of the cost plus a spring from every bound, with room on all sides.

A start whose products are small beside the way to the optimum can only creep, whereas one that is a
hundred times too large costs an iteration. So the scales here are generous. They are measured from
the plant at rest at x0, which makes them the same wherever its origin is.
"""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.team import parallel_for
from ..._jit.vector import count_lanes, lane_max, maximum, minimum, splat, sqrt, where
from ..._riccati.engine import newton_step
from ..._riccati.rows import extend_to_rows
from ..._riccati.stages import blocks_of, each_block, mark_stale, stage_numbers
from ..optimality.iterate import add_step, aim_start, clear_group, clear_rows, push_row
from ..optimality.residuals import examine_group, judge_equations
from ..optimality.scales import NEGLIGIBLE, gather
from ..qp import bounds_of, is_input, penalties_of, row_total
from .barrier import ABSENT, EQUALITY, Barrier, barrier_tally_of, distance_of, list_sides, side_at, sides_in
from .steps import gather_gap, move_group

_PROXIMAL = 1e-6  # of the springs' curvature, for inputs that neither a cost nor a bound holds
_GAP_SHARE = 0.3  # of the cost's scale; the count of iterations hardly changes from 0.1 to 3
_VIOLATION_ROOM, _DISTANCE_ROOM = 1.5, 0.5  # Mehrotra's factors for shifting the slacks
_LEAST_ROOM = 1e-2  # of the extent, for a row that lies on its bound at every stage


@kernel
def _survey_bounds(barrier: Barrier, group: int) -> None:
    qp, paid = barrier.qp, splat(0.0)
    for r in range(row_total(qp)):
        width = violation = distance = splat(0.0)
        for b in each_block(barrier.stages, group):
            lower, upper = bounds_of(qp, b, r)
            l1, l2, soft = penalties_of(qp, b, r)
            nearest = minimum(barrier.point.value[b, r] - lower, upper - barrier.point.value[b, r])
            excess, distance = maximum(-nearest, 0.0), maximum(where(nearest < math.inf, abs(nearest), 0.0), distance)
            if not qp.units.is_reached[r]:  # a penalty that no input can avoid does not bear on the others
                excess = where(soft, 0.0, excess)
            width = maximum(where(upper - lower < math.inf, upper - lower, 0.0), width)
            violation, paid = maximum(excess, violation), maximum(excess * (l1 + l2 * excess), paid)
        barrier.widths[group, r], barrier.violations[group, r] = lane_max(width), lane_max(violation)
        barrier.distances[group, r] = lane_max(distance)
    barrier_tally_of(barrier.tallies[group]).penalty = lane_max(paid)


@kernel
def _rest_group(barrier: Barrier, group: int) -> None:
    """Every state at x0, and every input at zero."""
    stages, point = barrier.stages, barrier.point
    clear_group(point, group)
    first, end = blocks_of(stages, group)
    for b in range(first, end + 1):
        for i in range(stages.nx):
            point.value[b, i] = where(stage_numbers(stages, group, b) < stages.count, point.x0[i], 0.0)
    examine_group(point, group)
    _survey_bounds(barrier, group)


@inline
def _find_extents(barrier: Barrier) -> None:
    """From what pulls the plant away from rest: the cost's slope, the dynamics and the bounds."""
    stages, units, peaks = barrier.stages, barrier.qp.units, barrier.point.peaks
    nx, nz, rows, groups = stages.nx, stages.nz, row_total(barrier.qp), stages.groups
    slope, defect = peaks.residual[0], peaks.defect[0]
    width, violation = gather(barrier.widths, groups, rows), gather(barrier.violations, groups, rows)
    size = 0.0  # in natural units
    for r in range(rows):
        move = max(violation[r], defect[r]) if r < nx else violation[r]
        if r < nz and slope[r] > 0.0:
            heaviest = barrier.qp.hessian_pattern.magnitude[r, r]
            drawn = slope[r] / max(heaviest, units.stiffness[r]) if heaviest > 0.0 else math.inf
            drawn = min(drawn, width[r]) if width[r] > 0.0 else drawn
            move = max(move, drawn if drawn < math.inf else 0.0)
        size = max(size, move / units.unit[r])
    size = max(size, NEGLIGIBLE) if size > 0.0 else 1.0
    cost = 0.0
    for r in range(rows):
        extent = size * units.unit[r]
        barrier.extent[r] = extent = min(extent, max(width[r], violation[r])) if width[r] > 0.0 else extent
        if r < nz:
            curvature = units.energy[r] * units.energy[r] if units.quadratic else 0.0
            cost = max(cost, extent * (slope[r] + curvature * extent))
    barrier.cost_scale = cost if cost > 0.0 else size * size
    if not units.quadratic:
        units.level = barrier.cost_scale / (size * size)


@inline
def _spring(barrier: Barrier, r: int) -> float:
    return barrier.cost_scale / (barrier.extent[r] * barrier.extent[r])


@kernel
def _pose_springs(barrier: Barrier, group: int) -> None:
    """A far bound pulls only as hard as one at the row's extent, so that an idle 1e19 does no harm."""
    stages = barrier.stages
    first, end = blocks_of(stages, group)
    clear_rows(stages.weight, first, end, row_total(barrier.qp))
    for b in range(first, end):
        for k in range(sides_in(barrier, b)):
            _, r, sign = side_at(barrier, b, k)
            distance = distance_of(barrier, b, r, sign)
            weight = where(distance < math.inf, _spring(barrier, r), 0.0)
            stages.weight[b, r] += weight
            push_row(stages, b, r, -sign * weight * minimum(distance, barrier.extent[r]))


@kernel
def _follow_springs(barrier: Barrier, group: int) -> None:
    add_step(barrier.point, group, 1.0, 0.0)
    for b in each_block(barrier.stages, group):
        extend_to_rows(barrier.stages.rows, b, barrier.point.value[b])
    _survey_bounds(barrier, group)


@kernel
def _centre_group(barrier: Barrier, group: int) -> None:
    """Give the slacks room, and make every product `barrier.gap`."""
    qp, gap, pairs = barrier.qp, barrier.gap, 0
    for b in each_block(barrier.stages, group):
        for k in range(sides_in(barrier, b)):
            i, r, sign = side_at(barrier, b, k)
            lower, upper = bounds_of(qp, b, r)
            l1, l2, soft = penalties_of(qp, b, r)
            distance = distance_of(barrier, b, r, sign)
            is_equality = (upper - lower + barrier.relaxation[r] == 0.0) & ~soft
            reach = min(max(barrier.distances[0, r], _LEAST_ROOM * barrier.extent[r]), barrier.extent[r])
            room = max(_VIOLATION_ROOM * barrier.violations[0, r], _DISTANCE_ROOM * reach)
            paired, slack = (distance < math.inf) & ~is_equality, maximum(distance, 0.0) + room
            if qp.is_soft[r]:
                # The spare excess at which the penalty's slope balances both barriers.
                beyond = maximum(-distance, 0.0)
                slope = l1 + l2 * beyond
                spare = 4.0 * gap / (slope + sqrt(slope * slope + 8.0 * l2 * gap))
                excess = where(soft & paired, beyond + spare, 0.0)
                slack = where(soft, maximum(qp.units.is_reached[r] * slack, maximum(distance, 0.0) + spare), slack)
                barrier.excess[i], barrier.excess_dual[i] = excess, where(paired & (l1 > 0.0), gap / excess, 0.0)
                barrier.excess_step[i] = barrier.excess_dual_step[i] = 0.0
                pairs += count_lanes(paired & (l1 > 0.0))
            barrier.slack[i] = where(paired, slack, where(is_equality, EQUALITY if sign > 0.0 else ABSENT, ABSENT))
            barrier.dual[i], barrier.slack_step[i], barrier.dual_step[i] = where(paired, gap / slack, 0.0), 0.0, 0.0
            pairs += count_lanes(paired)
    barrier_tally_of(barrier.tallies[group]).pairs = pairs
    move_group(barrier, group)


@kernel
def relax_bounds(barrier: Barrier) -> None:
    """Widen the hard state and mixed rows just enough for the present point."""
    qp, groups = barrier.qp, barrier.stages.groups
    parallel_for(qp.team, _survey_bounds, barrier, groups)
    violation = gather(barrier.violations, groups, row_total(qp))
    for r in range(row_total(qp)):
        barrier.relaxation[r] = 0.0 if qp.is_soft[r] or is_input(qp, r) else violation[r]


@kernel
def find_start(barrier: Barrier) -> None:
    stages, team, units = barrier.stages, barrier.qp.team, barrier.qp.units
    list_sides(barrier)
    parallel_for(team, _rest_group, barrier, stages.groups)
    judge_equations(barrier.point)
    _find_extents(barrier)
    for i in range(stages.nz):
        stages.curvature[i] = units.quadratic * units.energy[i] * units.energy[i] + _spring(barrier, i)
    stages.proximal = _PROXIMAL
    parallel_for(team, _pose_springs, barrier, stages.groups)
    mark_stale(stages)
    aim_start(barrier.point, False)
    newton_step(barrier.engine)
    parallel_for(team, _follow_springs, barrier, stages.groups)
    gather(barrier.violations, stages.groups, row_total(barrier.qp))
    gather(barrier.distances, stages.groups, row_total(barrier.qp))
    barrier.gap = _GAP_SHARE * barrier.cost_scale
    for group in range(stages.groups):
        barrier.gap = max(barrier.gap, barrier_tally_of(barrier.tallies[group]).penalty)
    barrier.primal_length = barrier.dual_length = 0.0
    parallel_for(team, _centre_group, barrier, stages.groups)
    barrier.pairs = 0
    for group in range(stages.groups):
        barrier.pairs += barrier_tally_of(barrier.tallies[group]).pairs
    gather_gap(barrier)
