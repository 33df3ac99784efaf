"""How good a plan is on the true model: its cost, plus its violations under weights that outweigh the multipliers."""

from ...._jit.kernel import inline, kernel
from ...._jit.views import Floats
from ...._problem.data import ProblemData, field_at
from ...._problem.rules import INDEX
from ...._solver.flat import HEADER_SIZE
from ..records import dot
from .records import Measure, Sqp, output_reference, output_weight_at, row_count

_C, _D, _CN, _Q, _S, _R, _QN = (INDEX[name] for name in ("C", "D", "CN", "Q", "S", "R", "QN"))
_ON_STATES, _ON_INPUTS, _ON_LAST, _X_L1, _G_L1 = (INDEX[name] for name in ("q", "r", "qN", "x_soft_l1", "g_soft_l1"))
_X_MIN, _U_MIN, _G_MIN, _GN_MIN = (INDEX[f"{name}_min"] for name in ("x", "u", "g", "gN"))
_HARD = -1
_MARGIN = 1.1  # of a weight over its multipliers: above 1 the QP's step descends, and far above it is cut short
_NEW_LOW = 0.9  # any share below 1 makes the weights either settle, or fall as the violation vanishes
_ORIGIN_SHARE = 1e-2  # as in the solver's own scales: a signal far from zero is known only to a share of its size


@kernel
def _limit_cost(
    data: ProblemData, lower: int, penalty: int, t: int, values: Floats, count: int, violations: Floats
) -> float:
    """What the soft ones among some limits cost. The violations of the hard ones are added up."""
    low, high, cost = field_at(data, lower, t), field_at(data, lower + 1, t), 0.0
    for i in range(count):
        miss = max(low[i] - values[i], values[i] - high[i])
        if miss > 0.0:
            l1, l2 = (
                (0.0, 0.0) if penalty == _HARD else (field_at(data, penalty, t)[i], field_at(data, penalty + 1, t)[i])
            )
            cost += (l1 + 0.5 * l2 * miss) * miss
            violations[i] += miss * (l1 + l2 == 0.0)
    return cost


@inline
def _half_square(matrix: Floats, slope: Floats, vector: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += vector[i] * (slope[i] + dot(matrix[i * count :], vector, i) + 0.5 * matrix[i * count + i] * vector[i])
    return total


@inline
def _quadratic_cost(sqp: Sqp, at: Measure) -> float:
    data, plant, N = sqp.step.data, sqp.step.dynamics, sqp.step.horizon
    cost = _half_square(field_at(data, _QN, 0), field_at(data, _ON_LAST, 0), at.plan[N], plant.n)
    for t in range(N):
        z, v = at.plan[t], at.plan[t, plant.n :]
        cost += _half_square(field_at(data, _Q, t), field_at(data, _ON_STATES, t), z, plant.n)
        cost += _half_square(field_at(data, _R, t), field_at(data, _ON_INPUTS, t), v, plant.nu)
        for i in range(plant.nx, plant.n):  # only rates couple the two
            cost += z[i] * dot(field_at(data, _S, t)[i * plant.nu :], v, plant.nu)
    for t in range((N + 1) * sqp.has_output_cost):
        for k in range(plant.ny):
            sqp.scratch[k] = at.outputs[t, k] - output_reference(sqp, t)[k]
        for k in range(plant.ny):
            cost += 0.5 * sqp.scratch[k] * dot(output_weight_at(sqp, t)[k], sqp.scratch, plant.ny)
    return cost


@kernel
def measure(sqp: Sqp, at: Measure, with_cost: bool) -> None:
    """After `evaluate`."""
    data, plant, N, rows, violations = sqp.step.data, sqp.step.dynamics, sqp.step.horizon, sqp.scratch, at.violations
    n, nu, defects, cost = (
        plant.n,
        plant.nu,
        at.violations[row_count(sqp) :],
        _quadratic_cost(sqp, at) if with_cost else 0.0,
    )
    for r in range(row_count(sqp) + plant.nx):
        violations[r] = 0.0
    for t in range(N):
        z, v = at.plan[t], at.plan[t, n:]
        for i in range(plant.nx):
            defects[i] += abs(at.following[t, i] - at.plan[t + 1, i])
        for r in range(sqp.ng):
            if r < sqp.output_rows:
                rows[r] = at.outputs[t + sqp.lead_of_row[r], sqp.output_of_row[r]]
            else:
                rows[r] = dot(field_at(data, _C, t)[r * n :], z, n) + dot(field_at(data, _D, t)[r * nu :], v, nu)
        cost += _limit_cost(data, _X_MIN, _X_L1, t, at.plan[t + 1], n, violations)
        cost += _limit_cost(data, _U_MIN, _HARD, t, v, nu, violations[n:])
        cost += _limit_cost(data, _G_MIN, _G_L1, t, rows, sqp.ng, violations[n + nu :])
    for r in range(sqp.nf):
        rows[r] = dot(field_at(data, _CN, 0)[r * n :], at.plan[N], n)
    at.cost = cost + _limit_cost(data, _GN_MIN, _HARD, 0, rows, sqp.nf, violations[n + nu + sqp.ng :])


@inline
def merit_of(sqp: Sqp, at: Measure) -> float:
    return at.cost + dot(sqp.weights, at.violations, row_count(sqp) + sqp.step.dynamics.nx)


@inline
def violation_of(sqp: Sqp, at: Measure) -> float:
    worst = 0.0
    for r in range(row_count(sqp) + sqp.step.dynamics.nx):
        worst = max(worst, at.violations[r] / sqp.scales[r] if at.violations[r] else 0.0)
    return worst


@kernel
def update_scales(sqp: Sqp) -> None:
    """From the QP's own: how far each row moves."""
    plant, own, rows = sqp.step.dynamics, sqp.step.job.work.result.scales.primal, row_count(sqp)
    for r in range(rows):
        sqp.scales[r] = own[r]
    for i in range(plant.nx):
        sqp.scales[i] = sqp.scales[rows + i] = own[i] + _ORIGIN_SHARE * abs(plant.x_op[i])
    for j in range(plant.nu):
        sqp.scales[plant.n + j] += _ORIGIN_SHARE * abs(plant.u_op[j])
    for r in range(sqp.output_rows):
        k = sqp.output_of_row[r]
        sqp.scales[plant.n + plant.nu + r] += _ORIGIN_SHARE * (abs(plant.y_op[k]) + abs(sqp.current.outputs[0, k]))


@kernel
def update_weights(sqp: Sqp) -> None:
    """A weight rises to its multipliers at once. It falls only at a new low of the violation, lest plans cycle."""
    plant, flat, N, rows, peaks = (
        sqp.step.dynamics,
        sqp.step.job.flat.values,
        sqp.step.horizon,
        row_count(sqp),
        sqp.scratch,
    )
    n, nu, width = plant.n, plant.nu, max(sqp.ng, sqp.nf)
    costate = flat[HEADER_SIZE + (N + 1) * (n + nu) :]
    mu_x, mu_u, mu_g = costate[(N + 1) * n :], costate[(N + 1) * 2 * n :], costate[(N + 1) * (2 * n + nu) :]
    for r in range(rows + plant.nx):
        peaks[r] = abs(mu_g[N * width + r - (rows - sqp.nf)]) if rows - sqp.nf <= r < rows else 0.0
    for t in range(N):
        for i in range(n):
            peaks[i] = max(peaks[i], abs(mu_x[(t + 1) * n + i]))
        for j in range(nu):
            peaks[n + j] = max(peaks[n + j], abs(mu_u[t * nu + j]))
        for r in range(sqp.ng):
            peaks[n + nu + r] = max(peaks[n + nu + r], abs(mu_g[t * width + r]))
        for i in range(plant.nx):
            force = costate[(t + 1) * n + i]
            for r in range(sqp.output_rows):  # the QP has these rows before the dynamics, and the plan has them after
                force -= sqp.lead_of_row[r] * mu_g[t * width + r] * sqp.output_jacobian[t + 1, sqp.output_of_row[r], i]
            peaks[rows + i] = max(peaks[rows + i], abs(force))
    may_fall = sqp.progress.violation < _NEW_LOW * sqp.least_violation
    if may_fall:
        sqp.least_violation = sqp.progress.violation
    for r in range(rows + plant.nx):
        sqp.weights[r] = max(_MARGIN * peaks[r], 0.0 if may_fall else sqp.weights[r])
        if sqp.is_elastic and r < rows and sqp.elastic_weights[r] > 0.0:
            sqp.weights[r] = sqp.elastic_weights[r]
