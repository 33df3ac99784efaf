"""The equalities of the free problem. Where it can, each *decides* an input, which is then eliminated exactly.

That is how a blocked move or a foot in the air is written. Such a row gives its input as a feedback of the states
and the earlier inputs, and its multiplier is what makes that input stationary, as in Algorithm 3. A penalty would
do too, but over a long run of stages it costs most of the digits.
"""

from ..._jit.kernel import inline, kernel
from ..._jit.vector import Vec, any_lane, splat, where
from ..._linalg.sparse import columns_in
from ..._riccati.stage_arrays import at_block
from ..._riccati.stages import each_block
from ..equality.newton import DECIDING, EqualityQp
from ..qp import bounded_in, bounds_of, penalties_of

_LEAST_PIVOT = 1e-2  # an input's share of its row, in natural units: elimination then loses four digits at most


@inline
def _decided_input(free: EqualityQp, b: int, r: int) -> Vec:
    """The last input in a mixed row that is not fixed, or -1 if there is none or its entry is too small."""
    stages, unit, decided = free.stages, free.qp.units.unit, splat(-1.0)
    for j in columns_in(stages.rows.pattern, r - stages.nz):
        share = abs(at_block(stages.rows.matrix, b)[r - stages.nz, j]) * (unit[j] / unit[r] if j >= stages.nx else 0.0)
        decided = where((share > 0.0) & (free.status[b, j] == 0.0), where(share >= _LEAST_PIVOT, j, -1.0), decided)
    return decided


@kernel
def hold_equalities(free: EqualityQp, group: int) -> None:
    """Give them their statuses, and tell the engine which row decides each input."""
    qp, stages, chosen = free.qp, free.stages, free.qp.scratch[0]
    for b in each_block(stages, group):
        for j in range(stages.nz):
            chosen[j] = -1.0
        for r in bounded_in(qp, b):
            lower, upper = bounds_of(qp, b, r)
            free.status[b, r] = status = where((lower == upper) & ~penalties_of(qp, b, r)[2], 1.0, 0.0)
            if r >= stages.nz and any_lane(status != 0.0):
                decided = where(status != 0.0, _decided_input(free, b, r), -1.0)
                for j in range(stages.nx, stages.nz):
                    decides = (decided == j) & (chosen[j] < 0.0)
                    chosen[j], status = where(decides, r - stages.nz, chosen[j]), where(decides, DECIDING, status)
                free.status[b, r] = status
        for j in range(stages.nu):
            stages.any_decided |= any_lane(chosen[stages.nx + j] >= 0.0)
            if any_lane(stages.decided_by[b, j] != chosen[stages.nx + j] + 1.0):
                stages.decided_by[b, j], stages.stale[group, 0] = chosen[stages.nx + j] + 1.0, stages.count
