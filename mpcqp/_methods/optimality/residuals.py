"""The optimality conditions at an iterate.

Each residual is divided by the smaller of two scales: its row's own, from `scales`, and one in the
user's units, as in "1 + the size of the terms".
"""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.team import parallel_for
from ..._jit.vector import Vec, any_lane, lane_max, lane_sum, maximum, minimum, splat, where
from ..._linalg.sparse import columns_in, multiply, multiply_transposed
from ..._riccati.rows import extend_to_rows
from ..._riccati.stage_arrays import at_block
from ..._riccati.stages import blocks_of, each_block
from ..qp import bounded_in, bounded_rows, bounds_of, is_input, penalties_of, row_total, scratch_of
from .iterate import Iterate, tally_of
from .scales import ROUNDING, ROUNDING_SHARE, find_peaks, find_scales, gather, least_force

_GAIN_SHARE = 1e-4  # times `tol`, of the cost of the whole motion: by default that moves an input by 1e-6 of it


@inline
def _find_defect(point: Iterate, b: int) -> tuple[Vec, Vec]:
    """Leave it in the engine. Returns its sum of magnitudes, and its size in the user's units."""
    stages, pattern = point.stages, point.qp.dynamics_pattern
    F, z, following = at_block(stages.dynamics, b), point.value[b], point.value[b + 1]
    defect, drift = stages.defect[b], at_block(point.drift, b)[0]
    multiply(defect, F, pattern, z, stages.nx)
    total = error = splat(0.0)
    for i in range(stages.nx):
        defect[i] += drift[i] - following[i]
        total += abs(defect[i])
    if any_lane(total > ROUNDING * stages.nx):
        for i in range(stages.nx):
            scale = 1.0 + abs(following[i])
            if any_lane(abs(defect[i]) > ROUNDING * scale):
                for j in columns_in(pattern, i):
                    scale += abs(F[i, j] * z[j])
                error = maximum(abs(defect[i]) / scale, error)
    return total, error


@inline
def _penalty(point: Iterate, b: int) -> Vec:
    qp, paid = point.qp, splat(0.0)
    for r in bounded_in(qp, b):
        if qp.is_soft[r]:
            lower, upper = bounds_of(qp, b, r)
            l1, l2, _ = penalties_of(qp, b, r)
            excess = maximum(maximum(lower - point.value[b, r], point.value[b, r] - upper), 0.0)
            paid += excess * (l1 + 0.5 * l2 * excess)
    return paid


@kernel
def evaluate_group(point: Iterate, group: int) -> None:
    """Leave the residuals of stationarity and of the dynamics in the engine's gradient and defect."""
    stages, qp = point.stages, point.qp
    nx, nz, unit, rows = stages.nx, stages.nz, qp.units.unit, stages.rows
    Hz = scratch_of(qp, group)
    row_force, is_reached = Hz[nz:], qp.units.is_reached
    cost = checksum = pull_level = slope_level = gradient_level = largest_term = dynamics = splat(0.0)
    for b in each_block(stages, group):
        z, mu, costate, gradient = point.value[b], point.mu[b], point.costate[b], stages.gradient[b]
        linear, ng = at_block(point.linear, b)[0], rows.count[b]
        multiply(Hz, at_block(stages.hessian, b), qp.hessian_pattern, z, nz)
        multiply_transposed(gradient, at_block(stages.dynamics, b), qp.dynamics_pattern, point.costate[b + 1], nx)
        if ng > 0:
            extend_to_rows(rows, b, z)
            multiply_transposed(row_force, at_block(rows.matrix, b), rows.pattern, mu[nz:], ng)
        for i in range(nz):
            adjoint, slope = gradient[i] - costate[i] if i < nx else gradient[i], Hz[i] + linear[i]
            residual, terms = slope + adjoint - mu[i], maximum(maximum(abs(Hz[i]), abs(linear[i])), abs(adjoint))
            if ng > 0:
                residual, terms = residual - row_force[i], maximum(abs(row_force[i]), terms)
            gradient[i] = residual
            checksum += abs(residual)
            cost += z[i] * (0.5 * Hz[i] + linear[i])
            if is_reached[i] > 0.0:  # what no input moves must not loosen the test of the rest
                gradient_level = maximum(abs(slope) * unit[i], gradient_level)
                pull_level = maximum(abs(slope) * qp.units.pull[i], pull_level)
                slope_level, largest_term = maximum(abs(linear[i]) * unit[i], slope_level), maximum(terms, largest_term)
        total, error = _find_defect(point, b)
        checksum, dynamics = checksum + total, maximum(error, dynamics)
        cost += _penalty(point, b) if qp.any_soft else splat(0.0)
    tally = tally_of(point.tallies[group])
    tally.cost, tally.checksum, tally.dynamics = lane_sum(cost), lane_sum(checksum), lane_max(dynamics)
    tally.slope_level, tally.pull_level = lane_max(slope_level), lane_max(pull_level)
    tally.gradient_level, tally.largest_term = lane_max(gradient_level), lane_max(largest_term)


@kernel
def survey_group(point: Iterate, group: int) -> None:
    """Find the peaks of a group that is evaluated."""
    stages, peaks = point.stages, point.peaks
    nx, nz = stages.nx, stages.nz
    first, end = blocks_of(stages, group)
    for i in range(nx):
        size = motion = splat(0.0)
        for b in range(first, end):
            x = point.value[b, i]
            size, motion = maximum(abs(x), size), maximum(where(x != 0.0, abs(x - point.x0[i]), 0.0), motion)
        peaks.size[group, i], peaks.motion[group, i] = lane_max(size), lane_max(motion)  # zeros may be padding
    find_peaks(peaks.size[group, nx:], point.value[:, nx:], first, end, stages.nu)
    find_peaks(peaks.costate[group], point.costate, first, end, nx)
    find_peaks(peaks.mu[group], point.mu, first, end, row_total(point.qp))
    find_peaks(peaks.residual[group], stages.gradient, first, end, nz)
    find_peaks(peaks.defect[group], stages.defect, first, end, nx)


@kernel
def judge_equations(point: Iterate) -> None:
    """Once every group is surveyed: find the scales, and the errors of stationarity and of the dynamics."""
    stages, scales, errors = point.stages, point.scales, point.errors
    objective = checksum = slope_level = gradient_level = largest_term = dynamics = stationarity = imbalance = 0.0
    scales.pull_level = 0.0
    for group in range(stages.groups):
        tally = tally_of(point.tallies[group])
        objective, checksum, dynamics = objective + tally.cost, checksum + tally.checksum, max(dynamics, tally.dynamics)
        gradient_level, largest_term = max(gradient_level, tally.gradient_level), max(largest_term, tally.largest_term)
        slope_level, scales.pull_level = max(slope_level, tally.slope_level), max(scales.pull_level, tally.pull_level)
    find_scales(scales, point.qp, point.peaks, gradient_level, largest_term)
    steepness = gradient_level + ROUNDING_SHARE * slope_level  # a distant origin inflates the linear part alone
    residual = gather(point.peaks.residual, stages.groups, stages.nz)
    defect = gather(point.peaks.defect, stages.groups, stages.nx)
    for i in range(stages.nz):
        stationarity = max(stationarity, residual[i] / scales.dual[i])
        imbalance = max(imbalance, residual[i] / scales.force[i])
        if slope_level > 0.0:  # far enough along a descent ray, the other scales grow until they hide its slope
            imbalance = max(imbalance, residual[i] * point.qp.units.unit[i] / steepness)
        if i < stages.nx:
            defect[i] = max(defect[i], abs(point.value.by_lane[0, i, 0] - point.x0[i]))
            dynamics = max(dynamics, defect[i] / scales.primal[i])
            imbalance = max(imbalance, defect[i] / scales.motion[i])
    errors.objective, errors.dynamics, errors.stationarity = objective, dynamics, stationarity
    is_finite = abs(objective) + checksum < math.inf
    errors.imbalance = max(imbalance, stationarity) if is_finite else math.inf
    errors.residual = max(dynamics, stationarity) if is_finite else math.inf


@kernel
def measure_group(point: Iterate, group: int) -> None:
    """The errors of the bounds and their multipliers."""
    qp, scales = point.qp, point.scales
    violation = complementarity = slackness = gain = splat(0.0)
    for r in bounded_rows(qp):
        primal, dual, per_force = scales.primal[r], scales.dual[r], 1.0 / least_force(scales, r)
        per_dual = 1.0 / max(dual, min(point.peaks.mu[0, r], scales.largest_term))
        for b in each_block(point.stages, group):
            value, mu = point.value[b, r], point.mu[b, r]
            lower, upper = bounds_of(qp, b, r)
            excess = maximum(maximum(lower - value, value - upper), 0.0)
            if not any_lane((mu != 0.0) | (excess > 0.0)):
                continue
            scale = minimum(1.0 + abs(value), primal)
            per_primal = 1.0 / scale
            distance = minimum(where(mu > 0.0, value - lower, upper - value) * per_primal, 1.0)
            complementarity = maximum(distance * abs(mu) * per_dual, complementarity)
            slackness = maximum(minimum(distance, abs(mu) * per_force), slackness)
            if qp.is_soft[r]:
                # The multiplier may not pass the penalty's slope, and must reach it beyond the bound.
                l1, l2, soft = penalties_of(qp, b, r)
                slope = l1 + l2 * excess
                shortfall = slope - where(value < lower, mu, where(value > upper, -mu, abs(mu)))
                mismatch = maximum(-shortfall, shortfall * minimum(excess * per_primal, 1.0))
                complementarity = maximum(where(soft, mismatch / (dual + slope + l2 * scale), 0.0), complementarity)
                excess = where(soft, 0.0, excess)
            violation = maximum(excess * per_primal, violation)
            gain += where((lower == upper) & (excess > ROUNDING * primal), abs(mu) * excess, 0.0)
    tally = tally_of(point.tallies[group])
    tally.violation, tally.complementarity = lane_max(violation), lane_max(complementarity)
    tally.slackness, tally.gain = lane_max(slackness), lane_sum(gain)


@inline
def _equality_drift(point: Iterate, gain: float) -> float:
    """Nearly dependent equalities can be met to ten digits by inputs that have three. Their multipliers tell."""
    units, move = point.qp.units, 0.0
    for i in range(point.stages.nz):
        move = max(move, point.scales.motion[i] * units.energy[i])
    return gain / (_GAIN_SHARE * units.level * move * move)


@kernel
def judge_bounds(point: Iterate) -> None:
    """After `judge_equations`. Completes `errors`."""
    errors, groups = point.errors, point.stages.groups
    if point.qp.bounded_count > 0:
        parallel_for(point.qp.team, measure_group, point, groups)
    errors.violation = errors.complementarity = errors.slackness = gain = 0.0
    for group in range(groups if point.qp.bounded_count > 0 else 0):
        tally = tally_of(point.tallies[group])
        errors.violation = max(errors.violation, tally.violation)
        errors.slackness = max(errors.slackness, tally.slackness)
        errors.complementarity, gain = max(errors.complementarity, tally.complementarity), gain + tally.gain
    errors.equality_drift = _equality_drift(point, gain) if gain > 0.0 else 0.0
    errors.residual = max(errors.residual, max(errors.violation, errors.complementarity))


@kernel
def examine_group(point: Iterate, group: int) -> None:
    evaluate_group(point, group)
    survey_group(point, group)


@kernel
def check(point: Iterate) -> None:
    """Evaluate and judge an iterate from scratch."""
    parallel_for(point.qp.team, examine_group, point, point.stages.groups)
    judge_equations(point)
    judge_bounds(point)


@kernel
def clip_inputs(point: Iterate, group: int) -> None:
    """Put inputs onto the bounds that they pass, or miss only by rounding, and tally whether any moved."""
    qp, moved = point.qp, False
    first, end = blocks_of(point.stages, group)
    for r in bounded_rows(qp):
        for b in range(first, end if is_input(qp, r) else first):
            lower, upper = bounds_of(qp, b, r)
            value = point.value[b, r]
            margin = ROUNDING * minimum(1.0 + abs(value), point.scales.motion[r])
            point.value[b, r] = where(value < lower + margin, lower, where(value > upper - margin, upper, value))
            moved |= any_lane(point.value[b, r] != value)
    tally_of(point.tallies[group]).tidied = moved
