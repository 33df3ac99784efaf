"""The whole analysis, step by step."""

from ..._jit.kernel import kernel
from .findings import WITH_SUMS, Analysis
from .levels import MOST_BORN, find_stages
from .lifetimes import count_births, find_deaths, merge_if_dense, place_other_links, spread_inputs
from .limits import group_limits
from .pivots import choose_pivots
from .roles import INPUT, find_constants, find_shortcuts, settle_constants
from .sizes import count_states, find_homes, find_horizon
from .slacks import find_slacks
from .terms import Terms, build_graph, sort_by_key, take_matrices


@kernel
def analyse(analysis: Analysis, earlier: Terms) -> bool:
    """Of the QP that is attached to its terms. Returns False if a stage would be too wide."""
    terms, roles, levels, pivots = analysis.terms, analysis.roles, analysis.levels, analysis.pivots
    build_graph(terms, earlier)
    take_matrices(terms)
    find_constants(roles)
    settle_constants(roles)
    find_slacks(roles)
    find_shortcuts(roles, analysis.way == WITH_SUMS)
    if not find_stages(levels):
        return False
    place_other_links(analysis)
    merge_if_dense(analysis)
    if count_births(analysis, INPUT) > MOST_BORN:
        return False
    find_deaths(analysis)
    sort_by_key(pivots.born, pivots.born_start, levels.birth, terms.n, levels.count)
    sort_by_key(pivots.rows, pivots.row_start, levels.stage, terms.m, levels.count)
    for t in range(levels.count):
        choose_pivots(pivots, t)
    spread_inputs(analysis)
    group_limits(analysis)
    find_horizon(analysis)
    count_states(analysis)
    find_homes(analysis)
    return True
