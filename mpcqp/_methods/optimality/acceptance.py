"""The one test that a result must pass to be "solved", whichever method found it.

Small residuals are not enough, because a badly conditioned problem turns them into a large error in u. So that error
is estimated in two ways, and the smaller counts: from the residuals, and from the last Newton step.
"""

from ..._jit.kernel import inline, kernel
from ..._jit.views import Floats, Floats2
from ..qp import bounded_rows, is_input
from .iterate import Iterate
from .scales import gather, typical_size

INPUT_ALLOWANCE = 100.0  # times `tol`: the relative error that the first input may have
_LATER_SHARE = 0.1  # later inputs, which are only a plan, may have ten times as much
HARMLESS = 0.5  # times `tol`: limits that cannot be met by less than this count as met, and by more as infeasible
_SPURIOUS_CURVATURE = 1e-13  # of a row's weight: what its rounding errors add to the factors in other directions


@inline
def aim_of(tol: float) -> float:
    """The relative violation, wrong sign or step that a method acts on: far enough below `tol` to add up to less."""
    return min(1e-2 * tol, 1e-10)


@kernel
def judge_step(point: Iterate, moves: Floats2, weights: Floats) -> None:
    """Take the engine's step as the error in u. `moves` has its peaks, and `weights` those of the rows' weights.

    Curvature that is not the cost's own shortens a step, so that it understates the error. That of rounding is
    allowed for. Against that of regularisation, the residual must be near rounding too.
    """
    stages, qp, error, heaviest = point.stages, point.qp, 0.0, 0.0
    move = gather(moves, stages.groups, stages.nz)
    for j in range(stages.nx, stages.nz):
        scale = point.scales.motion[j] + typical_size(point.scales, qp, j)
        error = max(error, max(abs(stages.step.by_lane[0, j, 0]), _LATER_SHARE * move[j]) / scale)
    for r in bounded_rows(qp):
        if point.peaks.mu[0, r] > 0.0 and not is_input(qp, r):
            heaviest = max(heaviest, weights[r] * qp.units.unit[r] * qp.units.unit[r] * qp.units.is_reached[r])
    error *= 1.0 + _SPURIOUS_CURVATURE * heaviest / qp.units.level
    point.errors.step = max(error / INPUT_ALLOWANCE, INPUT_ALLOWANCE * point.errors.stationarity)


@inline
def error_of(point: Iterate) -> float:
    """Of a point that is judged. It is accepted if this is at most `tol`."""
    errors = point.errors
    in_inputs = min(max(errors.imbalance, errors.slackness), errors.step)
    return max(max(errors.residual, in_inputs), max(errors.equality_drift, errors.slackness / INPUT_ALLOWANCE))
