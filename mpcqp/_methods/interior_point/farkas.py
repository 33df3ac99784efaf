"""The proof that a problem is infeasible: multipliers, stationary with no cost, that no trajectory can satisfy.

Only the multipliers of the hard state and mixed rows are taken as the candidate. The costates and the
inputs' multipliers are worked out from them, backwards, so the proof holds at every stage's own scale:
along a state that grows as 1.2^t, a residual that is tiny beside the largest multiplier proves nothing.
"""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.vector import lane_max, maximum, splat, where
from ..._jit.views import Floats
from ..._linalg.sparse import columns_in, rows_in
from ..._riccati.stage_arrays import at_block
from ..optimality.acceptance import HARMLESS, aim_of
from ..optimality.iterate import Iterate, clear_group
from ..optimality.scales import EXACTNESS, ROUNDING
from ..qp import bounded_rows, is_input, limits_at, penalties_of, scratch_of

_EXACTNESS_IN_ANY_UNITS = 1e-7  # with each term in natural units; this leaves room for the dust
# A force that is left on a free input must not outweigh the margin on trajectories so many times as large as the
# iterate. Where it has not even cancelled at its own stage, inputs that grow along the horizon might escape it.
_CANCELLED_REACH, _UNCANCELLED_REACH = 1e2, 1 / EXACTNESS


@inline
def _largest_hard_multiplier(point: Iterate) -> float:
    """Times its row's scale. A row may be soft at one stage and hard at the next."""
    qp, largest = point.qp, splat(0.0)
    for b in range(qp.stages.blocks):
        for r in bounded_rows(qp):
            mu = where(penalties_of(qp, b, r)[2], 0.0, point.mu[b, r])
            largest = maximum(abs(mu) * point.scales.primal[r], largest)
    return lane_max(largest)


@inline
def _subtract_rows(proof: Iterate, point: Iterate, t: int, dust: float, sums: Floats) -> tuple[float, float]:
    """Take over the multipliers of stage t. Returns what they add to the margin, and what they ask of it."""
    stages, qp, terms = point.stages, point.qp, sums[point.stages.nz :]
    nz, b, lane, margin, needed = stages.nz, stages.place[t, 0], stages.place[t, 1], 0.0, 0.0
    for r in bounded_rows(qp):
        lower, upper, l1, l2 = limits_at(qp, b, r, lane)
        mu, scale = point.mu.by_lane[b, r, lane], point.scales.primal[r]
        bound = lower if mu > 0.0 else upper
        is_far = math.copysign(1.0, mu) * (point.value.by_lane[b, r, lane] - bound) > _CANCELLED_REACH * scale
        if is_input(qp, r) or l1 + l2 > 0.0 or is_far or not abs(mu) * scale > dust:
            continue
        proof.mu.by_lane[b, r, lane], margin = mu, margin + mu * bound
        needed += abs(mu) * (HARMLESS * qp.tol * min(scale, 1.0 + abs(bound)) + ROUNDING * abs(bound))
        if r < nz:
            sums[r], terms[r] = sums[r] - mu, terms[r] + abs(mu)
        else:
            for i in columns_in(stages.rows.pattern, r - nz):
                term = mu * at_block(stages.rows.matrix, b).by_lane[r - nz, i, lane]
                sums[i], terms[i] = sums[i] - term, terms[i] + abs(term)
    return margin, needed


@kernel
def multipliers_prove_infeasible(proof: Iterate, point: Iterate) -> bool:
    """`point` is judged. Leaves the certificate in the multipliers and costates of `proof`."""
    stages, qp, F = point.stages, point.qp, point.qp.dynamics_pattern
    nx, nz, size = stages.nx, stages.nz, point.peaks.size[0]
    sums = scratch_of(qp, 0).scalars
    terms, later = sums[nz:], sums[2 * nz :]
    dust = EXACTNESS * _largest_hard_multiplier(point)
    margin = needed = largest_term = largest_left = heaviest_term = heaviest_left = 0.0
    for group in range(stages.groups):
        clear_group(proof, group)
    for i in range(nx):
        later[i] = 0.0
    for t in range(stages.count - 1, -1, -1):
        b, lane = stages.place[t, 0], stages.place[t, 1]
        for i in range(nz):
            column, sums[i], terms[i] = at_block(stages.dynamics, b).by_lane[:, i, lane], 0.0, 0.0
            for k in rows_in(F, i):
                term = column[k] * later[k]
                sums[i], terms[i] = sums[i] + term, terms[i] + abs(term)
        gained, asked = _subtract_rows(proof, point, t, dust, sums)
        margin, needed = margin + gained, needed + asked
        for i in range(nz):
            unit, has_cancelled = qp.units.unit[i], abs(sums[i]) <= EXACTNESS * terms[i]
            reach = (size[i] + point.scales.primal[i]) * (_CANCELLED_REACH if has_cancelled else _UNCANCELLED_REACH)
            largest_term, heaviest_term = max(largest_term, terms[i]), max(heaviest_term, terms[i] * unit)
            if i < nx:
                term = later[i] * at_block(qp.drift, b).by_lane[0, i, lane]
                proof.costate.by_lane[b, i, lane] = later[i] = 0.0 if has_cancelled else sums[i]
                term += later[i] * qp.x0[i] if t == 0 else 0.0
                left = sums[i] - later[i]
                needed += abs(later[i]) * aim_of(qp.tol) * point.scales.resolution[i]  # the dynamics are rounded too
            else:
                lower, upper, _, _ = limits_at(qp, b, i, lane)
                bound = lower if sums[i] > 0.0 else upper
                is_usable = abs(bound) <= reach
                proof.mu.by_lane[b, i, lane] = sums[i] if is_usable else 0.0
                term, left = (sums[i] * bound, 0.0) if is_usable else (0.0, sums[i])
            needed += ROUNDING * abs(term) + abs(left) * reach
            margin, largest_left = margin + term, max(largest_left, abs(left))
            heaviest_left = max(heaviest_left, abs(left) * unit)
    is_exact = largest_left <= EXACTNESS * largest_term and heaviest_left <= _EXACTNESS_IN_ANY_UNITS * heaviest_term
    return needed < margin < math.inf and is_exact
