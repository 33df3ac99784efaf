"""What counts as small, for each row on its own.

A residual divided by the largest term anywhere passes wrong inputs whenever one term is huge: a
position 10 km from its origin, a heavy last weight, a penalty that another state pays. So every row
gets its scales from its own trajectory, and states are measured from x0.
"""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, shape
from ..._jit.vector import lane_max, maximum, splat
from ..._jit.views import Floats, Floats2, Vecs2
from ..._linalg.sparse import column_bound, columns_in, row_bound
from ..qp import Qp, bounded_rows, row_total

ROUNDING = 1e-14  # of a term: what the rounding errors of a few dozen operations add up to
EXACTNESS = 1e-9  # a sum this small beside its terms has cancelled: weights are accepted as semidefinite to this share
NEGLIGIBLE = 1e-20  # in natural units: a cost of 1e-40
# A row at rest has no scale of its own, and takes this share of what the other rows' sizes mean for it.
_REST_SHARE = 1e-3
# A row is resolved to 1e-10 of its scale, so this share of its size is about fifty rounding errors.
ROUNDING_SHARE = 1e-4
# A closed loop hands on what one solve left to the next, so the promise has a hundred times as much room.
_PROMISED_SHARE = 1e-2
# Either the trajectory or the cost's gradient can be zero at the optimum, so each sets a floor for the other.
LEAST_SIZE, _LEAST_GRADIENT = 1e-6, 1e-4
_MULTIPLIER_SHARE = 1e-9  # where the optimum is zero, only the multipliers can say what is small
# Terms that are far larger than the force which moves a row count only as far as their rounding needs.
_MOST_TERMS, _LEAST_TERMS = 1e4, 1e-3


class Peaks(Record):
    """The largest magnitudes over a group's stages. `gather` leaves those over all in group 0."""

    size: Floats2 = shape("group", "row")
    motion: Floats2 = shape("group", "row")  # of x − x0
    costate: Floats2 = shape("group", "row")
    mu: Floats2 = shape("group", "row")
    residual: Floats2 = shape("group", "row")  # of stationarity
    defect: Floats2 = shape("group", "row")


class Scales(Record):
    motion: Floats = shape("row")  # how far it moves
    resolution: Floats = shape("row")  # ... and what rounding adds: the methods aim at 1e-10 of this
    primal: Floats = shape("row")  # "solved" promises `tol` times this
    force: Floats = shape("row")  # the least force that could move it by `motion`
    dual: Floats = shape("row")  # ... plus the terms that meet in its stationarity condition
    level: float  # the size of the trajectory, in natural units
    pull_level: float  # how far the cost's slope would move it, were it not held by bounds
    largest_term: float  # of stationarity, in the user's units
    least_size: float  # the share of the gradient, and of what follows, below which `level` does not go
    least_level: float  # that of recent solutions, whose rounding errors x0 carries; 0 in a cold solve


@kernel
def find_peaks(peaks: Floats, values: Vecs2, first: int, end: int, count: int) -> None:
    for i in range(count):
        peak = splat(0.0)
        for b in range(first, end):
            peak = maximum(abs(values[b, i]), peak)
        peaks[i] = lane_max(peak)


@inline
def gather(peaks: Floats2, groups: int, count: int) -> Floats:
    if groups > 1:
        _fold(peaks, groups, count)
    return peaks[0]


@kernel
def _fold(peaks: Floats2, groups: int, count: int) -> None:
    for group in range(1, groups):
        for i in range(count):
            peaks[0, i] = max(peaks[0, i], peaks[group, i])


@inline
def typical_size(scales: Scales, qp: Qp, row: int) -> float:
    """What the trajectory's size means for a row, but no more than one of the user's units."""
    return min(scales.level * qp.units.unit[row], 1.0)


@inline
def least_force(scales: Scales, row: int) -> float:
    """`force`, and what rounding adds: a multiplier of 1e-10 times this has a sign."""
    return scales.force[row] + ROUNDING_SHARE * scales.dual[row]


@inline
def _find_primal_scales(scales: Scales, qp: Qp, size: Floats, motion: Floats) -> None:
    nx, nz, E = qp.stages.nx, qp.stages.nz, qp.stages.rows.pattern
    for i in range(nz):
        typical, terms = min(max(scales.level, scales.pull_level) * qp.units.unit[i], 1.0), size[i]
        if i < nx:
            terms += row_bound(qp.dynamics_pattern, i, size)
        scales.motion[i] = (motion[i] if i < nx else size[i]) + _REST_SHARE * typical
        scales.resolution[i] = scales.motion[i] + ROUNDING_SHARE * terms
        scales.primal[i] = scales.motion[i] + _PROMISED_SHARE * (terms + typical)
    for r in range(E.rows):
        moves = resolution = primal = 0.0 if E.in_row[r, 0] else typical_size(scales, qp, nz + r)
        for i in columns_in(E, r):
            entry = E.magnitude[r, i]
            moves, resolution = moves + entry * scales.motion[i], resolution + entry * scales.resolution[i]
            primal += entry * scales.primal[i]
        scales.motion[nz + r], scales.resolution[nz + r], scales.primal[nz + r] = moves, resolution, primal


@kernel
def find_scales(scales: Scales, qp: Qp, peaks: Peaks, gradient_level: float, largest_term: float) -> None:
    """`gradient_level` is the cost's gradient in natural units; `largest_term` is of stationarity, in the user's."""
    stages, units, E = qp.stages, qp.units, qp.stages.rows.pattern
    nx, nz, groups = stages.nx, stages.nz, stages.groups
    size, costate = gather(peaks.size, groups, nz), gather(peaks.costate, groups, nx)
    mu = gather(peaks.mu, groups, row_total(qp))
    level = scales.least_size * max(gradient_level / units.level, scales.least_level)
    for r in bounded_rows(qp):
        level = max(level, _MULTIPLIER_SHARE / units.level * mu[r] * units.unit[r] * units.is_reached[r])
    for i in range(nz):
        level = max(level, size[i] * units.energy[i])
    scales.level, scales.largest_term = level + NEGLIGIBLE, largest_term
    _find_primal_scales(scales, qp, size, gather(peaks.motion, groups, nx))
    gradient_level = max(gradient_level, _LEAST_GRADIENT * scales.level * units.level)
    for r in range(row_total(qp)):
        per_unit, force = 1.0 / units.unit[r], gradient_level
        if units.quadratic:
            force = min(force, units.softness * scales.motion[r] * per_unit)
        scales.force[r] = dual = force = force * per_unit
        if r < nz:
            terms = row_bound(qp.hessian_pattern, r, size) + column_bound(qp.dynamics_pattern, r, costate) + mu[r]
            terms += (costate[r] if r < nx else 0.0) + (column_bound(E, r, mu[nz:]) if E.rows else 0.0)
            dual = force + min(terms, _MOST_TERMS * force + _LEAST_TERMS * terms)
        elif E.in_row[r - nz, 0]:  # a multiplier is small if it is so in every equation that it enters
            dual = math.inf
            for i in columns_in(E, r - nz):
                dual = min(dual, scales.dual[i] / E.magnitude[r - nz, i])
        scales.dual[r] = min(dual, 1.0 + largest_term) if units.is_reached[r] else dual
