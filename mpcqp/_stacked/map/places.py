"""Where each variable and limit lies in the staged problem, and in its flat solution.

At a stage, a variable is a state, an input, or is defined by an equality. In the last case it has a *frame*: its
coefficients on the stage's states and inputs. A stage with fewer inputs than others has the spare ones fixed at zero.
"""

from typing import Any

from ..._jit.iteration import leading
from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, shape
from ..._jit.views import Floats, Floats2, Ints, Ints2
from ..._problem.data import ProblemData
from ..._problem.fields import Sizes
from ..._problem.rules import INDEX, OFFSET
from ..._solver.flat import HEADER_SIZE
from ..recognise.findings import MERGED, MIXED, ON_INPUT, ON_STATE, TERMINAL, Analysis
from ..recognise.lifetimes import delay
from ..recognise.limits import is_limit, rarest_variable
from ..recognise.roles import DEFINED, EQUALITY, IGNORED, INPUT, SUM, Roles, minus
from ..recognise.terms import Terms, entries_of, fill, sort_by_key

_U_MIN, _X_MIN, _G_MIN, _GN_MIN = (INDEX[f"{name}_min"] for name in ("u", "x", "g", "gN"))
_X_L1, _G_L1 = INDEX["x_soft_l1"], INDEX["g_soft_l1"]
FIELD, ITEM, PENALTY, MULTIPLIER, LOWER_ROW, UPPER_ROW, IS_VOID = range(7)
"""The columns of `Places.limit`. FIELD is its lower bound's and PENALTY its l1's; the upper bound's and l2's are next.
ITEM is its index in those, and MULTIPLIER that in the solution. Then come the rows that give its tightest bounds.
A void limit is one that no state or input moves.
"""


class Places(Record):
    analysis: Analysis
    terms: Terms
    roles: Roles
    data: ProblemData
    horizon: int
    nx: int
    nu: int
    ng: int
    nf: int
    birth: Ints
    state: Ints2 = shape("stage", "x")  # a variable, n + the row of a sum, or -1
    input: Ints2 = shape("stage", "u")
    mixed: Ints2 = shape("stage", "g")  # a row
    defined: Ints = shape("variable")  # by stage
    defined_start: Ints = shape("stage")
    rank: Ints = shape("variable")  # in `defined`
    own_column: Ints = shape("variable")  # of an input in its stage, or of a defined variable in the next; or -1
    column: Ints = shape("item")  # in the stage that was last entered; a defined variable has nz and up
    frame: Floats2 = shape("defined", "z")
    span: Ints2 = shape("defined", 2)  # the part of it that is not zero
    limits: Ints = shape("row")  # the rows that have a place
    limit_count: int
    limit: Ints2 = shape("row", 7)
    assumed: Ints = shape("row")  # the rows that must stay equalities, or stay free
    assumed_count: int
    couplings: Ints = shape("entry")  # the entries by which limits depend on frames
    coupling_count: int
    wanted: Ints = shape("wide")  # scratch


def new_places(analysis: Any, sizes: Sizes, data: ProblemData) -> Places:
    (N, nx, nu, ng, nf), terms = sizes, analysis.terms
    lengths = dict(stage=N + 3, x=nx, u=nu, z=nx + nu, g=max(ng, nf), wide=max(sizes[1:]), entry=terms.read("entries"))
    n, m = terms.read("n"), terms.read("m")
    lengths |= dict(variable=n, row=m, item=n + m, defined=min(n, m))
    parts = dict(analysis=analysis, terms=terms, roles=analysis.roles, data=data, birth=analysis.levels.birth)
    places = Places(lengths, **parts, **sizes._asdict())
    places.lengths = lengths
    return places


@inline
def field_of(places: Places, field: int) -> Floats:
    return places.data.values[places.data.rules.fields[field, OFFSET] :]


@inline
def defined_at(places: Places, t: int) -> Any:
    return leading(places.defined[places.defined_start[t] :], places.defined_start[t + 1] - places.defined_start[t])


@inline
def start_of(places: Places, x_arrays: int, u_arrays: int) -> int:
    """In the flat solution: where an array starts that follows so many of each width."""
    return HEADER_SIZE + (places.horizon + 1) * (x_arrays * places.nx + u_arrays * places.nu)


@kernel
def enter_stage(places: Places, t: int) -> None:
    for i in range(places.nx):
        if places.state[t, i] >= 0:
            places.column[places.state[t, i]] = i
    for j in range(places.nu):
        if places.input[t, j] >= 0:
            places.column[places.input[t, j]] = places.nx + j
    for v in defined_at(places, t):
        places.column[v] = places.nx + places.nu + places.rank[v] - places.defined_start[t]


@inline
def add_variable(places: Places, row: Floats, v: int, weight: float) -> None:
    """Add `weight` times a variable of the stage that was entered, as coefficients on its states and inputs."""
    if places.column[v] < places.nx + places.nu:
        row[places.column[v]] = minus(row[places.column[v]], -weight)
    else:
        frame, span = places.frame[places.rank[v]], places.span[places.rank[v]]
        for j in range(span[0], span[1]):
            row[j] = minus(row[j], -weight * frame[j])


@kernel
def _append(table: Ints2, counts: Ints, item: int, first: int, last: int) -> None:
    for t in range(first, last + 1):
        table[t, counts[t]] = item
        counts[t] += 1


@kernel
def _align_stage(table: Ints2, count: int, width: int, t: int, step: int, is_next: bool, wanted: Ints) -> None:
    """Spread its items over the columns, in order. Each goes where the stages before it predict its index."""
    for i in range(width):
        near, far = table[t - step, i], table[t - step if is_next else t - 2 * step, i]
        wanted[i] = 2 * near - far if min(near, far) >= 0 else near if near >= 0 else 1 << 60
    end = width
    for k in range(count - 1, -1, -1):
        item, table[t, k], best = table[t, k], -1, k
        for i in range(k + 1, end):
            best = i if abs(wanted[i] - item) < abs(wanted[best] - item) else best
        table[t, best], end = item, best


@kernel
def _align(table: Ints2, counts: Ints, stages: int, width: int, wanted: Ints) -> None:
    """A column should mean the same at every stage: it has one unit, and warm starts shift along it."""
    fullest = stages // 2
    for t in range(stages):
        fullest = t if counts[t] > counts[fullest] else fullest
    for step in range(-1, 2, 2):
        for t in range(fullest + step, stages if step > 0 else -1, step):
            if counts[t] < width:
                _align_stage(table, counts[t], width, t, step, not 0 <= t - 2 * step < stages, wanted)
    fill(counts, stages + 1, 0)


@inline
def _fill_tables(places: Places) -> None:
    analysis, roles, n, N = places.analysis, places.roles, places.terms.n, places.horizon
    counts, stage = analysis.counts, analysis.levels.stage
    fill(counts, N + 2, 0)
    fill(places.state[0], (N + 2) * places.nx, -1)
    fill(places.input[0], (N + 2) * places.nu, -1)
    fill(places.mixed[0], (N + 2) * max(places.ng, places.nf), -1)
    for v in range(n):
        _append(places.state, counts, v, places.birth[v] + 1, analysis.pivots.death[v])
    for r in range(places.terms.m):
        if roles.kind[r] == SUM and analysis.home[r] == ON_STATE:
            _append(places.state, counts, n + r, analysis.sum_start[r] + 1, stage[r])
    _align(places.state, counts, N + 1, places.nx, places.wanted)
    for v in range(n):
        if roles.role[v] == INPUT:
            _append(places.input, counts, v, places.birth[v], places.birth[v])
        places.own_column[v], places.rank[v] = -1, places.birth[v] if roles.role[v] == DEFINED else -1
    _align(places.input, counts, N, places.nu, places.wanted)
    for r in range(places.terms.m):
        if is_limit(roles, r) and MIXED <= analysis.home[r] <= TERMINAL:
            _append(places.mixed, counts, r, stage[r], stage[r])
    _align(places.mixed, counts, N, places.ng, places.wanted)
    sort_by_key(places.defined, places.defined_start, places.rank, n, N + 1)
    for i in range(places.defined_start[N + 1]):
        places.rank[places.defined[i]] = i


@kernel
def _index_in(row: Ints, item: int) -> int:
    i = 0
    while row[i] != item:
        i += 1
    return i


@inline
def _locate_limit(places: Places, r: int) -> None:
    home, t, limit = places.analysis.home[r], places.analysis.levels.stage[r], places.limit[r]
    nx, nu, limit[FIELD], limit[PENALTY] = places.nx, places.nu, -1, -1
    if home == ON_INPUT:
        limit[FIELD], limit[ITEM] = _U_MIN, t * nu + _index_in(places.input[t], rarest_variable(places.roles, r))
        limit[MULTIPLIER] = start_of(places, 3, 1) + limit[ITEM]
    elif home == ON_STATE:
        item = places.terms.n + r if places.roles.kind[r] == SUM else rarest_variable(places.roles, r)
        t = t if places.roles.kind[r] == SUM else places.birth[item] + 1
        limit[FIELD], limit[PENALTY], limit[ITEM] = _X_MIN, _X_L1, (t - 1) * nx + _index_in(places.state[t], item)
        limit[MULTIPLIER] = start_of(places, 2, 1) + nx + limit[ITEM]
    elif home <= TERMINAL:
        i = _index_in(places.mixed[t], r)
        limit[FIELD], limit[ITEM] = (_G_MIN, t * places.ng + i) if home == MIXED else (_GN_MIN, i)
        limit[PENALTY] = _G_L1 if home == MIXED else -1
        limit[MULTIPLIER] = start_of(places, 3, 2) + t * max(places.ng, places.nf) + i


@inline
def _list_couplings(places: Places, leader: int) -> None:
    analysis, terms, is_sum, r = places.analysis, places.terms, places.roles.kind[leader] == SUM, leader
    while r >= 0 and (is_sum or analysis.home[leader] >= MIXED):
        for e in entries_of(terms, r):
            v = terms.variable[e]
            if places.roles.role[v] == DEFINED and (is_sum or places.birth[v] == analysis.levels.stage[r]):
                places.couplings[places.coupling_count] = e
                places.coupling_count += 1
        r = analysis.next_merged[r]


@kernel
def assign_places(places: Places) -> None:
    """The problem may be larger than the analysis asks for. Its fields must have their defaults."""
    analysis, roles, nx, nu = places.analysis, places.roles, places.nx, places.nu
    delay(analysis, places.horizon - analysis.horizon)
    _fill_tables(places)
    for t in range(places.horizon):
        for j in range(nu):
            if places.input[t, j] < 0:
                field_of(places, _U_MIN)[t * nu + j] = field_of(places, _U_MIN + 1)[t * nu + j] = 0.0
            else:
                places.own_column[places.input[t, j]] = nx + j
        for i in range(nx):
            v = places.state[t + 1, i]
            if 0 <= v < places.terms.n and roles.role[v] == DEFINED and places.birth[v] == t:
                places.own_column[v] = i
    for r in range(places.terms.m):
        if roles.kind[r] == EQUALITY or roles.kind[r] == IGNORED:
            places.assumed[places.assumed_count] = r
            places.assumed_count += 1
        elif is_limit(roles, r) and analysis.home[r] != MERGED:
            places.limits[places.limit_count] = r
            places.limit_count += 1
            _locate_limit(places, r)
            _list_couplings(places, r)
