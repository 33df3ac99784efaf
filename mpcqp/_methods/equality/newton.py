"""The problem with some rows held on their bounds: Newton steps from the current point, until it is solved.

A row's status is 0 if it is free, ±1 if it is held at a bound, and ±2 beyond a soft one. Lower is +.
Held inputs are eliminated. Any other held row gets a stiff penalty, and each step updates its
multiplier until the row holds to rounding; this also copes with rows that depend on each other.
"""

import math

from ..._jit.iteration import leading
from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, shape
from ..._jit.team import parallel_for
from ..._jit.vector import Vec, any_lane, lane_max, lane_sum, maximum, splat, where
from ..._jit.views import Floats, Floats2, Vecs2
from ..._linalg.products import matvec, vecmat
from ..._linalg.sparse import columns_in, rows_in
from ..._riccati.engine import Engine, newton_step
from ..._riccati.rows import extend_to_rows
from ..._riccati.stage_arrays import at_block
from ..._riccati.stages import Stages, blocks_of, each_block, mark_stale, stage_numbers
from ..optimality.acceptance import judge_step
from ..optimality.iterate import Iterate, add_step, aim_start, clear_rows, push_row, tally_of
from ..optimality.residuals import evaluate_group, judge_equations, survey_group
from ..optimality.scales import find_peaks, gather
from ..qp import Qp, bounded_in, bounded_rows, bounds_of, is_input, penalties_of, row_total

# Times a row's typical curvature. Half the digits of a double go to holding it, and half stay for the rest.
PENALTY = 1e8
DECIDING = 3.0  # the status of an equality that needs no penalty: see `dual/equalities.py`


class EqualityQp(Record):
    point: Iterate
    qp: Qp
    engine: Engine
    stages: Stages  # the engine's
    status: Vecs2 = shape("block", "row")
    penalty: Floats = shape("row")
    centre: Vecs2 = shape("block", "z")  # that of the proximal term, if there is one
    offsets: float  # 1, or 0 to hold rows at zero in place of their bounds
    from_zero: int  # whether the next pose starts from z = λ = 0
    refinements: int  # steps since the pose, after the first
    gaps: Floats2 = shape("group", "row")  # peaks of how far rows are from where they are held,
    moves: Floats2 = shape("group", "z")  # and of the last step
    gap: float  # the largest of each, beside its row's scale
    move: float
    error: float  # of the equations, relative


def new_equality_qp(point: Iterate, engine: Engine, offsets: float = 1.0, **shared: Floats) -> EqualityQp:
    stages = engine.stages
    return EqualityQp(stages.lengths, point=point, qp=point.qp, engine=engine, stages=stages, offsets=offsets, **shared)


@kernel
def set_curvature(eqp: EqualityQp, proximal: float) -> None:
    """Tell the engine what curvature to expect, and how much of it to add to the inputs."""
    stages, units = eqp.stages, eqp.qp.units
    changed, stages.proximal = stages.proximal != proximal, proximal
    for i in range(stages.nz):
        value = units.level * units.energy[i] * units.energy[i]
        changed, stages.curvature[i] = changed or stages.curvature[i] != value, value
    if changed:
        mark_stale(stages)


@inline
def use_natural_penalties(eqp: EqualityQp) -> None:
    units = eqp.qp.units
    for r in range(row_total(eqp.qp)):
        eqp.penalty[r] = PENALTY * units.level / (units.unit[r] * units.unit[r])


@inline
def gap_of(eqp: EqualityQp, b: int, r: int) -> Vec:
    """How far a row that is not free is from its equation, in the row's own units."""
    status, point = eqp.status[b, r], eqp.point
    lower, upper = bounds_of(eqp.qp, b, r)
    gap = eqp.offsets * where(status > 0.0, lower, upper) - point.value[b, r]
    if eqp.qp.is_soft[r]:
        l1, l2, _ = penalties_of(eqp.qp, b, r)
        beyond = where(l2 > 0.0, gap - (point.mu[b, r] - 0.5 * eqp.offsets * status * l1) / l2, 0.0)
        gap = where(abs(status) == 2.0, beyond, gap)
    return where(status == 0.0, 0.0, gap)


@inline
def _pose_zero(eqp: EqualityQp, b: int) -> None:
    """The residuals where z and λ are zero."""
    stages, qp, point = eqp.stages, eqp.qp, eqp.point
    linear, drift = at_block(point.linear, b)[0], at_block(point.drift, b)[0]
    for i in range(stages.nz):
        stages.gradient[b, i] = linear[i]
    for i in range(stages.nx):
        stages.defect[b, i] = drift[i]
    for r in bounded_in(qp, b):
        if any_lane(point.mu[b, r] != 0.0):
            push_row(stages, b, r, point.mu[b, r])
    for j in range(stages.nx, stages.nz if stages.proximal > 0.0 else 0):
        stages.gradient[b, j] -= stages.proximal * stages.curvature[j] * eqp.centre[b, j]


@kernel
def _add_input_moves(eqp: EqualityQp, b: int) -> None:
    """The inputs have moved by the engine's step. Add what that does to the residuals."""
    stages, is_moved = eqp.stages, False
    nx, nu, move = stages.nx, stages.nu, stages.step[b, stages.nx :]
    for j in range(nu):
        is_moved |= any_lane(move[j] != 0.0)
    if is_moved:
        vecmat(stages.gradient[b], stages.gradient[b], move, at_block(stages.hessian, b)[nx:], nx + nu, nu)
        matvec(stages.defect[b], stages.defect[b], at_block(stages.dynamics, b)[:, nx:], move, nx, nu)
        extend_to_rows(stages.rows, b, eqp.point.value[b])


@inline
def _move_inputs(eqp: EqualityQp, b: int) -> None:
    """Put held inputs on their bounds."""
    z, mu, move = eqp.point.value[b], eqp.point.mu[b], eqp.stages.step[b]
    for j in range(eqp.stages.nx, eqp.stages.nz):
        status, (lower, upper) = eqp.status[b, j], bounds_of(eqp.qp, b, j)
        value = where(status == 0.0, z[j], eqp.offsets * where(status > 0.0, lower, upper))
        move[j], z[j], mu[j] = value - z[j], value, where(status == 0.0, mu[j], 0.0)
    _add_input_moves(eqp, b)


@kernel
def _move_decided_inputs(eqp: EqualityQp, b: int) -> None:
    """So that the rows which decide them hold. A step then keeps them so."""
    stages, pattern = eqp.stages, eqp.stages.rows.pattern
    z, move, E = eqp.point.value[b], stages.step[b], at_block(stages.rows.matrix, b)
    for j in range(stages.nx, stages.nz):
        move[j] = 0.0
        for k in rows_in(pattern, j):
            decides = stages.decided_by[b, j - stages.nx] == k + 1
            if any_lane(decides):
                gap = bounds_of(eqp.qp, b, stages.nz + k)[0]
                for i in columns_in(pattern, k):
                    gap -= E[k, i] * z[i]
                move[j] = where(decides, gap / E[k, j], move[j])
        z[j] += move[j]
    _add_input_moves(eqp, b)


@kernel
def pull_rows(eqp: EqualityQp, group: int) -> None:
    """Add the penalties' forces to the engine's gradient. A row that decides an input moves that instead."""
    stages, qp = eqp.stages, eqp.qp
    first, end = blocks_of(stages, group)
    for b in range(first, end if stages.any_decided else first):
        _move_decided_inputs(eqp, b)
    for r in bounded_rows(qp):
        for b in range(first, first if is_input(qp, r) else end):
            if any_lane(eqp.status[b, r] != 0.0):
                push_row(stages, b, r, stages.weight[b, r] * gap_of(eqp, b, r))


@kernel
def pose_group(eqp: EqualityQp, group: int) -> None:
    """Give the engine the weights of `status`, and the residuals that go with them.

    The multipliers of free rows stay, as constant forces. Unless `from_zero`, the point must be evaluated.
    """
    stages, qp, point = eqp.stages, eqp.qp, eqp.point
    first, end = blocks_of(stages, group)
    if eqp.from_zero:
        clear_rows(point.value, first, end + 1, row_total(qp))
        clear_rows(point.costate, first, end + 1, stages.nx)
    changed_until = splat(0.0)
    for b in range(first, end):
        if eqp.from_zero:
            _pose_zero(eqp, b)
        if qp.bounded_count > 0:
            _move_inputs(eqp, b)
        changed = splat(0.0) > 0.0
        for r in bounded_in(qp, b):
            status, weight = eqp.status[b, r], splat(math.inf if is_input(qp, r) else eqp.penalty[r])
            if qp.is_soft[r]:
                l2 = penalties_of(qp, b, r)[1]
                weight = where(abs(status) == 2.0, l2 / (1.0 + l2 / weight), weight)
            weight = where((status == 0.0) | (status == DECIDING), 0.0, weight)
            changed, stages.weight[b, r] = changed | (weight != stages.weight[b, r]), weight
        changed_until = maximum(where(changed, stage_numbers(stages, group, b) + 1.0, 0.0), changed_until)
    stages.stale[group, 0] = max(stages.stale[group, 0], int(lane_max(changed_until)))
    if not qp.inputs_only:
        pull_rows(eqp, group)


@kernel
def move_group(eqp: EqualityQp, group: int) -> None:
    """Take the engine's step."""
    stages, qp = eqp.stages, eqp.qp
    first, end = blocks_of(stages, group)
    for b in range(first, first if qp.inputs_only else end):
        is_extended = False
        for r in bounded_in(qp, b):
            if any_lane(eqp.status[b, r] != 0.0) and not is_input(qp, r):
                if r >= stages.nx and not is_extended:
                    extend_to_rows(stages.rows, b, stages.step[b])
                    is_extended = True
                eqp.point.mu[b, r] += stages.weight[b, r] * (gap_of(eqp, b, r) - stages.step[b, r])
    add_step(eqp.point, group, 1.0, 1.0)
    if eqp.refinements > 0:
        find_peaks(eqp.moves[group], stages.step, first, end, stages.nz)


@inline
def _recover_deciding_multipliers(eqp: EqualityQp, group: int) -> None:
    """Algorithm 3 for a row that decides an input: its μ is what makes that input stationary."""
    stages = eqp.stages
    for b in each_block(stages, group):
        for j in range(stages.nz - 1, stages.nx - 1, -1):
            for k in rows_in(stages.rows.pattern, j):
                decides = stages.decided_by[b, j - stages.nx] == k + 1
                if any_lane(decides):
                    force = where(decides, stages.gradient[b, j] / at_block(stages.rows.matrix, b)[k, j], 0.0)
                    eqp.point.mu[b, stages.nz + k] += force
                    push_row(stages, b, stages.nz + k, force)


@inline
def _recover_multipliers(eqp: EqualityQp, group: int) -> None:
    """Algorithm 3: a fixed input's μ is what makes its own row stationary. A proximal term counts as cost."""
    stages, point, cost = eqp.stages, eqp.point, splat(0.0)
    for b in each_block(stages, group):
        for j in range(stages.nx, stages.nz):
            residual, is_fixed = stages.gradient[b, j], eqp.status[b, j] != 0.0
            if stages.proximal > 0.0:
                offset = point.value[b, j] - eqp.centre[b, j]
                force = stages.proximal * stages.curvature[j] * offset
                residual, cost = residual + force, cost + 0.5 * force * offset
            point.mu[b, j] += where(is_fixed, residual, 0.0)
            stages.gradient[b, j] = where(is_fixed, 0.0, residual)
    tally_of(point.tallies[group]).cost += lane_sum(cost)


@kernel
def assess_group(eqp: EqualityQp, group: int) -> None:
    qp = eqp.qp
    evaluate_group(eqp.point, group)
    if eqp.stages.any_decided:
        _recover_deciding_multipliers(eqp, group)
    if qp.bounded_count > 0 or eqp.stages.proximal > 0.0:
        _recover_multipliers(eqp, group)
    survey_group(eqp.point, group)
    for r in leading(qp.bounded, 0 if qp.inputs_only else qp.bounded_count):
        gap = splat(0.0)
        for b in each_block(eqp.stages, group):
            if any_lane(eqp.status[b, r] != 0.0):
                gap = maximum(abs(gap_of(eqp, b, r)), gap)
        eqp.gaps[group, r] = lane_max(gap)


@kernel
def judge_equality_qp(eqp: EqualityQp) -> None:
    """Once every group is assessed."""
    stages, qp, point, errors = eqp.stages, eqp.qp, eqp.point, eqp.point.errors
    judge_equations(point)
    eqp.gap, eqp.move, errors.step = 0.0, math.inf, math.inf
    if not qp.inputs_only:
        gaps = gather(eqp.gaps, stages.groups, row_total(qp))
        for r in bounded_rows(qp):
            eqp.gap = max(eqp.gap, gaps[r] / point.scales.resolution[r])
    if eqp.refinements > 0:
        judge_step(point, eqp.moves, eqp.penalty)
        eqp.move = 0.0
        for j in range(stages.nx, stages.nz):
            eqp.move = max(eqp.move, eqp.moves[0, j] / point.scales.resolution[j])
    eqp.error = max(errors.residual, eqp.gap)


@kernel
def _step_group(eqp: EqualityQp, group: int) -> None:
    move_group(eqp, group)
    assess_group(eqp, group)


@kernel
def take_newton_step(eqp: EqualityQp, refinements: int) -> None:
    """After a pose, with no `refinements` so far, or else after `pull_rows`."""
    eqp.refinements = refinements
    aim_start(eqp.point, eqp.from_zero != 0 and refinements == 0)
    newton_step(eqp.engine)
    parallel_for(eqp.qp.team, _step_group, eqp, eqp.stages.groups)
    judge_equality_qp(eqp)


@kernel
def forget_rows(eqp: EqualityQp, group: int) -> None:
    """After the list of bounded rows changed: clear what the rows outside it still carry."""
    stages, qp, k = eqp.stages, eqp.qp, 0
    for r in range(row_total(qp)):
        if k < qp.bounded_count and qp.bounded[k] == r:
            k += 1
            continue
        for b in each_block(stages, group):
            if any_lane(stages.weight[b, r] != 0.0):
                stages.stale[group, 0] = stages.count
            stages.weight[b, r] = eqp.point.mu[b, r] = eqp.status[b, r] = 0.0
