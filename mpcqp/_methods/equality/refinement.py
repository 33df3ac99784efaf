"""More steps with the same factors, until the held rows' problem is solved as well as doubles allow.

A plain step shrinks a row's gap by the ratio of its true stiffness to its penalty. That fails for the
few directions that are far stiffer than expected: nearly parallel rows, a heavy last weight, heavy
penalties that pull against each other. Conjugate gradients on the multipliers take those out.
"""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, shape
from ..._jit.team import parallel_for
from ..._jit.vector import lane_sum, splat, where
from ..._jit.views import Vecs2
from ..._riccati.engine import newton_step
from ..._riccati.rows import extend_to_rows
from ..._riccati.stages import blocks_of
from ..optimality.acceptance import aim_of
from ..optimality.iterate import aim_start, clear_rows
from ..qp import bounded_in, is_input, penalties_of, row_total
from .newton import PENALTY, EqualityQp, assess_group, gap_of, judge_equality_qp, pull_rows, take_newton_step

_MOST_CONJUGATE_STEPS = 100  # only a bound on the time: they end when they stop gaining
# Of the aim. Rows are held to rounding, because nearly dependent ones turn a small gap into a large error in u.
_GAP_SHARE = 1e-4


class Refinement(Record):
    eqp: EqualityQp
    conjugate_steps: int  # since the pose
    last_gap: float
    last_remainder: float
    value: Vecs2 = shape("block", "row")  # the direction of search
    mu: Vecs2 = shape("block", "row")
    costate: Vecs2 = shape("block", "x")


@inline
def remainder(eqp: EqualityQp) -> float:
    """What is left to gain, to compare with the aim."""
    return max(eqp.gap / _GAP_SHARE, min(10.0 * eqp.point.errors.imbalance, max(eqp.move, eqp.point.errors.residual)))


@inline
def step_on_gaps(eqp: EqualityQp) -> float:
    """The plain step for the gaps alone. Returns the dual function's slope along it."""
    stages, qp, ascent = eqp.stages, eqp.qp, splat(0.0)
    for group in range(stages.groups):
        first, end = blocks_of(stages, group)
        clear_rows(stages.gradient, first, end, stages.nz)
        clear_rows(stages.defect, first, end, stages.nx)
        pull_rows(eqp, group)
    newton_step(eqp.engine)
    for group in range(stages.groups):
        first, end = blocks_of(stages, group)
        for b in range(first, end):
            extend_to_rows(stages.rows, b, stages.step[b])
            for r in bounded_in(qp, b):
                if not is_input(qp, r):
                    gap = gap_of(eqp, b, r)
                    ascent += gap * stages.weight[b, r] * (gap - stages.step[b, r])
    return lane_sum(ascent)


@inline
def _turn_direction(refinement: Refinement, carried: float) -> float:
    """Make it the step plus a share of the last direction. Returns the dual function's curvature along it."""
    eqp, curvature = refinement.eqp, splat(0.0)
    stages, qp = eqp.stages, eqp.qp
    for group in range(stages.groups):
        first, end = blocks_of(stages, group)
        if carried == 0.0:
            clear_rows(refinement.value, first, end + 1, row_total(qp))
            clear_rows(refinement.mu, first, end, row_total(qp))
            clear_rows(refinement.costate, first, end + 1, stages.nx)
        for b in range(first, end + 1):
            for r in range(stages.nz + stages.rows.count[b] if b < end else stages.nx):
                refinement.value[b, r] = stages.step[b, r] + carried * refinement.value[b, r]
            for i in range(stages.nx):
                refinement.costate[b, i] = stages.costate[b, i] + carried * refinement.costate[b, i]
            for r in bounded_in(qp, b):
                if b < end and not is_input(qp, r):
                    mu = stages.weight[b, r] * (gap_of(eqp, b, r) - stages.step[b, r]) + carried * refinement.mu[b, r]
                    l2 = penalties_of(qp, b, r)[1]
                    give = where((abs(eqp.status[b, r]) == 2.0) & (l2 > 0.0), mu / l2, 0.0)
                    refinement.mu[b, r], curvature = mu, curvature + mu * (refinement.value[b, r] + give)
    return lane_sum(curvature)


@kernel
def _add_rows(target: Vecs2, length: float, source: Vecs2, first: int, end: int, rows: int) -> None:
    for b in range(first, end):
        for r in range(rows):
            target[b, r] += length * source[b, r]


@kernel
def _close_gaps(refinement: Refinement) -> None:
    """Conjugate gradients on the dual function, with the plain step as the preconditioner."""
    eqp, point = refinement.eqp, refinement.eqp.point
    stages, rows = eqp.stages, row_total(eqp.qp)
    first_ascent = last_ascent = 0.0
    aim_start(point, False)
    while refinement.conjugate_steps < _MOST_CONJUGATE_STEPS:
        refinement.conjugate_steps += 1
        ascent = step_on_gaps(eqp)
        first_ascent = max(first_ascent, ascent)
        if not ascent > first_ascent / PENALTY**2:  # one factorisation holds no more digits
            break
        length = ascent / _turn_direction(refinement, ascent / last_ascent if last_ascent > 0.0 else 0.0)
        if not 0.0 < length < PENALTY:  # no curvature within the digits of the step: the rows contradict each other
            refinement.conjugate_steps = _MOST_CONJUGATE_STEPS
            break
        for group in range(stages.groups):
            first, end = blocks_of(stages, group)
            _add_rows(point.value, length, refinement.value, first, end + 1, rows)
            _add_rows(point.mu, length, refinement.mu, first, end, rows)
            _add_rows(point.costate, length, refinement.costate, first, end + 1, stages.nx)
        last_ascent = ascent
    parallel_for(eqp.qp.team, assess_group, eqp, stages.groups)
    judge_equality_qp(eqp)


@kernel
def refine(refinement: Refinement, is_final: bool) -> bool:
    """Take one more step and say so, unless the last did not halve the error. Only a final set gets conjugate ones."""
    eqp, aim = refinement.eqp, aim_of(refinement.eqp.qp.tol)
    if eqp.refinements == 0:
        refinement.conjugate_steps, refinement.last_gap, refinement.last_remainder = 0, math.inf, math.inf
    left = remainder(eqp)
    if not aim < left < math.inf or eqp.error == math.inf:
        return False
    is_slow = eqp.gap > max(0.5 * refinement.last_gap, _GAP_SHARE * aim)
    if is_final and is_slow and refinement.conjugate_steps < _MOST_CONJUGATE_STEPS:
        _close_gaps(refinement)
        left = math.inf
    elif not left < 0.5 * refinement.last_remainder:
        return False
    refinement.last_gap, refinement.last_remainder = eqp.gap, left
    if not eqp.qp.inputs_only:
        parallel_for(eqp.qp.team, pull_rows, eqp, eqp.stages.groups)
    take_newton_step(eqp, eqp.refinements + 1)
    return True
