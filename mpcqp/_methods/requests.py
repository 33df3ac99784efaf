"""What Python can ask of the compiled code, and the flat array in which it gets a solution."""

from .._jit.kernel import inline, kernel
from .._jit.record import Record, record_at
from .._jit.team import parallel_for
from .._jit.vector import LANES
from .._jit.views import Floats, Ints, floats_at, with_width
from .._linalg.transpose import lanes_to_packed
from .._riccati.engine import matrices_changed, use_tree
from .._riccati.stages import blocks_of
from .active_set.working_set import KEEP, forget_rows, solve_working_set
from .driver import COLD, advance, begin, conclude
from .model import load_fields, survey_bounds
from .state import RUNNING, TIME_LIMIT, Work
from .units import find_units

START, RESUME, STOP, FACTOR, BATCH = range(5)
HEADER = (
    "status",
    "iterations",
    "factorisations",
    "method",
    "engine",
    "objective",
    "primal_residual",
    "dual_residual",
    "complementarity",
)
_HEADER_SIZE = len(HEADER)


class Request(Record):
    work: Work
    data: Floats  # the problem's flat data
    data_size: int
    solution_size: int
    matrix_fields: int  # these three are sets of fields, as bits
    bound_fields: int
    linear_fields: int
    batch: Ints  # the addresses of a batch's data
    command: int
    start: int
    changed: int
    budget: int  # iterations, or problems of a batch
    out: Floats


request_at = record_at(Request)


def solution_size(count: int, nx: int, nu: int, ng: int) -> int:
    return _HEADER_SIZE + count * (3 * nx + 2 * nu + ng)


@kernel
def _write_group(request: Request, group: int) -> None:
    """After the header: x, u, costate, mu_x, mu_u and mu_g, each with a row for every stage."""
    stages, point = request.work.stages, request.work.point
    nx, nu, ng, count, length = stages.nx, stages.nu, stages.ng, stages.count, stages.length
    first, end = blocks_of(stages, group)
    lanes = LANES
    for b in range(first, end):
        t = group * LANES * length + b - first
        while lanes > 0 and t + (lanes - 1) * length >= count:
            lanes -= 1
        offset, value, mu = _HEADER_SIZE, point.value[b], point.mu[b]
        for entries, width in (
            (value, nx),
            (value[nx:], nu),
            (point.costate[b], nx),
            (mu, nx),
            (mu[nx:], nu),
            (mu[nx + nu :], ng),
        ):
            lanes_to_packed(with_width(request.out[offset + t * width :], length * width), entries, width, lanes)
            offset += count * width


@kernel
def _write(request: Request) -> None:
    work, out = request.work, request.out
    progress, errors = work.progress, work.errors
    out[0], out[1], out[2] = progress.status, progress.iterations, progress.factorisations
    out[3], out[4], out[5] = progress.method, work.engine.on_tree, errors.objective
    out[6], out[7], out[8] = max(errors.dynamics, errors.violation), errors.stationarity, errors.complementarity
    if progress.status != RUNNING:
        parallel_for(work.team, _write_group, request, work.stages.groups)


@kernel
def _load(request: Request, data: Floats, changed: int) -> None:
    work = request.work
    load_fields(work.model, data, changed)
    if changed & request.bound_fields:
        survey_bounds(work.model)
        parallel_for(work.team, forget_rows, work, work.stages.groups)
    if changed & request.matrix_fields or (changed & request.linear_fields and work.units.from_linear_cost):
        find_units(work.model, work.units)
        matrices_changed(work.engine)


@inline
def _solve_batch(request: Request) -> None:
    work, out = request.work, request.out
    for i in range(request.budget):
        _load(request, floats_at(request.batch[i], request.data_size), request.changed)
        begin(work, COLD)
        advance(work, 1 << 62)
        request.out = out[i * request.solution_size :]
        _write(request)


@kernel
def handle(request: Request, _: int) -> None:
    work, command = request.work, request.command
    if command == BATCH:
        _solve_batch(request)
    elif command == FACTOR:  # leave the serial factors of the last solution's active set
        use_tree(work.engine, False)
        work.working_set.move = KEEP
        solve_working_set(work)
    else:
        if command == START:
            _load(request, request.data, request.changed)
            begin(work, request.start)
        if command == STOP:
            conclude(work, TIME_LIMIT)
        else:
            advance(work, request.budget)
        _write(request)
