"""The serial engine: Algorithms 1 and 2, with SIMD along matrix rows.

G is factored as U'DU with a unit triangular U, last input first. So `gains` does not hold the
paper's K but its triangular form: u_j = gains[j] · (x, u_0..u_{j-1}) + k_j.
"""

import math

from .._jit.kernel import inline, kernel
from .._jit.record import Record, shape
from .._jit.vector import AVX512, LANES, any_lane, lane_numbers, lane_sum, splat, where
from .._jit.views import Floats, Floats2, Ints, Ints2, Vecs2, Vecs3, with_width
from .._linalg.products import FULL, ROW_WIDTH, add_rows, row_matmul, vecs_for
from .._linalg.transpose import lanes_to_rows, mirror_rows, rows_to_lanes
from .layout import ceil_div
from .rows import row_curvature
from .stage_arrays import StageArray
from .stages import JITTER, REPLACEMENT_PIVOT, SINGULAR_PIVOT, Stages

UNROLLED_WIDTHS = (1, 2), (1, 1) if AVX512 else (2, 3)
"""The commonest sizes of x and of z, in Vecs. They get code of their own."""
(_X_FIRST, _Z_FIRST), (_X_SECOND, _Z_SECOND) = UNROLLED_WIDTHS


class Serial(Record):
    stages: Stages
    loaded: int  # whether the three copies below are those of the current matrices
    singular: int  # whether a pivot was replaced since this was cleared
    F: Vecs3 = shape("F_slot", "x", "z_vec")
    F_transposed: Vecs3 = shape("F_slot", "z", "x_vec")
    H: Vecs3 = shape("H_slot", "z", "z_vec")
    first_row: Ints2 = shape("F_slot", "z_vec")  # F is zero above this row,
    end_row: Ints2 = shape("F_slot", "z_vec")  # and from this one on
    from_rows: Vecs3 = shape("row_block", "z", "z")  # E' diag(w) E, in the lane layout
    pairs: Ints = shape("block")  # how many of its entries count
    weighted_rows: Vecs2 = shape("g", "z")  # scratch
    P: Vecs3 = shape("P_stage", "x", "x_vec")
    input_rows: Vecs3 = shape("stage", "u", "z_vec")  # [H' G], up to the diagonal and with no input fixed
    gains: Vecs3 = shape("stage", "u", "z_vec")
    inverse_pivot: Floats2 = shape("stage", "u")  # negated
    k: Floats2 = shape("stage", "u")  # over `inverse_pivot` after the backward pass, and u after the forward pass
    # In these four, segment 0 runs on through all stages.
    gradient: Vecs3 = shape("segment", "offset", "z_vec")
    defect: Vecs3 = shape("segment", "offset", "x_vec")
    z: Vecs3 = shape("segment", "offset", "z_vec")
    costate: Vecs3 = shape("segment", "offset", "x_vec")  # p after the backward pass, λ after the forward pass
    M: Vecs2 = shape("z", "z_vec")  # scratch: [[F, H], [H', G]] in the paper's names
    T: Vecs2 = shape("x", "z_vec")  # scratch


def new_serial(stages: Stages) -> Serial:
    lengths = dict(x_vec=ceil_div(stages.nx, LANES), z_vec=ceil_div(stages.nz, LANES))
    lengths |= dict(F_slot=LANES * stages.dynamics.slots, H_slot=LANES * stages.hessian.slots, P_stage=stages.count + 1)
    lengths |= dict(segment=LANES * stages.groups + 1, offset=stages.length, row_block=stages.ng and stages.blocks)
    return Serial(stages.lengths | lengths, stages=stages)


@kernel
def _copy_rows(target: Vecs3, array: StageArray, rows: int, columns: int) -> None:
    for slot in range(array.slots):
        for i in range(rows):
            lanes_to_rows(target[LANES * slot :, i], array.values[slot, i], columns, LANES)


@inline
def _load_matrices(serial: Serial) -> None:
    stages = serial.stages
    nx, nz = stages.nx, stages.nz
    _copy_rows(serial.F, stages.dynamics, nx, nz)
    _copy_rows(serial.H, stages.hessian, nz, nz)
    for slot in range(stages.dynamics.slots):
        for j in range(nz):
            lanes_to_rows(serial.F_transposed[LANES * slot :, j], stages.dynamics.values[slot, :, j], nx, LANES)
    for slot in range(LANES * stages.dynamics.slots):
        for v in range(vecs_for(nz)):
            first, end = 0, nx
            while end > 0 and not any_lane(serial.F[slot, end - 1, v] != 0.0):
                end -= 1
            while first < end and not any_lane(serial.F[slot, first, v] != 0.0):
                first += 1
            serial.first_row[slot, v], serial.end_row[slot, v] = first, end
    serial.loaded = 1


@inline
def _look_ahead(serial: Serial, t: int, M: Vecs2, T: Vecs2, x_width: int, z_width: int) -> None:
    """The lower triangle of M = H + F' P F, past the zero blocks that remembered inputs and dead times leave in F."""
    stages = serial.stages
    nx, nz = min(stages.nx, LANES * x_width), min(stages.nz, LANES * z_width)
    slot, P = stages.dynamics.row_slot[t], with_width(serial.P[t + 1], x_width).scalars
    F, H = with_width(serial.F[slot], z_width), with_width(serial.H[stages.hessian.row_slot[t]], z_width)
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
def _eliminate_inputs(serial: Serial, t: int, weight: Floats, M: Vecs2, gains: Vecs2, z_width: int) -> None:
    """Factor G and solve for K in one elimination. Leaves D times minus the gains in the input rows of M."""
    stages = serial.stages
    nx, nu, proximal = stages.nx, stages.nu, stages.proximal
    curvature, inverse_pivot, scale = stages.curvature[nx:], serial.inverse_pivot[t], serial.k[t]
    G, kept = M.scalars[nx:, nx:], with_width(serial.input_rows[t], z_width)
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
        pivot = diagonal + (weight[nx + j] + proximal * curvature[j])
        if pivot < SINGULAR_PIVOT * scale[j]:
            pivot = REPLACEMENT_PIVOT * curvature[j] + SINGULAR_PIVOT * abs(scale[j]) + abs(pivot)
            serial.singular = 1
        inverse = inverse_pivot[j] = -1.0 / pivot
        diagonal = G[j - 1, j - 1] + G[j, j - 1] * (G[j, j - 1] * inverse)  # ahead of its row, to hide the division
        for v in range(z_width - 1, -1, -1):
            gain = M[nx + j, v] * inverse
            gains[j, v] = where(lane_numbers() < nx + j - LANES * v, gain, 0.0)
            for i in range(j - 1, -1, -1):
                M[nx + i, v] += G[j, i] * gain


@inline
def _factor(serial: Serial, end: int, x_width: int, z_width: int) -> None:
    """Algorithm 1, for the stages before `end`."""
    stages = serial.stages
    nx, nz = min(stages.nx, LANES * x_width), min(stages.nz, LANES * z_width)
    M, T = with_width(serial.M, z_width), with_width(serial.T, z_width)
    for t in range(end - 1, -1, -1):
        block, lane = stages.place[t, 0], stages.place[t, 1]
        weight = stages.weight.by_lane[block, :, lane]
        _look_ahead(serial, t, M, T, x_width, z_width)
        for k in range(serial.pairs[block]):
            i, j = stages.rows.pairs[k, 0], stages.rows.pairs[k, 1]
            M.scalars[i, j] += serial.from_rows.by_lane[block, i, j, lane]
        gains, P = with_width(serial.gains[t], z_width), with_width(serial.P[t], x_width)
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
    nx, nu, row_slot = stages.nx, stages.nu, stages.dynamics.row_slot
    gradient, defect = with_width(serial.gradient[0], z_width), with_width(serial.defect[0], x_width)
    p, g = with_width(serial.costate[0], x_width), serial.M[0]
    for t in range(stages.count - 1, -1, -1):
        slope, drifts = p[t + 1], splat(0.0) > 0.0
        for v in range(x_width):
            drifts = drifts | (defect[t, v] != 0.0)
        if any_lane(drifts):
            slope = serial.T[0]
            add_rows(slope, p[t + 1], defect[t].scalars, with_width(serial.P[t + 1], x_width), x_width, nx)
        add_rows(g, gradient[t], slope.scalars, with_width(serial.F[row_slot[t]], z_width), z_width, nx)
        gains, pulls, pull = with_width(serial.gains[t], z_width), serial.k[t], 0.0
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
    nx, nu, row_slot = stages.nx, stages.nu, stages.dynamics.row_slot
    z, defect = with_width(serial.z[0], z_width), with_width(serial.defect[0], x_width)
    costate, unforced = with_width(serial.costate[0], x_width), serial.T[0]
    for i in range(nx):
        z.scalars[0, i] = stages.start[i]
    for t in range(stages.count):
        gains, u, now, latest = with_width(serial.gains[t], z_width), serial.k[t], z[t], 0.0
        F = with_width(serial.F_transposed[row_slot[t]], x_width)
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
            add_rows(costate[t], costate[t], now.scalars, with_width(serial.P[t], x_width), x_width, nx)


@inline
def _recursions(serial: Serial, end: int, x_width: int, z_width: int) -> None:
    _factor(serial, end, x_width, z_width)
    _backward(serial, x_width, z_width)
    _forward(serial, x_width, z_width)


@kernel
def serial_step(serial: Serial) -> None:
    """Factor the stages whose factors no longer hold, then solve."""
    stages = serial.stages
    nx, nz, length = stages.nx, stages.nz, stages.length
    end = 0
    for group in range(stages.groups):
        stale = stages.stale[group, 0]
        end, stages.stale[group, 0] = max(end, stale), 0
        for j in range(length):
            block = group * (length + 1) + j
            if stale > 0 and stages.ng > 0:
                weight, out = stages.weight[block, nz:], serial.from_rows[block]
                serial.pairs[block] = row_curvature(stages.rows, block, weight, out, serial.weighted_rows)
            lanes_to_rows(serial.gradient[LANES * group :, j], stages.gradient[block], nz, LANES)
            lanes_to_rows(serial.defect[LANES * group :, j], stages.defect[block], nx, LANES)
    if not serial.loaded:
        _load_matrices(serial)
    end, x_width, z_width = min(end, stages.count), vecs_for(nx), vecs_for(nz)
    # The same code three times: with constant widths, small problems shed most of their loop overhead.
    if x_width == _X_FIRST and z_width == _Z_FIRST:
        _recursions(serial, end, _X_FIRST, _Z_FIRST)
    elif x_width == _X_SECOND and z_width == _Z_SECOND:
        _recursions(serial, end, _X_SECOND, _Z_SECOND)
    else:
        _recursions(serial, end, x_width, z_width)
    for v in range(vecs_for(nx)):
        serial.z[0, stages.count, v] = 0.0  # no state follows the last stage, even after an overflow
    for group in range(stages.groups):
        for j in range(length + 1):
            block = group * (length + 1) + j
            rows_to_lanes(stages.step[block], serial.z[LANES * group :, j], nz, LANES)
            if not stages.skips_costate:
                rows_to_lanes(stages.costate[block], serial.costate[LANES * group :, j], nx, LANES)
