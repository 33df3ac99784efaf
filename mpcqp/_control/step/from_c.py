"""A whole step, as an exported controller takes it."""

import math

from ..._jit.cache import entry_point
from ..._jit.kernel import inline
from ..._jit.record import Record, record_at
from ..._jit.views import Floats, Ints, Ints2, floats_at
from ..._methods.codes import COLD, SOLVED
from ..._problem.fields import INFINITE
from ..._solver.export import runtime
from ..._solver.export.runtime import BAD_ARGUMENT, BAD_VALUE, C_OPTIONS, exported_at, solve_until
from .estimate import is_usable
from .records import ADVANCES, COUNT, FIRST_SAMPLE, ROOM, SAMPLE, SIGNAL_COUNT, START, TOUCHES, WIDTH, Step
from .step import CROSSED, MISSED, finish, prepare

_CROSSED_BOUNDS = runtime.CROSSED


class Portal(Record):
    step: Step
    offered: Ints  # the channels of C's `mpc_signals`, in order
    count: int
    limited: Ints2  # by channel and column, whether a limit may be finite
    stale: int
    warm_start: int
    falls_back: int


class _Signal(Record):
    """C's `mpc_signal`."""

    values: int
    rows: int


_portal_at, _signal_at = record_at(Portal), record_at(_Signal)
_SIGNAL_BYTES = 16


@inline
def _side(channel: int) -> float:
    """The sign of infinity where a limit is absent."""
    return 1.0 if (channel - SIGNAL_COUNT) % 2 else -1.0


@inline
def _refusal(portal: Portal, channel: int, given: _Signal) -> int:
    entry = portal.step.channels.table[channel]
    if not 1 <= given.rows <= entry[ROOM]:
        return BAD_ARGUMENT
    values = floats_at(given.values, given.rows * entry[WIDTH])
    for i in range(given.rows * entry[WIDTH]):
        if channel < SIGNAL_COUNT:
            valid = math.isfinite(values[i])
        elif portal.limited[channel, i % entry[WIDTH]]:
            valid = _side(channel) * values[i] > -INFINITE
        else:
            valid = _side(channel) * values[i] >= INFINITE
        if not valid:
            return BAD_VALUE
    return 0


@inline
def _put(portal: Portal, channel: int, given: _Signal) -> None:
    channels = portal.step.channels
    entry = channels.table[channel]
    values = floats_at(given.values, given.rows * entry[WIDTH])
    for i in range(given.rows * entry[WIDTH]):
        absent = channel >= SIGNAL_COUNT and abs(values[i]) >= INFINITE
        channels.values[entry[START] + i] = _side(channel) * math.inf if absent else values[i]
    entry[COUNT], entry[FIRST_SAMPLE], entry[ADVANCES] = given.rows, portal.step.memory.clock[SAMPLE], 1
    portal.stale |= entry[TOUCHES]


@inline
def _take_signals(portal: Portal, signals: int, measured: Floats) -> int:
    """All or none. The first of them is the last input. Returns 0, or a refusal."""
    step, last = portal.step, _signal_at(signals)
    if last.values:
        for j in range(step.dynamics.nu):
            step.before[j] = floats_at(last.values, step.dynamics.nu)[j]
    if not is_usable(step, measured, last.values != 0):
        return BAD_VALUE
    for i in range(portal.count):
        given = _signal_at(signals + (i + 1) * _SIGNAL_BYTES)
        refusal = _refusal(portal, portal.offered[i], given) if given.values else 0
        if refusal:
            return refusal
    for i in range(portal.count):
        given = _signal_at(signals + (i + 1) * _SIGNAL_BYTES)
        if given.values:
            _put(portal, portal.offered[i], given)
    return 0


@entry_point("int64(int64, int64, int64, int64, int64, int64)", **C_OPTIONS)
def c_step(address: int, measurement: int, signals: int, out: int, expired: int, context: int) -> int:
    exported = exported_at(address)
    portal = _portal_at(exported.extension)
    step, model = portal.step, portal.step.dynamics
    if not measurement or not out:
        return BAD_ARGUMENT
    measured = floats_at(measurement, model.ny if step.observer.active else model.nx)
    refusal = _take_signals(portal, signals, measured) if signals else 0
    if refusal:
        return refusal
    step.maps.data = exported.request.data
    written = prepare(step, measured, portal.stale, signals != 0 and _signal_at(signals).values != 0)
    if written < 0:
        return _CROSSED_BOUNDS if written == CROSSED else BAD_VALUE
    exported.changed |= written & ~MISSED
    portal.stale = 0
    status = solve_until(exported, portal.warm_start if step.memory.clock[SAMPLE] else COLD, expired, context)
    if status == SOLVED or portal.falls_back:
        finish(step, exported.solution, status == SOLVED)
        for j in range(model.nu):
            floats_at(out, model.nu)[j] = step.memory.past[0, j]
    return status
