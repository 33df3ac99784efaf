"""Things that both methods do to an iterate."""

from ..._jit.kernel import inline, kernel
from ..._jit.team import parallel_for
from ..._jit.vector import Vec, any_lane, where
from ..._jit.views import Vecs2
from ..._linalg.products import matvec, vecmat
from ..._riccati.engine import newton_step
from ..._riccati.stages import at_block, blocks_of
from ..model import bounded_in, bounds_of, is_input
from ..state import Point, Work, units_at
from .kkt import check, extend_to_rows, primal_scale

ON_BOUND = 1e-14
"""An input this close to a bound, relatively, is put on it."""


@kernel
def copy_rows(target: Vecs2, source: Vecs2, first: int, end: int, rows: int) -> None:
    for b in range(first, end):
        for r in range(rows):
            target[b, r] = source[b, r]


@kernel
def clear_rows(target: Vecs2, first: int, end: int, rows: int) -> None:
    for b in range(first, end):
        for r in range(rows):
            target[b, r] = 0.0


@inline
def row_total(work: Work) -> int:
    return work.stages.nx + work.stages.nu + work.stages.ng


@kernel
def clear_group(work: Work, point: Point, group: int) -> None:
    first, end = blocks_of(work.stages, group)
    clear_rows(point.value, first, end + 1, row_total(work))
    clear_rows(point.mu, first, end, row_total(work))
    clear_rows(point.costate, first, end + 1, work.stages.nx)


@kernel
def _copy_to_best(work: Work, group: int) -> None:
    first, end = blocks_of(work.stages, group)
    copy_rows(work.best.value, work.point.value, first, end + 1, row_total(work))
    copy_rows(work.best.mu, work.point.mu, first, end, row_total(work))
    copy_rows(work.best.costate, work.point.costate, first, end + 1, work.stages.nx)


@kernel
def keep_if_best(work: Work) -> None:
    if work.errors.worst < work.progress.least_error:
        work.progress.least_error = work.errors.worst
        parallel_for(work.team, _copy_to_best, work, work.stages.groups)


@inline
def on_bounds(work: Work, value: Vec, lower: Vec, upper: Vec, unit: Vec) -> Vec:
    """An input, moved onto a bound that it passes or misses only by rounding."""
    margin = ON_BOUND * primal_scale(work, value, unit)
    return where(value < lower + margin, lower, where(value > upper - margin, upper, value))


@kernel
def _tidy_group(work: Work, group: int) -> None:
    model, point = work.model, work.point
    first, end = blocks_of(work.stages, group)
    for b in range(first, end):
        for k in range(bounded_in(model, b)):
            r = model.bounded[k]
            lower, upper = bounds_of(model, b, r)
            value, mu = point.value[b, r], point.mu[b, r]
            if is_input(model, r):
                value = on_bounds(work, value, lower, upper, units_at(work, b)[r])
                point.value[b, r] = value
            if work.point.address == work.exact.address:
                status = where(lower == upper, 0.0, work.working_set.status[b, r])
                point.mu[b, r] = where(status * mu < 0.0, 0.0, mu)


@kernel
def tidy_and_check(work: Work) -> None:
    """Put inputs inside their bounds, drop rounding errors of the wrong sign, and evaluate the result."""
    parallel_for(work.team, _tidy_group, work, work.stages.groups)
    check(work)


@kernel
def add_step(work: Work, group: int, length: float) -> None:
    stages, point = work.stages, work.point
    first, end = blocks_of(stages, group)
    for b in range(first, end + 1):
        z, step = point.value[b], stages.step[b]
        for i in range(stages.nx + stages.nu if b < end else stages.nx):
            z[i] += length * step[i]
        for i in range(stages.nx):
            point.costate[b, i] += length * stages.costate[b, i]


@inline
def push_row(work: Work, b: int, r: int, force: Vec) -> None:
    """Subtract `force` times the normal of row r from the engine's gradient."""
    stages = work.stages
    nz, gradient = stages.nx + stages.nu, stages.gradient[b]
    if r < nz:
        gradient[r] -= force
    else:
        normal = at_block(stages.rows, b)[r - nz]
        for i in range(nz):
            gradient[i] -= force * normal[i]


@kernel
def pose_from_inputs(work: Work, b: int) -> None:
    """The engine's gradient and defect at a point whose states and multipliers are zero."""
    stages, model = work.stages, work.model
    nx, nu = stages.nx, stages.nu
    z, linear, gradient = work.point.value[b], at_block(model.linear, b)[0], stages.gradient[b]
    for i in range(nx + nu):
        gradient[i] = model.linear_factor * linear[i]
    drift, is_moved = at_block(model.drift, b)[0], z[nx] != 0.0
    for j in range(nx + 1, nx + nu):
        is_moved = is_moved | (z[j] != 0.0)
    if any_lane(is_moved):
        vecmat(gradient, gradient, z[nx:], at_block(stages.hessian, b)[nx:], nx + nu, nu)
        matvec(stages.defect[b], drift, at_block(stages.dynamics, b)[:, nx:], z[nx:], nx, nu)
    else:
        for i in range(nx):
            stages.defect[b, i] = drift[i]
    extend_to_rows(work, b, z)


@kernel
def solve_newton(work: Work, from_x0: bool) -> None:
    """Call the engine. A step from zero has to reach x0; a later one must leave it alone."""
    stages = work.stages
    for i in range(stages.nx):
        stages.start[i] = work.model.x0[i] if from_x0 else 0.0
    work.effort[0] += 1
    for group in range(stages.groups):
        if stages.stale[group, 0] > 0:
            work.progress.factorisations += 1
            work.effort[0] += 1
            break
    newton_step(work.engine)
