"""The proof that a cost has no minimum. The last step is the candidate."""

import math

from ..._jit.kernel import kernel
from ..._jit.team import parallel_for
from ..._jit.vector import lane_max, lane_sum, maximum, splat, where
from ..._linalg.products import matvec
from ..._riccati.stages import at_block, blocks_of
from ..model import bounded_in, bounds_of, penalties_of
from ..state import Work, largest, scratch_of, total, units_at
from .kkt import extend_to_rows
from .points import clear_group, copy_rows

_MARGIN, _TERMS, _DOUBT, _SIZE, _RESIDUAL, _STEEPEST = range(6)
_EXACTNESS = 1e-9


@kernel
def _test_descent_ray(work: Work, group: int) -> None:
    """A direction from x_0 = 0 that follows the dynamics, meets no bound, has no curvature and descends."""
    stages, model, ray = work.stages, work.model, work.ray
    nx, nz = stages.nx, stages.nx + stages.nu
    image = scratch_of(work, group)
    slope = terms = steepest = size = worst = splat(0.0)
    first, end = blocks_of(stages, group)
    clear_group(work, ray, group)
    copy_rows(ray.value, stages.step, first, end + 1, nz)
    for b in range(first, end):
        direction, unit, linear = ray.value[b], units_at(work, b), at_block(model.linear, b)[0]
        extend_to_rows(work, b, direction)
        matvec(image, None, at_block(stages.hessian, b), direction, nz, nz)
        for i in range(nz):
            term = model.linear_factor * linear[i] * direction[i]
            slope, terms, steepest = slope + term, terms + abs(term), maximum(abs(linear[i]) * unit[i], steepest)
            size, worst = maximum(abs(direction[i]) / unit[i], size), maximum(1e3 * abs(image[i]) * unit[i], worst)
        matvec(image, None, at_block(stages.dynamics, b), direction, nx, nz)
        for i in range(nx):
            worst = maximum(abs(image[i] - ray.value[b + 1, i]) / unit[i], worst)
        for k in range(bounded_in(model, b)):
            r = model.bounded[k]
            lower, upper = bounds_of(model, b, r)
            l1, l2, soft = penalties_of(model, b, r)
            outwards = where(abs(where(direction[r] < 0.0, lower, upper)) < math.inf, abs(direction[r]), 0.0)
            slope += l1 * outwards
            worst = maximum(where(soft & (l2 == 0.0), 0.0, outwards / unit[r]), worst)
    tally = work.tally[group]
    tally[_MARGIN], tally[_TERMS], tally[_STEEPEST] = -lane_sum(slope), lane_sum(terms), lane_max(steepest)
    tally[_SIZE], tally[_RESIDUAL] = lane_max(size), lane_max(worst)


@kernel
def step_proves_unbounded(work: Work) -> bool:
    """This shows only that there is no optimum. The caller must also know a feasible point."""
    for i in range(work.stages.nx):
        if work.stages.step.by_lane[0, i, 0] != 0.0:
            return False
    parallel_for(work.team, _test_descent_ray, work, work.stages.groups)
    size, margin, slopes = largest(work, _SIZE), total(work, _MARGIN), largest(work, _STEEPEST)
    exact = largest(work, _RESIDUAL) <= _EXACTNESS * size
    return exact and margin > 1e-7 * total(work, _TERMS) and margin > 1e-7 * size * slopes and size < math.inf
