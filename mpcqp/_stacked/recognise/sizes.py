"""The horizon and the sizes of a stage, and whether each limit bounds an input, a state or a mixed row."""

from ..._jit.iteration import leading
from ..._jit.kernel import inline, kernel
from .findings import MERGED, MIXED, ON_INPUT, ON_STATE, TERMINAL, Analysis
from .lifetimes import count_births
from .limits import is_soft, rarest_variable
from .roles import DEFINED, INPUT, LIMIT, SUM
from .terms import fill


@inline
def count_states(analysis: Analysis) -> None:
    levels, states = analysis.levels, analysis.states
    for v in range(analysis.terms.n):
        if levels.birth[v] >= 0:
            states[levels.birth[v] + 1] += 1
            states[analysis.pivots.death[v] + 1] -= 1
    for r in range(analysis.terms.m):
        if analysis.roles.kind[r] == SUM and analysis.home[r] != MERGED:
            analysis.home[r], analysis.sums = ON_STATE, analysis.sums + 1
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
def find_homes(analysis: Analysis) -> None:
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
def find_horizon(analysis: Analysis) -> None:
    """The last stage is the terminal one if it can be: that has no inputs, and its rows are hard."""
    roles, last = analysis.roles, analysis.levels.count - 1
    analysis.most_defined = count_births(analysis, DEFINED)
    for count in leading(analysis.counts, last + 1):
        analysis.inverse_size += count * count
    analysis.nu = max(count_births(analysis, INPUT), 1)
    is_terminal = last > 0 and analysis.counts[last] == 0
    for r in range(analysis.terms.m):
        is_terminal &= not (roles.kind[r] == LIMIT and analysis.levels.stage[r] == last and is_soft(roles, r))
    analysis.horizon = max(last + 1 - is_terminal, 1)
