"""The optimality conditions of the user's problem at `work.point`.

Each residual is divided by the smaller of two scales: one in the user's units, as in "1 + the size
of the terms", and one in natural units, which has no "1 +" and so does not let tiny numbers pass.
"""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.team import parallel_for
from ..._jit.vector import Vec, any_lane, lane_max, lane_sum, maximum, minimum, splat, where
from ..._jit.views import Vecs
from ..._linalg.products import matvec, vecmat
from ..._riccati.stages import at_block, blocks_of
from ..model import bounded_in, bounds_of, penalties_of
from ..state import Work, largest, scratch_of, total, units_at

_COST, _CHECKSUM, _PRIMAL_LEVEL, _COST_LEVEL, _USER_LEVEL = range(5)
_PENALTY, _DYNAMICS, _STATIONARITY, _VIOLATION, _COMPLEMENTARITY = range(5)
FIRST_FREE_SLOT = 5
NEGLIGIBLE = 1e-20  # in natural units: a cost of 1e-40
# Large multipliers, such as those of a violated penalty of 1e8, loosen the test only at their own
# stage, and only as far as their rounding errors need.
_MULTIPLIER_SHARE = 1e-4
# A trajectory that is this small beside a penalty that it pays cannot be resolved any further.
_PENALTY_SHARE = 1e-9
_ROUNDING = 1e-14


@inline
def extend_to_rows(work: Work, b: int, z: Vecs) -> None:
    """Append E z to z."""
    stages = work.stages
    nz = stages.nx + stages.nu
    if stages.row_count[b] > 0:
        matvec(z[nz:], None, at_block(stages.rows, b), z, stages.row_count[b], nz)


@kernel
def evaluate_group(work: Work, group: int, recover: bool) -> None:
    """Leave the residuals of stationarity and of the dynamics in the engine's gradient and defect.

    With `recover` this is also Algorithm 3: a fixed input's μ is what makes its own row stationary.
    The active-set method's proximal term then counts as part of the cost.
    """
    stages, model, point = work.stages, work.model, work.point
    nx, nz = stages.nx, stages.nx + stages.nu
    Hz = scratch_of(work, group)
    row_force, energy, linear_factor = Hz[nz:], work.units.energy, model.linear_factor
    cost = checksum = primal_level = cost_level = user_level = splat(0.0)
    first, end = blocks_of(stages, group)
    for b in range(first, end):
        z, mu, costate, unit = point.value[b], point.mu[b], point.costate[b], units_at(work, b)
        F, linear, gradient = at_block(stages.dynamics, b), at_block(model.linear, b)[0], stages.gradient[b]
        ng, weight = stages.row_count[b], stages.weight[b]
        matvec(Hz, None, at_block(stages.hessian, b), z, nz, nz)
        vecmat(gradient, None, point.costate[b + 1], F, nz, nx)
        if ng > 0:
            extend_to_rows(work, b, z)
            vecmat(row_force, None, mu[nz:], at_block(stages.rows, b), nz, ng)
        for i in range(nz):
            slope = linear_factor * linear[i]
            adjoint = gradient[i] - costate[i] if i < nx else gradient[i]
            residual, multiplier = Hz[i] + slope + adjoint, mu[i]
            if ng > 0:
                residual -= row_force[i]
                user_level = maximum(abs(row_force[i]), user_level)
            if recover and i >= nx:
                if stages.proximal > 0.0:
                    offset = z[i] - work.working_set.centre[b, i]
                    residual += stages.proximal * stages.curvature[i] * offset
                    cost += 0.5 * stages.proximal * stages.curvature[i] * offset * offset
                multiplier = where(weight[i] == math.inf, residual, multiplier)
                mu[i] = multiplier
            residual -= multiplier
            gradient[i] = residual
            checksum += abs(residual)
            cost += z[i] * (0.5 * Hz[i] + slope)
            terms = maximum(abs(Hz[i]), abs(slope))
            primal_level = maximum(abs(z[i]) * energy[i], primal_level)
            cost_level = maximum(terms * unit[i], cost_level)
            user_level = maximum(maximum(terms, maximum(abs(adjoint), abs(multiplier))), user_level)
        for k in range(bounded_in(model, b)):
            r = model.bounded[k]
            if model.is_soft[r]:
                paid = where(penalties_of(model, b, r)[2], abs(mu[r]) * unit[r], 0.0)
                primal_level = maximum(_PENALTY_SHARE / work.units.level * paid, primal_level)
        defect, following = stages.defect[b], point.value[b + 1]
        matvec(defect, at_block(model.drift, b)[0], F, z, nx, nz)
        for i in range(nx):
            defect[i] -= following[i]
            checksum += abs(defect[i])
    tally = work.tally[group]
    tally[_COST], tally[_CHECKSUM] = lane_sum(cost), lane_sum(checksum)
    tally[_PRIMAL_LEVEL], tally[_COST_LEVEL] = lane_max(primal_level), lane_max(cost_level)
    tally[_USER_LEVEL] = lane_max(user_level)


@inline
def primal_scale(work: Work, value: Vec, unit: Vec) -> Vec:
    return abs(value) + minimum(work.errors.primal_level * unit, 1.0)


@inline
def dual_scale(work: Work, b: int, unit: Vec) -> Vec:
    return minimum(work.dual_level[b] / unit, work.errors.user_level)


@inline
def _equation_errors(work: Work, b: int) -> tuple[Vec, Vec]:
    stages, point, errors, unit = work.stages, work.point, work.errors, units_at(work, b)
    nx, nz = stages.nx, stages.nx + stages.nu
    z, following, gradient, defect = point.value[b], point.value[b + 1], stages.gradient[b], stages.defect[b]
    multipliers = dynamics = natural = plain = splat(0.0)
    for i in range(nx):
        costate = maximum(abs(point.costate[b, i]), abs(point.costate[b + 1, i]))
        multipliers = maximum(costate * unit[i], multipliers)
        scale = primal_scale(work, following[i], unit[i])
        if any_lane(abs(defect[i]) > _ROUNDING * scale):  # only now is |F||z| worth its cost
            F = at_block(stages.dynamics, b)
            for j in range(nz):
                scale += abs(F[i, j] * z[j])
        dynamics = maximum(abs(defect[i]) / scale, dynamics)
    for k in range(bounded_in(work.model, b)):
        r = work.model.bounded[k]
        multipliers = maximum(abs(point.mu[b, r]) * unit[r], multipliers)
    level = errors.cost_level + _MULTIPLIER_SHARE * multipliers
    work.dual_level[b] = level
    for i in range(nz):
        natural, plain = maximum(abs(gradient[i]) * unit[i], natural), maximum(abs(gradient[i]), plain)
    return dynamics, maximum(natural / level, plain / errors.user_level)


@kernel
def measure_group(work: Work, group: int) -> None:
    model, point = work.model, work.point
    penalty = dynamics = stationarity = violation = complementarity = splat(0.0)
    first, end = blocks_of(work.stages, group)
    for b in range(first, end):
        defect, residual = _equation_errors(work, b)
        dynamics, stationarity = maximum(defect, dynamics), maximum(residual, stationarity)
        unit = units_at(work, b)
        for k in range(bounded_in(model, b)):
            r = model.bounded[k]
            value, mu = point.value[b, r], point.mu[b, r]
            lower, upper = bounds_of(model, b, r)
            primal, dual = primal_scale(work, value, unit[r]), dual_scale(work, b, unit[r])
            per_primal = 1.0 / primal
            distance = where(mu > 0.0, value - lower, upper - value)
            complementarity = maximum(minimum(distance * per_primal, 1.0) * abs(mu) / dual, complementarity)
            excess = maximum(maximum(lower - value, value - upper), 0.0)
            if model.is_soft[r]:
                # The multiplier may not pass the penalty's slope, and must reach it beyond the bound.
                l1, l2, soft = penalties_of(model, b, r)
                penalty += excess * (l1 + 0.5 * l2 * excess)
                slope = l1 + l2 * excess
                shortfall = slope - where(value < lower, mu, where(value > upper, -mu, abs(mu)))
                mismatch = maximum(-shortfall, shortfall * minimum(excess * per_primal, 1.0))
                complementarity = maximum(where(soft, mismatch / (dual + slope + l2 * primal), 0.0), complementarity)
                excess = where(soft, 0.0, excess)
            violation = maximum(excess * per_primal, violation)
    tally = work.tally[group]
    tally[_PENALTY], tally[_DYNAMICS], tally[_STATIONARITY] = (
        lane_sum(penalty),
        lane_max(dynamics),
        lane_max(stationarity),
    )
    tally[_VIOLATION], tally[_COMPLEMENTARITY] = lane_max(violation), lane_max(complementarity)


@kernel
def gather_levels(work: Work) -> None:
    """Between `evaluate_group` and `measure_group`."""
    errors, level = work.errors, work.units.level
    errors.objective = total(work, _COST)
    errors.worst = 0.0 if abs(errors.objective) + total(work, _CHECKSUM) < math.inf else math.inf
    primal, cost = largest(work, _PRIMAL_LEVEL), largest(work, _COST_LEVEL)
    # Either level can be zero at the optimum, so each has a floor that the other sets.
    errors.primal_level = max(primal, 1e-6 * max(cost / level, work.progress.recent_level)) + NEGLIGIBLE
    errors.cost_level = max(cost, 1e-4 * errors.primal_level * level)
    errors.user_level = 1.0 + largest(work, _USER_LEVEL)


@kernel
def gather_errors(work: Work) -> None:
    """After `measure_group`."""
    errors = work.errors
    errors.objective += total(work, _PENALTY)
    errors.dynamics, errors.stationarity = largest(work, _DYNAMICS), largest(work, _STATIONARITY)
    errors.violation, errors.complementarity = largest(work, _VIOLATION), largest(work, _COMPLEMENTARITY)
    equations, bounds = max(errors.dynamics, errors.stationarity), max(errors.violation, errors.complementarity)
    errors.worst = max(errors.worst, max(equations, bounds))


@kernel
def _evaluate_as_given(work: Work, group: int) -> None:
    evaluate_group(work, group, False)


@kernel
def measure(work: Work) -> None:
    """Fill in `work.errors`, once every group is evaluated."""
    gather_levels(work)
    parallel_for(work.team, measure_group, work, work.stages.groups)
    gather_errors(work)


@kernel
def check(work: Work) -> None:
    parallel_for(work.team, _evaluate_as_given, work, work.stages.groups)
    measure(work)
