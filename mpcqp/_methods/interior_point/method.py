"""Mehrotra's predictor-corrector method, from an infeasible start.

The duals are regularised about their current values. That caps the weights, so that equalities
and dependent rows need no special case, and it does not move the solution.
"""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.team import parallel_for
from ..._riccati.engine import use_tree
from ..optimality.descent_ray import step_proves_unbounded
from ..optimality.kkt import NEGLIGIBLE, measure
from ..optimality.points import keep_if_best, solve_newton
from ..state import INACCURATE, INFEASIBLE, NEARLY_SOLVED, RUNNING, UNBOUNDED, Work, largest, total
from ..units import set_curvature
from .barrier import (
    CURVATURES,
    LINEAR_LEVEL,
    PAIRS,
    PENALTY,
    PRODUCTS,
    SHORTENING,
    SIZE,
    SLOPES,
    VIOLATION,
    centre_start,
    complete_step,
    list_sides,
    pose_corrector,
    pose_predictor,
    pose_start,
    survey_start,
    take_step,
)
from .farkas import step_proves_infeasible

_FIRST_CAP, _LAST_CAP = 1e10, 1e14
_ELASTIC_PENALTY = 1e12  # times the multipliers of the usual start
_DAMPING = 1e-8
_MOST_STALLS = 8


@kernel
def start_interior_point(work: Work, again: bool) -> None:
    """A second attempt damps the inputs, which lets a descent ray show. If the first never became
    feasible, it is also elastic: hard rows get a huge l1 penalty, which gives the problem an interior.
    """
    barrier, units, groups = work.barrier, work.units, work.stages.groups
    elastic = again and barrier.least_primal > work.settings.tol and not work.model.inputs_only
    barrier.elastic, barrier.proximal = 1.0 if elastic else 0.0, _DAMPING if again else 0.0
    work.point = work.interior
    list_sides(work)
    set_curvature(work.model, units, 1.0, 1e-2)
    parallel_for(work.team, pose_start, work, groups)
    solve_newton(work, True)
    parallel_for(work.team, survey_start, work, groups)
    violation, linear_level = largest(work, VIOLATION), largest(work, LINEAR_LEVEL)
    size = largest(work, SIZE)
    size = size if size > 0.0 else violation if violation > 0.0 else linear_level if linear_level > 0.0 else 1.0
    level = max(float(units.quadratic), linear_level / size)
    units.level, barrier.weight_cap = level if level > 0.0 else 1.0, _FIRST_CAP
    barrier.size = max(min(violation, violation / units.level), max(0.1 * size, NEGLIGIBLE))
    barrier.gap = max(10.0 * units.level * barrier.size * barrier.size, largest(work, PENALTY))
    if elastic:
        barrier.elastic = _ELASTIC_PENALTY * barrier.gap / barrier.size
        barrier.gap *= _ELASTIC_PENALTY
    barrier.length, barrier.stalls, barrier.short_steps = 0.0, 0, 0
    barrier.least_error = barrier.least_gap = barrier.least_primal = math.inf
    parallel_for(work.team, centre_start, work, groups)
    barrier.pairs = total(work, PAIRS)
    measure(work)
    keep_if_best(work)


@inline
def _longest_step(work: Work, share: float) -> float:
    return min(1.0, share / largest(work, SHORTENING))


@inline
def _gap_after(work: Work, length: float) -> float:
    return work.barrier.gap + length * (total(work, SLOPES) + length * total(work, CURVATURES)) / work.barrier.pairs


@inline
def _predict_and_correct(work: Work) -> None:
    barrier, groups = work.barrier, work.stages.groups
    # That of the cost, and that of the barrier in directions where no bound is near.
    units, from_barrier = work.units, barrier.gap / (barrier.size * barrier.size)
    curvature = max(units.quadratic + from_barrier, 1e-6 * units.level)
    barrier.regularisation = 1.0 / (barrier.weight_cap * curvature)
    set_curvature(work.model, units, min(curvature, units.level), barrier.proximal)
    parallel_for(work.team, pose_predictor, work, groups)
    solve_newton(work, False)
    parallel_for(work.team, complete_step, work, groups)
    barrier.length = 1.0
    if barrier.pairs > 0.0:
        length = _longest_step(work, 1.0)
        ratio = min(max(_gap_after(work, length) / barrier.gap, 0.0), 1.0)
        barrier.target = ratio * ratio * ratio * barrier.gap
        # Repeated short steps mean that the multipliers are far too small. Aim at a larger gap to let them grow.
        short = min(0.1 * barrier.short_steps, 0.6)
        if length < short and work.errors.violation > work.settings.tol:
            barrier.target = min(short / length, 10.0) * barrier.gap
        parallel_for(work.team, pose_corrector, work, groups)
        solve_newton(work, False)
        parallel_for(work.team, complete_step, work, groups)
        barrier.length = _longest_step(work, 1.0 - min(max(0.1 * ratio, 1e-4), 1e-2))
    parallel_for(work.team, take_step, work, groups)
    barrier.gap = total(work, PRODUCTS) / max(barrier.pairs, 1.0)


@inline
def remaining_error(work: Work) -> float:
    """The relative error does not fall towards an optimum of zero, nor along a dual ray. The gap does."""
    barrier = work.barrier
    if barrier.pairs == 0.0 or not work.model.linear_factor:
        return work.errors.worst
    return min(work.errors.worst, max(math.sqrt(barrier.gap / work.units.level) / barrier.size, 1e-7))


@inline
def _count_stalls(work: Work) -> None:
    barrier, errors = work.barrier, work.errors
    primal, gap = max(errors.violation, errors.dynamics), barrier.gap if errors.complementarity > 1e-6 else math.inf
    improved = errors.worst < 0.9 * barrier.least_error or gap < 0.9 * barrier.least_gap
    improved = improved or work.settings.tol < primal < 0.9 * barrier.least_primal
    barrier.stalls = 0 if improved else barrier.stalls + 1
    barrier.least_error, barrier.least_gap = min(barrier.least_error, errors.worst), min(barrier.least_gap, gap)
    barrier.least_primal = min(barrier.least_primal, primal)


@kernel
def interior_point_iteration(work: Work) -> int:
    barrier, errors, tol = work.barrier, work.errors, work.settings.tol
    violation, stationarity, dynamics = errors.violation, errors.stationarity, errors.dynamics
    complementarity, gap = errors.complementarity, barrier.gap
    _predict_and_correct(work)
    measure(work)
    keep_if_best(work)
    if errors.worst == math.inf:
        return INACCURATE
    if errors.dynamics > max(10.0 * dynamics, 1e-4):  # an exact step would have shrunk it
        use_tree(work.engine, False)
    if errors.violation > max(0.3 * violation, 0.1 * tol) and step_proves_infeasible(work):
        return INFEASIBLE
    if remaining_error(work) <= work.progress.finish_below:
        return NEARLY_SOLVED
    is_stuck = errors.violation > max(0.3 * violation, 1e-13) or errors.complementarity > 0.5 * complementarity
    if is_stuck and barrier.length > 0.9 and barrier.gap <= 0.1 * gap:  # only the regularisation can do that
        barrier.weight_cap = min(10.0 * barrier.weight_cap, _LAST_CAP)
    if errors.stationarity > max(0.5 * stationarity, tol) and work.model.linear_factor and step_proves_unbounded(work):
        return UNBOUNDED
    barrier.short_steps += barrier.length < 0.5 and errors.violation > tol
    _count_stalls(work)
    return (
        INACCURATE if barrier.stalls > (_MOST_STALLS if barrier.least_error < 1e-6 else 3 * _MOST_STALLS) else RUNNING
    )
