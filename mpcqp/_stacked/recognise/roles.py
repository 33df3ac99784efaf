"""What each variable and term is, before any stage is known.

A variable that an equality fixes, as x_0 is, becomes a constant. The variables that are neither constants nor slacks
are the *core*: only they take room in a stage.
"""

import math

from ..._jit.iteration import leading
from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, shape
from ..._jit.views import Floats, Ints
from .terms import Terms, clear, entries_of, fill, partner_of, uses_of, variables_of

INPUT, DEFINED, CONSTANT, SLACK = range(4)
EQUALITY, LIMIT, COST, SUM, FIXING, OWN_BOUND, IGNORED = range(7)
"""The kinds of term. An EQUALITY defines a variable, and a FIXING one a constant. A LIMIT is any row that stays a
constraint. A SUM is a limit that spans many stages, so that a state adds it up. An OWN_BOUND is that of a slack.
"""
CANCELLED = 1e-13  # a difference below this share of its parts is rounding: some hundred operations' worth
_SHORTEST_LONG = 8  # entries: the rows and columns of a small plant's dynamics have up to so many


class Roles(Record):
    terms: Terms
    role: Ints = shape("variable")
    is_hub: Ints = shape("variable")  # whether many stages share it
    is_bounded: Ints = shape("variable")
    equalities: Ints = shape("variable")  # how many it is in, without the one that fixes it
    kind: Ints = shape("term")
    size: Ints = shape("term")  # how many core variables it has
    fixings: Ints = shape("variable")  # the entries that give the constants, in an order in which they can
    fixing_count: int
    slacks: Ints = shape("variable")
    slack_count: int
    slack_entry: Ints = shape("row")  # or -1
    # These follow the QP's numbers. A row is `scale` times a form whose largest entry is 1, plus `shift`.
    scale: Floats = shape("row")
    shift: Floats = shape("row")
    l1: Floats = shape("row")  # the penalties on that form
    l2: Floats = shape("row")
    offset: Floats = shape("variable")  # its value while the stage's states and inputs are zero
    gradient: Floats = shape("variable")  # q, with the constants' share of P
    stop: Ints = shape("variable")  # what a slack rests against: see `slacks.py`
    stop_side: Ints = shape("variable")
    at_least: Ints = shape("length")  # scratch


@inline
def is_core(roles: Roles, v: int) -> bool:
    return roles.role[v] <= DEFINED


@inline
def minus(a: float, b: float) -> float:
    """a − b, and exactly zero where that is rounding."""
    return 0.0 if abs(a - b) <= CANCELLED * abs(b) else a - b


@inline
def is_near(a: float, b: float) -> bool:
    return abs(a - b) <= CANCELLED * abs(b)


@kernel
def set_role(roles: Roles, v: int, role: int) -> None:
    change = (role <= DEFINED) - is_core(roles, v)
    roles.role[v] = role
    for e in uses_of(roles.terms, v):
        roles.size[roles.terms.term[e]] += change


@kernel
def find_scale(roles: Roles, r: int) -> None:
    terms, scale = roles.terms, 0.0
    for e in entries_of(terms, r):
        if is_core(roles, terms.variable[e]) and minus(abs(terms.value[e]), abs(scale)) > 0.0:
            scale = terms.value[e]
    roles.scale[r] = scale


@kernel
def are_parallel(roles: Roles, r: int, other: int) -> bool:
    """Whether two rows bound the same form."""
    terms = roles.terms
    if roles.size[r] != roles.size[other] or roles.scale[r] * roles.scale[other] == 0.0:
        return False
    k = terms.start[other]
    for e in entries_of(terms, r):
        if is_core(roles, terms.variable[e]):
            while not is_core(roles, terms.variable[k]):
                k += 1
            is_alike = is_near(terms.value[e] / roles.scale[r], terms.value[k] / roles.scale[other])
            if terms.variable[k] != terms.variable[e] or not is_alike:
                return False
            k += 1
    return True


@inline
def bounds_of_form(roles: Roles, r: int) -> tuple[float, float]:
    given, shift, scale = roles.terms.given, roles.shift[r], roles.scale[r]
    low = given.l[r] - shift if given.l[r] > -math.inf else -math.inf
    high = given.u[r] - shift if given.u[r] < math.inf else math.inf
    if scale != 1.0:
        low, high = low / scale, high / scale
    return (low, high) if scale > 0.0 else (high, low)


@kernel
def settle_constants(roles: Roles) -> bool:
    """Work them out, and move them into the shifts and the gradient. Returns whether their rows still fix them."""
    terms, given, holds = roles.terms, roles.terms.given, True
    clear(roles.shift, terms.m)
    for v in range(terms.n):
        roles.gradient[v] = given.q[v]
    for fixing in leading(roles.fixings, roles.fixing_count):
        r, v = terms.term[fixing], terms.variable[fixing]
        holds &= given.l[r] == given.u[r] and terms.value[fixing] != 0.0
        roles.offset[v] = value = (given.l[r] - roles.shift[r]) / terms.value[fixing]
        for e in uses_of(terms, v):
            if terms.term[e] < terms.m:
                roles.shift[terms.term[e]] += terms.value[e] * value
            else:
                roles.gradient[partner_of(terms, e)] += terms.value[e] * value
    return holds


@inline
def _fix_by(roles: Roles, r: int, most_equalities: int) -> None:
    terms = roles.terms
    for e in entries_of(terms, r):
        v = terms.variable[e]
        if is_core(roles, v) and terms.value[e] != 0.0 and roles.equalities[v] <= most_equalities:
            roles.kind[r], roles.fixings[roles.fixing_count] = FIXING, e
            roles.fixing_count += 1
            set_role(roles, v, CONSTANT)


@kernel
def find_constants(roles: Roles) -> None:
    """Those that a row fixes alone, and their copies. What follows from them by the dynamics stays in its stage."""
    terms = roles.terms
    fill(roles.slack_entry, terms.m, -1)
    for term in range(terms.count):
        roles.size[term] = size = terms.start[term + 1] - terms.start[term]
        roles.kind[term] = COST if term >= terms.m else EQUALITY if terms.was_equality[term] else LIMIT
        if roles.kind[term] == EQUALITY and size > 1:
            for v in variables_of(terms, term):
                roles.equalities[v] += 1
    for is_copy in range(2):
        for r in range(terms.m):
            is_alone = terms.start[r + 1] - terms.start[r] == 1
            if roles.kind[r] == EQUALITY and roles.size[r] == 1 and is_alone != is_copy:
                _fix_by(roles, r, 1 if is_copy else terms.m)
    for r in range(terms.m):
        if roles.kind[r] == EQUALITY and (roles.size[r] == 0 or terms.start[r + 1] - terms.start[r] == 1):
            roles.kind[r] = LIMIT


@inline
def is_link(roles: Roles, term: int) -> bool:
    """Whether it ties its variables to neighbouring stages."""
    return roles.kind[term] <= COST and roles.size[term] > (roles.kind[term] != EQUALITY)


@kernel
def _degree(roles: Roles, v: int) -> int:
    degree = 0
    for e in uses_of(roles.terms, v):
        degree += is_core(roles, v) and is_link(roles, roles.terms.term[e])
    return degree


@inline
def _stands_out(roles: Roles, length: int) -> bool:
    """A long row or column of the dynamics has its like in every stage. One that spans the stages has few."""
    return length > _SHORTEST_LONG and 2 * roles.at_least[length // 2 + 1] < length


@kernel
def _accumulate(counts: Ints, longest: int) -> None:
    for length in range(longest - 1, -1, -1):
        counts[length] += counts[length + 1]


@kernel
def find_shortcuts(roles: Roles, with_sums: bool) -> None:
    """The rows and variables that would make distant stages look like neighbours. Also drops the free rows."""
    terms = roles.terms
    for r in range(terms.m):
        if roles.kind[r] == LIMIT and roles.size[r] > 1 and terms.was_free[r] and roles.slack_entry[r] < 0:
            roles.kind[r] = IGNORED
        roles.at_least[roles.size[r]] += is_link(roles, r)
    _accumulate(roles.at_least, terms.n)
    for r in range(terms.m):
        if with_sums and is_link(roles, r) and _stands_out(roles, roles.size[r]):
            for v in variables_of(terms, r):
                roles.equalities[v] -= roles.kind[r] == EQUALITY
            roles.kind[r] = SUM
    fill(roles.at_least, terms.n + 1, 0)
    for v in range(terms.n):
        roles.at_least[_degree(roles, v)] += 1
    _accumulate(roles.at_least, terms.count)
    for v in range(terms.n):
        roles.is_hub[v] = _stands_out(roles, _degree(roles, v))
