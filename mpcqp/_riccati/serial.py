"""The serial engine: it moves the stages from lanes into rows, runs the Riccati recursion, and moves them back."""

import numpy as np

from .._jit.kernel import call_task, inline, kernel
from .._jit.vector import LANES, any_lane, splat
from .._linalg.products import vecs_for
from .._linalg.transpose import lanes_to_rows, rows_to_lanes
from .factors import Serial
from .layout import ceil_div
from .recursions import general_factor, general_solve
from .rows import row_curvature
from .stage_arrays import at_block
from .stages import Stages
from .unrolled import unrolled_factor, unrolled_solve

# In multiply-adds of Vecs for a stage. Longer code no longer fits the processor's cache of decoded instructions.
LONGEST_UNROLLED = 650


def unrolled_parts(nx: int, nu: int, longest: int = LONGEST_UNROLLED) -> tuple[bool, bool]:
    """Whether the factorisation and the solve get code of their own."""
    nz = nx + nu
    factor = (nx * nx + nx * nz / 2 + nu * nz / 2) * ceil_div(nz, LANES)
    solve = nx * ceil_div(nz, LANES) + (2 * nx + nz + nu) * ceil_div(nx, LANES) + nu * nz
    return factor <= longest, solve <= longest


def _slots(count: int, varies: bool) -> np.ndarray:
    """Constant matrices need two: one for the last stage, and one for all others."""
    stages = np.arange(count, dtype=np.int64)
    return stages if varies else stages // (count - 1)


def new_serial(stages: Stages, longest_unrolled: int, may_decide: bool = False) -> Serial:
    F_slot, is_unrolled = (
        _slots(stages.count, bool(stages.dynamics.varies)),
        unrolled_parts(stages.nx, stages.nu, longest_unrolled),
    )
    H_slot = _slots(stages.count, bool(stages.hessian.varies or stages.ng))
    lengths = dict(x_vec=ceil_div(stages.nx, LANES), z_vec=ceil_div(stages.nz, LANES))
    lengths |= dict(segment=LANES * stages.groups + 1, offset=stages.length)
    lengths |= dict(F_slot=F_slot[-1] + 1, H_slot=H_slot[-1] + 1, P_stage=stages.count + 1)
    tasks = dict(
        factor=unrolled_factor(stages.nx, stages.nu) if is_unrolled[0] else general_factor,
        solve=unrolled_solve(stages.nx, stages.nu) if is_unrolled[1] else general_solve,
        deciding_factor=general_factor if may_decide and stages.rows.running else 0,
    )
    return Serial(stages.lengths | lengths, stages=stages, F_slot=F_slot, H_slot=H_slot, **tasks)


@inline
def _load_matrices(serial: Serial) -> None:
    """Copy F and H into their slots, and find the zero blocks of F."""
    stages = serial.stages
    nx, nz, z_width = stages.nx, stages.nz, vecs_for(stages.nz)
    for t in range(stages.count):
        b, lane = stages.place[t, 0], stages.place[t, 1]
        F, H = at_block(stages.dynamics, b).by_lane[:, :, lane], at_block(stages.hessian, b).by_lane[:, :, lane]
        for i in range(nx if t == 0 or serial.F_slot[t] != serial.F_slot[t - 1] else 0):
            for j in range(nz):
                serial.F.scalars[serial.F_slot[t], i, j] = serial.F_transposed.scalars[serial.F_slot[t], j, i] = F[i, j]
        for i in range(nz if t == 0 or serial.H_slot[t] != serial.H_slot[t - 1] else 0):
            for j in range(i + 1):
                serial.H.scalars[serial.H_slot[t], i, j] = H[i, j]
    for slot in range(serial.F_slot[stages.count - 1] + 1):
        for v in range(z_width):
            first, end = 0, nx
            while end > 0 and not any_lane(serial.F[slot, end - 1, v] != 0.0):
                end -= 1
            while first < end and not any_lane(serial.F[slot, first, v] != 0.0):
                first += 1
            serial.first_row[slot, v], serial.end_row[slot, v] = first, end
    serial.loaded = 1


@inline
def _add_row_curvature(serial: Serial, b: int, first_stage: int) -> None:
    """To H, at each stage of a block."""
    stages, rows, lanes = serial.stages, serial.stages.rows, LANES
    while lanes > 0 and first_stage + (lanes - 1) * stages.length >= stages.count:
        lanes -= 1
    weighted = row_curvature(rows, b, stages.weight[b, stages.nz :], serial.from_rows, serial.weighted_rows)
    for k in range(rows.all_pairs if rows.count[b] > rows.running else rows.running_pairs):
        i, j = rows.pairs[k, 0], rows.pairs[k, 1]
        curvature = serial.from_rows[i, j] if k < weighted else splat(0.0)
        serial.from_rows[i, j] = at_block(stages.hessian, b)[i, j] + curvature
        for lane in range(lanes):
            serial.H.scalars[first_stage + lane * stages.length, i, j] = serial.from_rows.by_lane[i, j, lane]


@kernel
def serial_step(serial: Serial) -> None:
    """Factor the stages whose factors no longer hold, then solve."""
    stages = serial.stages
    nx, nz, length, end = stages.nx, stages.nz, stages.length, 0
    if not serial.loaded:
        _load_matrices(serial)
    for group in range(stages.groups):
        stale = stages.stale[group, 0]
        end, stages.stale[group, 0] = max(end, stale), 0
        for j in range(length):
            block = group * (length + 1) + j
            if stale > 0 and stages.ng > 0:
                _add_row_curvature(serial, block, LANES * group * length + j)
            lanes_to_rows(serial.gradient[LANES * group :, j], stages.gradient[block], nz, LANES)
            lanes_to_rows(serial.defect[LANES * group :, j], stages.defect[block], nx, LANES)
    for i in range(nx):
        serial.z.scalars[0, 0, i] = stages.start[i]
    if end > 0:
        factor = serial.deciding_factor if stages.any_decided else serial.factor
        call_task(factor, serial.address, min(end, stages.count))
    call_task(serial.solve, serial.address, 0)
    for v in range(vecs_for(nx)):
        serial.z[0, stages.count, v] = 0.0  # no state follows the last stage, even after an overflow
    for group in range(stages.groups):
        for j in range(length + 1):
            block = group * (length + 1) + j
            rows_to_lanes(stages.step[block], serial.z[LANES * group :, j], nz, LANES)
            if not stages.skips_costate:
                rows_to_lanes(stages.costate[block], serial.costate[LANES * group :, j], nx, LANES)
