"""The one compiled solve, which Python, C, batches, layers and controllers all call.

It is a task: other compiled code calls it through its address, and so does not compile it a second time.
"""

from .._jit.cache import task_of
from .._jit.kernel import call_back, call_task, inline, kernel, task_address
from .._jit.record import Record, record_at
from .._methods.codes import COLD, RUNNING, SHIFTED, TIME_LIMIT
from .._methods.driver import Work, advance, begin, give_up, method_that_ran, note_changes
from .._methods.optimality.residuals import check
from .._methods.qp import load_fields
from .._problem.data import ProblemData
from .flat import Flat, read_iterate, write_iterate

RESUME, STOP, RECALL, DIFFERENTIATE = range(SHIFTED + 1, SHIFTED + 5)
"""The commands, beside COLD, WARM and SHIFTED, which begin a solve.

RESUME goes on with a solve whose status is RUNNING, and STOP ends it. RECALL takes the flat array as the solution.
DIFFERENTIATE takes its x and u as a loss's gradient at the solution, and replaces it with the adjoint.
"""
_NO_LIMIT = 1 << 62


class Job(Record):
    work: Work
    data: ProblemData
    flat: Flat  # the caller points it at its own array
    solver: int  # the address of `run_solver`
    iterations_per_call: int
    differentiator: int  # a task and its record, which exist only once a derivative is asked for
    adjoint: int


job_at = record_at(Job)


@inline
def _report(work: Work, flat: Flat) -> None:
    info, errors, out = work.info, work.result.errors, flat.values
    out[0], out[1] = info.status, info.iterations
    out[2] = work.engine.factorisations + work.dual.free.engine.factorisations
    out[3], out[4], out[5] = method_that_ran(info), info.on_tree, errors.objective
    out[6], out[7], out[8] = max(errors.dynamics, errors.violation), errors.stationarity, errors.complementarity
    if info.status != RUNNING:
        write_iterate(flat, work.result)


@kernel
def run_solver(job: Job, command: int) -> None:
    work, data, flat = job.work, job.data, job.flat
    if command <= SHIFTED or command == RECALL:
        note_changes(work, load_fields(work.qp, data.values, data.changed))
        data.changed = 0
        begin(work, COLD if command == RECALL else command)
    if command == RECALL:
        read_iterate(flat, work.result)
        check(work.result)
    elif command == DIFFERENTIATE:
        call_task(job.differentiator, job.address, 0)
    else:
        if command == STOP:
            give_up(work, TIME_LIMIT)
        advance(work, job.iterations_per_call)
        _report(work, flat)


@task_of(run_solver)
def solver_task() -> int:
    return task_address(run_solver, job_at(0))  # type: ignore[no-any-return]


@kernel
def run_until(job: Job, task: int, record: int, command: int, expired: int, context: int) -> int:
    """Run a task that ends in `job`'s solver. Unless `expired` is 0, that C function says when time is up."""
    job.iterations_per_call = 1 if expired else _NO_LIMIT
    call_task(task, record, command)
    while job.flat.values[0] == RUNNING:
        call_task(task, record, STOP if call_back(expired, context) else RESUME)
    return int(job.flat.values[0])
