"""The step function of an exported controller: it checks what C passes, takes the step, and returns the input."""

import math

from ..._jit.cache import entry_point
from ..._jit.kernel import call_task, inline
from ..._jit.record import Record, record_at
from ..._jit.views import Ints, Ints2, floats_at
from ..._linalg.copy import copy_floats
from ..._methods.codes import SOLVED
from ..._problem.fields import INFINITE
from ..._problem.rules import BAD_VALUE
from ..._solver.export.runtime import BAD_ARGUMENT, C_OPTIONS, exported_at
from ..._solver.job import run_until
from .estimate import check_measurement
from .records import ADVANCES, COUNT, FIRST_SAMPLE, OFFSET, ROOM, SAMPLE, SIGNAL_COUNT, TOUCHES, WIDTH, Step
from .step import BEGIN, FALL_BACK, HAS_LAST_INPUT, MAY_MISS


class ExportedController(Record):
    step: Step
    task: int  # a step is this task on this record
    subject: int
    offered: Ints  # the channels of C's `mpc_signals`, in order
    count: int
    limited: Ints2  # by channel and column, whether a limit may be finite
    falls_back: int


class _Signal(Record):
    """C's `mpc_signal`."""

    values: int
    rows: int


_controller_at, _signal_at = record_at(ExportedController), record_at(_Signal)
_SIGNAL_BYTES = 16


@inline
def _side(channel: int) -> float:
    """The sign of infinity where a limit is absent."""
    return 1.0 if (channel - SIGNAL_COUNT) % 2 else -1.0


@inline
def _refusal(controller: ExportedController, channel: int, given: _Signal) -> int:
    entry = controller.step.channels[channel]
    if not 1 <= given.rows <= entry[ROOM]:
        return BAD_ARGUMENT
    values = floats_at(given.values, given.rows * entry[WIDTH])
    for i in range(given.rows * entry[WIDTH]):
        if channel < SIGNAL_COUNT:
            valid = math.isfinite(values[i])
        elif controller.limited[channel, i % entry[WIDTH]]:
            valid = _side(channel) * values[i] > -INFINITE
        else:
            valid = _side(channel) * values[i] >= INFINITE
        if not valid:
            return BAD_VALUE
    return 0


@inline
def _put(controller: ExportedController, channel: int, given: _Signal) -> None:
    step, entry = controller.step, controller.step.channels[channel]
    values = floats_at(given.values, given.rows * entry[WIDTH])
    for i in range(given.rows * entry[WIDTH]):
        absent = channel >= SIGNAL_COUNT and abs(values[i]) >= INFINITE
        step.values[entry[OFFSET] + i] = _side(channel) * math.inf if absent else values[i]
    entry[COUNT], entry[FIRST_SAMPLE], entry[ADVANCES] = given.rows, step.memory.clock[SAMPLE], 1
    step.stale[0] |= entry[TOUCHES]


@inline
def _take_signals(controller: ExportedController, signals: int) -> int:
    """Take all signals and return 0, or none and return a refusal. The first in `mpc_signals` is u_last."""
    step, last = controller.step, _signal_at(signals)
    for j in range(step.dynamics.nu if last.values else 0):
        step.before[j] = floats_at(last.values, step.dynamics.nu)[j]
        if not math.isfinite(step.before[j]):
            return BAD_VALUE
    for i in range(controller.count):
        given = _signal_at(signals + (i + 1) * _SIGNAL_BYTES)
        refusal = _refusal(controller, controller.offered[i], given) if given.values else 0
        if refusal:
            return refusal
    for i in range(controller.count):
        given = _signal_at(signals + (i + 1) * _SIGNAL_BYTES)
        if given.values:
            _put(controller, controller.offered[i], given)
    return 0


@entry_point("int64(int64, int64, int64, int64, int64, int64)", **C_OPTIONS)
def c_step(address: int, measurement: int, signals: int, out: int, expired: int, context: int) -> int:
    exported = exported_at(address)
    controller = _controller_at(exported.controller)
    step, model, job = controller.step, controller.step.dynamics, exported.job
    if not measurement or not out:
        return BAD_ARGUMENT
    count = model.ny if step.observer.active else model.nx
    copy_floats(step.measured, floats_at(measurement, count), count)
    if check_measurement(step) == BAD_VALUE:
        return BAD_VALUE
    refusal = _take_signals(controller, signals) if signals else 0
    if refusal:
        return refusal
    job.flat.values = exported.solution
    command = BEGIN | MAY_MISS | (HAS_LAST_INPUT if signals and _signal_at(signals).values else 0)
    status = run_until(job, controller.task, controller.subject, command, expired, context)
    if status > SOLVED and controller.falls_back:
        call_task(controller.task, controller.subject, FALL_BACK)
    if status == SOLVED or (status > SOLVED and controller.falls_back):
        copy_floats(floats_at(out, model.nu), step.memory.past[0], model.nu)
    return status
