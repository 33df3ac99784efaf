"""Algorithms 1 and 2 for any size, in register tiles. `unrolled.py` has them for small stages."""

import math

from .._jit.cache import task_of
from .._jit.kernel import inline, kernel, task_address
from .._jit.vector import LANES, any_lane, lane_numbers, lane_sum, splat, where
from .._jit.views import Floats, Vecs2, with_width
from .._linalg.products import FULL, ROW_WIDTH, add_rows, row_matmul, vecs_for
from .._linalg.sparse import columns_in
from .._linalg.transpose import mirror_rows
from .factors import Serial, serial_at
from .stage_arrays import at_block
from .stages import JITTER, REPLACEMENT_PIVOT, SINGULAR_PIVOT


@inline
def _look_ahead(serial: Serial, t: int, M: Vecs2, T: Vecs2, z_width: int) -> None:
    """The lower triangle of M = H + F' P F, past the zero blocks that remembered inputs and dead times leave in F."""
    nx, nz, slot = serial.stages.nx, serial.stages.nz, serial.F_slot[t]
    F, H, P = serial.F[slot], serial.H[serial.H_slot[t]], serial.P[t + 1].scalars
    first_row, end_row = serial.first_row[slot], serial.end_row[slot]
    for v in range(0, z_width, ROW_WIDTH):
        width, first, end = min(ROW_WIDTH, z_width - v), nx, 0
        for w in range(v, v + width):
            first, end = min(first, first_row[w]), max(end, end_row[w])
        row_matmul(T[:, v:], None, P[:, first:], F[first:, v:], nx, width, end - first, FULL)
    for v in range(z_width):
        i, first, depth = LANES * v, first_row[v], end_row[v] - first_row[v]
        row_matmul(M[i:], H[i:], F.scalars[first:, i:].T, T[first:], min(LANES, nz - i), v + 1, depth, FULL)


@inline
def _substitute_input(serial: Serial, t: int, j: int, row: int) -> None:
    """Eliminate input j with the gain that a row of E dictates. Its row of M becomes the slope that this leaves."""
    stages, M, gain, i = serial.stages, serial.M, serial.gains[t, j], serial.stages.nx + j
    normal = at_block(stages.rows.matrix, stages.place[t, 0]).by_lane[row, :, stages.place[t, 1]]
    for v in range(vecs_for(stages.nz)):
        gain[v] = 0.0
    for k in columns_in(stages.rows.pattern, row):
        gain.scalars[k] = -normal[k] / normal[i] if k < i else 0.0
    curvature = M.scalars[i, i]
    for k in range(i):
        coupling, own = M.scalars[i, k], gain.scalars[k] if k >= stages.nx else 0.0  # the states' share comes with P
        for v in range(vecs_for(k + 1)):
            M[k, v] += coupling * gain[v] + own * (M[i, v] + curvature * gain[v])
    for v in range(vecs_for(i)):
        M[i, v] += curvature * gain[v]


@inline
def _eliminate_inputs(serial: Serial, t: int, weight: Floats, M: Vecs2, gains: Vecs2, z_width: int) -> None:
    """Factor G and solve for K in one elimination. Leaves D times minus the gains in the input rows of M."""
    stages = serial.stages
    nx, nu, proximal = stages.nx, stages.nu, stages.proximal
    curvature, inverse_pivot, scale = stages.curvature[nx:], serial.inverse_pivot[t], serial.k[t]
    G, kept = M.scalars[nx:, nx:], serial.input_rows[t]
    for j in range(nu):
        scale[j] = G[j, j] + curvature[j]
        for v in range(z_width):
            kept[j, v] = M[nx + j, v]
    diagonal = G[nu - 1, nu - 1]
    for j in range(nu - 1, -1, -1):
        if weight[nx + j] == math.inf or t == stages.count - 1:  # the last inputs have nothing to act on
            inverse_pivot[j], diagonal = 0.0, G[j - 1, j - 1]
            for v in range(z_width):
                gains[j, v] = 0.0
            continue
        row = int(stages.decided_by.by_lane[stages.place[t, 0], j, stages.place[t, 1]]) if stages.any_decided else 0
        if row > 0:
            _substitute_input(serial, t, j, row - 1)
            inverse_pivot[j], diagonal = 0.0, G[j - 1, j - 1]
            continue
        pivot = diagonal + (weight[nx + j] + proximal * curvature[j])
        if pivot < SINGULAR_PIVOT * scale[j]:
            pivot = REPLACEMENT_PIVOT * curvature[j] + SINGULAR_PIVOT * abs(scale[j]) + abs(pivot)
            serial.singular = 1
        inverse = inverse_pivot[j] = -1.0 / pivot
        diagonal = G[j - 1, j - 1] + G[j, j - 1] * (G[j, j - 1] * inverse)  # ahead of its row, to hide the division
        for v in range(z_width - 1, -1, -1):
            gain = M[nx + j, v] * inverse
            gains[j, v] = where(lane_numbers() < nx + j - LANES * v, gain, 0.0)
            for i in range(j - 1, max(LANES * v - nx, 0) - 1, -1):  # the lower triangle
                M[nx + i, v] += G[j, i] * gain


@kernel
def _factor(serial: Serial, end: int) -> None:
    """Algorithm 1, for the stages before `end`."""
    stages, M, T = serial.stages, serial.M, serial.T
    nx, nz, x_width, z_width = stages.nx, stages.nz, vecs_for(stages.nx), vecs_for(stages.nz)
    for t in range(end - 1, -1, -1):
        weight, gains, P = (
            stages.weight.by_lane[stages.place[t, 0], :, stages.place[t, 1]],
            serial.gains[t],
            serial.P[t],
        )
        _look_ahead(serial, t, M, T, z_width)
        _eliminate_inputs(serial, t, weight, M, gains, z_width)
        row_matmul(P, M, gains.scalars.T, M[nx:], nx, x_width, nz - nx, 0)
        diagonal = T.scalars[0]
        for i in range(nx):
            diagonal[i] = weight[i] + JITTER * M.scalars[i, i]
        mirror_rows(P, diagonal, nx, x_width)


@inline
def _backward(serial: Serial, x_width: int, z_width: int) -> None:
    """The linear terms p and k, which the paper leaves out."""
    stages = serial.stages
    nx, nu, F_slot = stages.nx, stages.nu, serial.F_slot
    gradient, defect = with_width(serial.gradient[0], z_width), with_width(serial.defect[0], x_width)
    p, g = with_width(serial.costate[0], x_width), serial.M[0]
    for t in range(stages.count - 1, -1, -1):
        slope, drifts = p[t + 1], splat(0.0) > 0.0
        for v in range(x_width):
            drifts = drifts | (defect[t, v] != 0.0)
        if any_lane(drifts):
            slope = serial.T[0]
            add_rows(slope, p[t + 1], defect[t].scalars, serial.P[t + 1], x_width, nx)
        add_rows(g, gradient[t], slope.scalars, serial.F[F_slot[t]], z_width, nx)
        gains, pulls, pull = serial.gains[t], serial.k[t], 0.0
        for j in range(nu - 1, -1, -1):  # the latest pull stays in a register, since each waits for it
            total = g.scalars[nx + j]
            for i in range(nu - 1, j + 1, -1):
                total += gains.scalars[i, nx + j] * pulls[i]
            pulls[j] = pull = total + gains.scalars[min(j + 1, nu - 1), nx + j] * pull
        for v in range(x_width):
            carried = g[v]
            for j in range(nu - 1, 0, -1):
                carried += pulls[j] * gains[j, v]
            p[t, v] = carried + pull * gains[0, v]


@inline
def _forward(serial: Serial, x_width: int, z_width: int) -> None:
    """Algorithm 2."""
    stages = serial.stages
    nx, nu, F_slot = stages.nx, stages.nu, serial.F_slot
    z, defect = with_width(serial.z[0], z_width), with_width(serial.defect[0], x_width)
    costate, unforced = with_width(serial.costate[0], x_width), serial.T[0]
    for t in range(stages.count):
        gains, u, now, latest = serial.gains[t], serial.k[t], z[t], 0.0
        F = serial.F_transposed[F_slot[t]]
        add_rows(unforced, defect[t], now.scalars, F, x_width, nx)
        for j in range(nu):
            feedback = splat(0.0)
            for v in range(x_width):
                feedback += gains[j, v] * where(lane_numbers() < nx - LANES * v, now[v], 0.0)
            value = u[j] * serial.inverse_pivot[t, j] + lane_sum(feedback)
            for i in range(j - 1):
                value += gains.scalars[j, nx + i] * u[i]
            u[j] = latest = value + gains.scalars[j, nx + j - 1] * latest
        for v in range(x_width):
            following = unforced[v]
            for j in range(nu - 1):
                following += u[j] * F[nx + j, v]
            z[t + 1, v] = following + latest * F[nx + nu - 1, v]
        for j in range(nu):
            now.scalars[nx + j] = u[j]
        if not stages.skips_costate:
            add_rows(costate[t], costate[t], now.scalars, serial.P[t], x_width, nx)


@kernel
def _solve(serial: Serial, _: int) -> None:
    x_width, z_width = vecs_for(serial.stages.nx), vecs_for(serial.stages.nz)
    _backward(serial, x_width, z_width)
    _forward(serial, x_width, z_width)


@task_of(_factor)
def general_factor() -> int:
    return task_address(_factor, serial_at(0))  # type: ignore[no-any-return]


@task_of(_solve)
def general_solve() -> int:
    return task_address(_solve, serial_at(0))  # type: ignore[no-any-return]
