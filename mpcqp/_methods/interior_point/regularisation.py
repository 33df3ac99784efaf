"""The step is regularised about the current iterate, which does not move the solution.

Every weight has a cap, so that equalities and dependent rows need no special case, and every input has a
little curvature, so that flat costs need none. No one cap suits all problems. If it is too low, rows lag
behind their slacks; if it is too high, the factors lack the digits for stationarity. An exact step would
shrink both residuals by its length, so whichever of them stays behind says which way the cap must go.
"""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.vector import lane_max, maximum, splat, where
from ..._riccati.stages import blocks_of
from ..qp import is_input
from .barrier import ABSENT, Barrier, distance_of, side_at, sides_in

# Times a row's typical curvature. The first takes half the digits of a double, and the last nearly all.
_FIRST_CAP, _LEAST_CAP, _MOST_CAP = 1e8, 1e4, 1e14
_RAISE, _LOWER = 100.0, 0.1  # lag is the commoner fault, and the cheaper one to overshoot
_INPUT_CAP = 1e8  # times as high again: a weight on the diagonal of G does no harm, however large
_PROXIMAL = 1e-12  # of the typical curvature: clear of the pivots that count as singular, and no more
_RELEVANT = 1e-3  # a residual below this share of the worst error is no reason to change the cap
_LAG_SHARE = 0.1  # of its slack, a row may lag freely


@inline
def start_regularisation(barrier: Barrier) -> None:
    barrier.stiffening, barrier.lag = _FIRST_CAP, math.inf
    for i in range(barrier.stages.nx + barrier.stages.nu):
        barrier.residual[i] = math.inf


@inline
def set_regularisation(barrier: Barrier) -> None:
    """The curvature to expect is the cost's, and the barrier's where no bound is near."""
    stages, units = barrier.stages, barrier.qp.units
    for i in range(stages.nx + stages.nu):
        from_barrier = barrier.gap / (barrier.extent[i] * barrier.extent[i])
        stages.curvature[i] = units.quadratic * units.energy[i] * units.energy[i] + from_barrier
    stages.proximal = _PROXIMAL
    for k in range(barrier.qp.bounded_count):
        r = barrier.qp.bounded[k]
        stiffening, extent = barrier.stiffening * (_INPUT_CAP if is_input(barrier.qp, r) else 1.0), barrier.extent[r]
        curvature = barrier.gap / (extent * extent) + units.level / (units.unit[r] * units.unit[r])
        barrier.least_cap[r], barrier.cap_per_dual[r] = stiffening * curvature, stiffening / extent


@kernel
def find_lag(barrier: Barrier, group: int) -> float:
    """How far the rows of a group are from their slacks, relatively."""
    first, end = blocks_of(barrier.stages, group)
    lag = splat(0.0)
    for b in range(first, end):
        for k in range(sides_in(barrier, b)):
            i, r, sign = side_at(barrier, b, k)
            slack, distance = barrier.slack[i], distance_of(barrier, b, r, sign)
            distance += barrier.excess[i] if barrier.qp.is_soft[r] else splat(0.0)
            behind = where(slack == ABSENT, 0.0, abs(distance - slack) - _LAG_SHARE * slack)
            lag = maximum(behind * (1.0 / barrier.point.scales.primal[r]), lag)
    return lane_max(lag)


@inline
def balance_cap(barrier: Barrier, lag_before: float) -> None:
    """After a step whose iterate is judged. A residual stays behind if it falls by less than half the step's length."""
    point, length, noise = barrier.point, barrier.dual_length, 0.0
    lag = barrier.lag if barrier.lag > (1.0 - 0.5 * barrier.primal_length) * lag_before else 0.0
    is_linear = barrier.primal_length == length or not barrier.qp.units.quadratic
    for i in range(barrier.stages.nx + barrier.stages.nu):
        residual = point.peaks.residual[0, i]
        if is_linear and residual > (1.0 - 0.5 * length) * barrier.residual[i]:
            noise = max(noise, residual / point.scales.dual[i])
        barrier.residual[i] = residual
    if max(lag, noise) > _RELEVANT * point.errors.residual:
        barrier.stiffening = min(max(barrier.stiffening * (_RAISE if lag > noise else _LOWER), _LEAST_CAP), _MOST_CAP)
