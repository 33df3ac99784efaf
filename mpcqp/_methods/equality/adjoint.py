"""Derivatives of a solution: one more solve on its active set, with a loss's gradient as the linear cost.

With the rows held at zero, no drift and x_0 = 0, the minimiser (z', λ', μ') of that problem gives the
loss's derivative in every field. For x0 it is λ'_0. The problem has a solution even where held rows
depend on each other, because zero satisfies them all.
"""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, zeros
from ..._jit.team import parallel_for
from ..._jit.vector import LANES, any_lane, lane_max, maximum, minimum, splat, where
from ..._riccati.engine import use_tree
from ..._riccati.stage_arrays import StageArray, at_block
from ..._riccati.stages import blocks_of
from ..codes import DEGENERATE, INACCURATE, SOLVED
from ..optimality.acceptance import INPUT_ALLOWANCE, aim_of
from ..optimality.iterate import Iterate, aim_start, clear_rows, new_iterate
from ..optimality.scales import least_force
from ..qp import bounded_rows, bounds_of, is_input, penalties_of, row_total
from .newton import PENALTY, EqualityQp, new_equality_qp, pose_group, set_curvature, take_newton_step
from .refinement import Refinement, refine, remainder, step_on_gaps


class Adjoint(Record):
    eqp: EqualityQp
    refinement: Refinement
    point: Iterate  # brings the loss's gradient as its x and u, and then holds the result
    loss: StageArray  # [0, z]


def new_adjoint(solved: EqualityQp, loss: StageArray) -> Adjoint:
    """It shares the engine and the penalties of `solved`, so the factors of its last set still hold."""
    qp = solved.qp
    # A derivative is often zero, so its errors are measured beside what the loss would do to free rows.
    point = new_iterate(qp, 1.0, linear=loss, drift=qp.nothing, x0=zeros(qp.stages.nx))
    eqp = new_equality_qp(point, solved.engine, offsets=0.0, penalty=solved.penalty)
    return Adjoint(eqp=eqp, refinement=Refinement(qp.stages.lengths, eqp=eqp), point=point, loss=loss)


@inline
def _take_loss(adjoint: Adjoint) -> float:
    """Divided by its largest entry, which is returned, since tolerances have floors and caps in the user's units."""
    stages, value, largest = adjoint.eqp.stages, adjoint.point.value, splat(0.0)
    for b in range(stages.blocks):
        for i in range(stages.nz):
            largest = maximum(abs(value[b, i]), largest)
    size = lane_max(largest) or 1.0
    for b in range(stages.blocks - 1, -1, -1):  # a group's extra block shares a slot with the one before it
        for i in range(stages.nz):
            at_block(adjoint.loss, b)[0, i] = value[b, i] / size
    return size


@inline
def _hold_rows_on_bounds(eqp: EqualityQp, solution: Iterate, group: int) -> bool:
    """Returns whether one of them is weakly active: on its bound with no force, or with all that it can bear."""
    qp, scales, aim, is_weak = eqp.qp, solution.scales, aim_of(eqp.qp.tol), False
    near = INPUT_ALLOWANCE * solution.errors.slackness + aim  # an interior iterate is only so close to its bounds
    first, end = blocks_of(qp.stages, group)
    clear_rows(eqp.status, first, end, row_total(qp))
    for r in bounded_rows(qp):
        for b in range(first, end):
            value, mu = solution.value[b, r], solution.mu[b, r]
            lower, upper = bounds_of(qp, b, r)
            l1, _, soft = penalties_of(qp, b, r)
            side = where(where(mu == 0.0, upper - value - (value - lower), mu) >= 0.0, 1.0, -1.0)
            distance = where(side > 0.0, value - lower, upper - value) / scales.resolution[r]
            # An interior iterate leaves both of a pair positive, and the smaller is the one that vanishes.
            is_held = (distance <= aim) | (distance <= abs(mu) / scales.dual[r])
            is_beyond = soft & ((l1 == 0.0) | ((-distance > aim) & (-distance * l1 > l1 - abs(mu))))
            eqp.status[b, r] = where(is_held, where(is_beyond, 2.0 * side, side), 0.0)
            spare = minimum(where(lower == upper, math.inf, abs(mu)), where(soft, abs(l1 - abs(mu)), math.inf))
            is_weak |= any_lane((abs(distance) <= near) & (spare <= near * (least_force(scales, r) + l1)))
    return is_weak


@kernel
def _pose_group(adjoint: Adjoint, group: int) -> None:
    first, end = blocks_of(adjoint.eqp.stages, group)
    clear_rows(adjoint.point.mu, first, end, row_total(adjoint.eqp.qp))
    pose_group(adjoint.eqp, group)


@inline
def _are_dependent(eqp: EqualityQp) -> bool:
    """Ask the held rows to move by arbitrary amounts. Independent ones do so in one step, but for 1/PENALTY."""
    qp, point, amount, is_asked, left = eqp.qp, eqp.point, 0.0, False, splat(0.0)
    for b in range(qp.stages.blocks):
        for r in bounded_rows(qp):
            is_held = abs(eqp.status[b, r]) == 1.0
            if not is_input(qp, r):
                point.value[b, r], is_asked = 0.0, is_asked or any_lane(is_held)
                for lane in range(LANES if any_lane(is_held) else 0):
                    amount = math.sqrt(1.0 + 1e3 * amount) % 1.0  # scattered, so that no sum of them cancels
                    point.value.by_lane[b, r, lane] = (1.0 + amount) / math.sqrt(eqp.penalty[r])
                point.value[b, r] = where(is_held, point.value[b, r], 0.0)
    if is_asked:
        aim_start(point, False)
        step_on_gaps(eqp)
    for b in range(qp.stages.blocks if is_asked else 0):
        for r in bounded_rows(qp):
            missed = abs(point.value[b, r] + qp.stages.step[b, r]) * math.sqrt(eqp.penalty[r])
            left = maximum(where(abs(eqp.status[b, r]) == 1.0, 0.0 if is_input(qp, r) else 1.0, 0.0) * missed, left)
    return lane_max(left) > 1.0 / math.sqrt(PENALTY)


@inline
def _solve(adjoint: Adjoint) -> bool:
    """Returns whether it meets `tol`. If the tree lacks the digits, the serial engine takes over."""
    eqp = adjoint.eqp
    for _ in range(1 + eqp.engine.on_tree):
        parallel_for(eqp.qp.team, _pose_group, adjoint, eqp.stages.groups)
        take_newton_step(eqp, 0)
        while refine(adjoint.refinement, True):
            pass
        if eqp.error <= eqp.qp.tol and remainder(eqp) <= INPUT_ALLOWANCE * eqp.qp.tol:
            return True
        use_tree(eqp.engine, False)
    return False


@kernel
def differentiate(adjoint: Adjoint, solution: Iterate) -> int:
    """At a solution that is judged. Returns SOLVED or INACCURATE, plus DEGENERATE if its active set is in doubt."""
    eqp, point, size, is_degenerate = adjoint.eqp, adjoint.point, _take_loss(adjoint), False
    set_curvature(eqp, 0.0)
    eqp.from_zero = 1
    for group in range(eqp.stages.groups):
        is_degenerate |= _hold_rows_on_bounds(eqp, solution, group)
    if not (is_degenerate or eqp.qp.inputs_only):
        parallel_for(eqp.qp.team, _pose_group, adjoint, eqp.stages.groups)
        is_degenerate = _are_dependent(eqp)
    is_accurate = _solve(adjoint)
    for b in range(eqp.stages.blocks):
        for r in range(row_total(eqp.qp)):
            point.value[b, r], point.mu[b, r] = size * point.value[b, r], size * point.mu[b, r]
        for i in range(eqp.stages.nx):
            point.costate[b, i] *= size
    return (SOLVED if is_accurate else INACCURATE) + DEGENERATE * is_degenerate
