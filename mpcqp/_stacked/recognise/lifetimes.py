"""When each variable is born and how long it is needed, once the search has given the links their stages."""

from ..._jit.iteration import leading
from ..._jit.kernel import inline, kernel
from .findings import AS_ONE_STAGE, Analysis
from .levels import MOST_BORN, Levels, place_term
from .roles import CONSTANT, DEFINED, EQUALITY, INPUT, LIMIT, SUM, is_core, is_link
from .terms import fill, uses_of, variables_of


@kernel
def births_of(levels: Levels, term: int) -> tuple[int, int]:
    """The first and the last among its core variables."""
    first, last = levels.count, -1
    for v in variables_of(levels.terms, term):
        if is_core(levels.roles, v):
            first, last = min(first, levels.birth[v]), max(last, levels.birth[v])
    return first, last


@kernel
def count_births(analysis: Analysis, role: int) -> int:
    """Of the variables of a role, for each stage. Returns the most."""
    levels, most = analysis.levels, 0
    fill(analysis.counts, levels.count + 1, 0)
    for v in range(analysis.terms.n):
        if analysis.roles.role[v] == role and levels.birth[v] >= 0:
            analysis.counts[levels.birth[v]] += 1
            most = max(most, analysis.counts[levels.birth[v]])
    return most


@inline
def place_other_links(analysis: Analysis) -> None:
    """Those that no search has reached, which are mostly rows on hubs alone, come just after their variables."""
    levels, roles, count = analysis.levels, analysis.roles, analysis.levels.count
    for term in range(analysis.terms.count):
        if levels.stage[term] < 0 and is_link(roles, term):
            first, last = births_of(levels, term)
            place_term(levels, term, count if first < 0 else min(last + 1, count))
            levels.count = max(levels.count, levels.stage[term] + 1)
    kept = 0
    for fixing in leading(roles.fixings, roles.fixing_count):
        roles.fixings[kept] = fixing
        kept += roles.role[analysis.terms.variable[fixing]] == CONSTANT
    roles.fixing_count = kept


@inline
def merge_if_dense(analysis: Analysis) -> None:
    """If one stage has half of all variables, the others gain nothing."""
    levels, roles, terms, total = analysis.levels, analysis.roles, analysis.terms, 0
    for v in range(terms.n):
        total += is_core(roles, v)
    analysis.core = total
    if analysis.way == AS_ONE_STAGE or total <= min(2 * count_births(analysis, INPUT), MOST_BORN):
        levels.count = 1
        for v in range(terms.n):
            levels.birth[v] = 0 if is_core(roles, v) else -1
        for term in range(terms.count):
            if roles.kind[term] == SUM:
                roles.kind[term] = EQUALITY if terms.was_equality[term] else LIMIT
            levels.stage[term] = 0 if is_link(roles, term) else -1


@kernel
def find_deaths(analysis: Analysis) -> None:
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
def spread_inputs(analysis: Analysis) -> None:
    """A stage with many inputs would widen all others. So a free x_0 enters in stages of its own, a few entries in
    each. The variables that are only in sums do so after the last stage.
    """
    levels, roles, n, room = analysis.levels, analysis.roles, analysis.terms.n, 1
    states = count_births(analysis, DEFINED)
    count_births(analysis, INPUT)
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
