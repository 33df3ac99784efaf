"""The proof that a problem is infeasible. The last step is the candidate."""

from ..._jit.kernel import kernel
from ..._jit.team import parallel_for
from ..._jit.vector import lane_max, lane_sum, maximum, splat, where
from ..._linalg.products import vecmat
from ..._riccati.stages import at_block, blocks_of
from ..model import bounded_in, bounds_of, is_input, penalties_of
from ..optimality.points import clear_group, copy_rows
from ..state import Work, largest, scratch_of, total, units_at
from .barrier import side_at, sides_in

_MARGIN, _TERMS, _DOUBT, _SIZE, _RESIDUAL, _STEEPEST = range(6)
_EXACTNESS = 1e-9


@kernel
def _test_farkas(work: Work, group: int) -> None:
    """Multipliers that are stationary with no cost, and whose bounds no trajectory can meet."""
    stages, model, ray = work.stages, work.model, work.farkas
    nx, nz = stages.nx, stages.nx + stages.nu
    residual = scratch_of(work, group)
    margin = terms = doubt = size = worst = splat(0.0)
    first, end = blocks_of(stages, group)
    clear_group(work, ray, group)
    elastic = work.barrier.elastic > 0.0  # then the multipliers stop at the penalty, and are the candidate themselves
    copy_rows(ray.costate, work.point.costate if elastic else stages.costate, first, end + 1, nx)
    for b in range(first, end):
        mu, unit, ng = ray.mu[b], units_at(work, b), stages.row_count[b]
        for k in range(sides_in(work, b)):
            i, r, sign = side_at(work, b, k)
            mu[r] += sign * (work.barrier.dual[i] if elastic else work.barrier.dual_step[i])
        for i in range(nz):
            residual[i] = -ray.costate[b, i] if i < nx else splat(0.0)
        vecmat(residual, residual, ray.costate[b + 1], at_block(stages.dynamics, b), nz, nx)
        for k in range(bounded_in(model, b) - 1, -1, -1):  # mixed rows first: inputs take up what is left
            r = model.bounded[k]
            lower, upper = bounds_of(model, b, r)
            force = residual[r] if is_input(model, r) else mu[r]
            bound = where(force > 0.0, lower, upper)
            reach = abs(work.point.value[b, r]) + work.errors.primal_level * unit[r]
            usable = (abs(bound) < 1e6 * reach) & ~penalties_of(model, b, r)[2]
            mu[r] = where(usable, force, 0.0)
            term = where(usable, force * bound, 0.0)
            margin, terms, size = margin + term, terms + abs(term), maximum(abs(mu[r]) * unit[r], size)
            if r < nz:
                residual[r] -= mu[r]
            elif r < nz + ng:
                for i in range(nz):
                    residual[i] -= mu[r] * at_block(stages.rows, b)[r - nz, i]
        for i in range(nz):
            worst = maximum(abs(residual[i]) * unit[i], worst)
            doubt += abs(residual[i]) * (abs(work.point.value[b, i]) + work.errors.primal_level * unit[i])
        for i in range(nx):
            term = ray.costate[b + 1, i] * at_block(model.drift, b)[0, i]
            margin, terms = margin + term, terms + abs(term)
    tally = work.tally[group]
    tally[_MARGIN], tally[_TERMS], tally[_DOUBT] = lane_sum(margin), lane_sum(terms), lane_sum(doubt)
    tally[_SIZE], tally[_RESIDUAL] = lane_max(size), lane_max(worst)


@kernel
def step_proves_infeasible(work: Work) -> bool:
    """Whether the margin is beyond rounding, and beyond what a far larger trajectory makes of the residual."""
    if work.model.inputs_only:
        return False
    parallel_for(work.team, _test_farkas, work, work.stages.groups)
    margin, terms = total(work, _MARGIN), total(work, _TERMS)
    for i in range(work.stages.nx):
        term = work.farkas.costate.by_lane[0, i, 0] * work.model.x0[i]
        margin, terms = margin + term, terms + abs(term)
    exact = largest(work, _RESIDUAL) <= _EXACTNESS * largest(work, _SIZE)
    return exact and margin > 1e-11 * terms + 1e2 * total(work, _DOUBT)
