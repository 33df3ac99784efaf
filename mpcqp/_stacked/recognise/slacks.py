"""Slack variables, read as soft bounds.

A slack is in no equality, has a cost of its own alone, and widens the bounds of one form. It rests where its cost is
least, and moves from there only as far as the form makes it. That is a soft bound, with the slack's slope at rest as
l1 and its curvature as l2. The epigraphs that cvxpy writes for `abs` and `pos` are slacks too. One that costs nothing
leaves a hard bound.
"""

import math

from ..._jit.iteration import leading
from ..._jit.kernel import inline, kernel
from .roles import INPUT, LIMIT, OWN_BOUND, SLACK, Roles, are_parallel, find_scale, is_core, is_near, set_role
from .terms import curvature_of, uses_of

NO_STOP, KINK = -1, -2
"""A slack rests against the entry of one of its own bounds, against nothing, or where its two rows meet."""


@inline
def _own_bounds(roles: Roles, s: int) -> tuple[float, float, int, int]:
    """With the entries that give them."""
    terms, given, low, high, low_entry, high_entry = roles.terms, roles.terms.given, -math.inf, math.inf, -1, -1
    for e in uses_of(terms, s):
        r, weight = terms.term[e], terms.value[e]
        if roles.size[r] == 0:
            a, b = (given.l[r] - roles.shift[r]) / weight, (given.u[r] - roles.shift[r]) / weight
            if min(a, b) > low:
                low, low_entry = min(a, b), e
            if max(a, b) < high:
                high, high_entry = max(a, b), e
    return low, high, low_entry, high_entry


@kernel
def _side(roles: Roles, s: int, sign: float) -> tuple[int, float, float]:
    """For the upper bound of sign times the form: how many rows give it, where it is at s = 0, and its rate in s."""
    terms, given, count, bound, rate = roles.terms, roles.terms.given, 0, math.inf, 0.0
    for e in uses_of(terms, s):
        r = terms.term[e]
        if roles.size[r] > 0:
            scale = sign * roles.scale[r]
            limit = given.u[r] if scale > 0.0 else given.l[r]
            if abs(limit) < math.inf:
                count, bound, rate = count + 1, (limit - roles.shift[r]) / scale, -terms.value[e] / scale
    return count, bound, rate


@kernel
def settle_slack(roles: Roles, s: int) -> bool:
    """Move its value at rest into its rows' shifts, and give them penalties. Returns whether it is a slack today."""
    terms, slope, curvature = roles.terms, roles.gradient[s], curvature_of(roles.terms, s)
    for e in uses_of(terms, s):
        if terms.value[e] == 0.0 or (roles.size[terms.term[e]] > 0 and roles.scale[terms.term[e]] == 0.0):
            return False
    low, high, low_entry, high_entry = _own_bounds(roles, s)
    (uppers, upper, up_rate), (lowers, lower, down_rate) = _side(roles, s, 1.0), _side(roles, s, -1.0)
    rate, is_free = up_rate if uppers else down_rate, curvature == 0.0 and slope == 0.0
    if curvature > 0.0:
        wish = -slope / curvature
    else:
        wish = 0.0 if is_free and rate == 0.0 else math.copysign(math.inf, rate if is_free else -slope)
    rest = min(max(wish, low), high)
    roles.stop[s] = NO_STOP if rest == wish else low_entry if wish < low else high_entry
    roles.stop_side[s] = 1 if wish < low else -1
    holds = (
        low <= high
        and uppers <= 1
        and lowers <= 1
        and (is_free or uppers + lowers < 2 or is_near(abs(up_rate), abs(down_rate)))
    )
    l1 = l2 = 0.0
    if is_free:
        holds &= up_rate * down_rate >= 0.0
    elif rate != 0.0:
        if up_rate * down_rate > 0.0 and rate * (-(upper + lower) / (2.0 * rate) - rest) > 0.0:
            rest, roles.stop[s] = -(upper + lower) / (2.0 * rate), KINK
        l1, l2 = 0.0 if rest == wish else (slope + curvature * rest) / rate, curvature / (rate * rate)
        holds &= (high == math.inf or max(up_rate, down_rate) <= 0.0) and (
            low == -math.inf or min(up_rate, down_rate) >= 0.0
        )
    roles.offset[s] = min(max(0.0, low), high) if is_free else rest
    for e in uses_of(terms, s):
        r = terms.term[e]
        if roles.size[r] > 0:
            roles.shift[r], roles.l1[r], roles.l2[r] = roles.shift[r] + terms.value[e] * rest, max(l1, 0.0), l2
    return holds and (is_free or abs(rest) < math.inf)


@inline
def _rows_allow(roles: Roles, s: int) -> bool:
    """Whether it is only in limits that have no slack yet, and shares no more than two with other variables."""
    terms, shared = roles.terms, 0
    for e in uses_of(terms, s):
        r = terms.term[e]
        if roles.kind[r] != LIMIT or roles.slack_entry[r] >= 0:
            return False
        shared += roles.size[r] > 1
    return shared <= 2


@kernel
def have_one_form(roles: Roles, s: int) -> bool:
    terms, first = roles.terms, -1
    for e in uses_of(terms, s):
        r = terms.term[e]
        if roles.size[r] > 0:
            find_scale(roles, r)
            if first >= 0 and not are_parallel(roles, r, first):
                return False
            first = r
    return True


@kernel
def find_slacks(roles: Roles) -> None:
    """After `settle_constants`."""
    terms = roles.terms
    for s in range(terms.n):
        if not (is_core(roles, s) and _rows_allow(roles, s)):
            continue
        set_role(roles, s, SLACK)
        for e in uses_of(terms, s):
            terms.incoming[e] = roles.shift[terms.term[e]]
        is_slack = have_one_form(roles, s) and settle_slack(roles, s)
        roles.slacks[roles.slack_count] = s
        roles.slack_count += is_slack
        for e in uses_of(terms, s):
            r = terms.term[e]
            if is_slack:
                roles.slack_entry[r], roles.kind[r] = e, LIMIT if roles.size[r] else OWN_BOUND
            else:
                roles.shift[r], roles.l1[r], roles.l2[r] = terms.incoming[e], 0.0, 0.0
        if not is_slack:
            set_role(roles, s, INPUT)


@inline
def settle_slacks(roles: Roles) -> bool:
    holds = True
    for s in leading(roles.slacks, roles.slack_count):
        holds &= settle_slack(roles, s)
    return holds
