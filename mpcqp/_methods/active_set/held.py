"""The problem with some rows held on their bounds: Newton steps from the current point, until it is solved.

A row's status is 0 if it is free, ±1 if it is held at a bound, and ±2 beyond a soft one. Lower is +.
Held inputs are eliminated. Any other held row gets a stiff penalty, and each step updates its
multiplier until the row holds to rounding; this also copes with rows that depend on each other.
"""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, vecs, zeros
from ..._jit.tally import lines_for, new_tallies, tally_in
from ..._jit.team import parallel_for
from ..._jit.vector import Vec, any_lane, lane_max, lane_sum, maximum, splat, where
from ..._jit.views import Floats, Floats2, Vecs2
from ..._linalg.products import matvec, vecmat
from ..._riccati.engine import Engine, newton_step
from ..._riccati.pools import at_block
from ..._riccati.rows import extend_to_rows
from ..._riccati.stages import Stages, block_count, blocks_of, mark_stale, stage_numbers
from ..model import Model, bounded_in, bounds_of, is_input, penalties_of, row_total
from ..optimality.iterate import Iterate, add_step, aim_start, clear_rows, push_row
from ..optimality.residuals import evaluate_group, judge_equations, step_doubt, survey_group
from ..optimality.scales import find_peaks, gather

# Times a row's typical curvature. Half the digits of a double go to holding it, and half stay for the rest.
PENALTY = 1e8


class HeldTally(Record):
    proximal_cost: float


_tally_of = tally_in(HeldTally)


class Held(Record):
    point: Iterate
    model: Model
    engine: Engine
    stages: Stages  # the engine's
    status: Vecs2  # [block, row]
    penalty: Floats  # [row]
    centre: Vecs2  # [block, z]: that of the proximal term, if there is one
    offsets: float  # 1, or 0 to hold rows at zero in place of their bounds
    from_zero: int  # whether the next pose starts from z = λ = 0
    refinements: int  # steps since the pose, after the first
    gaps: Floats2  # [group, row]: peaks of how far rows are from where they are held,
    moves: Floats2  # and of the last step
    tallies: Floats2
    gap: float  # the largest of each, beside its row's scale
    move: float
    doubt: float  # an estimate of the error in u_0, to compare with `tol`
    error: float  # of the equations, relative


def new_held(point: Iterate, engine: Engine, penalty: Floats | None = None, offsets: float = 1.0) -> Held:
    stages = engine.stages
    blocks, nz, rows = block_count(stages), stages.nx + stages.nu, stages.nx + stages.nu + stages.ng
    return Held(
        point=point,
        model=point.model,
        engine=engine,
        stages=stages,
        status=vecs(blocks, rows),
        penalty=zeros(rows) if penalty is None else penalty,
        centre=vecs(blocks, nz),
        offsets=offsets,
        gaps=lines_for(stages.groups, rows),
        moves=lines_for(stages.groups, nz),
        tallies=new_tallies(HeldTally, stages.groups),
    )


@kernel
def set_curvature(held: Held, proximal: float) -> None:
    """Tell the engine what curvature to expect, and how much of it to add to the inputs."""
    stages, units = held.stages, held.model.units
    changed, stages.proximal = stages.proximal != proximal, proximal
    for i in range(stages.nx + stages.nu):
        value = units.level * units.energy[i] * units.energy[i]
        changed, stages.curvature[i] = changed or stages.curvature[i] != value, value
    if changed:
        mark_stale(stages)


@inline
def use_natural_penalties(held: Held) -> None:
    units = held.model.units
    for r in range(row_total(held.model)):
        held.penalty[r] = PENALTY * units.level / (units.unit[r] * units.unit[r])


@inline
def gap_of(held: Held, b: int, r: int) -> Vec:
    """How far a row that is not free is from its equation, in the row's own units."""
    status, point = held.status[b, r], held.point
    lower, upper = bounds_of(held.model, b, r)
    gap = held.offsets * where(status > 0.0, lower, upper) - point.value[b, r]
    if held.model.is_soft[r]:
        l1, l2, _ = penalties_of(held.model, b, r)
        beyond = where(l2 > 0.0, gap - (point.mu[b, r] - 0.5 * held.offsets * status * l1) / l2, 0.0)
        gap = where(abs(status) == 2.0, beyond, gap)
    return where(status == 0.0, 0.0, gap)


@inline
def _pose_zero(held: Held, b: int) -> None:
    """The residuals where z and λ are zero."""
    stages, model, point = held.stages, held.model, held.point
    linear, drift = at_block(point.linear, b)[0], at_block(point.drift, b)[0]
    for i in range(stages.nx + stages.nu):
        stages.gradient[b, i] = linear[i]
    for i in range(stages.nx):
        stages.defect[b, i] = drift[i]
    for k in range(bounded_in(model, b)):
        if any_lane(point.mu[b, model.bounded[k]] != 0.0):
            push_row(stages, b, model.bounded[k], point.mu[b, model.bounded[k]])
    for j in range(stages.nx, stages.nx + stages.nu if stages.proximal > 0.0 else 0):
        stages.gradient[b, j] -= stages.proximal * stages.curvature[j] * held.centre[b, j]


@inline
def _move_inputs(held: Held, b: int) -> None:
    """Put held inputs on their bounds, and add what that does to the residuals."""
    stages, point = held.stages, held.point
    nx, nu, z, move, is_moved = stages.nx, stages.nu, point.value[b], stages.step[b], False
    for j in range(nx, nx + nu):
        status = held.status[b, j]
        lower, upper = bounds_of(held.model, b, j)
        value = where(status == 0.0, z[j], held.offsets * where(status > 0.0, lower, upper))
        move[j], z[j], point.mu[b, j] = value - z[j], value, where(status == 0.0, point.mu[b, j], 0.0)
        is_moved |= any_lane(move[j] != 0.0)
    if is_moved:
        vecmat(stages.gradient[b], stages.gradient[b], move[nx:], at_block(stages.hessian, b)[nx:], nx + nu, nu)
        matvec(stages.defect[b], stages.defect[b], at_block(stages.dynamics, b)[:, nx:], move[nx:], nx, nu)
        extend_to_rows(stages.rows, b, z)


@kernel
def pull_rows(held: Held, group: int) -> None:
    """Add the penalties' forces to the engine's gradient."""
    stages, model = held.stages, held.model
    first, end = blocks_of(stages, group)
    for k in range(model.bounded_count):
        r = model.bounded[k]
        for b in range(first, first if is_input(model, r) else end):
            if any_lane(held.status[b, r] != 0.0):
                push_row(stages, b, r, stages.weight[b, r] * gap_of(held, b, r))


@kernel
def pose_group(held: Held, group: int) -> None:
    """Give the engine the weights of `status`, and the residuals that go with them.

    The multipliers of free rows stay, as constant forces. Unless `from_zero`, the point must be evaluated.
    """
    stages, model, point = held.stages, held.model, held.point
    first, end = blocks_of(stages, group)
    if held.from_zero:
        clear_rows(point.value, first, end + 1, row_total(model))
        clear_rows(point.costate, first, end + 1, stages.nx)
    changed_until = splat(0.0)
    for b in range(first, end):
        if held.from_zero:
            _pose_zero(held, b)
        if model.bounded_count > 0:
            _move_inputs(held, b)
        changed = splat(0.0) > 0.0
        for k in range(bounded_in(model, b)):
            r = model.bounded[k]
            status, weight = held.status[b, r], splat(math.inf if is_input(model, r) else held.penalty[r])
            if model.is_soft[r]:
                l2 = penalties_of(model, b, r)[1]
                weight = where(abs(status) == 2.0, l2 / (1.0 + l2 / weight), weight)
            weight = where(status == 0.0, 0.0, weight)
            changed, stages.weight[b, r] = changed | (weight != stages.weight[b, r]), weight
        changed_until = maximum(where(changed, stage_numbers(stages, group, b) + 1.0, 0.0), changed_until)
    stages.stale[group, 0] = max(stages.stale[group, 0], int(lane_max(changed_until)))
    if not model.inputs_only:
        pull_rows(held, group)


@kernel
def move_group(held: Held, group: int) -> None:
    """Take the engine's step."""
    stages, model = held.stages, held.model
    first, end = blocks_of(stages, group)
    for b in range(first, first if model.inputs_only else end):
        is_extended = False
        for k in range(bounded_in(model, b)):
            r = model.bounded[k]
            if any_lane(held.status[b, r] != 0.0) and not is_input(model, r):
                if r >= stages.nx and not is_extended:
                    extend_to_rows(stages.rows, b, stages.step[b])
                    is_extended = True
                held.point.mu[b, r] += stages.weight[b, r] * (gap_of(held, b, r) - stages.step[b, r])
    add_step(held.point, group, 1.0, 1.0)
    if held.refinements > 0:
        find_peaks(held.moves[group], stages.step, first, end, stages.nx + stages.nu)


@inline
def _recover_multipliers(held: Held, group: int) -> None:
    """Algorithm 3: a fixed input's μ is what makes its own row stationary. A proximal term counts as cost."""
    stages, point, cost = held.stages, held.point, splat(0.0)
    first, end = blocks_of(stages, group)
    for b in range(first, end):
        for j in range(stages.nx, stages.nx + stages.nu):
            residual, is_fixed = stages.gradient[b, j], held.status[b, j] != 0.0
            if stages.proximal > 0.0:
                offset = point.value[b, j] - held.centre[b, j]
                force = stages.proximal * stages.curvature[j] * offset
                residual, cost = residual + force, cost + 0.5 * force * offset
            point.mu[b, j] += where(is_fixed, residual, 0.0)
            stages.gradient[b, j] = where(is_fixed, 0.0, residual)
    _tally_of(held.tallies[group]).proximal_cost = lane_sum(cost)


@kernel
def assess_group(held: Held, group: int) -> None:
    model = held.model
    evaluate_group(held.point, group)
    if model.bounded_count > 0 or held.stages.proximal > 0.0:
        _recover_multipliers(held, group)
    survey_group(held.point, group)
    first, end = blocks_of(held.stages, group)
    for k in range(0 if model.inputs_only else model.bounded_count):
        r, gap = model.bounded[k], splat(0.0)
        for b in range(first, end):
            if any_lane(held.status[b, r] != 0.0):
                gap = maximum(abs(gap_of(held, b, r)), gap)
        held.gaps[group, r] = lane_max(gap)


@kernel
def judge_held(held: Held) -> None:
    """Once every group is assessed."""
    stages, model, point, errors = held.stages, held.model, held.point, held.point.errors
    judge_equations(point)
    for group in range(stages.groups if stages.proximal > 0.0 else 0):
        errors.objective += _tally_of(held.tallies[group]).proximal_cost
    held.gap, held.move, held.doubt = 0.0, math.inf, errors.imbalance
    if not model.inputs_only:
        gaps = gather(held.gaps, stages.groups, row_total(model))
        for k in range(model.bounded_count):
            held.gap = max(held.gap, gaps[model.bounded[k]] / point.scales.resolution[model.bounded[k]])
    if held.refinements > 0:
        held.doubt, held.move = min(held.doubt, step_doubt(point, held.moves)), 0.0
        for j in range(stages.nx, stages.nx + stages.nu):
            held.move = max(held.move, held.moves[0, j] / point.scales.resolution[j])
    held.error = max(errors.worst, held.gap)


@kernel
def _step_group(held: Held, group: int) -> None:
    move_group(held, group)
    assess_group(held, group)


@kernel
def take_newton_step(held: Held, refinements: int) -> None:
    """After a pose, with no `refinements` so far, or else after `pull_rows`."""
    held.refinements = refinements
    aim_start(held.point, held.from_zero != 0 and refinements == 0)
    newton_step(held.engine)
    parallel_for(held.model.team, _step_group, held, held.stages.groups)
    judge_held(held)


@kernel
def forget_rows(held: Held, group: int) -> None:
    """After the list of bounded rows changed: clear what the rows outside it still carry."""
    stages, model, k = held.stages, held.model, 0
    first, end = blocks_of(stages, group)
    for r in range(row_total(model)):
        if k < model.bounded_count and model.bounded[k] == r:
            k += 1
            continue
        for b in range(first, end):
            if any_lane(stages.weight[b, r] != 0.0):
                stages.stale[group, 0] = stages.count
            stages.weight[b, r] = held.point.mu[b, r] = held.status[b, r] = 0.0
