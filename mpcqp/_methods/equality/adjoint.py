"""Derivatives of a solution: one more solve on its active set, with a loss's gradient as the linear cost.

With the rows held at zero, no drift and x_0 = 0, the minimiser (z', λ', μ') of that problem gives the
loss's derivative in every field. For x0 it is λ'_0. The problem has a solution even where held rows
depend on each other, because zero satisfies them all.
"""

from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, zeros
from ..._jit.team import parallel_for
from ..._jit.vector import LANES, where
from ..._jit.views import Floats
from ..._linalg.copy import copy_floats
from ..._riccati.engine import use_tree
from ..._riccati.stage_arrays import StageArray
from ..._riccati.stages import block_count, blocks_of
from ..optimality.acceptance import aim_of
from ..optimality.iterate import Iterate, clear_rows, new_iterate
from ..qp import bounds_of, penalties_of, row_total
from .newton import EqualityQp, new_equality_qp, pose_group, set_curvature, take_newton_step
from .refinement import Refinement, new_refinement, refine, remainder

_MOST_CONJUGATE_STEPS = 100  # there is no other method to hand over to, so only a bound on the time


class Adjoint(Record):
    eqp: EqualityQp
    refinement: Refinement
    point: Iterate  # the result
    loss: StageArray  # [0, z]: the caller writes the loss's gradient here
    solution: Iterate  # ... and points this at a solution that is judged
    set_size: int  # the doubles that `save_set` writes


def new_adjoint(solved: EqualityQp, loss: StageArray) -> Adjoint:
    """It shares the engine and the penalties of `solved`, so the factors of its last set still hold."""
    qp = solved.qp
    # A derivative is often zero, so its errors are measured beside what the loss would do to free rows.
    point = new_iterate(qp, 1.0, linear=loss, drift=qp.nothing, x0=zeros(qp.stages.nx))
    eqp = new_equality_qp(point, solved.engine, solved.penalty, offsets=0.0)
    refinement = new_refinement(eqp, _MOST_CONJUGATE_STEPS)
    stages = qp.stages
    size = 1 + (1 + LANES * block_count(stages)) * (stages.nx + stages.nu + stages.ng)
    return Adjoint(eqp=eqp, refinement=refinement, point=point, loss=loss, solution=solved.point, set_size=size)


@inline
def save_set(adjoint: Adjoint, memory: Floats) -> None:
    """All that `solve_adjoint` takes from a solve, so that the workspace can serve other problems meanwhile."""
    eqp, rows = adjoint.eqp, row_total(adjoint.eqp.qp)
    memory[0] = eqp.qp.units.level
    copy_floats(memory[1:], eqp.penalty, rows)
    copy_floats(memory[1 + rows :], eqp.status[0].scalars, adjoint.set_size - 1 - rows)


@inline
def restore_set(adjoint: Adjoint, memory: Floats) -> None:
    eqp, rows = adjoint.eqp, row_total(adjoint.eqp.qp)
    eqp.qp.units.level = memory[0]
    copy_floats(eqp.penalty, memory[1:], rows)
    copy_floats(eqp.status[0].scalars, memory[1 + rows :], adjoint.set_size - 1 - rows)


@kernel
def hold_rows_on_bounds(adjoint: Adjoint, group: int) -> None:
    """Whether or not they press on them: of rows that depend on each other, any may carry the multiplier."""
    qp, solution, scales = adjoint.eqp.qp, adjoint.solution, adjoint.solution.scales
    aim = aim_of(qp.tol)
    first, end = blocks_of(qp.stages, group)
    clear_rows(adjoint.eqp.status, first, end, row_total(qp))
    for k in range(qp.bounded_count):
        r = qp.bounded[k]
        for b in range(first, end):
            value, mu = solution.value[b, r], solution.mu[b, r]
            lower, upper = bounds_of(qp, b, r)
            l1, _, soft = penalties_of(qp, b, r)
            side = where(where(mu == 0.0, upper - value - (value - lower), mu) >= 0.0, 1.0, -1.0)
            distance = where(side > 0.0, value - lower, upper - value) / scales.resolution[r]
            # An interior-point iterate leaves both of a pair positive, and the smaller is the one that vanishes.
            is_held = (distance <= aim) | (distance <= abs(mu) / scales.dual[r])
            is_beyond = soft & ((l1 == 0.0) | ((-distance > aim) & (-distance * l1 > l1 - abs(mu))))
            adjoint.eqp.status[b, r] = where(is_held, where(is_beyond, 2.0 * side, side), 0.0)


@kernel
def _pose_group(adjoint: Adjoint, group: int) -> None:
    first, end = blocks_of(adjoint.eqp.stages, group)
    clear_rows(adjoint.point.mu, first, end, row_total(adjoint.eqp.qp))
    pose_group(adjoint.eqp, group)


@kernel
def solve_adjoint(adjoint: Adjoint) -> bool:
    """On the rows held. Returns whether it meets `tol`. If the tree lacks the digits, the serial engine takes over."""
    eqp = adjoint.eqp
    set_curvature(eqp, 0.0)
    for _ in range(1 + eqp.engine.on_tree):
        eqp.from_zero = 1
        parallel_for(eqp.qp.team, _pose_group, adjoint, eqp.stages.groups)
        take_newton_step(eqp, 0)
        while refine(adjoint.refinement, True):
            pass
        if eqp.error <= eqp.qp.tol and remainder(eqp) <= 100.0 * eqp.qp.tol:
            return True
        use_tree(eqp.engine, False)
    return False
