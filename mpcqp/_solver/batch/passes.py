"""The compiled passes over a batch, forwards and backwards.

They call the solver through the address of its task, so that it is not compiled a second time. Each thread
takes the next problem that is left, and solves it cold in a workspace of its own: no result depends on the order.
"""

from ..._jit.cache import entry_point
from ..._jit.kernel import call_task, inline, kernel
from ..._jit.machine import compare_and_swap, flush_subnormals, load_acquire, restore_mode
from ..._jit.record import Record, record_at
from ..._jit.views import Floats, Floats2, Ints, Ints2, floats_at
from ..._linalg.copy import copy_floats
from ..._methods.codes import COLD, SOLVED
from ..._methods.requests import ADJOINT, HOLD, RECALL, START, Request, request_at
from ..._problem.fields import ALL_BITS, BITS
from ..._problem.rules import INDEX, SIZE, STAGES, VALID, Rules, first_fault
from ..derivatives.forms import FieldForm, place_in
from ..derivatives.loss import LossPlaces, pose_loss
from ..derivatives.terms import GradientRecipe, field_at, find_gradients

INVALID = -1
"""The outcome of a problem whose data is refused, beside the statuses."""
_FORM, _ADDRESS, _STRIDE = range(3)
_Q, _QN, _Q_BIT, _QN_BIT = INDEX["Q"], INDEX["QN"], BITS["Q"], BITS["QN"]
_TO_THE_END = 1 << 62


class BatchFrame(Record):
    """What all passes of a layer share."""

    task: int
    rules: Rules
    base: Floats  # the data of the layer's problem
    places: LossPlaces


class BatchPass(Record):
    frame: BatchFrame
    count: int
    taken: Ints  # [0]: how many problems have been begun
    fields: Ints2  # for each that is passed: its form, its values, and the bytes from one problem's to the next
    field_count: int
    QN_follows_Q: int
    tape: Floats2  # [problem]: its flat solution, then its saved active set
    outcomes: Ints
    is_backward: int
    recipe: GradientRecipe
    loss_x: Floats2
    loss_u: Floats2
    gradients: Floats2


_pass_at, _form_at = record_at(BatchPass), record_at(FieldForm)


@inline
def _write_fields(batch: BatchPass, data: Floats, index: int, everything: bool) -> int:
    """Put a problem's values into `data`, and return the fields that changed."""
    frame, changed = batch.frame, 0
    rules = frame.rules
    if everything:
        copy_floats(data, frame.base, rules.data_size)
    for k in range(batch.field_count):
        line = batch.fields[k]
        if everything or line[_STRIDE]:
            form = _form_at(line[_FORM])
            values = floats_at(line[_ADDRESS] + index * line[_STRIDE], form.size)
            changed |= 1 << form.field
            for t in range(rules.fields[form.field, STAGES]):
                target = field_at(rules, data, form.field, t)
                for i in range(form.rows):
                    for j in range(form.columns):
                        is_zero = form.is_diagonal != 0 and i != j
                        target[i * form.columns + j] = 0.0 if is_zero else values[place_in(form, t, i, j)]
    if batch.QN_follows_Q and changed & _Q_BIT:
        last_Q = field_at(rules, data, _Q, rules.fields[_Q, STAGES] - 1)
        copy_floats(field_at(rules, data, _QN, 0), last_Q, rules.fields[_QN, SIZE])
        changed |= _QN_BIT
    return changed


@kernel
def _ask(frame: BatchFrame, request: Request, command: int, changed: int, out: Floats) -> None:
    request.command, request.start, request.changed, request.budget = command, COLD, changed, _TO_THE_END
    request.out = out
    call_task(frame.task, request.address, 0)


@inline
def _forward(batch: BatchPass, request: Request, index: int, changed: int) -> int:
    solution = batch.tape[index]
    _ask(batch.frame, request, START, changed, solution)
    if solution[0] == SOLVED:
        _ask(batch.frame, request, HOLD, 0, solution[request.solution_size :])
    return int(solution[0])


@inline
def _backward(batch: BatchPass, request: Request, index: int, changed: int, adjoint: Floats) -> int:
    frame, solution = batch.frame, batch.tape[index]
    _ask(frame, request, RECALL, changed, solution[request.solution_size :])
    scale = pose_loss(frame.places, batch.loss_x[index], batch.loss_u[index], adjoint)
    _ask(frame, request, ADJOINT, 0, adjoint)
    find_gradients(batch.recipe, request.data, solution, adjoint, scale, batch.gradients[index])
    return int(adjoint[0])


@inline
def _take(batch: BatchPass) -> int:
    while True:
        index = load_acquire(batch.taken)
        if index >= batch.count or compare_and_swap(batch.taken, index, index + 1):
            return index


@entry_point("boolean(int64, int64, int64, int64)", _nrt=False)
def run_pass(address: int, request_address: int, scratch_address: int, most: int) -> bool:
    """Work on up to `most` problems, and say whether any may be left. The scratch holds a solution and a check."""
    batch, request = _pass_at(address), request_at(request_address)
    rules, size = batch.frame.rules, request.solution_size
    scratch, is_loaded = floats_at(scratch_address, size + rules.scratch_size), False
    for _ in range(most):
        index = _take(batch)
        if index >= batch.count:
            return False
        if batch.is_backward and batch.tape[index, 0] != SOLVED:
            continue
        changed = _write_fields(batch, request.data, index, not is_loaded)
        if first_fault(rules, request.data, scratch[size:], changed) != VALID:
            batch.outcomes[index] = INVALID
            continue
        changed, is_loaded, mode = changed if is_loaded else ALL_BITS, True, flush_subnormals()
        if batch.is_backward:
            batch.outcomes[index] = _backward(batch, request, index, changed, scratch)
        else:
            batch.outcomes[index] = _forward(batch, request, index, changed)
        restore_mode(mode)
    return True
