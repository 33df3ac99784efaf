"""What Python can ask of the compiled code, and the flat array in which it gets a solution."""

from .._jit.kernel import inline, kernel
from .._jit.record import Record, record_at
from .._jit.team import parallel_for
from .._jit.vector import LANES
from .._jit.views import Floats, Ints, floats_at, with_width
from .._linalg.transpose import lanes_to_packed
from .._riccati.engine import matrices_changed
from .._riccati.stage_arrays import at_block
from .._riccati.stages import blocks_of
from .codes import COLD, INACCURATE, RUNNING, SOLVED, TIME_LIMIT
from .driver import Work, advance, begin, give_up, method_that_ran
from .equality.adjoint import hold_rows_on_bounds, restore_set, save_set, solve_adjoint
from .equality.newton import forget_rows, use_natural_penalties
from .optimality.iterate import Iterate
from .qp import load_fields, survey_bounds, survey_matrices
from .units import find_units

START, RESUME, STOP, ADJOINT, BATCH, HOLD, RECALL = range(7)
"""ADJOINT works on the active set that HOLD took from the last solve, or that RECALL brought back with its data.

With a budget, HOLD also saves the set in `out`, which is where RECALL reads it.
"""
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
    written: Iterate  # the one that goes to `out`
    effort: Ints  # [0]: solves plus factorisations on the main engine in the last call


request_at = record_at(Request)


def solution_size(count: int, nx: int, nu: int, ng: int) -> int:
    return _HEADER_SIZE + count * (3 * nx + 2 * nu + ng)


def saved_set_size(request: Request) -> int:
    return request.work.adjoint.set_size


@kernel
def _write_group(request: Request, group: int) -> None:
    """After the header: x, u, costate, mu_x, mu_u and mu_g, each with a row for every stage."""
    stages, point = request.written.stages, request.written
    nx, nu, count, length = stages.nx, stages.nu, stages.count, stages.length
    ng = max(stages.rows.running, stages.ng - stages.rows.running)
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
def _write_iterate(request: Request, point: Iterate) -> None:
    """The last row of mu_g is mu_gN."""
    stages = point.stages
    request.written = point
    parallel_for(request.work.team, _write_group, request, stages.groups)
    running, terminal, place = stages.rows.running, stages.ng - stages.rows.running, stages.place[stages.count - 1]
    last_row = request.out[request.solution_size - max(running, terminal) :]
    for r in range(max(running, terminal)):
        last_row[r] = point.mu.by_lane[place[0], stages.nx + stages.nu + running + r, place[1]] if r < terminal else 0.0


@kernel
def _write(request: Request) -> None:
    work, out = request.work, request.out
    info, errors = work.info, work.result.errors
    out[0], out[1] = info.status, info.iterations
    out[2] = work.engine.factorisations + work.dual.free.engine.factorisations
    out[3], out[4], out[5] = method_that_ran(info), info.on_tree, errors.objective
    out[6], out[7], out[8] = max(errors.dynamics, errors.violation), errors.stationarity, errors.complementarity
    if info.status != RUNNING:
        _write_iterate(request, work.result)


@kernel
def _load(request: Request, data: Floats, changed: int) -> None:
    work, qp = request.work, request.work.qp
    load_fields(qp, data, changed)
    if changed & request.bound_fields:
        survey_bounds(qp)
        work.dual.has_new_bounds = 1
        parallel_for(work.team, forget_rows, work.working.eqp, qp.stages.groups)
        if work.dual.candidates.capacity > 0:
            parallel_for(work.team, forget_rows, work.dual.free, qp.stages.groups)
    if changed & request.matrix_fields:
        survey_matrices(qp)
        matrices_changed(work.engine)
        matrices_changed(work.dual.free.engine)
        work.dual.is_new = 1
    if changed & request.matrix_fields or (changed & request.linear_fields and qp.units.from_linear_cost):
        find_units(qp.units, qp.stages, qp.dynamics_pattern, qp.linear)
        use_natural_penalties(work.working.eqp)


@inline
def _solve_batch(request: Request) -> None:
    work, out = request.work, request.out
    for i in range(request.budget):
        _load(request, floats_at(request.batch[i], request.data_size), request.changed)
        begin(work, COLD)
        advance(work, 1 << 62)
        request.out = out[i * request.solution_size :]
        _write(request)


@inline
def _differentiate(request: Request) -> None:
    """`out` brings a loss's gradient in the places of x and u, and leaves with the adjoint as its solution."""
    work, stages = request.work, request.work.qp.stages
    nx, nu, x = stages.nx, stages.nu, request.out[_HEADER_SIZE:]
    for t in range(stages.count):
        loss = at_block(work.adjoint.loss, stages.place[t, 0]).by_lane[0, :, stages.place[t, 1]]
        for i in range(nx + nu):
            loss[i] = x[t * nx + i] if i < nx else x[stages.count * nx + t * nu + i - nx]
    request.out[0] = SOLVED if solve_adjoint(work.adjoint) else INACCURATE
    _write_iterate(request, work.adjoint.point)


@kernel
def handle(request: Request, _: int) -> None:
    work, command = request.work, request.command
    work.engine.effort = 0
    if command == BATCH:
        _solve_batch(request)
    elif command == ADJOINT:
        _differentiate(request)
    elif command == HOLD:
        work.adjoint.solution = work.result
        parallel_for(work.team, hold_rows_on_bounds, work.adjoint, work.qp.stages.groups)
        if request.budget:
            save_set(work.adjoint, request.out)
    elif command == RECALL:
        _load(request, request.data, request.changed)
        begin(work, COLD)
        restore_set(work.adjoint, request.out)
    else:
        if command == START:
            _load(request, request.data, request.changed)
            begin(work, request.start)
        if command == STOP:
            give_up(work, TIME_LIMIT)
        else:
            advance(work, request.budget)
        _write(request)
    request.effort[0] = work.engine.effort
