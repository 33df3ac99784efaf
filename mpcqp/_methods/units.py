"""Internal scaling: a natural unit for every row, so that nothing depends on the user's units.

The Riccati recursion is itself invariant under a change of units. Only tolerances, penalties and
starting points are not, so the data stays as given and these are expressed in the units found here.
A row's unit is how far it can be moved at a cost of one.
"""

import math

from .._jit.kernel import inline, kernel
from .._jit.record import Record
from .._jit.vector import lane_max, lane_numbers, maximum, splat, sqrt, where
from .._jit.views import Floats, Floats2
from .._riccati.stages import Pool, mark_stale
from .model import Model

_REACH_STEPS = 8
_LEAST_COMPLIANCE = 1e-8  # times the most that a state's own cost allows
_UNSEEN_CURVATURE = 1e-6


class Units(Record):
    unit: Pool  # [0, row], with the slots of E
    energy: Floats  # [z]: the square root of `stiffness`, and never zero
    stiffness: Floats  # [z]: the cost of a change of one, were nothing done about it
    compliance: Floats  # [z]: the unit, squared
    coupling: Floats2  # [x, z]: the largest F² over the horizon
    quadratic: int  # whether the cost has any quadratic term
    from_linear_cost: int  # whether q and r were needed
    level: float  # gradient over size, in these units: 1 unless the cost is mostly linear


@kernel
def _largest(model: Model, pool: Pool, i: int, j: int) -> float:
    """The largest magnitude of an entry. The last stage counts only if it alone is not zero."""
    stages = model.stages
    running = last = splat(0.0)
    for slot in range(pool.slots):
        entry = abs(pool.values[slot, i, j])
        is_running = lane_numbers() * stages.length < stages.count - 1 - pool.first_stage[slot]
        running, last = maximum(where(is_running, entry, 0.0), running), maximum(entry, last)
    largest = lane_max(running)
    return largest if largest > 0.0 else lane_max(last)


@inline
def _find_stiffness(model: Model, units: Units) -> None:
    """Carry the diagonal of the cost backwards through the dynamics."""
    stages, stiffness, coupling = model.stages, units.stiffness, units.coupling
    nx, nz = stages.nx, stages.nx + stages.nu
    units.quadratic = 0
    for i in range(nz):
        stiffness[i] = _largest(model, stages.hessian, i, i)
        if stiffness[i] > 0.0:
            units.quadratic = 1
    units.from_linear_cost = 1 - units.quadratic
    if not units.quadratic:
        for i in range(nz):
            slope = _largest(model, model.linear, 0, i)
            stiffness[i] = slope * slope
    # Later sweeps only fill gaps, because a loop in A with a gain above one would blow up.
    sweep, filled = 0, True
    while sweep < 2 or filled:
        filled = False
        for i in range(nx):
            own = stiffness[i]
            if sweep < 2 or own == 0.0:
                for k in range(nx):
                    if k != i:
                        stiffness[i] = max(stiffness[i], coupling[k, i] * stiffness[k])
                filled = filled or (own == 0.0 and stiffness[i] > 0.0)
        sweep += 1
    for j in range(nx, nz):
        for k in range(nx):
            stiffness[j] += coupling[k, j] * stiffness[k]


@inline
def _find_compliance(model: Model, units: Units) -> None:
    """Carry the inputs' units forwards through the dynamics."""
    stages, stiffness, compliance, coupling = model.stages, units.stiffness, units.compliance, units.coupling
    nx, nz = stages.nx, stages.nx + stages.nu
    for i in range(nz):
        compliance[i] = 1.0 / stiffness[i] if i >= nx and stiffness[i] > 0.0 else 0.0
    for _ in range(2):  # an input with no quadratic cost takes its unit from the states that it drives
        sweep, filled = 0, True
        while sweep < min(_REACH_STEPS, stages.count - 1) or filled:
            filled = False
            for i in range(nx):
                if sweep < _REACH_STEPS or compliance[i] == 0.0:
                    reach = 0.0
                    for k in range(nz):
                        reach += coupling[i, k] * compliance[k]
                    filled = filled or (compliance[i] == 0.0 and reach > 0.0)
                    compliance[i] = 1.0 / stiffness[i] if reach * stiffness[i] > 1.0 else min(reach, 1e200)
            sweep += 1
        complete = True
        for j in range(nx, nz):
            if compliance[j] == 0.0:
                complete, units.from_linear_cost = False, 1
                slope = _largest(model, model.linear, 0, j)
                stiffness[j] = slope * slope
                for i in range(nx):
                    if compliance[i] > 0.0:
                        stiffness[j] = max(stiffness[j], coupling[i, j] / compliance[i])
                stiffness[j] = stiffness[j] if stiffness[j] > 0.0 else 1.0
                compliance[j] = 1.0 / stiffness[j]
        if complete:
            break
    for i in range(nx):
        if stiffness[i] > 0.0:
            reached = compliance[i] > 0.0
            compliance[i] = max(compliance[i], (_LEAST_COMPLIANCE if reached else 1.0) / stiffness[i])
        elif compliance[i] == 0.0:  # neither driven nor seen by the cost
            need = 0.0
            for k in range(nx):
                if compliance[k] > 0.0:
                    need = max(need, coupling[k, i] / compliance[k])
            compliance[i] = 1.0 / need if need > 0.0 else 1.0


@inline
def _curvature_of(units: Units, i: int) -> float:
    return units.stiffness[i] if units.stiffness[i] > 0.0 else _UNSEEN_CURVATURE / units.compliance[i]


@kernel
def find_units(model: Model, units: Units) -> None:
    stages = model.stages
    nz = stages.nx + stages.nu
    for i in range(stages.nx):
        for j in range(nz):
            entry = _largest(model, stages.dynamics, i, j)
            units.coupling[i, j] = entry * entry
    _find_stiffness(model, units)
    _find_compliance(model, units)
    for i in range(nz):
        units.energy[i] = math.sqrt(_curvature_of(units, i))
    for slot in range(stages.rows.slots):
        unit, E = units.unit.values[slot, 0], stages.rows.values[slot]
        for i in range(nz):
            unit[i] = math.sqrt(units.compliance[i])
        for r in range(stages.ng):
            square = splat(0.0)
            for i in range(nz):
                square += E[r, i] * E[r, i] * units.compliance[i]
            unit[nz + r] = where(square > 0.0, sqrt(square), 1.0)


@kernel
def set_curvature(model: Model, units: Units, curvature: float, proximal: float) -> None:
    """Tell the engine what curvature to expect, in natural units, and how much to add to the inputs."""
    stages = model.stages
    changed, stages.proximal = stages.proximal != proximal, proximal
    for i in range(stages.nx + stages.nu):
        value = curvature * _curvature_of(units, i)
        changed, stages.curvature[i] = changed or stages.curvature[i] != value, value
    if changed:
        mark_stale(stages)
