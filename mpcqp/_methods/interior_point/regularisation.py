"""The step is regularised about the current iterate, which does not move the solution.

Every weight has a cap, so that equalities and dependent rows need no special case, and every input has a
little curvature, so that flat costs need none. No one cap suits all problems. If it is too low, rows lag
behind their slacks; if it is too high, the factors lack the digits for stationarity. An exact step would
shrink both residuals by its length, so whichever of them stays behind says which way the cap must go.
"""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.vector import lane_max, maximum, splat, where
from ..._riccati.stages import each_block
from ..equality.newton import PENALTY
from ..qp import bounded_rows, is_input
from .barrier import ABSENT, Barrier, distance_of, side_at, sides_in

_LEAST_CAP, _MOST_CAP = 1e4, 1e14  # times a row's typical curvature; the last takes nearly all the digits of a double
_CAP_FACTOR = 100.0  # for each change of the cap: with 10, it falls behind a gap that closes a hundredfold in a step
_PROXIMAL = 1e-12  # of the typical curvature: clear of the pivots that count as singular, and no more
_RELEVANT = 1e-3  # a residual below this share of the worst error is no reason to change the cap
_LAG_SHARE = 0.1  # of its slack, a row may lag freely


@inline
def start_regularisation(barrier: Barrier) -> None:
    barrier.stiffening, barrier.lag = PENALTY, math.inf
    for i in range(barrier.stages.nz):
        barrier.residual[i] = math.inf


@inline
def set_regularisation(barrier: Barrier) -> None:
    """The curvature to expect is the cost's, and the barrier's where no bound is near."""
    stages, units = barrier.stages, barrier.qp.units
    for i in range(stages.nz):
        from_barrier = barrier.gap / (barrier.extent[i] * barrier.extent[i])
        stages.curvature[i] = units.quadratic * units.energy[i] * units.energy[i] + from_barrier
    stages.proximal = _PROXIMAL
    for r in bounded_rows(barrier.qp):
        # An input's weight lies on the diagonal of G, where it does no harm however large it is.
        stiffening, extent = barrier.stiffening * (PENALTY if is_input(barrier.qp, r) else 1.0), barrier.extent[r]
        curvature = barrier.gap / (extent * extent) + units.level / (units.unit[r] * units.unit[r])
        barrier.least_cap[r], barrier.cap_per_dual[r] = stiffening * curvature, stiffening / extent


@kernel
def find_lag(barrier: Barrier, group: int) -> float:
    """How far the rows of a group are from their slacks, relatively."""
    lag = splat(0.0)
    for b in each_block(barrier.stages, group):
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
    for i in range(barrier.stages.nz):
        residual = point.peaks.residual[0, i]
        if is_linear and residual > (1.0 - 0.5 * length) * barrier.residual[i]:
            noise = max(noise, residual / point.scales.dual[i])
        barrier.residual[i] = residual
    if max(lag, noise) > _RELEVANT * point.errors.residual:
        cap = barrier.stiffening * _CAP_FACTOR if lag > noise else barrier.stiffening / _CAP_FACTOR
        barrier.stiffening = min(max(cap, _LEAST_CAP), _MOST_CAP)
