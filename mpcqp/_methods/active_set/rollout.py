"""A better guess of the next set of inputs, from one pass along the horizon.

Testing each bound at the last solution ignores that a clipped input sends the plant elsewhere, so
that a run of saturated stages grows by a few in each iteration. Here each stage sees where the earlier
ones have sent it, and minimises its cost-to-go within its bounds. All is in changes from the last solution.
"""

from ..._jit.kernel import inline, kernel
from ..._jit.vector import lane_sum, splat
from ..._jit.views import Floats, Vecs
from ..._linalg.products import add_rows, vecs_for
from ..._riccati.stage_arrays import at_block
from ..qp import LOWER, UPPER
from .working_set import WorkingSet, test_bounds

# Times the size of the last solution. Clipped feedback can lose an unstable plant, and then saturates every input.
_RUNAWAY = 10.0


@inline
def _choose_inputs(working: WorkingSet, t: int, dx: Vecs, du: Floats) -> None:
    """The clipped feedback, and then coordinate descent, which can also free an input."""
    serial, stages = working.eqp.engine.serial, working.eqp.stages
    nx, nu, b, lane = stages.nx, stages.nu, stages.place[t, 0], stages.place[t, 1]
    u, mu = working.point.value.by_lane[b, nx:, lane], working.point.mu.by_lane[b, nx:, lane]
    bounds, proposal = at_block(working.qp.bounds, b).by_lane[:, nx:, lane], working.proposal.by_lane[b, nx:, lane]
    gains, H, G, slope = serial.gains[t], serial.input_rows[t], serial.input_rows.scalars[t, :, nx:], du[nu:]
    for j in range(nu):
        feedback = pull = splat(0.0)
        for v in range(vecs_for(nx)):
            feedback, pull = feedback + gains[j, v] * dx[v], pull + H[j, v] * dx[v]
        change, slope[j] = lane_sum(feedback), mu[j] + lane_sum(pull)
        for i in range(j):
            change += gains.scalars[j, nx + i] * du[i]
        du[j] = min(max(change, bounds[LOWER, j] - u[j]), bounds[UPPER, j] - u[j])
    for _ in range(min(nu, 2)):  # the second sweep saves a sixth of the iterations in a loop
        for j in range(nu):
            total, least, most = slope[j], bounds[LOWER, j] - u[j], bounds[UPPER, j] - u[j]
            for i in range(j + 1, nu):
                total += G[i, j] * du[i]
            for i in range(j):
                total += G[j, i] * du[i]
            wanted = total * (-1.0 / G[j, j])
            du[j], proposal[j] = min(max(wanted, least), most), (wanted <= least) - (wanted >= most)


@kernel
def roll_out(working: WorkingSet) -> None:
    """Replace the proposal, from its first change on. The serial engine must hold the factors of the set."""
    serial, stages = working.eqp.engine.serial, working.eqp.stages
    nx, nu, x_width, has_changed = stages.nx, stages.nu, vecs_for(stages.nx), False
    scratch = working.qp.scratch[0]
    dx, drifted, zeros, du = scratch, scratch[x_width:], serial.P[stages.count, 0], scratch[2 * x_width :].scalars
    for v in range(x_width):
        dx[v] = 0.0
    for t in range(stages.count - 1):
        b, lane = stages.place[t, 0], stages.place[t, 1]
        for j in range(nx, nx if has_changed else nx + nu):
            has_changed |= working.proposal.by_lane[b, j, lane] != working.status.by_lane[b, j, lane]
        if has_changed:
            _choose_inputs(working, t, dx, du)
            F = serial.F_transposed[serial.F_slot[t]]
            add_rows(drifted, zeros, dx.scalars, F, x_width, nx)
            add_rows(dx, drifted, du, F[nx:], x_width, nu)
    has_run_away = False
    for i in range(nx):
        has_run_away |= abs(dx.scalars[i]) * working.qp.units.energy[i] > _RUNAWAY * working.point.scales.level
    if has_run_away:
        test_bounds(working)  # its guess is back in place
