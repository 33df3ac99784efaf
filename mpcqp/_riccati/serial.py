"""The serial engine: Algorithms 1 and 2, with SIMD along matrix rows.

G is factored as U'DU with a unit triangular U, last input first. So `gains` does not hold the
paper's K but its triangular form: u_j = gains[j] · (x, u_0..u_{j-1}) + k_j.
"""

import math

from .._jit.kernel import inline, kernel
from .._jit.record import Record, vecs, zeros
from .._jit.vector import LANES, lane_numbers, lane_sum, splat, where
from .._jit.views import Floats2, Vecs2, Vecs3
from .._linalg.products import FULL, add_rows, row_matmul, vecs_for
from .._linalg.transpose import lanes_to_rows, rows_to_lanes
from .layout import ceil_div
from .stages import REPLACEMENT_PIVOT, SINGULAR_PIVOT, Pool, Stages


class Serial(Record):
    stages: Stages
    loaded: int  # whether the four copies below are those of the current matrices
    F: Vecs3  # [row slot, row]
    F_transposed: Vecs3
    H: Vecs3
    E: Vecs3
    P: Vecs3  # [stage, row]
    gains: Vecs3  # [stage, input]
    inverse_pivot: Floats2  # [stage, input]
    k: Floats2  # [stage, input]
    # These are [segment, stage within it]. Their [0] runs on through all stages.
    gradient: Vecs3
    defect: Vecs3
    z: Vecs3
    costate: Vecs3  # p after the backward pass, λ after the forward pass
    M: Vecs2  # scratch: [[F, H], [H', G]] in the paper's names
    T: Vecs2  # scratch


def new_serial(stages: Stages) -> Serial:
    nx, nu, ng, count = stages.nx, stages.nu, stages.ng, stages.count
    x_width, z_width = ceil_div(nx, LANES), ceil_div(nx + nu, LANES)
    by_segment = LANES * stages.groups + 1, stages.length
    return Serial(
        stages=stages,
        F=vecs(LANES * stages.dynamics.slots, nx, z_width),
        F_transposed=vecs(LANES * stages.dynamics.slots, nx + nu, x_width),
        H=vecs(LANES * stages.hessian.slots, nx + nu, z_width),
        E=vecs(LANES * stages.rows.slots, ng, z_width),
        P=vecs(count + 1, nx, x_width),
        gains=vecs(count, nu, z_width),
        inverse_pivot=zeros(count, nu),
        k=zeros(count, nu),
        gradient=vecs(*by_segment, z_width),
        defect=vecs(*by_segment, x_width),
        z=vecs(*by_segment, z_width),
        costate=vecs(*by_segment, x_width),
        M=vecs(nx + nu, z_width),
        T=vecs(max(nx, ng), z_width),
    )


@kernel
def _copy_rows(target: Vecs3, pool: Pool, rows: int, columns: int) -> None:
    for slot in range(pool.slots):
        for i in range(rows):
            lanes_to_rows(target[LANES * slot :, i], pool.values[slot, i], columns, LANES)


@inline
def _load_matrices(serial: Serial) -> None:
    stages = serial.stages
    nx, nz = stages.nx, stages.nx + stages.nu
    _copy_rows(serial.F, stages.dynamics, nx, nz)
    _copy_rows(serial.H, stages.hessian, nz, nz)
    _copy_rows(serial.E, stages.rows, stages.ng, nz)
    for slot in range(stages.dynamics.slots):
        for j in range(nz):
            lanes_to_rows(serial.F_transposed[LANES * slot :, j], stages.dynamics.values[slot, :, j], nx, LANES)
    serial.loaded = 1


@kernel
def _factor(serial: Serial, end: int) -> None:
    """Algorithm 1, for the stages before `end`."""
    stages = serial.stages
    nx, nu = stages.nx, stages.nu
    nz = nx + nu
    x_width, z_width = vecs_for(nx), vecs_for(nz)
    M, T = serial.M, serial.T
    for t in range(end - 1, -1, -1):
        block = stages.place[t, 0]
        weight = stages.weight.by_lane[block, :, stages.place[t, 1]]
        F = serial.F[stages.dynamics.row_slot[t]]
        row_matmul(T, None, serial.P[t + 1].scalars, F, nx, z_width, nx, FULL)
        row_matmul(M, serial.H[stages.hessian.row_slot[t]], F.scalars.T, T, nz, z_width, nx, 0)
        ng = stages.row_count[block]
        if ng > 0:
            E = serial.E[stages.rows.row_slot[t]]
            for r in range(ng):
                for v in range(z_width):
                    T[r, v] = weight[nz + r] * E[r, v]
            row_matmul(M, M, E.scalars.T, T, nz, z_width, ng, 0)

        gains = serial.gains[t]
        for j in range(nu - 1, -1, -1):
            i = nx + j
            inverse = 0.0
            if weight[i] < math.inf:
                scale = M.scalars[i, i] + stages.curvature[i]
                if j < nu - 1:
                    add_rows(M[i], M[i], gains.scalars[j + 1 :, i], M[i + 1 :], vecs_for(i + 1), nu - 1 - j)
                pivot = M.scalars[i, i] + (weight[i] + stages.proximal * stages.curvature[i])
                if pivot < SINGULAR_PIVOT * scale:
                    pivot = REPLACEMENT_PIVOT * stages.curvature[i] + SINGULAR_PIVOT * abs(scale) + abs(pivot)
                inverse = 1.0 / pivot
            serial.inverse_pivot[t, j] = inverse
            for v in range(z_width):
                gains[j, v] = where(lane_numbers() < i - LANES * v, -M[i, v] * inverse, 0.0)

        row_matmul(serial.P[t], M, gains.scalars.T, M[nx:], nx, x_width, nu, 0)
        P = serial.P[t].scalars
        for i in range(nx):
            P[i, i] += weight[i]
            for j in range(i):
                P[j, i] = P[i, j]


@kernel
def _backward(serial: Serial) -> None:
    """The linear terms p and k, which the paper leaves out."""
    stages = serial.stages
    nx, nu = stages.nx, stages.nu
    x_width, z_width = vecs_for(nx), vecs_for(nx + nu)
    gradient, defect, p = serial.gradient[0], serial.defect[0], serial.costate[0]
    slope, g = serial.T[0], serial.M[0]
    for t in range(stages.count - 1, -1, -1):
        add_rows(slope, p[t + 1], defect[t].scalars, serial.P[t + 1], x_width, nx)
        add_rows(g, gradient[t], slope.scalars, serial.F[stages.dynamics.row_slot[t]], z_width, nx)
        gains = serial.gains[t]
        for j in range(nu - 1, -1, -1):
            pull = g.scalars[nx + j]
            serial.k[t, j] = -pull * serial.inverse_pivot[t, j]
            for v in range(vecs_for(nx + j)):
                g[v] += pull * gains[j, v]
        for v in range(x_width):
            p[t, v] = g[v]


@kernel
def _forward(serial: Serial) -> None:
    """Algorithm 2."""
    stages = serial.stages
    nx, nu = stages.nx, stages.nu
    x_width = vecs_for(nx)
    z, defect, costate = serial.z[0], serial.defect[0], serial.costate[0]
    u = serial.M[0].scalars
    for i in range(LANES * x_width):
        z.scalars[0, i] = stages.start[i] if i < nx else 0.0
    for t in range(stages.count):
        gains, now = serial.gains[t], z[t]
        for j in range(nu):
            feedback = splat(0.0)  # the padding of x is zero until u is stored in it
            for v in range(x_width):
                feedback += gains[j, v] * now[v]
            value = serial.k[t, j] + lane_sum(feedback)
            for i in range(j):
                value += gains.scalars[j, nx + i] * u[i]
            u[j] = value
        for j in range(nu):
            now.scalars[nx + j] = u[j]
        add_rows(z[t + 1], defect[t], now.scalars, serial.F_transposed[stages.dynamics.row_slot[t]], x_width, nx + nu)
        add_rows(costate[t], costate[t], now.scalars, serial.P[t], x_width, nx)


@kernel
def serial_step(serial: Serial) -> None:
    """Factor the stages whose factors no longer hold, then solve."""
    stages = serial.stages
    nx, nz, length = stages.nx, stages.nx + stages.nu, stages.length
    end = 0
    for group in range(stages.groups):
        end = max(end, stages.stale[group, 0])
        stages.stale[group, 0] = 0
        for j in range(length):
            block = group * (length + 1) + j
            lanes_to_rows(serial.gradient[LANES * group :, j], stages.gradient[block], nz, LANES)
            lanes_to_rows(serial.defect[LANES * group :, j], stages.defect[block], nx, LANES)
    if not serial.loaded:
        _load_matrices(serial)
    _factor(serial, min(end, stages.count))
    _backward(serial)
    _forward(serial)
    for v in range(vecs_for(nx)):
        serial.z[0, stages.count, v] = 0.0  # no state follows the last stage, even after an overflow
    for group in range(stages.groups):
        for j in range(length + 1):
            block = group * (length + 1) + j
            rows_to_lanes(stages.step[block], serial.z[LANES * group :, j], nz, LANES)
            rows_to_lanes(stages.costate[block], serial.costate[LANES * group :, j], nx, LANES)
