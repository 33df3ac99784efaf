"""The interior-point method's slacks and multipliers, eliminated within each stage.

A side with sign σ asks for σ(value − bound) + excess = slack, with slack and its dual positive.
The excess is zero on a hard side. On a soft one it has l1 + l2·excess = dual + excess_dual, and is
kept positive by excess_dual where l1 > 0. Eliminating all four leaves

    dual_step = force − weight · σ · (the row's step),

so the engine sees one weight for each row, however many sides are soft.
"""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.vector import Mask, Vec, any_lane, count_lanes, lane_max, lane_sum, maximum, minimum, splat, sqrt, where
from ..._riccati.stages import blocks_of
from ..model import LOWER, UPPER, bounded_in, bounds_of, is_input, penalties_of
from ..optimality.kkt import FIRST_FREE_SLOT, evaluate_group, extend_to_rows
from ..optimality.points import add_step, clear_group, clear_rows, pose_from_inputs, push_row, row_total
from ..state import Work, units_at

ABSENT, INEQUALITY, EQUALITY = 0.0, 1.0, 2.0
PAIRS, PRODUCTS, SLOPES, CURVATURES, SHORTENING, SIZE, VIOLATION, LINEAR_LEVEL, PENALTY = range(
    FIRST_FREE_SLOT, FIRST_FREE_SLOT + 9
)


@inline
def list_sides(work: Work) -> None:
    model, barrier = work.model, work.barrier
    barrier.sides = 0
    for k in range(model.bounded_count):
        r = model.bounded[k]
        for side in range(LOWER, UPPER + 1):
            finite = splat(0.0) > 0.0
            for slot in range(model.bounds.slots):
                finite = finite | (abs(model.bounds.values[slot, side, r]) < math.inf)
            if any_lane(finite):
                barrier.side_row[barrier.sides], barrier.side_sign[barrier.sides] = r, 1 if side == LOWER else -1
                barrier.sides += 1


@inline
def sides_in(work: Work, b: int) -> int:
    stages, count = work.stages, work.barrier.sides
    while count > 0 and work.barrier.side_row[count - 1] >= stages.nx + stages.nu + stages.row_count[b]:
        count -= 1
    return count


@inline
def side_at(work: Work, b: int, k: int) -> tuple[int, int, float]:
    """A side's place in the arrays, its row and its sign."""
    barrier = work.barrier
    return b * barrier.sides + k, barrier.side_row[k], float(barrier.side_sign[k])


@inline
def _is_soft(work: Work, r: int) -> bool:
    return work.model.is_soft[r] != 0 or (work.barrier.elastic > 0.0 and not is_input(work.model, r))


@inline
def _penalties(work: Work, b: int, r: int) -> tuple[Vec, Vec, Mask]:
    """The user's penalties, and in elastic mode one on each hard row that is not an input."""
    l1, l2, soft = penalties_of(work.model, b, r)
    if work.barrier.elastic > 0.0 and not is_input(work.model, r):
        l1 = where(soft, l1, work.barrier.elastic / units_at(work, b)[r])
    return l1, l2, l1 + l2 > 0.0


@kernel
def pose_start(work: Work, group: int) -> None:
    """The problem with each bounded row drawn gently to its feasible value nearest zero."""
    stages, model = work.stages, work.model
    clear_group(work, work.point, group)
    linear_level = splat(0.0)
    first, end = blocks_of(stages, group)
    for b in range(first, end):
        pose_from_inputs(work, b)
        unit = units_at(work, b)
        for i in range(stages.nx + stages.nu):
            linear_level = maximum(abs(stages.gradient[b, i]) * unit[i], linear_level)
            if not work.units.quadratic:  # a linear cost has no minimum to start near
                stages.gradient[b, i] = 0.0
        for k in range(bounded_in(model, b)):
            r = model.bounded[k]
            lower, upper = bounds_of(model, b, r)
            weight = where((lower > -math.inf) | (upper < math.inf), 1.0 / (unit[r] * unit[r]), 0.0)
            stages.weight[b, r] = weight
            push_row(work, b, r, weight * minimum(maximum(lower, 0.0), upper))
    stages.stale[group, 0] = stages.count
    work.tally[group, LINEAR_LEVEL] = lane_max(linear_level)


@kernel
def survey_start(work: Work, group: int) -> None:
    """Take the first step, classify the sides, and see how large and how infeasible the point is."""
    model, barrier, point = work.model, work.barrier, work.point
    add_step(work, group, 1.0)
    size = violation = penalty = splat(0.0)
    first, end = blocks_of(work.stages, group)
    for b in range(first, end):
        z, unit = point.value[b], units_at(work, b)
        for i in range(work.stages.nx + work.stages.nu):
            clipped = z[i]
            if is_input(model, i):
                lower, upper = bounds_of(model, b, i)
                clipped = minimum(maximum(clipped, lower), upper)
            size = maximum(abs(clipped) * work.units.energy[i], size)
        extend_to_rows(work, b, z)
        for k in range(sides_in(work, b)):
            i, r, sign = side_at(work, b, k)
            lower, upper = bounds_of(model, b, r)
            l1, l2, soft = _penalties(work, b, r)
            bound, equal = lower if sign > 0.0 else upper, (lower == upper) & ~soft
            kind = where(equal, EQUALITY if sign > 0.0 else ABSENT, where(abs(bound) < math.inf, INEQUALITY, ABSENT))
            barrier.kind[i], barrier.offset[i] = kind, where(kind == ABSENT, 0.0, sign * bound)
            excess = where(kind == ABSENT, 0.0, maximum(sign * (bound - z[r]), 0.0))
            violation = maximum(excess / unit[r], violation)
            penalty = maximum(excess * (l1 + l2 * excess), penalty)
    tally = work.tally[group]
    tally[SIZE], tally[VIOLATION], tally[PENALTY] = lane_max(size), lane_max(violation), lane_max(penalty)


@inline
def _distance(work: Work, b: int, i: int, r: int, sign: float) -> Vec:
    return sign * work.point.value[b, r] - work.barrier.offset[i]


@kernel
def centre_start(work: Work, group: int) -> None:
    """Make every slack at least `barrier.size` units, and every product `barrier.gap`."""
    barrier, pairs = work.barrier, 0
    first, end = blocks_of(work.stages, group)
    for b in range(first, end):
        for k in range(sides_in(work, b)):
            i, r, sign = side_at(work, b, k)
            paired, distance = barrier.kind[i] == INEQUALITY, _distance(work, b, i, r, sign)
            slack = maximum(distance, 0.0) + barrier.size * units_at(work, b)[r]
            dual = barrier.gap / slack
            if _is_soft(work, r):
                l1, l2, soft = _penalties(work, b, r)
                soft, kinked = soft & paired, paired & (l1 > 0.0)
                # The excess at which the penalty's slope would balance its own barrier.
                excess = 2.0 * barrier.gap / (l1 + sqrt(l1 * l1 + 4.0 * l2 * barrier.gap))
                excess = where(soft, minimum(excess, slack) + maximum(-distance, 0.0), 0.0)
                barrier.excess[i], barrier.excess_dual[i] = excess, where(kinked, barrier.gap / excess, 0.0)
                barrier.excess_step[i] = barrier.excess_dual_step[i] = 0.0
                pairs += count_lanes(kinked)
            barrier.slack[i], barrier.dual[i] = where(paired, slack, 0.0), where(paired, dual, 0.0)
            barrier.slack_step[i] = barrier.dual_step[i] = 0.0
            pairs += count_lanes(paired)
    work.tally[group, PAIRS] = pairs
    take_step(work, group)


@inline
def _excess_compliance(work: Work, b: int, i: int, r: int) -> tuple[Vec, Vec, Vec]:
    """For a soft side: d excess / d dual, excess_dual / excess, and the residual of its slope."""
    barrier = work.barrier
    l1, l2, soft = _penalties(work, b, r)
    excess, excess_dual = barrier.excess[i], barrier.excess_dual[i]
    stiffness = where(excess_dual > 0.0, excess_dual / excess, 0.0)
    compliance = where(soft & (barrier.kind[i] == INEQUALITY), 1.0 / (l2 + stiffness), 0.0)
    return compliance, stiffness, l1 + l2 * excess - barrier.dual[i] - excess_dual


@kernel
def pose_predictor(work: Work, group: int) -> None:
    """Weights and gradient of the step towards zero products. The step arrays get their constant terms."""
    stages, barrier = work.stages, work.barrier
    first, end = blocks_of(stages, group)
    clear_rows(stages.weight, first, end, row_total(work))
    for b in range(first, end):
        unit = units_at(work, b)
        for k in range(sides_in(work, b)):
            i, r, sign = side_at(work, b, k)
            kind, slack = barrier.kind[i], barrier.slack[i]
            dual = where(kind == INEQUALITY, barrier.dual[i], 1.0)
            compliance, pull = barrier.regularisation * unit[r] * unit[r], -_distance(work, b, i, r, sign)
            if is_input(work.model, r):  # a weight on the diagonal of G does no harm, however large
                compliance *= 1e-8
            if _is_soft(work, r):
                give, _, slope_residual = _excess_compliance(work, b, i, r)
                barrier.excess_step[i] = -(barrier.excess_dual[i] + slope_residual) * give
                barrier.excess_dual_step[i] = -barrier.excess_dual[i]
                compliance += give
                pull -= barrier.excess[i] + barrier.excess_step[i]
            weight = where(kind == ABSENT, 0.0, dual / (slack + dual * compliance))
            barrier.weight[i], barrier.force[i], barrier.slack_step[i] = weight, weight * pull, -slack
            stages.weight[b, r] += weight
            push_row(work, b, r, sign * weight * pull)
    stages.stale[group, 0] = stages.count


@kernel
def pose_corrector(work: Work, group: int) -> None:
    """Aim the products at `barrier.target`, less the predictor's second-order terms."""
    barrier = work.barrier
    target = barrier.target
    first, end = blocks_of(work.stages, group)
    for b in range(first, end):
        for k in range(sides_in(work, b)):
            i, r, sign = side_at(work, b, k)
            aim = target - barrier.slack_step[i] * barrier.dual_step[i]
            pull = where(barrier.kind[i] == INEQUALITY, aim / barrier.dual[i], 0.0)
            barrier.slack_step[i] = pull - barrier.slack[i]
            if _is_soft(work, r):
                give, _, slope_residual = _excess_compliance(work, b, i, r)
                aim = target - barrier.excess_step[i] * barrier.excess_dual_step[i]
                lift = where(barrier.excess_dual[i] > 0.0, aim / barrier.excess[i], 0.0)
                barrier.excess_dual_step[i] = lift - barrier.excess_dual[i]
                barrier.excess_step[i] = (barrier.excess_dual_step[i] - slope_residual) * give
                pull -= lift * give
            barrier.force[i] += barrier.weight[i] * pull
            push_row(work, b, r, sign * barrier.weight[i] * pull)


@kernel
def complete_step(work: Work, group: int) -> None:
    """Recover the eliminated steps, how far they can go, and the products along them."""
    stages, barrier = work.stages, work.barrier
    shortening = slopes = curvatures = splat(0.0)
    first, end = blocks_of(stages, group)
    for b in range(first, end):
        step = stages.step[b]
        extend_to_rows(work, b, step)
        for k in range(sides_in(work, b)):
            i, r, sign = side_at(work, b, k)
            paired, slack, dual = barrier.kind[i] == INEQUALITY, barrier.slack[i], barrier.dual[i]
            dual_step = barrier.force[i] - sign * barrier.weight[i] * step[r]
            growth = where(paired, dual_step / dual, 0.0)
            slack_step = barrier.slack_step[i] - slack * growth
            barrier.dual_step[i], barrier.slack_step[i] = dual_step, slack_step
            shortening = maximum(-slack_step / slack, maximum(-growth, shortening))  # 0 / 0 is passed over
            slopes += slack * dual_step + dual * slack_step
            curvatures += slack_step * dual_step
            if _is_soft(work, r):
                give, stiffness, _ = _excess_compliance(work, b, i, r)
                excess, excess_dual = barrier.excess[i], barrier.excess_dual[i]
                excess_step = barrier.excess_step[i] + give * dual_step
                excess_dual_step = barrier.excess_dual_step[i] - stiffness * excess_step
                barrier.excess_step[i], barrier.excess_dual_step[i] = excess_step, excess_dual_step
                fastest = maximum(-excess_step / excess, -excess_dual_step / excess_dual)
                shortening = maximum(where(excess_dual > 0.0, fastest, 0.0), shortening)
                slopes += excess * excess_dual_step + excess_dual * excess_step
                curvatures += excess_step * excess_dual_step
    tally = work.tally[group]
    tally[SHORTENING], tally[SLOPES], tally[CURVATURES] = lane_max(shortening), lane_sum(slopes), lane_sum(curvatures)


@kernel
def take_step(work: Work, group: int) -> None:
    """Move by `barrier.length`, and evaluate the new point."""
    barrier, point, length = work.barrier, work.point, work.barrier.length
    add_step(work, group, length)
    products = splat(0.0)
    first, end = blocks_of(work.stages, group)
    clear_rows(point.mu, first, end, row_total(work))
    for b in range(first, end):
        for k in range(sides_in(work, b)):
            i, r, sign = side_at(work, b, k)
            barrier.slack[i] += length * barrier.slack_step[i]
            barrier.dual[i] += length * barrier.dual_step[i]
            point.mu[b, r] += sign * barrier.dual[i]
            products += barrier.slack[i] * barrier.dual[i]
            if _is_soft(work, r):
                barrier.excess[i] += length * barrier.excess_step[i]
                barrier.excess_dual[i] += length * barrier.excess_dual_step[i]
                products += barrier.excess[i] * barrier.excess_dual[i]
    work.tally[group, PRODUCTS] = lane_sum(products)
    evaluate_group(work, group, False)


@kernel
def guess_working_set(work: Work, group: int) -> None:
    """Hold the sides whose slack fell faster than their dual in the last step: a test without units."""
    barrier, status = work.barrier, work.working_set.status
    first, end = blocks_of(work.stages, group)
    clear_rows(status, first, end, row_total(work))
    for b in range(first, end):
        for k in range(sides_in(work, b)):
            i, r, sign = side_at(work, b, k)
            guess = splat(sign)
            if _is_soft(work, r):
                grows = (
                    barrier.excess_step[i] * barrier.excess_dual[i] > barrier.excess_dual_step[i] * barrier.excess[i]
                )
                guess = where(grows, 2.0 * sign, sign)
            held = barrier.slack_step[i] * barrier.dual[i] < barrier.dual_step[i] * barrier.slack[i]
            held = held & (sign * work.interior.mu[b, r] > 0.0)
            status[b, r] = where(held, guess, status[b, r])
            work.exact.mu[b, r] = work.interior.mu[b, r]
