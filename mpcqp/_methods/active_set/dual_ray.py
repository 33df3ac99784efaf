"""What to do with held rows that contradict each other by very little.

Their multipliers then drift along a ray, by the same amount with each refinement, but too slowly ever
to arrive. Following the ray to the first multiplier that reaches zero or its soft row's l1 tells
which row to let go.
"""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.team import parallel_for
from ..._jit.vector import Vec, lane_max, maximum, splat, where
from ..._riccati.stages import blocks_of
from ..model import bounded_in, bounds_of, penalties_of
from ..optimality.points import copy_rows, row_total
from ..state import Work, largest, units_at
from .working_set import refine

_SPEED, _URGENCY = range(2)
_NOISE = 1e-5  # of the fastest drift


@kernel
def _remember_mu(work: Work, group: int) -> None:
    first, end = blocks_of(work.stages, group)
    copy_rows(work.working_set.anchor_mu, work.exact.mu, first, end, row_total(work))


@inline
def _drift(work: Work, b: int, r: int) -> tuple[Vec, Vec]:
    """A row's change of multiplier, and the share of the way to its limit that this covers."""
    status, mu = work.working_set.status[b, r], work.exact.mu[b, r]
    drift = where(abs(status) == 1.0, mu - work.working_set.anchor_mu[b, r], 0.0)
    lower, upper = bounds_of(work.model, b, r)
    l1, _, soft = penalties_of(work.model, b, r)
    room = where(status * drift > 0.0, where(soft, l1 - status * mu, math.inf), status * mu)
    counts = (abs(drift) * units_at(work, b)[r] > work.working_set.least_drift) & (soft | (lower != upper))
    return drift, where(counts, abs(drift) / maximum(room, 1e-200), 0.0)


@kernel
def _survey(work: Work, group: int) -> None:
    speed = urgency = splat(0.0)
    first, end = blocks_of(work.stages, group)
    for b in range(first, end):
        for k in range(bounded_in(work.model, b)):
            r = work.model.bounded[k]
            drift, share = _drift(work, b, r)
            speed, urgency = maximum(abs(drift) * units_at(work, b)[r], speed), maximum(share, urgency)
    work.tally[group, _SPEED], work.tally[group, _URGENCY] = lane_max(speed), lane_max(urgency)


@kernel
def _let_go(work: Work, group: int) -> None:
    rows = work.working_set
    first, end = blocks_of(work.stages, group)
    for b in range(first, end):
        for k in range(bounded_in(work.model, b)):
            r = work.model.bounded[k]
            status = rows.status[b, r]
            drift, share = _drift(work, b, r)
            rows.status[b, r] = where(share >= rows.ratio, where(status * drift > 0.0, 2.0 * status, 0.0), status)
            work.exact.mu[b, r] += where(share > 0.0, drift / rows.ratio, 0.0)


@kernel
def follow_dual_ray(work: Work) -> bool:
    """Change the set, and say so, unless the ray never ends. It uses up the safeguard's anchor."""
    rows, groups = work.working_set, work.stages.groups
    parallel_for(work.team, _remember_mu, work, groups)
    refine(work)
    rows.least_drift = math.inf
    parallel_for(work.team, _survey, work, groups)
    rows.least_drift = _NOISE * largest(work, _SPEED)
    parallel_for(work.team, _survey, work, groups)
    rows.ratio = largest(work, _URGENCY)
    if rows.ratio > 0.0:
        parallel_for(work.team, _let_go, work, groups)
    return rows.ratio > 0.0
