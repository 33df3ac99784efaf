"""A solve of a stacked QP as one compiled task: map it, run the solver, and read the answer back."""

from ..._jit.cache import entry_point
from ..._jit.kernel import call_task, inline, kernel, task_address
from ..._jit.record import Record, record_at, shape
from ..._jit.views import Ints
from ..._methods.codes import INFEASIBLE, RUNNING, UNBOUNDED
from ..._solver.job import Job
from ..arrays import attach
from ..map.answer import Answer, judge, read_multipliers, read_variables
from ..map.cost import map_cost
from ..map.dynamics import map_dynamics
from ..map.places import Places, assign_places
from ..map.vectors import IN_CONFLICT, MAPPED, OUTGROWN, map_vectors
from ..recognise.analysis import analyse
from ..recognise.findings import Analysis
from ..recognise.terms import NEW_A, NEW_P, NOT_COVERED, Terms, clear, take_matrices

BEGIN, READS_MATRICES, IS_STRANGER, JUDGE = 16, 32, 64, 128
"""A solve starts with BEGIN plus one of the solver's starts, plus the next two where they hold. The solver's own
commands then carry it on. A stranger is a QP that the plan was not made for. JUDGE only judges the last answer again.
"""
_START_BITS = BEGIN - 1


class StackedStep(Record):
    job: Job
    answer: Answer
    qp: Ints = shape(2)  # the addresses of its two arrays
    stale: int  # which of NEW_A and NEW_P the fields do not have yet


_step_at, _analysis_at, _terms_at, _places_at = map(record_at, (StackedStep, Analysis, Terms, Places))


@inline
def _prepare(step: StackedStep, command: int) -> int:
    mapping = step.answer.mapping
    terms = mapping.places.terms
    news = take_matrices(terms) if command & READS_MATRICES else 0
    step.stale |= news & ~NOT_COVERED
    if news == NOT_COVERED or (command & IS_STRANGER and 2 * terms.hits < terms.entries):  # a far denser graph is slow
        return OUTGROWN
    if step.stale & NEW_A and not map_dynamics(mapping.dynamics):
        return OUTGROWN
    if step.stale & NEW_P or (step.stale and mapping.cost.count):
        map_cost(mapping.cost)
    step.stale = 0
    return map_vectors(mapping)


@kernel
def solve_stacked(step: StackedStep, command: int) -> None:
    job, answer, flat, verdict = step.job, step.answer, step.job.flat.values, MAPPED
    attach(answer.mapping.places.terms.given, step.qp[0], step.qp[1])
    if command & BEGIN:
        verdict = _prepare(step, command)
    if verdict != MAPPED:
        clear(flat, job.flat.size)
        flat[0] = INFEASIBLE if verdict == IN_CONFLICT else verdict
    elif command != JUDGE:
        call_task(job.solver, job.address, command & _START_BITS)
    if flat[0] != RUNNING and flat[0] != OUTGROWN:
        if command != JUDGE:
            read_variables(answer, flat, 0.0 if flat[0] == UNBOUNDED else 1.0)
            read_multipliers(answer, flat, 0.0 if flat[0] == INFEASIBLE else 1.0)
        judge(answer)


@entry_point("int64()", announce=True)
def stacked_task() -> int:
    return task_address(solve_stacked, _step_at(0))  # type: ignore[no-any-return]


@entry_point("int64(int64, int64, int64, int64)", announce=True)
def run_analysis(address: int, earlier: int, pattern: int, values: int) -> int:
    analysis = _analysis_at(address)
    attach(analysis.terms.given, pattern, values)
    return analyse(analysis, _terms_at(earlier))


@entry_point("void(int64)")
def run_placement(address: int) -> None:
    assign_places(_places_at(address))
