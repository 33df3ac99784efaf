"""From the caller's q, l and u: the stages' drift, linear cost, bounds and penalties. This runs at every solve."""

import math
from typing import Any

from ..._jit.iteration import leading
from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, shape
from ..._jit.views import Floats, Floats2
from ..._problem.fields import INFINITE
from ..._problem.rules import INDEX
from ..recognise.limits import can_share
from ..recognise.roles import DEFINED, EQUALITY, bounds_of_form, settle_constants
from ..recognise.slacks import settle_slacks
from ..recognise.terms import clear
from .cost import CostMap, new_cost
from .dynamics import DynamicsMap, new_dynamics
from .places import FIELD, IS_VOID, ITEM, LOWER_ROW, PENALTY, UPPER_ROW, Places, field_of

MAPPED, OUTGROWN, IN_CONFLICT = 0, -1, -2  # negative, unlike any status
_DRIFT, _LINEAR_X, _LINEAR_U, _LINEAR_END = (INDEX[name] for name in ("c", "q", "r", "qN"))
_HARMLESS = 1e-9  # relative: bounds that cross by less, as an x_0 that rides on its limit makes them, meet


class Mapping(Record):
    places: Places
    dynamics: DynamicsMap
    cost: CostMap
    linear: Floats2 = shape("stage", "z")
    conflict: Floats = shape("row")  # the multipliers that prove it, if the bounds of some limits cross


def new_mapping(places: Any) -> Mapping:
    return Mapping(places.lengths, places=places, dynamics=new_dynamics(places), cost=new_cost(places))


@inline
def _put(places: Places, field: int, item: int, value: float) -> None:
    """The solver keeps what it has worked out from fields that stay the same."""
    values = field_of(places, field)
    if values[item] != value:
        values[item] = value
        places.data.changed |= 1 << field


@inline
def _assumptions_hold(places: Places) -> bool:
    given, holds = places.terms.given, True
    for r in leading(places.assumed, places.assumed_count):
        if places.roles.kind[r] == EQUALITY:
            holds &= given.l[r] == given.u[r]
        else:
            holds &= given.l[r] == -math.inf and given.u[r] == math.inf
    return holds


@inline
def _map_offsets(mapping: Mapping) -> None:
    places, dynamics, cost, roles, terms = (
        mapping.places,
        mapping.dynamics,
        mapping.cost,
        mapping.places.roles,
        mapping.places.terms,
    )
    for i in range(places.defined_start[places.horizon + 1]):
        v, offset = places.defined[i], 0.0
        for k in range(dynamics.inverse_start[i], dynamics.inverse_start[i + 1]):
            r = dynamics.inverse_row[k]
            offset += dynamics.inverse_value[k] * (terms.given.l[r] - roles.shift[r])
        roles.offset[v] = offset
        if places.own_column[v] >= 0:
            _put(places, _DRIFT, places.birth[v] * places.nx + places.own_column[v], offset)
    for e in leading(places.couplings, places.coupling_count):
        roles.shift[terms.term[e]] += terms.value[e] * roles.offset[terms.variable[e]]
    for k in range(cost.count):
        roles.gradient[cost.other[k]] += cost.value[k] * roles.offset[cost.defined[k]]


@inline
def _map_linear_cost(mapping: Mapping) -> None:
    places, linear, roles, nx, nu = (
        mapping.places,
        mapping.linear,
        mapping.places.roles,
        mapping.places.nx,
        mapping.places.nu,
    )
    clear(linear[0], (places.horizon + 1) * (nx + nu))
    for v in range(places.terms.n):
        slope, t = roles.gradient[v], places.birth[v]
        if slope == 0.0 or t < 0:
            continue
        if places.own_column[v] >= 0:
            linear[t + (roles.role[v] == DEFINED), places.own_column[v]] += slope
        else:
            i = places.rank[v]
            for j in range(places.span[i, 0], places.span[i, 1]):
                linear[t, j] += slope * places.frame[i, j]
    for t in range(places.horizon):
        for i in range(nx):
            _put(places, _LINEAR_X, t * nx + i, linear[t, i])
        for j in range(nu):
            _put(places, _LINEAR_U, t * nu + j, linear[t, nx + j])
    for i in range(nx):
        _put(places, _LINEAR_END, i, linear[places.horizon, i])


@inline
def _map_limit(mapping: Mapping, leader: int) -> int:
    places, roles, limit = mapping.places, mapping.places.roles, mapping.places.limit[leader]
    (low, high), r = bounds_of_form(roles, leader), places.analysis.next_merged[leader]
    limit[LOWER_ROW] = limit[UPPER_ROW] = leader
    while r >= 0:
        if max(roles.slack_entry[r], roles.slack_entry[leader]) >= 0 and not can_share(roles, r, leader):
            return OUTGROWN
        own_low, own_high = bounds_of_form(roles, r)
        if own_low > low:
            low, limit[LOWER_ROW] = own_low, r
        if own_high < high:
            high, limit[UPPER_ROW] = own_high, r
        r = places.analysis.next_merged[r]
    floor, ceiling = (max(low, 0.0), min(high, 0.0)) if limit[IS_VOID] else (low, high)
    if floor > ceiling:
        if floor - ceiling > _HARMLESS * (1.0 + abs(floor) + abs(roles.shift[leader] / roles.scale[leader])):
            mapping.conflict[limit[LOWER_ROW]] -= (floor == low) / roles.scale[limit[LOWER_ROW]]
            mapping.conflict[limit[UPPER_ROW]] += (ceiling == high) / roles.scale[limit[UPPER_ROW]]
            return IN_CONFLICT
        low = high = 0.5 * (low + high)
    if limit[FIELD] >= 0:
        _put(places, limit[FIELD], limit[ITEM], -math.inf if limit[IS_VOID] or low <= -INFINITE else low)
        _put(places, limit[FIELD] + 1, limit[ITEM], math.inf if limit[IS_VOID] or high >= INFINITE else high)
        if roles.slack_entry[leader] >= 0:
            if limit[PENALTY] >= 0:
                _put(places, limit[PENALTY], limit[ITEM], roles.l1[leader])
                _put(places, limit[PENALTY] + 1, limit[ITEM], roles.l2[leader])
            elif roles.l1[leader] + roles.l2[leader] > 0.0:
                return OUTGROWN
    return MAPPED


@kernel
def map_vectors(mapping: Mapping) -> int:
    """OUTGROWN means that the analysis does not suit them."""
    places, verdict = mapping.places, MAPPED
    if not (_assumptions_hold(places) and settle_constants(places.roles) and settle_slacks(places.roles)):
        return OUTGROWN
    _map_offsets(mapping)
    _map_linear_cost(mapping)
    clear(mapping.conflict, places.terms.m)
    for r in leading(places.limits, places.limit_count):
        outcome = _map_limit(mapping, r)
        if outcome == OUTGROWN:
            return OUTGROWN
        verdict = min(verdict, outcome)
    return verdict
