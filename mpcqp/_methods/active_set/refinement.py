"""More steps with the same factors, until the held rows' problem is solved as well as doubles allow.

A plain step shrinks a row's gap by the ratio of its true stiffness to its penalty. That fails for the
few directions that are far stiffer than expected: nearly parallel rows, a heavy last weight, heavy
penalties that pull against each other. Conjugate gradients on the multipliers take those out.
"""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, vecs
from ..._jit.team import parallel_for
from ..._jit.vector import lane_sum, splat, where
from ..._jit.views import Vecs2
from ..._riccati.engine import newton_step
from ..._riccati.rows import extend_to_rows
from ..._riccati.stages import block_count, blocks_of
from ..model import bounded_in, is_input, penalties_of, row_total
from ..optimality.iterate import aim_start, clear_rows
from .held import PENALTY, Held, assess_group, gap_of, judge_held, pull_rows, take_newton_step

_MOST_REFINEMENTS = 10  # each gains a digit at least, or it is the last
_SLOW = 0.1  # a plain step that leaves this share of the gap calls for conjugate ones
_CONJUGATE_GAIN = 1e-16  # of the squared gap: eight digits, which is all that one factorisation holds


class Refinement(Record):
    held: Held
    most_conjugate_steps: int
    conjugate_steps: int  # since the pose
    last_gap: float
    last_remainder: float
    value: Vecs2  # the direction of search
    mu: Vecs2
    costate: Vecs2


def new_refinement(held: Held, most_conjugate_steps: int) -> Refinement:
    stages = held.stages
    blocks, rows = block_count(stages), stages.nx + stages.nu + stages.ng
    direction = dict(value=vecs(blocks, rows), mu=vecs(blocks, rows), costate=vecs(blocks, stages.nx))
    return Refinement(held=held, most_conjugate_steps=most_conjugate_steps, **direction)


@inline
def aim_of(tol: float) -> float:
    """The relative violation, wrong sign or step that counts: far enough below `tol` to add up to less."""
    return min(1e-2 * tol, 1e-10)


@inline
def remainder(held: Held) -> float:
    """What is left to gain. Rows are held a hundred times as closely as they are tested, so that tests agree."""
    return max(100.0 * held.gap, min(10.0 * held.point.errors.imbalance, max(held.move, held.point.errors.worst)))


@inline
def _step_on_gaps(held: Held) -> float:
    """The plain step for the gaps alone. Returns the dual function's slope along it."""
    stages, model, ascent = held.stages, held.model, splat(0.0)
    for group in range(stages.groups):
        first, end = blocks_of(stages, group)
        clear_rows(stages.gradient, first, end, stages.nx + stages.nu)
        clear_rows(stages.defect, first, end, stages.nx)
        pull_rows(held, group)
    newton_step(held.engine)
    for group in range(stages.groups):
        first, end = blocks_of(stages, group)
        for b in range(first, end):
            extend_to_rows(stages.rows, b, stages.step[b])
            for k in range(bounded_in(model, b)):
                r = model.bounded[k]
                if not is_input(model, r):
                    gap = gap_of(held, b, r)
                    ascent += gap * stages.weight[b, r] * (gap - stages.step[b, r])
    return lane_sum(ascent)


@inline
def _turn_direction(search: Refinement, carried: float) -> float:
    """Make it the step plus a share of the last direction. Returns the dual function's curvature along it."""
    held, curvature = search.held, splat(0.0)
    stages, model = held.stages, held.model
    for group in range(stages.groups):
        first, end = blocks_of(stages, group)
        if carried == 0.0:
            clear_rows(search.value, first, end + 1, row_total(model))
            clear_rows(search.mu, first, end, row_total(model))
            clear_rows(search.costate, first, end + 1, stages.nx)
        for b in range(first, end + 1):
            for r in range(stages.nx + stages.nu + stages.rows.count[b] if b < end else stages.nx):
                search.value[b, r] = stages.step[b, r] + carried * search.value[b, r]
            for i in range(stages.nx):
                search.costate[b, i] = stages.costate[b, i] + carried * search.costate[b, i]
            for k in range(bounded_in(model, b) if b < end else 0):
                r = model.bounded[k]
                if not is_input(model, r):
                    mu = stages.weight[b, r] * (gap_of(held, b, r) - stages.step[b, r]) + carried * search.mu[b, r]
                    l2 = penalties_of(model, b, r)[1]
                    give = where((abs(held.status[b, r]) == 2.0) & (l2 > 0.0), mu / l2, 0.0)
                    search.mu[b, r], curvature = mu, curvature + mu * (search.value[b, r] + give)
    return lane_sum(curvature)


@kernel
def _add_rows(target: Vecs2, length: float, source: Vecs2, first: int, end: int, rows: int) -> None:
    for b in range(first, end):
        for r in range(rows):
            target[b, r] += length * source[b, r]


@kernel
def _close_gaps(search: Refinement) -> None:
    """Conjugate gradients on the dual function, with the plain step as the preconditioner."""
    held, point = search.held, search.held.point
    stages, rows = held.stages, row_total(held.model)
    first_ascent = last_ascent = 0.0
    aim_start(point, False)
    while search.conjugate_steps < search.most_conjugate_steps:
        search.conjugate_steps += 1
        ascent = _step_on_gaps(held)
        first_ascent = max(first_ascent, ascent)
        if not ascent > _CONJUGATE_GAIN * first_ascent:
            break
        length = ascent / _turn_direction(search, ascent / last_ascent if last_ascent > 0.0 else 0.0)
        if not 0.0 < length < PENALTY:  # no curvature within the digits of the step: the rows contradict each other
            search.conjugate_steps = search.most_conjugate_steps
            break
        for group in range(stages.groups):
            first, end = blocks_of(stages, group)
            _add_rows(point.value, length, search.value, first, end + 1, rows)
            _add_rows(point.mu, length, search.mu, first, end, rows)
            _add_rows(point.costate, length, search.costate, first, end + 1, stages.nx)
        last_ascent = ascent
    parallel_for(held.model.team, assess_group, held, stages.groups)
    judge_held(held)


@kernel
def refine(search: Refinement, is_final: bool) -> bool:
    """Take one more step and say so, unless there is nothing to gain. Only a final set gets conjugate steps."""
    held, aim = search.held, aim_of(search.held.model.tol)
    if held.refinements == 0:
        search.conjugate_steps, search.last_gap, search.last_remainder = 0, math.inf, math.inf
    left = remainder(held)
    if not aim < left < math.inf or held.error == math.inf or held.refinements == _MOST_REFINEMENTS:
        return False
    is_slow = held.gap > max(_SLOW * search.last_gap, aim)
    if is_final and is_slow and search.conjugate_steps < search.most_conjugate_steps:
        _close_gaps(search)
        left = math.inf
    elif not left < 0.5 * search.last_remainder:
        return False
    search.last_gap, search.last_remainder = held.gap, left
    if not held.model.inputs_only:
        parallel_for(held.model.team, pull_rows, held, held.stages.groups)
    take_newton_step(held, held.refinements + 1)
    return True
