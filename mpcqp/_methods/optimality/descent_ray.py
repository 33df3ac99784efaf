"""The proof that a cost has no minimum: a direction from x_0 = 0 that descends and meets nothing.

Only the inputs of the engine's step are taken as the candidate. The states are simulated from them,
and every condition is compared with the terms that it is made of, so no scale can hide a miss.
"""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.views import Floats
from ..._linalg.sparse import Pattern, columns_in, row_bound
from ..._riccati.stage_arrays import StageArray, at_block
from ..qp import bounded_rows, limits_at, scratch_of
from ..units import largest_entry
from .iterate import Iterate, clear_group
from .scales import EXACTNESS

_REMAINDER = 1e-4  # inputs this small beside the largest may belong to the rest of the step, or to a ray that dies away
_LEAST_DESCENT = 1e-7  # of the slope's terms: clear of what `EXACTNESS` lets through


@kernel
def _row_at(array: StageArray, pattern: Pattern, b: int, lane: int, i: int, z: Floats) -> tuple[float, float]:
    """A row of one stage's matrix times z, and the sum of its terms' magnitudes."""
    row, total, terms = at_block(array, b).by_lane[i, :, lane], 0.0, 0.0
    for j in columns_in(pattern, i):
        total, terms = total + row[j] * z[j], terms + abs(row[j] * z[j])
    return total, terms


@inline
def _largest_input(ray: Iterate) -> float:
    stages, largest = ray.stages, 0.0
    for t in range(stages.count - 1):
        for j in range(stages.nx, stages.nz):
            move = stages.step.by_lane[stages.place[t, 0], j, stages.place[t, 1]]
            largest = max(largest, abs(move) / ray.qp.units.unit[j])
    return largest


@kernel
def _is_ray(ray: Iterate, dust: float) -> bool:
    stages, qp, E = ray.stages, ray.qp, ray.stages.rows.pattern
    nx, nz = stages.nx, stages.nz
    z = scratch_of(qp, 0).scalars
    peak, following = z[nz:], z[2 * nz :]  # `peak` is the largest that each entry's terms have been so far
    for group in range(stages.groups):
        clear_group(ray, group)
    for i in range(3 * nz):
        z[i] = 0.0
    slope = slope_terms = 0.0
    for t in range(stages.count):
        b, lane = stages.place[t, 0], stages.place[t, 1]
        for j in range(nx, nz):
            lower, upper, _, _ = limits_at(qp, b, j, lane)
            move = stages.step.by_lane[b, j, lane]
            is_open = abs(lower if move < 0.0 else upper) == math.inf and t < stages.count - 1
            z[j] = move if is_open and abs(move) > dust * qp.units.unit[j] else 0.0
            peak[j] = max(peak[j], abs(z[j]))
        for i in range(nz):
            H, term = qp.hessian_pattern, at_block(qp.linear, b).by_lane[0, i, lane] * z[i]
            if not abs(_row_at(stages.hessian, H, b, lane, i, z)[0]) <= EXACTNESS * row_bound(H, i, peak):
                return False
            ray.value.by_lane[b, i, lane], slope, slope_terms = z[i], slope + term, slope_terms + abs(term)
        for r in bounded_rows(qp):
            lower, upper, l1, l2 = limits_at(qp, b, r, lane)
            move = z[r] if r < nz else _row_at(stages.rows.matrix, E, b, lane, r - nz, z)[0]
            if abs(lower if move < 0.0 else upper) < math.inf:
                slope += l1 * abs(move)
                is_paid = l1 > 0.0 and l2 == 0.0
                if not (is_paid or abs(move) <= EXACTNESS * (peak[r] if r < nz else row_bound(E, r - nz, peak))):
                    return False
        for i in range(nx):
            following[i], terms = _row_at(stages.dynamics, qp.dynamics_pattern, b, lane, i, z)
            peak[i] = max(peak[i], terms)
        for i in range(nx):
            z[i] = following[i]
    for i in range(nz):
        slope_terms += largest_entry(stages, qp.linear, 0, i, True) * peak[i]
    return -math.inf < slope < -_LEAST_DESCENT * slope_terms


@kernel
def step_proves_unbounded(ray: Iterate) -> bool:
    """Leaves the direction in `ray`. It shows only that there is no optimum: a feasible point is needed too."""
    largest = _largest_input(ray)
    return _is_ray(ray, EXACTNESS * largest) or _is_ray(ray, _REMAINDER * largest)
