"""The interior-point method: a start, then steps, each followed by the tests that could end it."""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.record import Record
from ..._jit.team import parallel_for
from ..._jit.vector import splat, where
from ..._jit.views import Vecs2
from ..._riccati.engine import use_tree
from ..._riccati.stages import blocks_of
from ..codes import CONVERGED, INACCURATE, INFEASIBLE, NEARLY_CONVERGED, RUNNING, UNBOUNDED
from ..optimality.acceptance import HARMLESS, error_of, judge_step
from ..optimality.descent_ray import step_proves_unbounded
from ..optimality.iterate import Iterate, clear_rows, copy_group
from ..optimality.residuals import judge_bounds, judge_equations
from ..qp import bounded_rows, is_input, row_total
from .barrier import Barrier, side_at, sides_in
from .farkas import multipliers_prove_infeasible
from .regularisation import balance_cap, start_regularisation
from .start import find_start, relax_bounds
from .steps import predict_and_correct

_SUSPECT = 1e3  # times the start's scales: an iterate beyond this is worth the cost of testing as a proof
_NEAR = 1e-3  # an error from which on an iterate is worth keeping, and its active set is worth a guess
_LONG_STEP = 0.9  # after a shorter one, a guess fails more often than it saves an iteration
_TREE_SHARE = 1e-2  # of the worst error: only the tree leaves so much in the dynamics, where it lacks the digits
_DIVERGED = 1e9  # multipliers that have grown so far leave too few digits for any solution
_PATIENCE = 20  # iterations that do not halve the error; a descent ray can take as many to show


class InteriorPointMethod(Record):
    barrier: Barrier
    best: Iterate
    farkas: Iterate  # these receive the proofs
    ray: Iterate
    least_error: float  # that of `best`
    iterations_since_best: int
    guess_below: float  # the error at which the active set is next worth a guess


@kernel
def _start(interior: InteriorPointMethod) -> None:
    find_start(interior.barrier)
    judge_equations(interior.barrier.point)
    judge_bounds(interior.barrier.point)
    start_regularisation(interior.barrier)
    interior.least_error, interior.iterations_since_best, interior.guess_below = math.inf, 0, _NEAR


@inline
def start_interior_point(interior: InteriorPointMethod) -> None:
    for r in range(row_total(interior.barrier.qp)):
        interior.barrier.relaxation[r] = 0.0
    _start(interior)


@kernel
def _keep_group(interior: InteriorPointMethod, group: int) -> None:
    copy_group(interior.best, interior.barrier.point, group)


@inline
def _multiplier_growth(barrier: Barrier) -> float:
    """Of the state and mixed rows, beside the cost. They grow without limit if those rows cannot be met."""
    qp, largest = barrier.qp, 0.0
    for r in bounded_rows(qp):
        largest = max(largest, 0.0 if is_input(qp, r) else barrier.point.peaks.mu[0, r] * barrier.extent[r])
    return largest / barrier.cost_scale


@inline
def _is_unbounded(interior: InteriorPointMethod) -> bool:
    """Worth testing once an input has gone far beyond its extent."""
    barrier, stages, is_suspect = interior.barrier, interior.barrier.stages, False
    for j in range(stages.nx, stages.nz):
        is_suspect |= barrier.point.peaks.size[0, j] > _SUSPECT * barrier.extent[j]
    has_cost = barrier.point.linear.address == barrier.qp.linear.address
    return is_suspect and has_cost and step_proves_unbounded(interior.ray)


@inline
def _keep_if_best(interior: InteriorPointMethod) -> None:
    """By the error that counts for "solved"."""
    barrier = interior.barrier
    for r in bounded_rows(barrier.qp):
        barrier.heaviest[r] = barrier.least_cap[r] + barrier.cap_per_dual[r] * barrier.point.peaks.mu[0, r]
    judge_step(barrier.point, barrier.moves, barrier.heaviest)
    error = error_of(barrier.point)
    interior.iterations_since_best += 1
    if error < min(interior.least_error, _NEAR):
        interior.iterations_since_best *= error > 0.5 * interior.least_error
        interior.least_error, interior.best.errors.step = error, barrier.point.errors.step
        parallel_for(barrier.qp.team, _keep_group, interior, barrier.stages.groups)


@inline
def _is_worth_a_guess(interior: InteriorPointMethod) -> bool:
    """The active set shows once the error is small and the steps are long. Each guess waits for two more digits."""
    barrier, error, tol = interior.barrier, interior.barrier.point.errors.residual, interior.barrier.qp.tol
    is_settled = min(barrier.primal_length, barrier.dual_length) >= _LONG_STEP or error <= tol
    if not (is_settled and error <= interior.guess_below):
        return False
    interior.guess_below = 1e-2 * error if error > 1e-2 * tol else -1.0
    return True


@kernel
def interior_point_iteration(interior: InteriorPointMethod) -> int:
    barrier, point = interior.barrier, interior.barrier.point
    errors, tol, dynamics, lag = point.errors, barrier.qp.tol, point.errors.dynamics, barrier.lag
    predict_and_correct(barrier)
    judge_equations(point)
    judge_bounds(point)
    if errors.residual == math.inf:
        return CONVERGED if interior.least_error <= tol else INACCURATE
    growth, is_harmless = _multiplier_growth(barrier), errors.violation <= HARMLESS * tol
    if growth > _SUSPECT and not is_harmless and multipliers_prove_infeasible(interior.farkas, point):
        return INFEASIBLE
    if growth > _DIVERGED and is_harmless and errors.violation > 0.0 and interior.least_error > tol:
        relax_bounds(barrier)  # they cannot be met, but by less than the tolerance
        _start(interior)
        return RUNNING
    if _is_unbounded(interior):
        return UNBOUNDED
    balance_cap(barrier, lag)
    if errors.dynamics > max(0.5 * dynamics, max(0.1 * tol, _TREE_SHARE * errors.residual)):
        use_tree(barrier.engine, False)
    _keep_if_best(interior)
    if _is_worth_a_guess(interior):
        return NEARLY_CONVERGED
    # While the steps still gain, two more digits are cheap, and they leave room for what the estimates miss.
    if interior.least_error <= (tol if interior.iterations_since_best > 0 else 1e-2 * tol):
        return CONVERGED
    return INACCURATE if interior.least_error < math.inf and interior.iterations_since_best > _PATIENCE else RUNNING


@kernel
def guess_statuses(barrier: Barrier, status: Vecs2, group: int) -> None:
    """Hold the sides whose slack fell faster than their dual in the last step: a test without units."""
    first, end = blocks_of(barrier.stages, group)
    clear_rows(status, first, end, row_total(barrier.qp))
    for b in range(first, end):
        for k in range(sides_in(barrier, b)):
            i, r, sign = side_at(barrier, b, k)
            guess = splat(sign)
            if barrier.qp.is_soft[r]:
                rise = barrier.excess_step[i] * barrier.excess_dual[i] - barrier.excess_dual_step[i] * barrier.excess[i]
                guess = where(rise > 0.0, 2.0 * sign, sign)
            held = barrier.slack_step[i] * barrier.dual[i] < barrier.dual_step[i] * barrier.slack[i]
            status[b, r] = where(held & (sign * barrier.point.mu[b, r] > 0.0), guess, status[b, r])


@inline
def typical_curvature(barrier: Barrier, r: int) -> float:
    """A row's natural curvature, or what its multipliers show, if that is more."""
    units = barrier.qp.units
    return max(units.level / (units.unit[r] * units.unit[r]), barrier.point.peaks.mu[0, r] / barrier.extent[r])
