"""The whole analysis, from the graph to the sizes of the stages and the place of each limit."""

import math
from functools import cache

from ..._jit.blueprint import Blueprint
from ..._jit.iteration import leading
from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, shape
from ..._jit.views import Ints
from ..arrays import Arrays
from .levels import MOST_BORN, Levels, find_stages, place_term
from .pivots import Pivots, choose_pivots
from .roles import (
    CONSTANT,
    DEFINED,
    EQUALITY,
    INPUT,
    LIMIT,
    SUM,
    Roles,
    are_parallel,
    bounds_of_form,
    find_constants,
    find_scale,
    find_shortcuts,
    is_core,
    is_link,
    is_near,
    settle_constants,
)
from .slacks import find_slacks, settle_slacks
from .terms import Terms, build_graph, fill, sort_by_key, take_matrices, uses_of, variables_of

ON_INPUT, ON_STATE, MIXED, TERMINAL, ON_CONSTANTS, MERGED = range(6)
"""Where a limit goes. A MERGED one shares the place of an earlier row that bounds the same form."""
_BLUEPRINT_SIZES = 64, 256  # variables, with two rows and sixteen entries for each


class Analysis(Record):
    terms: Terms
    roles: Roles
    levels: Levels
    pivots: Pivots
    home: Ints = shape("row")  # of a limit
    next_merged: Ints = shape("row")  # the rows of one place form a list, which ends at -1
    sum_start: Ints = shape("row")  # the first stage that adds to a sum
    taken: Ints = shape("variable")  # which of its two bounds, as an input and as a state, a limit has: two bits
    states: Ints = shape("stage")  # how many each stage has
    counts: Ints = shape("stage")  # scratch
    horizon: int
    nx: int
    nu: int
    ng: int
    nf: int
    is_soft: int
    most_defined: int  # in one stage
    inverse_size: int  # the squares of those counts, added up


def _new_records(n: int, m: int, entries: int) -> Analysis:
    count = m + entries // 2
    lengths = dict(variable=n + 2, row=m, term=count + 2, entry=entries, value=entries + n, length=n + count + 2)
    lengths |= dict(stage=2 * n + count + 8, pivot=min(m, n, MOST_BORN) + 1, born=min(n, MOST_BORN))
    terms = Terms(lengths, given=Arrays())
    roles = Roles(lengths, terms=terms)
    levels = Levels(lengths, terms=terms, roles=roles)
    return Analysis(lengths, terms=terms, roles=roles, levels=levels, pivots=Pivots(lengths, levels=levels))


@cache
def _blueprint(size: int) -> Blueprint[Analysis]:
    return Blueprint(_new_records(size, 2 * size, 16 * size))


def new_analysis(n: int, m: int, entries: int) -> Analysis:
    """With room for a graph of so many entries. For a small QP, building the records would take longest."""
    for size in _BLUEPRINT_SIZES:
        if max(n, m / 2, entries / 16) <= size:
            return _blueprint(size).build()
    return _new_records(n, m, entries)


@kernel
def _births_of(levels: Levels, term: int) -> tuple[int, int]:
    """The first and the last among its core variables."""
    first, last = levels.count, -1
    for v in variables_of(levels.terms, term):
        if is_core(levels.roles, v):
            first, last = min(first, levels.birth[v]), max(last, levels.birth[v])
    return first, last


@kernel
def _count_births(analysis: Analysis, role: int) -> int:
    """Of the variables of a role, for each stage. Returns the most."""
    levels, most = analysis.levels, 0
    fill(analysis.counts, levels.count + 1, 0)
    for v in range(analysis.terms.n):
        if analysis.roles.role[v] == role and levels.birth[v] >= 0:
            analysis.counts[levels.birth[v]] += 1
            most = max(most, analysis.counts[levels.birth[v]])
    return most


@inline
def _place_other_links(analysis: Analysis) -> None:
    """Those that no search has reached, which are mostly rows on hubs alone, come just after their variables."""
    levels, roles, count = analysis.levels, analysis.roles, analysis.levels.count
    for term in range(analysis.terms.count):
        if levels.stage[term] < 0 and is_link(roles, term):
            first, last = _births_of(levels, term)
            place_term(levels, term, count if first < 0 else min(last + 1, count))
            levels.count = max(levels.count, levels.stage[term] + 1)
    kept = 0
    for fixing in leading(roles.fixings, roles.fixing_count):
        roles.fixings[kept] = fixing
        kept += roles.role[analysis.terms.variable[fixing]] == CONSTANT
    roles.fixing_count = kept


@inline
def _merge_if_dense(analysis: Analysis) -> None:
    """If one stage has half of all variables, the others gain nothing."""
    levels, roles, terms, total = analysis.levels, analysis.roles, analysis.terms, 0
    for v in range(terms.n):
        total += is_core(roles, v)
    if total <= min(2 * _count_births(analysis, INPUT), MOST_BORN):
        levels.count = 1
        for v in range(terms.n):
            levels.birth[v] = 0 if is_core(roles, v) else -1
        for term in range(terms.count):
            if roles.kind[term] == SUM:
                roles.kind[term] = EQUALITY if terms.was_equality[term] else LIMIT
            levels.stage[term] = 0 if is_link(roles, term) else -1


@kernel
def _find_deaths(analysis: Analysis) -> None:
    levels, terms, death = analysis.levels, analysis.terms, analysis.pivots.death
    for v in range(terms.n):
        death[v] = levels.birth[v]
        for e in uses_of(terms, v):
            r = terms.term[e]
            if is_link(analysis.roles, r) and death[v] >= 0:
                death[v] = max(death[v], levels.stage[r])
            elif analysis.roles.kind[r] == LIMIT and not terms.was_free[r]:
                analysis.roles.is_bounded[v] = 1


@kernel
def delay(analysis: Analysis, stages: int) -> None:
    """Put empty stages before the first."""
    levels, terms = analysis.levels, analysis.terms
    levels.count, analysis.horizon = levels.count + stages, analysis.horizon + stages
    for term in range(terms.count):
        levels.stage[term] += stages * (levels.stage[term] >= 0)
    for r in range(terms.m):
        analysis.sum_start[r] += stages
    for v in range(terms.n):
        if levels.birth[v] >= 0:
            levels.birth[v], analysis.pivots.death[v] = levels.birth[v] + stages, analysis.pivots.death[v] + stages


@inline
def _spread_inputs(analysis: Analysis) -> None:
    """A stage with many inputs would widen all others. So a free x_0 enters in stages of its own, a few entries in
    each. The variables that are only in sums do so after the last stage.
    """
    levels, roles, n, room = analysis.levels, analysis.roles, analysis.terms.n, 1
    states = _count_births(analysis, DEFINED)
    _count_births(analysis, INPUT)
    for t in range(1, levels.count):
        room = max(room, analysis.counts[t])
    early = min(analysis.counts[0] - room, states) if levels.count > 2 else 0
    room, first = max(room, analysis.counts[0] - early), 0
    if early > 0:
        first = (early + room - 1) // room
        delay(analysis, first)
    moved = late = 0
    for v in range(n):
        if roles.role[v] == INPUT and levels.birth[v] == first and moved < early:
            levels.birth[v], moved = moved // room, moved + 1
        elif roles.role[v] == INPUT and levels.birth[v] < 0:
            analysis.pivots.death[v] = levels.birth[v] = levels.count + late // room
            late += 1
    levels.count += (late + room - 1) // room


@inline
def is_soft(roles: Roles, r: int) -> bool:
    return roles.l1[r] + roles.l2[r] > 0.0


@kernel
def can_share(roles: Roles, r: int, other: int) -> bool:
    """Whether two limits on one form can have one place. Soft ones must be on its two sides, at the same price."""
    if not (is_near(roles.l1[r], roles.l1[other]) and is_near(roles.l2[r], roles.l2[other])):
        return False
    (low, high), (other_low, other_high) = bounds_of_form(roles, r), bounds_of_form(roles, other)
    are_apart = min(low, other_low) == -math.inf and max(high, other_high) == math.inf
    are_in_order = max(low, other_low) <= min(high, other_high) or _have_one_slack(roles, r, other)
    return not is_soft(roles, r) or (are_apart and are_in_order)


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
def _group_limits(analysis: Analysis) -> None:
    roles, levels = analysis.roles, analysis.levels
    for r in range(analysis.terms.m):
        find_scale(roles, r)
    settle_constants(roles)
    settle_slacks(roles)
    for r in range(analysis.terms.m):
        analysis.next_merged[r], analysis.home[r] = -1, MIXED if roles.size[r] else ON_CONSTANTS
        if is_limit(roles, r) and roles.size[r]:
            analysis.is_soft |= roles.slack_entry[r] >= 0
            analysis.sum_start[r], last = _births_of(levels, r)
            if not is_link(roles, r):
                levels.stage[r] = last + (roles.kind[r] == SUM)
            _merge(analysis, r)


@inline
def _count_states(analysis: Analysis) -> None:
    levels, states = analysis.levels, analysis.states
    for v in range(analysis.terms.n):
        if levels.birth[v] >= 0:
            states[levels.birth[v] + 1] += 1
            states[analysis.pivots.death[v] + 1] -= 1
    for r in range(analysis.terms.m):
        if analysis.roles.kind[r] == SUM and analysis.home[r] != MERGED:
            analysis.home[r] = ON_STATE
            states[analysis.sum_start[r] + 1] += 1
            states[levels.stage[r] + 1] -= 1
            analysis.horizon = max(analysis.horizon, levels.stage[r])
    analysis.nx = 1
    for t in range(1, levels.count + 1):
        states[t] += states[t - 1]
        analysis.nx = max(analysis.nx, states[t])


@kernel
def _is_or_becomes_state(analysis: Analysis, v: int) -> bool:
    """A variable that no later stage needs may still have a state that is spare."""
    death, following = analysis.pivots.death, analysis.levels.birth[v] + 1
    if death[v] < following <= analysis.horizon and analysis.states[following] < analysis.nx:
        death[v] = following
        analysis.states[following] += 1
    return bool(death[v] >= following)


@inline
def _find_homes(analysis: Analysis) -> None:
    roles, levels, last = analysis.roles, analysis.levels, analysis.levels.count - 1
    for r in range(analysis.terms.m):
        if roles.kind[r] == LIMIT and analysis.home[r] == MIXED and roles.size[r] == 1:
            v = rarest_variable(roles, r)
            if roles.role[v] == INPUT and not is_soft(roles, r) and not analysis.taken[v] >> ON_INPUT & 1:
                analysis.home[r] = ON_INPUT
            elif not analysis.taken[v] >> ON_STATE & 1 and _is_or_becomes_state(analysis, v):
                analysis.home[r] = ON_STATE
            analysis.taken[v] |= 1 << analysis.home[r]
    for v in range(analysis.terms.n):
        if roles.role[v] == DEFINED and levels.birth[v] == last:
            _is_or_becomes_state(analysis, v)
    fill(analysis.counts, analysis.horizon + 1, 0)
    for r in range(analysis.terms.m):
        if roles.kind[r] == LIMIT and analysis.home[r] == MIXED:
            analysis.counts[levels.stage[r]] += 1
            if levels.stage[r] == analysis.horizon:
                analysis.home[r], analysis.nf = TERMINAL, analysis.nf + 1
            else:
                analysis.ng = max(analysis.ng, analysis.counts[levels.stage[r]])


@inline
def _find_horizon(analysis: Analysis) -> None:
    """The last stage is the terminal one if it can be: that has no inputs, and its rows are hard."""
    roles, last = analysis.roles, analysis.levels.count - 1
    analysis.most_defined = _count_births(analysis, DEFINED)
    for count in leading(analysis.counts, last + 1):
        analysis.inverse_size += count * count
    analysis.nu = max(_count_births(analysis, INPUT), 1)
    is_terminal = last > 0 and analysis.counts[last] == 0
    for r in range(analysis.terms.m):
        is_terminal &= not (roles.kind[r] == LIMIT and analysis.levels.stage[r] == last and is_soft(roles, r))
    analysis.horizon = max(last + 1 - is_terminal, 1)


@kernel
def analyse(analysis: Analysis, earlier: Terms) -> bool:
    """Of the QP that is attached to its terms. Returns False if a stage would be too wide."""
    terms, roles, levels, pivots = analysis.terms, analysis.roles, analysis.levels, analysis.pivots
    build_graph(terms, earlier)
    take_matrices(terms)
    find_constants(roles)
    settle_constants(roles)
    find_slacks(roles)
    find_shortcuts(roles)
    if not find_stages(levels):
        return False
    _place_other_links(analysis)
    _merge_if_dense(analysis)
    if _count_births(analysis, INPUT) > MOST_BORN:
        return False
    _find_deaths(analysis)
    sort_by_key(pivots.born, pivots.born_start, levels.birth, terms.n, levels.count)
    sort_by_key(pivots.rows, pivots.row_start, levels.stage, terms.m, levels.count)
    for t in range(levels.count):
        choose_pivots(pivots, t)
    _spread_inputs(analysis)
    _group_limits(analysis)
    _find_horizon(analysis)
    _count_states(analysis)
    _find_homes(analysis)
    return True
