"""A natural unit for every row, so that nothing depends on the user's units.

The Riccati recursion is itself invariant under a change of units. Only tolerances, penalties and
starting points are not, so the data stays as given and these are expressed in the units found here.
A row's unit is how far it can be moved at a cost of one.
"""

import math

from .._jit.kernel import inline, kernel
from .._jit.record import Record, shape
from .._jit.vector import lane_max, lane_numbers, maximum, splat, where
from .._jit.views import Floats, Floats2
from .._linalg.sparse import Pattern, columns_in, rows_in
from .._riccati.stage_arrays import StageArray, at_block
from .._riccati.stages import Stages

_REACH_STEPS = 8  # stages over which an input's effect on the states is added up
_LEAST_COMPLIANCE = 1e-8  # times the most that a state's own cost allows: a state that can barely be moved
_UNSEEN_CURVATURE = 1e-6  # of a state that no cost sees, in its own unit: small, but enough to be stabilised
_LARGEST = 1e300  # keeps a square and its inverse finite, whatever the data


class Units(Record):
    unit: Floats = shape("row")
    is_reached: Floats = shape("row")  # 1 if some input can move it, else 0
    own: Floats = shape("z")  # the running cost's own curvature
    stiffness: Floats = shape("z")  # the cost of a change of one, were nothing done about it
    compliance: Floats = shape("z")  # the unit, squared
    energy: Floats = shape("z")  # the square root of `stiffness`, and never zero
    pull: Floats = shape("z")  # how far a slope of one would draw it against its own weight, times `energy`
    paths: Floats2 = shape(5, "z")  # scratch
    softness: float  # the least share of an input's stiffness that is left when other inputs undo its effect
    quadratic: int  # whether the cost has any quadratic term
    from_linear_cost: int  # whether q and r were needed
    level: float  # gradient over size, in these units: 1 unless the cost is linear


@inline
def _bounded(square: float) -> float:
    return min(max(square, 1.0 / _LARGEST), _LARGEST) if square > 0.0 else 0.0


@kernel
def largest_entry(stages: Stages, array: StageArray, i: int, j: int, with_last: bool) -> float:
    """The largest magnitude of an entry over the stages."""
    largest = splat(0.0)
    for slot in range(array.slots):
        counts = lane_numbers() * stages.length < stages.count - 1 + with_last - array.first_stage[slot]
        largest = maximum(where(counts, abs(array.values[slot, i, j]), 0.0), largest)
    return lane_max(largest)


@kernel
def _carry_back(units: Units, F: Pattern, whole_sweeps: int) -> None:
    """Later sweeps only fill gaps, because a loop in A with a gain above one would blow up."""
    stiffness = units.stiffness
    for sweep in range(whole_sweeps + F.rows):
        filled = False
        for i in range(F.rows):
            before = stiffness[i]
            if sweep < whole_sweeps or before == 0.0:
                for k in rows_in(F, i):
                    if k != i:
                        stiffness[i] = max(stiffness[i], _bounded(F.magnitude[k, i] * F.magnitude[k, i] * stiffness[k]))
                filled = filled or (before == 0.0 and stiffness[i] > 0.0)
        if sweep + 1 >= whole_sweeps and not filled:
            break


@inline
def _own_stiffness(units: Units, stages: Stages, linear: StageArray, t: int, i: int) -> float:
    b, lane = stages.place[t, 0], stages.place[t, 1]
    slope = at_block(linear, b).by_lane[0, i, lane]
    return abs(at_block(stages.hessian, b).by_lane[i, i, lane]) if units.quadratic else slope * slope  # type: ignore[no-any-return]


@kernel
def _cap_by_paths(units: Units, stages: Stages, F: Pattern, linear: StageArray) -> None:
    """Where A varies, the largest entries of different stages can form loops that no trajectory runs through.

    So the cost is also carried back stage by stage, and no stiffness may exceed the most that this gives.
    """
    nx, last, most, passed, hops = stages.nx, stages.count - 1, units.paths[0], units.paths[1:], units.paths[3:]
    for i in range(stages.nz):
        most[i] = hops[last & 1, i] = 0.0
        passed[last & 1, i] = _own_stiffness(units, stages, linear, last - (units.own[i] > 0.0), i)
    for t in range(last - 1, -1, -1):
        matrix, now = at_block(stages.dynamics, stages.place[t, 0]).by_lane[:, :, stages.place[t, 1]], t & 1
        for i in range(stages.nz):
            own = _own_stiffness(units, stages, linear, t, i)
            largest, total, steps = own, own, 0.0
            for k in rows_in(F, i):
                carried = matrix[k, i] * matrix[k, i] * passed[1 - now, k]
                total += carried
                if carried > largest:
                    largest, steps = carried, hops[1 - now, k] + 1.0
            most[i] = max(most[i], largest if i < nx else total)
            passed[now, i], hops[now, i] = (largest, steps) if steps < _REACH_STEPS else (own, 0.0)
    for i in range(stages.nz):
        units.stiffness[i] = min(units.stiffness[i], _bounded(most[i]) or math.inf)


@inline
def _find_stiffness(units: Units, stages: Stages, F: Pattern, linear: StageArray) -> None:
    """Carry the diagonal of the cost backwards through the dynamics."""
    stiffness, nx, nz = units.stiffness, stages.nx, stages.nz
    for i in range(nz):
        stiffness[i] = units.own[i] = _bounded(largest_entry(stages, stages.hessian, i, i, False))
    _carry_back(units, F, 2)
    units.quadratic = 0
    for i in range(nz):  # the last weight may be far heavier than the rest, so it counts only where it is alone
        if stiffness[i] == 0.0:
            stiffness[i] = _bounded(largest_entry(stages, stages.hessian, i, i, True))
        units.quadratic |= stiffness[i] > 0.0
    units.from_linear_cost = 1 - units.quadratic
    if not units.quadratic:
        for i in range(nz):
            slope = largest_entry(stages, linear, 0, i, True)
            stiffness[i] = _bounded(slope * slope)
    _carry_back(units, F, 0 if units.quadratic else 2)
    for j in range(nx, nz):
        for k in range(nx):
            stiffness[j] = _bounded(stiffness[j] + F.magnitude[k, j] * F.magnitude[k, j] * stiffness[k])
    if stages.dynamics.varies:
        _cap_by_paths(units, stages, F, linear)
    units.softness = 1.0
    for j in range(nx, nz):
        if units.own[j] > 0.0:
            units.softness = min(units.softness, units.own[j] / stiffness[j])


@kernel
def _carry_forward(units: Units, F: Pattern, whole_sweeps: int, varies: int) -> None:
    """If A varies, a state with no stiffness to cap it is reached only once: see `_cap_by_paths`."""
    stiffness, compliance = units.stiffness, units.compliance
    for sweep in range(whole_sweeps + F.rows):
        filled = changed = False
        for i in range(F.rows):
            before = compliance[i]
            if (sweep < whole_sweeps and (stiffness[i] > 0.0 or not varies)) or before == 0.0:
                reach = 0.0
                for k in columns_in(F, i):
                    reach += F.magnitude[i, k] * F.magnitude[i, k] * compliance[k]
                compliance[i] = 1.0 / stiffness[i] if reach * stiffness[i] > 1.0 else _bounded(reach)
                filled, changed = filled or (before == 0.0 and reach > 0.0), changed or compliance[i] != before
        if not (filled or (changed and sweep + 1 < whole_sweeps)):
            break


@inline
def _find_compliance(units: Units, stages: Stages, F: Pattern, linear: StageArray) -> None:
    """Carry the inputs' units forwards through the dynamics."""
    stiffness, compliance, nx, nz = units.stiffness, units.compliance, stages.nx, stages.nz
    for i in range(nz):
        compliance[i] = 1.0 / stiffness[i] if i >= nx and stiffness[i] > 0.0 else 0.0
    for _ in range(2):  # an input with no quadratic cost takes its unit from the states that it drives
        _carry_forward(units, F, min(_REACH_STEPS, stages.count - 1), stages.dynamics.varies)
        complete = True
        for j in range(nx, nz):
            if compliance[j] == 0.0:
                complete, units.from_linear_cost = False, 1
                slope = largest_entry(stages, linear, 0, j, True)
                need = slope * slope
                for i in range(nx):
                    if compliance[i] > 0.0:
                        need = max(need, F.magnitude[i, j] * F.magnitude[i, j] / compliance[i])
                stiffness[j] = _bounded(need) if need > 0.0 else 1.0
                compliance[j] = 1.0 / stiffness[j]
        if complete:
            break
    for i in range(nz):
        units.is_reached[i] = compliance[i] > 0.0
    for i in range(nx):
        if stiffness[i] > 0.0:
            reached = compliance[i] > 0.0
            compliance[i] = _bounded(max(compliance[i], (_LEAST_COMPLIANCE if reached else 1.0) / stiffness[i]))
        elif compliance[i] == 0.0:  # neither driven nor seen by the cost
            need = 0.0
            for k in range(nx):
                if compliance[k] > 0.0:
                    need = max(need, F.magnitude[k, i] * F.magnitude[k, i] / compliance[k])
            compliance[i] = 1.0 / _bounded(need) if need > 0.0 else 1.0


@kernel
def find_units(units: Units, stages: Stages, F: Pattern, linear: StageArray) -> None:
    nz, E = stages.nz, stages.rows.pattern
    _find_stiffness(units, stages, F, linear)
    _find_compliance(units, stages, F, linear)
    for i in range(nz):
        seen = units.stiffness[i] > 0.0
        units.energy[i] = math.sqrt(units.stiffness[i] if seen else _UNSEEN_CURVATURE / units.compliance[i])
        units.unit[i] = math.sqrt(units.compliance[i])
        heaviest = largest_entry(stages, stages.hessian, i, i, True)
        units.pull[i] = units.energy[i] / max(heaviest, units.stiffness[i]) if heaviest > 0.0 else 0.0
    for r in range(stages.ng):
        square = units.is_reached[nz + r] = 0.0
        for i in columns_in(E, r):
            square += E.magnitude[r, i] * E.magnitude[r, i] * units.compliance[i]
            units.is_reached[nz + r] = max(units.is_reached[nz + r], units.is_reached[i])
        units.unit[nz + r] = math.sqrt(_bounded(square)) if square > 0.0 else 1.0
