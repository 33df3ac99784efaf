"""The elastic QP. A linearisation can be infeasible where the plant is not, so its hard limits get a high price."""

import math

from ...._jit.kernel import inline, kernel
from ...._jit.vector import where
from ...._methods.qp import L1, L2
from ...._problem.fields import bits_of
from .records import Sqp, row_count

_BOUNDS, _PENALTIES = bits_of("x_min"), bits_of("x_soft_l1", "x_soft_l2", "g_soft_l1", "g_soft_l2")
_PRICE = 1e3  # times the force that the cost suggests, so that meeting the limits comes first


@inline
def _depends_on_model(sqp: Sqp, r: int) -> bool:
    plant = sqp.step.dynamics
    return r < plant.nx or 0 <= r - plant.n - plant.nu < sqp.output_rows or r >= row_count(sqp) - sqp.nf


@kernel
def soften(sqp: Sqp) -> None:
    """It writes the solver's own arrays, since a problem has no field for a terminal row's penalty."""
    qp, at = sqp.step.job.work.qp, sqp.current
    if sqp.elastic_level == 0.0:  # in natural units, a size is also a force
        size = math.sqrt(abs(at.cost))
        for r in range(row_count(sqp) + sqp.step.dynamics.nx):
            size = max(size, at.violations[r] / qp.units.unit[r % row_count(sqp)])
        sqp.elastic_level = _PRICE * qp.units.level * (size or 1.0)
        for r in range(row_count(sqp)):
            sqp.elastic_weights[r] = sqp.elastic_level / qp.units.unit[r] if _depends_on_model(sqp, r) else 0.0
    for slot in range(qp.penalties.slots):
        penalties = qp.penalties.values[slot]
        for r in range(row_count(sqp)):
            penalties[L1, r] = where(
                penalties[L1, r] + penalties[L2, r] > 0.0, penalties[L1, r], sqp.elastic_weights[r]
            )
    sqp.step.job.data.changed |= _BOUNDS  # the solver then looks at the penalties again
    sqp.is_elastic = 1


@kernel
def harden(sqp: Sqp) -> None:
    if sqp.is_elastic:
        penalties = sqp.step.job.work.qp.penalties
        for slot in range(penalties.slots):
            for r in range(row_count(sqp)):
                penalties.values[slot, L1, r] = 0.0
        sqp.step.job.data.changed |= _PENALTIES
        sqp.is_elastic = 0
