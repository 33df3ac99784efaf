"""Writes the model, the signals and the limits into the QP's flat data."""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.views import Floats, Floats2
from ..._linalg.copy import copy_floats
from ..._problem.data import field_at
from ..._problem.rules import INDEX, STAGES
from .records import SIGNAL_COUNT, WIDTH, Maps, Step, dot, value_of

LOWER_FIELD, PLACE, CHANNEL, COLUMN, LEAD, ROW = range(6)  # of a link. ROW is its mixed row, or −1.
NO_CHANNEL = -1
_A, _B, _C, _D, _DRIFT, _ON_STATES, _ON_INPUTS, _ON_LAST = (INDEX[name] for name in (*"ABCDcqr", "qN"))
_MOST_SWEEPS = 200  # a few suffice, unless the limits leave no target; then any steady state will do


@inline
def _stages(step: Step, field: int) -> int:
    return step.data.rules.fields[field, STAGES]


@kernel
def load_matrices(step: Step) -> None:
    """The rows of A and B that give the next x, and the mixed rows on the next outputs."""
    model, maps, data = step.dynamics, step.maps, step.data
    n, nu = model.n, model.nu
    for t in range(max(_stages(step, _A), _stages(step, _B))):
        A, B, matrix = field_at(data, _A, t), field_at(data, _B, t), maps.matrices[min(t, maps.last_matrix)]
        for i in range(model.nx):
            copy_floats(A[i * n :], matrix[i], n)
            for j in range(nu):
                if maps.sources[t] == t:
                    B[i * nu + j] = matrix[i, n + j]
                else:
                    A[i * n + n - nu + j] += matrix[i, n + j]
    for link in range(maps.link_count):
        row = maps.links[link, ROW]
        if row >= 0 and maps.links[link, LEAD]:
            for rows, source, width in ((_C, _A, n), (_D, _B, nu)):
                for t in range(_stages(step, rows)):
                    for k in range(width):
                        total = 0.0
                        for i in range(n):
                            total += maps.next_rows[row, i] * field_at(data, source, t)[i * width + k]
                        field_at(data, rows, t)[row * width + k] = total


@kernel
def _fit_target(step: Step) -> None:
    """The cheapest free coefficients with which the last stage's target meets its limits, by Hildreth's method."""
    steady, maps = step.steady, step.maps
    first, signals = maps.columns - steady.free, maps.window[maps.last_row]
    for k in range(steady.free):
        signals[first + k] = 0.0
    for i in range(steady.count):
        steady.multipliers[i] = 0.0
    for _ in range(_MOST_SWEEPS):
        settled = True
        for i in range(steady.count):
            channel, column, row = steady.limits[i, 0], steady.limits[i, 1], steady.of_signals[i]
            stiffness, before = dot(row[first:], row[first:], steady.free), steady.multipliers[i]
            loose = steady.origins[i] + dot(row, signals, maps.columns) - before * stiffness
            lower = value_of(step, channel, column, step.horizon, 0)
            upper = value_of(step, channel + 1, column, step.horizon, 0)
            steady.multipliers[i] = (min(max(loose, lower), upper) - loose) / stiffness
            change = steady.multipliers[i] - before
            settled &= abs(change) <= 1e-13 * abs(before)
            for k in range(steady.free):
                signals[first + k] += change * row[first + k]
        if settled:
            break
    for t in range(maps.last_row):
        copy_floats(maps.window[t][first:], signals[first:], steady.free)


@kernel
def load_window(step: Step) -> None:
    model, maps = step.dynamics, step.maps
    for t in range(maps.last_row + 1):
        signals, k = maps.window[t], 0
        for channel in range(SIGNAL_COUNT):
            for column in range(step.channels[channel, WIDTH]):
                signals[k] = value_of(step, channel, column, t, 0) - maps.origins[k]
                k += 1
        copy_floats(signals[k:], model.point[model.n + model.nu + model.known :], model.estimated)
    if step.steady.count:
        _fit_target(step)


@inline
def disturbances(step: Step, stage: int) -> Floats:
    """The known ones, and then the estimated."""
    model, maps = step.dynamics, step.maps
    return maps.window[min(stage, maps.last_row)][maps.columns - step.steady.free - model.estimated - model.known :]


@kernel
def load_drift(step: Step) -> None:
    model, maps, data = step.dynamics, step.maps, step.data
    for t in range(_stages(step, _DRIFT)):
        matrix = maps.matrices[min(t, maps.last_matrix)][:, model.n + model.nu :]
        for i in range(model.nx):
            field_at(data, _DRIFT, t)[i] = dot(matrix[i], disturbances(step, t), model.known + model.estimated)


@kernel
def _add_pull(out: Floats, maps: Maps, pull: Floats2, stage: int, count: int) -> None:
    signals = maps.window[min(stage, maps.last_row)]
    for k in range(maps.columns):
        if signals[k] != 0.0:  # most signals are zero
            for i in range(count):
                out[i] += signals[k] * pull[k, i]


@kernel
def load_linear_terms(step: Step) -> None:
    maps, data, n, nu = step.maps, step.data, step.dynamics.n, step.dynamics.nu
    for t in range(_stages(step, _ON_STATES)):
        for i in range(n + nu):
            maps.scratch[i] = 0.0
        _add_pull(maps.scratch, maps, maps.pull[min(t, maps.last_stage_pull)], t, n + nu)
        copy_floats(field_at(data, _ON_STATES, t), maps.scratch, n)
        copy_floats(field_at(data, _ON_INPUTS, t), maps.scratch[n:], nu)
    last = field_at(data, _ON_LAST, 0)
    for i in range(n):
        last[i] = 0.0
    for t in range(maps.stages, step.horizon + 1):
        _add_pull(last, maps, maps.terminal_pull[t - maps.stages], t, n)


@kernel
def load_bounds(step: Step) -> bool:
    """Returns whether no lower bound lies above its upper one."""
    model, maps, data, ordered = step.dynamics, step.maps, step.data, True
    for i in range(maps.link_count):
        link = maps.links[i]
        for t in range(_stages(step, link[LOWER_FIELD])):
            lower, upper, offset = -math.inf, math.inf, maps.link_origins[i]
            if maps.applies[i, t]:
                lower = upper = 0.0
                if link[CHANNEL] != NO_CHANNEL:
                    lower = value_of(step, link[CHANNEL], link[COLUMN], t, link[LEAD])
                    upper = value_of(step, link[CHANNEL] + 1, link[COLUMN], t, link[LEAD])
                if link[ROW] >= 0:
                    offset += dot(maps.row_offsets[link[ROW]], maps.window[min(t, maps.last_row)], maps.columns)
                    if link[LEAD]:
                        offset += dot(maps.next_rows[link[ROW]], field_at(data, _DRIFT, t), model.nx)
            field_at(data, link[LOWER_FIELD], t)[link[PLACE]] = lower - offset
            field_at(data, link[LOWER_FIELD] + 1, t)[link[PLACE]] = upper - offset
            ordered &= lower <= upper
    return ordered
