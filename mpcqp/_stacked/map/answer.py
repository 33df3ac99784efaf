"""Reads the staged solution back as the caller's z and y, and judges them on the caller's own data.

As in OSQP, y is positive at an upper bound, and P z + q + A'y = 0.
"""

import math

from ..._jit.iteration import leading
from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, shape
from ..._jit.views import Floats
from ..._linalg.copy import copy_floats
from ..recognise.roles import DEFINED, INPUT, Roles
from ..recognise.slacks import KINK
from ..recognise.terms import Terms, curvature_of, entries_of, partner_of, uses_of
from .places import FIELD, LOWER_ROW, MULTIPLIER, UPPER_ROW, start_of
from .vectors import Mapping

FIGURES = ("objective", "primal_residual", "dual_residual", "duality_gap", "error")
"""The residuals are absolute, as OSQP's. `error` is the largest relative error in the conditions of optimality."""
_LEAST_FORCE = 1e-8  # of the largest: a millionth of this, which is what is asked of the error, is rounding


class Answer(Record):
    mapping: Mapping
    values: Floats = shape("answer")  # z, y and the FIGURES
    force: Floats = shape("variable")  # scratch


@inline
def _move_slack(roles: Roles, s: int, z: Floats, unit: float) -> None:
    terms, given, value = roles.terms, roles.terms.given, unit * roles.offset[s]
    for use in uses_of(terms, s):
        r, others = terms.term[use], 0.0
        if roles.size[r] > 0:
            for e in entries_of(terms, r):
                others += terms.value[e] * z[terms.variable[e]] if e != use else 0.0
            row = others + terms.value[use] * value
            if given.u[r] < math.inf and row > unit * given.u[r]:
                value = (unit * given.u[r] - others) / terms.value[use]
            elif given.l[r] > -math.inf and row < unit * given.l[r]:
                value = (unit * given.l[r] - others) / terms.value[use]
    z[s] = value


@kernel
def read_variables(answer: Answer, flat: Floats, unit: float) -> None:
    """With a `unit` of 0 in place of 1, they are a direction: all constant parts are left out."""
    places, z = answer.mapping.places, answer.values
    roles, nx, nu, x, u = (
        places.roles,
        places.nx,
        places.nu,
        flat[start_of(places, 0, 0) :],
        flat[start_of(places, 1, 0) :],
    )
    for v in range(places.terms.n):
        t, column, role = places.birth[v], places.own_column[v], roles.role[v]
        if role == INPUT:
            z[v] = u[t * nu + column - nx]
        elif column >= 0:
            z[v] = x[(t + 1) * nx + column]
        else:
            value, i = unit * roles.offset[v], places.rank[v]
            if role == DEFINED:
                for j in range(places.span[i, 0], places.span[i, 1]):
                    value += places.frame[i, j] * (x[t * nx + j] if j < nx else u[t * nu + j - nx])
            z[v] = value
    for s in leading(roles.slacks, roles.slack_count):
        _move_slack(roles, s, z, unit)


@inline
def _balance_slack(roles: Roles, s: int, z: Floats, y: Floats, unit: float) -> None:
    """What it rests against bears the rest of its slope."""
    terms, force, both_rows = roles.terms, unit * (roles.gradient[s] + curvature_of(roles.terms, s) * z[s]), 0.0
    for e in uses_of(terms, s):
        force += terms.value[e] * y[terms.term[e]]
    if roles.stop[s] >= 0 and roles.stop_side[s] * force > 0.0:
        y[terms.term[roles.stop[s]]] -= force / terms.value[roles.stop[s]]
    for is_applied in range(2 * (roles.stop[s] == KINK)):
        for e in uses_of(terms, s):
            r = terms.term[e]
            if roles.size[r] > 0:
                push = ((terms.given.u[r] < math.inf) - (terms.given.l[r] > -math.inf)) / abs(roles.scale[r])
                if is_applied:
                    y[r] += push * max(-force / both_rows, 0.0)
                else:
                    both_rows += push * terms.value[e]


@inline
def _balance_defined(answer: Answer, flat: Floats, y: Floats, unit: float) -> None:
    """Stage by stage, from the costate. One sweep back through an unstable plant would amplify rounding errors."""
    places, dynamics, cost = answer.mapping.places, answer.mapping.dynamics, answer.mapping.cost
    roles, terms, z, force, count = (
        places.roles,
        places.terms,
        answer.values,
        answer.force,
        places.defined_start[places.horizon + 1],
    )
    costate = flat[start_of(places, 1, 1) + places.nx :]
    for v in leading(places.defined, count):
        column = places.own_column[v]
        force[v] = costate[places.birth[v] * places.nx + column] if column >= 0 else unit * roles.gradient[v]
    for e in leading(places.couplings, places.coupling_count):
        force[terms.variable[e]] += terms.value[e] * y[terms.term[e]]
    for k in range(cost.count if unit else 0):
        v, other = cost.defined[k], cost.other[k]
        is_in_frame = roles.role[other] == DEFINED and places.birth[other] == places.birth[v]
        force[v] += cost.value[k] * (z[other] - roles.offset[other] if is_in_frame else z[other])
    for i in range(count):
        for k in range(dynamics.inverse_start[i], dynamics.inverse_start[i + 1]):
            y[dynamics.inverse_row[k]] -= dynamics.inverse_value[k] * force[places.defined[i]]


@inline
def _balance_constant(terms: Terms, fixing: int, z: Floats, y: Floats, unit: float) -> None:
    v = terms.variable[fixing]
    force = unit * (terms.given.q[v] + curvature_of(terms, v) * z[v])
    for e in uses_of(terms, v):
        force += terms.value[e] * (y[terms.term[e]] if terms.term[e] < terms.m else unit * z[partner_of(terms, e)])
    y[terms.term[fixing]] = -force / terms.value[fixing]


@kernel
def read_multipliers(answer: Answer, flat: Floats, unit: float) -> None:
    """With a `unit` of 0 in place of 1, they are a proof of infeasibility: the cost is left out."""
    places, z = answer.mapping.places, answer.values
    roles, terms, y = places.roles, places.terms, answer.values[places.terms.n :]
    copy_floats(y, answer.mapping.conflict, terms.m)
    for leader in leading(places.limits, places.limit_count):
        limit = places.limit[leader]
        if limit[FIELD] >= 0 and flat[limit[MULTIPLIER]] != 0.0:
            r = limit[LOWER_ROW] if flat[limit[MULTIPLIER]] > 0.0 else limit[UPPER_ROW]
            y[r] = -flat[limit[MULTIPLIER]] / roles.scale[r]
    for s in leading(roles.slacks, roles.slack_count):
        _balance_slack(roles, s, z, y, unit)
    _balance_defined(answer, flat, y, unit)
    for i in range(roles.fixing_count - 1, -1, -1):
        _balance_constant(terms, roles.fixings[i], z, y, unit)


@kernel
def judge(answer: Answer) -> None:
    """It uses nothing of the analysis, so a fault there cannot pass unseen.

    Beside the largest terms, a variable in a small unit could hide any error. So the residuals of stationarity are also
    weighed by the variables, which makes them a cost in any units, and compared with the terms weighed in the same way.
    """
    terms, z, force = answer.mapping.places.terms, answer.values, answer.force
    given, y, figures = terms.given, z[terms.n :], z[terms.n + terms.m :]
    objective = primal = dual = gap = slackness = size = strength = work = lost_work = largest = 0.0
    for v in range(terms.n):
        pull = curvature_of(terms, v) * z[v]
        force[v], objective = pull + given.q[v], objective + (0.5 * pull + given.q[v]) * z[v]
        strength, work = (
            max(strength, max(abs(pull), abs(given.q[v]))),
            work + (abs(pull) + abs(given.q[v])) * abs(z[v]),
        )
    for e in range(terms.start[terms.m], terms.entries, 2):
        v, w, weight = terms.variable[e], terms.variable[e + 1], terms.value[e]
        force[v], force[w] = force[v] + weight * z[w], force[w] + weight * z[v]
        objective += weight * z[v] * z[w]
    for r in range(terms.m):
        row = magnitude = 0.0
        for e in entries_of(terms, r):
            part = terms.value[e] * z[terms.variable[e]]
            row, magnitude = row + part, magnitude + abs(part)
        primal, size = max(primal, max(given.l[r] - row, row - given.u[r])), max(size, magnitude)
        if y[r] != 0.0:
            product = y[r] * ((given.u[r] if y[r] > 0.0 else given.l[r]) - row)
            gap, slackness, work = gap + product, max(slackness, abs(product)), work + abs(y[r]) * magnitude
            for e in entries_of(terms, r):
                force[terms.variable[e]] += terms.value[e] * y[r]
                strength = max(strength, abs(terms.value[e] * y[r]))
    for v in range(terms.n):
        dual, gap, largest = max(dual, abs(force[v])), gap + force[v] * z[v], max(largest, abs(z[v]))
        lost_work += abs(force[v] * z[v])
    error = max(max(primal / (1.0 + size), dual / (1.0 + strength)), slackness / ((1.0 + size) * (1.0 + strength)))
    error = max(error, lost_work / (work + _LEAST_FORCE * largest * (1.0 + strength)) if lost_work else 0.0)
    figures[0], figures[1], figures[2], figures[3] = objective, primal, dual, gap
    figures[4] = error if abs(objective + gap) < math.inf else math.inf
