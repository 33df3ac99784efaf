"""Gives each term a stage, by a breadth-first search from the start of the horizon.

A variable is *born* in the stage of its first term, and is a state until that of its last. Any stages give the right
answer. Good ones have few states, and run forwards in time. Parts of the QP that share no term follow one another.
"""

from typing import Any

from ..._jit.iteration import leading
from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, shape
from ..._jit.views import Ints
from .roles import CONSTANT, EQUALITY, FIXING, INPUT, LIMIT, Roles, is_core, is_link, set_role
from .terms import Terms, entries_of, fill, uses_of, variables_of

MOST_BORN = 2000  # variables in one stage
# Stages in which each equality has a new variable run forwards in time, and others may march unstably across the
# plant. So the former are preferred unless they are this much wider.
_CAUSAL_PREFERENCE = 16
_CLEAR_GAIN = 0.7  # in width, for a start that leaves out some constants: two fronts in place of one give 0.5
_DEEPEST_BRANCH = 3  # levels: an expression, cvxpy's copy of it, and a cost on that


class Levels(Record):
    terms: Terms
    roles: Roles
    stage: Ints = shape("term")  # or -1
    birth: Ints = shape("variable")  # or -1
    count: int  # the stages so far
    # The search of one part:
    queue: Ints = shape("term")
    size: int
    level: Ints = shape("term")
    distance: Ints = shape("term")  # from one end
    position: Ints = shape("term")  # that, less the distance from the other
    widest: int  # the most variables that are born in one level
    first_idle: int  # the first level with an equality that has no new variable
    term_mark: Ints = shape("term")
    variable_mark: Ints = shape("variable")
    mark: int  # of the search under way
    # and the stage that is being filled:
    pending: Ints = shape("variable")  # how many of its links have no stage yet
    born: Ints = shape("variable")
    born_count: int
    width: int  # how many variables are born and still pending
    leads: Ints = shape("variable")  # whether it looks like the next state that its row defines
    branch: Ints = shape("term")
    stack: Ints = shape("variable")


@inline
def _is_path(levels: Levels, v: int) -> bool:
    return is_core(levels.roles, v) and not levels.roles.is_hub[v]


@inline
def _part(levels: Levels) -> Any:
    return leading(levels.queue, levels.size)


@kernel
def _search(levels: Levels, starts: int, level: Ints) -> int:
    """From the first terms of the queue. Returns the most variables that are born in one level."""
    terms, queue, head, size, born, most = levels.terms, levels.queue, 0, starts, 0, 0
    levels.mark = mark = levels.mark + 1
    for term in leading(queue, starts):
        level[term], levels.term_mark[term] = 0, mark
    levels.first_idle = terms.count
    while head < size:
        term, head = queue[head], head + 1
        born = before = 0 if head == 1 or level[term] > level[queue[head - 2]] else born
        for v in variables_of(terms, term):
            if levels.variable_mark[v] != mark and _is_path(levels, v):
                levels.variable_mark[v], born = mark, born + 1
                for e in uses_of(terms, v):
                    other = terms.term[e]
                    if levels.term_mark[other] != mark and levels.stage[other] < 0 and is_link(levels.roles, other):
                        queue[size], level[other], levels.term_mark[other], size = (
                            other,
                            level[term] + 1,
                            mark,
                            size + 1,
                        )
        if born == before and levels.roles.kind[term] == EQUALITY:
            levels.first_idle = min(levels.first_idle, level[term])
        most = max(most, born)
    levels.size = size
    return most


@inline
def _last_level(levels: Levels) -> int:
    return levels.level[levels.queue[levels.size - 1]]


@kernel
def _count_in(roles: Roles, term: int, role: int, most_equalities: int) -> int:
    """How many variables of a role an equality has, among those that are in few equalities."""
    count = 0
    for v in variables_of(roles.terms, term):
        count += roles.kind[term] == EQUALITY and roles.role[v] == role and roles.equalities[v] <= most_equalities
    return count


@inline
def _has_constants(roles: Roles, term: int) -> bool:
    return _count_in(roles, term, CONSTANT, roles.terms.m) > 0


@kernel
def _find_positions(levels: Levels, seed: int) -> int:
    """Positions rise with time, from -length to length. Returns that length."""
    roles, queue, position, distance = levels.roles, levels.queue, levels.position, levels.distance
    queue[0] = seed
    for level in (levels.level, position, distance):  # each search starts where the one before ended
        _search(levels, 1, level)
        queue[0], queue[levels.size - 1] = queue[levels.size - 1], queue[0]
    rows = total = weights = moment = order = 0
    for term in _part(levels):
        position[term] -= distance[term]
        # Constants are at the start, and at the end are states that no later equality has.
        weight = _count_in(roles, term, INPUT, 1) - _count_in(roles, term, CONSTANT, roles.terms.m)
        rows, total = rows + (roles.kind[term] == EQUALITY), total + (roles.kind[term] == EQUALITY) * position[term]
        weights, moment = weights + weight, moment + weight * position[term]
        order += position[term] * roles.terms.variable[roles.terms.start[term]]
    is_reversed = (moment * rows - weights * total or order) < 0  # where nothing else tells, the caller's order does
    for term in _part(levels):
        if is_reversed:
            distance[term], position[term] = distance[term] + position[term], -position[term]
    length = 0
    for term in _part(levels):
        length = max(length, distance[term])
    return length


@kernel
def _free_constants(roles: Roles, term: int) -> None:
    """A state that is fixed at the end stays a variable with equal bounds, so that its row has one to define."""
    terms = roles.terms
    for v in variables_of(terms, term):
        is_freed = roles.role[v] == CONSTANT and roles.equalities[v] == 1
        for e in uses_of(terms, v):
            is_freed &= terms.term[e] >= terms.m or roles.slack_entry[terms.term[e]] < 0
        if is_freed:
            for e in uses_of(terms, v):
                if roles.kind[terms.term[e]] == FIXING:
                    roles.kind[terms.term[e]] = LIMIT
            set_role(roles, v, INPUT)


@kernel
def _start_from(levels: Levels, end: int, length: int) -> float:
    """Search from the equalities with constants at positions before `end`, or if there are none, from the very first
    terms. Returns how wide that makes the stages, with a penalty if they are not causal.
    """
    starts = 0
    for by_constants in range(1, -1, -1):
        for i in range(0 if starts else levels.size):
            term = levels.queue[i]
            is_fixed_start = by_constants and levels.position[term] < end and _has_constants(levels.roles, term)
            if is_fixed_start or (not by_constants and levels.distance[term] == length):
                levels.queue[starts], levels.queue[i], starts = term, levels.queue[starts], starts + 1
    levels.widest = _search(levels, starts, levels.level)
    is_causal = 0 < _last_level(levels) <= levels.first_idle and levels.widest <= MOST_BORN
    return levels.widest * (1.0 if is_causal else _CAUSAL_PREFERENCE)


@kernel
def _find_levels(levels: Levels, seed: int) -> None:
    """The constants are mostly x_0. But they can be x_N too, or inputs and data at any stage: so try fewer of them."""
    roles, length = levels.roles, _find_positions(levels, seed)
    first, last = length, -length - 1
    for term in _part(levels):
        if _has_constants(roles, term):
            first, last = min(first, levels.position[term]), max(last, levels.position[term])
    best = tried = last + 1
    width = _start_from(levels, best, length)
    for end in (0, first + 2, first):  # the earlier half, the earliest stage, and none
        if end < tried and last >= first + 2:
            tried, other = end, _start_from(levels, end, length)
            if other < _CLEAR_GAIN * width:
                best, width = end, other
    if tried != best:
        _start_from(levels, best, length)
    for term in _part(levels):
        if levels.position[term] >= max(best, 1) and roles.kind[term] == EQUALITY:
            _free_constants(roles, term)


@kernel
def place_term(levels: Levels, term: int, stage: int) -> None:
    terms = levels.terms
    levels.stage[term] = stage
    for v in variables_of(terms, term):
        if is_core(levels.roles, v) and levels.birth[v] < 0:
            levels.birth[v], levels.born[levels.born_count] = stage, v
            levels.born_count += levels.pending[v] > 0
            levels.width += levels.pending[v] > 0
        if levels.pending[v] > 0:
            levels.pending[v] -= 1
            levels.width -= levels.pending[v] == 0


@kernel
def _absorb_branch(levels: Levels, root: int, stage: int, deepest: int, first_mark: int) -> None:
    """If all that hangs on `root` ends by the level `deepest`, it joins this stage, and `root` need not be a state."""
    terms, stack, height, count = levels.terms, levels.stack, 1, 0
    levels.mark = mark = levels.mark + 1
    stack[0] = root
    while height:
        height -= 1
        for e in uses_of(terms, stack[height]):
            term = terms.term[e]
            if levels.stage[term] >= 0 or levels.term_mark[term] == mark or levels.distance[term] >= 0:
                continue
            if levels.level[term] > deepest:
                return
            levels.term_mark[term], levels.branch[count], count = mark, term, count + 1
            for v in variables_of(terms, term):
                if levels.birth[v] < 0 and levels.pending[v] > 0 and levels.variable_mark[v] != mark:
                    if levels.variable_mark[v] > first_mark:  # an earlier try found that it leads on
                        return
                    levels.variable_mark[v], stack[height], height = mark, v, height + 1
    for term in leading(levels.branch, count):
        place_term(levels, term, stage)


@kernel
def _mark_leader(levels: Levels, r: int) -> None:
    """Before its stage is filled: the largest entry among those of the new variables that this level has only here."""
    terms, leader, largest = levels.terms, -1, 0.0
    for e in entries_of(terms, r):
        v, count = terms.variable[e], 0
        if levels.birth[v] < 0 and abs(terms.value[e]) > largest and _is_path(levels, v):
            for use in uses_of(terms, v):
                other = terms.term[use]
                count += levels.roles.kind[other] == EQUALITY and levels.level[other] == levels.level[r]
            if count == 1:
                leader, largest = v, abs(terms.value[e])
    if leader >= 0:
        levels.leads[leader] = 1


@kernel
def _fill_stages(levels: Levels, last: int) -> None:
    """Each level becomes a stage, with the short branches that hang on it, such as the copies of its inputs."""
    roles, first, head, width_before = levels.roles, levels.count, 0, 0
    for term in _part(levels):
        levels.distance[term] = -1  # which sets the part's links apart
        for v in variables_of(levels.terms, term):
            levels.pending[v] += _is_path(levels, v) and levels.birth[v] < 0
    for level in range(last + 1):
        end, is_near_end, levels.born_count = head, level + _DEEPEST_BRANCH >= last, 0
        while end < levels.size and levels.level[levels.queue[end]] == level:
            if roles.kind[levels.queue[end]] == EQUALITY:
                width_before += level == 0
                if is_near_end:
                    _mark_leader(levels, levels.queue[end])
            end += 1
        for term in leading(levels.queue[head:], end - head):
            if levels.stage[term] < 0:
                place_term(levels, term, first + level)
                levels.count = first + level + 1
        # Near the end all branches are short, and the last stages would be swallowed. So there the shortest go first,
        # and only until the stage is as narrow as the one before.
        for attempt in range(0 if is_near_end else 2 * _DEEPEST_BRANCH - 1, 2 * _DEEPEST_BRANCH):
            first_mark = levels.mark
            for v in leading(levels.born, levels.born_count):
                is_wanted = not is_near_end or (levels.width > width_before and levels.leads[v] <= attempt % 2)
                if is_wanted and levels.pending[v] > 0:
                    _absorb_branch(levels, v, first + level, level + 1 + attempt // 2, first_mark)
        head, width_before = end, levels.width


@kernel
def find_stages(levels: Levels) -> bool:
    """Of the links that a search can reach. Returns False if a stage would be too wide."""
    terms = levels.terms
    fill(levels.stage, terms.count, -1)
    fill(levels.birth, terms.n, -1)
    for term in range(terms.count):
        is_seed = False
        for v in variables_of(terms, term):
            is_seed |= _is_path(levels, v) and levels.birth[v] < 0
        if is_seed and is_link(levels.roles, term):
            _find_levels(levels, term)
            if levels.widest > MOST_BORN:
                return False
            _fill_stages(levels, _last_level(levels))
    return True
