"""Evaluates the plant along a plan, and poses the QP of its linearisation there."""

from ...._jit.kernel import inline, kernel
from ...._jit.vector import LANES, any_lane, lane_of, splat
from ...._linalg.copy import copy_floats
from ...._problem.data import field_at
from ...._problem.fields import bits_of
from ...._problem.rules import FIELD_COUNT, INDEX, SIZE, STAGES
from ...plant.nonlinear.model import advance, apply
from ..load import disturbances
from ..records import dot
from .records import Measure, Sqp, input_column, output_reference, output_weight_at

_A, _B, _C, _D, _DRIFT, _G_MIN = (INDEX[name] for name in (*"ABCDc", "g_min"))
_Q, _S, _R, _QN, _ON_STATES, _ON_INPUTS, _ON_LAST = (INDEX[name] for name in (*"QSR", "QN", "q", "r", "qN"))
_DYNAMICS, _ROWS, _ROW_BOUNDS = bits_of("A", "B", "c"), bits_of("C", "D"), bits_of("g_min", "g_max")
_COST = bits_of("Q", "S", "R", "QN", "q", "r", "qN")
LINEARISED = _DYNAMICS | _ROWS


@kernel
def take_fields(sqp: Sqp, fields: int) -> None:
    """From what the signals have posed, into the solver's data."""
    posed, data = sqp.step.data, sqp.step.job.data
    for index in range(FIELD_COUNT):
        if fields >> index & 1:
            count = data.rules.fields[index, STAGES] * data.rules.fields[index, SIZE]
            copy_floats(field_at(data, index, 0), field_at(posed, index, 0), count)
    data.changed |= fields


@kernel
def _load_points(sqp: Sqp, at: Measure, first: int, last: int) -> None:
    """Stages from `first` on go into the lanes. Those after `last` repeat it."""
    step, plant, point = sqp.step, sqp.step.dynamics, sqp.model.point.by_lane
    for lane in range(LANES):
        t = min(first + lane, last)
        acting = min(t, step.horizon - 1)
        u, d = at.plan[acting][input_column(sqp, acting) :], disturbances(step, t)
        for i in range(plant.nx):
            point[i, lane] = at.plan[t, i] + plant.x_op[i]
        for j in range(plant.nu):
            point[plant.nx + j, lane] = u[j] + plant.u_op[j] + sqp.added[j]
        for k in range(plant.known):
            point[plant.nx + plant.nu + k, lane] = d[k]


@kernel
def _is_finite(sqp: Sqp, first: int, rows: int, columns: int) -> bool:
    """Of the model's last results. If they are not, it notes the stage."""
    total = splat(0.0)
    for i in range(rows):
        own = sqp.model.value[i]
        for j in range(columns):
            own += sqp.model.jacobian[i, j]
        total += 0.0 * own
    if any_lane(total != 0.0):
        for lane in range(LANES - 1, -1, -1):
            sqp.progress.stage = first + lane if lane_of(total, lane) != 0.0 else sqp.progress.stage
    return not any_lane(total != 0.0)


@inline
def _write_dynamics(sqp: Sqp, at: Measure, t: int, lane: int) -> None:
    plant, data, jacobian = sqp.step.dynamics, sqp.step.job.data, sqp.model.jacobian.by_lane[:, :, lane]
    nx, n, nu, column, plan = plant.nx, plant.n, plant.nu, input_column(sqp, t), at.plan[t]
    A, drift = field_at(data, _A, t), field_at(data, _DRIFT, t)
    on_inputs, width = (field_at(data, _B, t), nu) if column == n else (A[column:], n)
    for i in range(nx):
        rest = at.following[t, i]
        for j in range(nx):
            A[i * n + j] = entry = jacobian[i, j]
            rest -= entry * plan[j]
        for j in range(nu):
            on_inputs[i * width + j] = entry = jacobian[i, nx + j]
            rest -= entry * plan[column + j]
        drift[i] = rest


@inline
def _evaluate_outputs(sqp: Sqp, at: Measure, with_slopes: bool) -> bool:
    plant, model, N = sqp.step.dynamics, sqp.model, sqp.step.horizon
    for first in range(0, N + 1, LANES):
        _load_points(sqp, at, first, N)
        apply(model, model.output, with_slopes)
        if not _is_finite(sqp, first, plant.ny, (plant.nx + plant.nu) * with_slopes):
            return False
        for t in range(first, min(first + LANES, N + 1)):
            for k in range(plant.ny):
                at.outputs[t, k] = model.value.by_lane[k, t - first] + sqp.added[plant.nu + k] - plant.y_op[k]
                for i in range(plant.nx * with_slopes):
                    sqp.output_jacobian[t, k, i] = model.jacobian.by_lane[k, i, t - first]
                for j in range(plant.nu * with_slopes * (t < N)):
                    sqp.output_jacobian[t, k, input_column(sqp, t) + j] = model.jacobian.by_lane[
                        k, plant.nx + j, t - first
                    ]
    return True


@kernel
def evaluate(sqp: Sqp, at: Measure, with_slopes: bool) -> bool:
    """Returns whether the model is finite all along the plan. With slopes, it writes the QP's dynamics too."""
    plant, model, N = sqp.step.dynamics, sqp.model, sqp.step.horizon
    for first in range(0, N, LANES):
        _load_points(sqp, at, first, N - 1)
        advance(model, with_slopes)
        if not _is_finite(sqp, first, plant.nx, (plant.nx + plant.nu) * with_slopes):
            return False
        for t in range(first, min(first + LANES, N)):
            for i in range(plant.nx):
                at.following[t, i] = model.value.by_lane[i, t - first] - plant.x_op[i]
            if with_slopes:
                _write_dynamics(sqp, at, t, t - first)
    return _evaluate_outputs(sqp, at, with_slopes) if sqp.has_output_cost or sqp.output_rows else True


@inline
def _pose_output_rows(sqp: Sqp) -> None:
    """As for a linear plant, a limit is a row on the next output, or on the present one if the input feeds through."""
    plant, data, at = sqp.step.dynamics, sqp.step.job.data, sqp.current
    n, nu = plant.n, plant.nu
    take_fields(sqp, _ROW_BOUNDS)
    for t in range(sqp.step.horizon):
        A, B, drift = field_at(data, _A, t), field_at(data, _B, t), field_at(data, _DRIFT, t)
        for r in range(sqp.output_rows):
            k, lead, C, D = (
                sqp.output_of_row[r],
                sqp.lead_of_row[r],
                field_at(data, _C, t)[r * n :],
                field_at(data, _D, t)[r * nu :],
            )
            slope = sqp.output_jacobian[t + lead, k]
            offset = at.outputs[t + lead, k] - dot(slope, at.plan[t + lead], n + nu)
            for j in range(n + nu):
                entry = 0.0 if lead else slope[j]
                for i in range(plant.nx * lead):
                    entry += slope[i] * (A[i * n + j] if j < n else B[i * nu + j - n])
                (C if j < n else D)[j if j < n else j - n] = entry
            offset += dot(slope, drift, plant.nx * lead)
            field_at(data, _G_MIN, t)[r] -= offset
            field_at(data, _G_MIN + 1, t)[r] -= offset
    data.changed |= _ROWS


@inline
def _add_output_cost(sqp: Sqp, t: int) -> None:
    """Gauss and Newton's model of ½|y − y_ref|²: that of the linearised outputs."""
    plant, data, Y, weight = sqp.step.dynamics, sqp.step.job.data, sqp.output_jacobian[t], output_weight_at(sqp, t)
    n, nu, ny, is_last = plant.n, plant.nu, plant.ny, t == sqp.step.horizon
    size, error, weighted = n if is_last else n + nu, sqp.scratch, sqp.scratch[ny:]
    Q, q = field_at(data, _QN if is_last else _Q, t), field_at(data, _ON_LAST if is_last else _ON_STATES, t)
    S, R, r = (
        field_at(data, _S, t * (not is_last)),
        field_at(data, _R, t * (not is_last)),
        field_at(data, _ON_INPUTS, t * (not is_last)),
    )
    for k in range(ny):
        error[k] = sqp.current.outputs[t, k] - output_reference(sqp, t)[k] - dot(Y[k], sqp.current.plan[t], size)
    for k in range(ny):
        sqp.constant += 0.5 * error[k] * dot(weight[k], error, ny)
    for i in range(size):
        for k in range(ny):
            weighted[k] = 0.0
        for l in range(ny):
            for k in range(ny if Y[l, i] != 0.0 else 0):
                weighted[k] += Y[l, i] * weight[l, k]
        (q if i < n else r)[i if i < n else i - n] += dot(weighted, error, ny)
        for k in range(ny):
            for j in range(i + 1 if weighted[k] != 0.0 else 0):
                entry = weighted[k] * Y[k, j]
                if i < n:
                    Q[j * n + i] = Q[i * n + j] = Q[i * n + j] + entry
                elif j < n:
                    S[j * nu + i - n] += entry
                else:
                    R[(j - n) * nu + i - n] = R[(i - n) * nu + j - n] = R[(i - n) * nu + j - n] + entry


@kernel
def pose_cost(sqp: Sqp) -> None:
    """Damping draws the inputs towards those of the present plan."""
    data, n, nu, sqp.constant = sqp.step.job.data, sqp.step.dynamics.n, sqp.step.dynamics.nu, 0.0
    if sqp.has_output_cost or sqp.damping or sqp.was_damped:
        take_fields(sqp, _COST)
    for t in range((sqp.step.horizon + 1) * sqp.has_output_cost):
        _add_output_cost(sqp, t)
    sqp.was_damped = sqp.damping > 0.0
    for j in range(nu * sqp.was_damped):
        spring = sqp.damping * sqp.curvature[j]
        for t in range(data.rules.fields[_R, STAGES]):
            field_at(data, _R, t)[j * nu + j] += spring
        for t in range(sqp.step.horizon):
            centre = sqp.current.plan[t, n + j]
            field_at(data, _ON_INPUTS, t)[j] -= spring * centre
            sqp.constant += 0.5 * spring * centre * centre


@inline
def pose_qp(sqp: Sqp) -> None:
    """After `evaluate` with slopes at the current plan."""
    sqp.step.job.data.changed |= _DYNAMICS
    if sqp.output_rows:
        _pose_output_rows(sqp)
    pose_cost(sqp)
