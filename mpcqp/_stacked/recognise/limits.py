"""Groups the rows that bound one form, such as the two sides of a box, so that they take one place."""

import math

from ..._jit.kernel import inline, kernel
from .findings import MERGED, MIXED, ON_CONSTANTS, Analysis
from .lifetimes import births_of
from .roles import (
    LIMIT,
    SUM,
    Roles,
    are_parallel,
    bounds_of_form,
    find_scale,
    is_core,
    is_link,
    is_near,
    settle_constants,
)
from .slacks import settle_slacks
from .terms import uses_of, variables_of


@inline
def is_soft(roles: Roles, r: int) -> bool:
    return roles.l1[r] + roles.l2[r] > 0.0


@kernel
def can_share(roles: Roles, r: int, other: int) -> bool:
    """Whether two limits on one form can have one place. Soft ones must be on its two sides, at the same price."""
    if not (is_near(roles.l1[r], roles.l1[other]) and is_near(roles.l2[r], roles.l2[other])):
        return False
    if not is_soft(roles, r):
        return True
    (low, high), (other_low, other_high) = bounds_of_form(roles, r), bounds_of_form(roles, other)
    are_apart = min(low, other_low) == -math.inf and max(high, other_high) == math.inf
    are_in_order = max(low, other_low) <= min(high, other_high) or _have_one_slack(roles, r, other)
    return are_apart and are_in_order


@inline
def _have_one_slack(roles: Roles, r: int, other: int) -> bool:
    return bool(roles.terms.variable[roles.slack_entry[r]] == roles.terms.variable[roles.slack_entry[other]])


@kernel
def rarest_variable(roles: Roles, r: int) -> int:
    """Among a row's core variables."""
    terms, rarest, fewest = roles.terms, -1, roles.terms.entries + 1
    for v in variables_of(terms, r):
        if is_core(roles, v) and terms.use_start[v + 1] - terms.use_start[v] < fewest:
            rarest, fewest = v, terms.use_start[v + 1] - terms.use_start[v]
    return rarest


@kernel
def _merge(analysis: Analysis, r: int) -> None:
    """With an earlier row on the same form, if there is one."""
    roles, terms, stage = analysis.roles, analysis.terms, analysis.levels.stage
    for e in uses_of(terms, rarest_variable(roles, r)):
        other = terms.term[e]
        if other >= r:
            return
        is_open = analysis.home[other] != MERGED and not (is_soft(roles, r) and analysis.next_merged[other] >= 0)
        is_alike = roles.kind[other] == roles.kind[r] and stage[other] == stage[r]
        if is_open and is_alike and are_parallel(roles, r, other) and can_share(roles, r, other):
            analysis.home[r], analysis.next_merged[r], analysis.next_merged[other] = (
                MERGED,
                analysis.next_merged[other],
                r,
            )
            return


@inline
def is_limit(roles: Roles, r: int) -> bool:
    return roles.kind[r] == LIMIT or roles.kind[r] == SUM


@inline
def group_limits(analysis: Analysis) -> None:
    roles, levels = analysis.roles, analysis.levels
    for r in range(analysis.terms.m):
        find_scale(roles, r)
    settle_constants(roles)
    settle_slacks(roles)
    for r in range(analysis.terms.m):
        analysis.next_merged[r], analysis.home[r] = -1, MIXED if roles.size[r] else ON_CONSTANTS
        if is_limit(roles, r) and roles.size[r]:
            analysis.is_soft |= roles.slack_entry[r] >= 0
            analysis.sum_start[r], last = births_of(levels, r)
            if not is_link(roles, r):
                levels.stage[r] = last + (roles.kind[r] == SUM)
            _merge(analysis, r)
