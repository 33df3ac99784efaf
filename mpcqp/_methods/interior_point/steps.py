"""One step of Mehrotra's predictor-corrector method.

Eliminating a side's slack, excess and their duals leaves

    dual_step = force − weight · σ · (the row's step),

so the engine sees one weight for each row, however many sides are soft.
"""

from ..._jit.kernel import inline, kernel
from ..._jit.team import parallel_for
from ..._jit.vector import Vec, lane_max, lane_sum, maximum, splat, where
from ..._riccati.engine import newton_step
from ..._riccati.rows import extend_to_rows
from ..._riccati.stages import blocks_of, each_block, mark_stale
from ..optimality.iterate import add_step, aim_start, clear_rows, push_row
from ..optimality.residuals import examine_group
from ..optimality.scales import find_peaks
from ..qp import penalties_of, row_total
from .barrier import ABSENT, Barrier, barrier_tally_of, distance_of, side_at, sides_in
from .regularisation import find_lag, set_regularisation

# A step goes 0.99 of the way to the boundary, and further as the predictor shows that the end is near.
_LARGEST_MARGIN, _LEAST_MARGIN = 1e-2, 1e-5
# With a quadratic cost, unequal lengths leave a residual of their own, which is not worth the last few percent.
_NEARLY_FULL = 0.95
_TRUSTED_LENGTH = 1 / 3  # a predictor that is cut shorter than this foretells the second-order terms badly
# Of a state's scale: a defect this small is rounding. To correct it would jolt the rows that have no slack left.
_DEFECT_NOISE = 1e-13
_IDLE_FALL = 1e-2  # of the gap in one step, where there are no pairs to give one


@inline
def _excess_compliance(barrier: Barrier, b: int, i: int, r: int) -> tuple[Vec, Vec, Vec]:
    """For a soft side: d excess / d dual, excess_dual / excess, and the residual of its slope."""
    l1, l2, soft = penalties_of(barrier.qp, b, r)
    excess, excess_dual = barrier.excess[i], barrier.excess_dual[i]
    stiffness = where(excess_dual > 0.0, excess_dual / excess, 0.0)
    compliance = where(soft & (barrier.slack[i] > 0.0), 1.0 / (l2 + stiffness), 0.0)
    return compliance, stiffness, l1 + l2 * excess - barrier.dual[i] - excess_dual


@kernel
def _pose_predictor(barrier: Barrier, group: int) -> None:
    """Weights and gradient of the step towards zero products. The step arrays get their constant terms."""
    stages, qp = barrier.stages, barrier.qp
    first, end = blocks_of(stages, group)
    clear_rows(stages.weight, first, end, row_total(qp))
    for b in range(first, end):
        for i in range(stages.nx):
            defect = stages.defect[b, i]
            stages.defect[b, i] = where(abs(defect) > _DEFECT_NOISE * barrier.point.scales.primal[i], defect, 0.0)
        for k in range(sides_in(barrier, b)):
            i, r, sign = side_at(barrier, b, k)
            slack, pull = barrier.slack[i], -distance_of(barrier, b, r, sign)
            cap = barrier.least_cap[r] + barrier.cap_per_dual[r] * abs(barrier.dual[i])
            dual, compliance = where(slack > 0.0, barrier.dual[i], 1.0), splat(1.0)
            if qp.is_soft[r]:
                give, _, slope_residual = _excess_compliance(barrier, b, i, r)
                barrier.excess_step[i] = -(barrier.excess_dual[i] + slope_residual) * give
                barrier.excess_dual_step[i] = -barrier.excess_dual[i]
                compliance += give * cap
                pull -= barrier.excess[i] + barrier.excess_step[i]
            weight = where(slack == ABSENT, 0.0, cap * (dual / (slack * cap + dual * compliance)))
            force = where(slack == ABSENT, 0.0, weight * pull)
            barrier.weight[i], barrier.dual_step[i], barrier.slack_step[i] = weight, force, -maximum(slack, 0.0)
            stages.weight[b, r] += weight
            push_row(stages, b, r, sign * force)


@kernel
def _pose_corrector(barrier: Barrier, group: int) -> None:
    """Aim the products at `barrier.target`, less the predictor's second-order terms."""
    stages, target, trust = barrier.stages, barrier.target, barrier.trust
    for b in each_block(stages, group):
        for k in range(sides_in(barrier, b)):
            i, r, sign = side_at(barrier, b, k)
            slack, weight = barrier.slack[i], barrier.weight[i]
            aim = target - trust * barrier.slack_step[i] * barrier.dual_step[i]
            pull = where(slack > 0.0, aim / barrier.dual[i], 0.0)
            barrier.slack_step[i] = pull - maximum(slack, 0.0)
            if barrier.qp.is_soft[r]:
                give, _, slope_residual = _excess_compliance(barrier, b, i, r)
                aim = target - trust * barrier.excess_step[i] * barrier.excess_dual_step[i]
                lift = where(barrier.excess_dual[i] > 0.0, aim / barrier.excess[i], 0.0)
                barrier.excess_dual_step[i] = lift - barrier.excess_dual[i]
                barrier.excess_step[i] = (barrier.excess_dual_step[i] - slope_residual) * give
                pull -= lift * give
            barrier.dual_step[i] += weight * (pull + sign * stages.step[b, r])  # the force again, and its change
            push_row(stages, b, r, sign * weight * pull)


@kernel
def _complete_group(barrier: Barrier, group: int) -> None:
    """Recover the eliminated steps, how far they can go, and the products along them."""
    stages = barrier.stages
    primal_shortening = dual_shortening = primal_slope = dual_slope = curvature = splat(0.0)
    for b in each_block(stages, group):
        step = stages.step[b]
        extend_to_rows(stages.rows, b, step)
        for k in range(sides_in(barrier, b)):
            i, r, sign = side_at(barrier, b, k)
            slack, dual = barrier.slack[i], barrier.dual[i]
            dual_step = barrier.dual_step[i] - sign * barrier.weight[i] * step[r]
            per_product = where(slack > 0.0, 1.0 / (slack * dual), 0.0)
            growth = dual_step * slack * per_product
            slack_step = barrier.slack_step[i] - slack * growth
            barrier.dual_step[i], barrier.slack_step[i] = dual_step, slack_step
            primal_shortening = maximum(-slack_step * dual * per_product, primal_shortening)
            dual_shortening = maximum(-growth, dual_shortening)
            primal_slope, dual_slope = primal_slope + dual * slack_step, dual_slope + slack * dual_step
            curvature += slack_step * dual_step
            if barrier.qp.is_soft[r]:
                give, stiffness, _ = _excess_compliance(barrier, b, i, r)
                excess, excess_dual = barrier.excess[i], barrier.excess_dual[i]
                excess_step = barrier.excess_step[i] + give * dual_step
                excess_dual_step = barrier.excess_dual_step[i] - stiffness * excess_step
                barrier.excess_step[i], barrier.excess_dual_step[i] = excess_step, excess_dual_step
                per_product = where(excess_dual > 0.0, 1.0 / (excess * excess_dual), 0.0)
                primal_shortening = maximum(-excess_step * excess_dual * per_product, primal_shortening)
                dual_shortening = maximum(-excess_dual_step * excess * per_product, dual_shortening)
                primal_slope += excess_dual * excess_step
                dual_slope += excess * excess_dual_step
                curvature += excess_step * excess_dual_step
    tally = barrier_tally_of(barrier.tallies[group])
    tally.primal_shortening, tally.dual_shortening = lane_max(primal_shortening), lane_max(dual_shortening)
    tally.primal_slope, tally.dual_slope = lane_sum(primal_slope), lane_sum(dual_slope)
    tally.curvature = lane_sum(curvature)


@kernel
def move_group(barrier: Barrier, group: int) -> None:
    """Move by the two lengths, and evaluate the new point."""
    point, primal_length, dual_length = barrier.point, barrier.primal_length, barrier.dual_length
    add_step(point, group, primal_length, dual_length)
    products = splat(0.0)
    first, end = blocks_of(barrier.stages, group)
    clear_rows(point.mu, first, end, row_total(barrier.qp))
    for b in range(first, end):
        for k in range(sides_in(barrier, b)):
            i, r, sign = side_at(barrier, b, k)
            barrier.slack[i] += primal_length * barrier.slack_step[i]
            barrier.dual[i] += dual_length * barrier.dual_step[i]
            point.mu[b, r] += sign * barrier.dual[i]
            products += barrier.slack[i] * barrier.dual[i]
            if barrier.qp.is_soft[r]:
                barrier.excess[i] += primal_length * barrier.excess_step[i]
                barrier.excess_dual[i] += dual_length * barrier.excess_dual_step[i]
                products += barrier.excess[i] * barrier.excess_dual[i]
    find_peaks(barrier.moves[group], barrier.stages.step, first, end, barrier.stages.nz)
    examine_group(point, group)
    tally = barrier_tally_of(barrier.tallies[group])
    tally.products, tally.lag = lane_sum(products), find_lag(barrier, group)


@inline
def gather_gap(barrier: Barrier) -> None:
    """With no pairs there is no gap, but the regularisation must still fall as it would with one."""
    products = barrier.lag = 0.0
    for group in range(barrier.stages.groups):
        products += barrier_tally_of(barrier.tallies[group]).products
        barrier.lag = max(barrier.lag, barrier_tally_of(barrier.tallies[group]).lag)
    barrier.gap = products / barrier.pairs if barrier.pairs > 0 else _IDLE_FALL * barrier.gap


@kernel
def _find_direction(barrier: Barrier, share: float) -> float:
    """Solve, and set the lengths to `share` of the way to the boundary. Returns the gap that they would leave."""
    newton_step(barrier.engine)
    parallel_for(barrier.qp.team, _complete_group, barrier, barrier.stages.groups)
    primal = dual = share
    primal_slope = dual_slope = curvature = 0.0
    for group in range(barrier.stages.groups):
        tally = barrier_tally_of(barrier.tallies[group])
        primal, dual = max(primal, tally.primal_shortening), max(dual, tally.dual_shortening)
        primal_slope, dual_slope = primal_slope + tally.primal_slope, dual_slope + tally.dual_slope
        curvature += tally.curvature
    if max(primal, dual) * _NEARLY_FULL < 1.0 and barrier.qp.units.quadratic:
        primal = dual = max(primal, dual)
    barrier.primal_length, barrier.dual_length = primal, dual = share / primal, share / dual
    return barrier.gap + (primal * primal_slope + dual * dual_slope + primal * dual * curvature) / barrier.pairs


@kernel
def predict_and_correct(barrier: Barrier) -> None:
    team, groups = barrier.qp.team, barrier.stages.groups
    set_regularisation(barrier)
    parallel_for(team, _pose_predictor, barrier, groups)
    mark_stale(barrier.stages)
    aim_start(barrier.point, False)
    barrier.stages.skips_costate = barrier.pairs > 0
    predicted = _find_direction(barrier, 1.0)
    barrier.stages.skips_costate = 0
    if barrier.pairs > 0:
        ratio = min(max(predicted / barrier.gap, 0.0), 1.0)
        barrier.target = ratio * ratio * ratio * barrier.gap
        barrier.trust = min(1.0, min(barrier.primal_length, barrier.dual_length) / _TRUSTED_LENGTH)
        parallel_for(team, _pose_corrector, barrier, groups)
        _find_direction(barrier, 1.0 - min(max(0.1 * ratio, _LEAST_MARGIN), _LARGEST_MARGIN))
    parallel_for(team, move_group, barrier, groups)
    gather_gap(barrier)
