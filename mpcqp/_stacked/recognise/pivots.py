"""Chooses the variable that each equality defines, by Gaussian elimination within its stage.

The other variables that are born there are the stage's inputs. An equality that can define none stays a limit.
"""

from ..._jit.iteration import leading
from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, shape
from ..._jit.views import Floats, Floats2, Ints
from .levels import Levels
from .roles import DEFINED, EQUALITY, LIMIT, is_core, minus
from .terms import clear, entries_of, uses_of

_LEAST_PIVOT = 1e-9  # of the largest in its row, or for a state in its column: what is smaller is taken for rounding
_STATE_WEIGHT = 1e100  # more than any units can outweigh
_LEAST_SHARED_PIVOT = 1e-2  # of the row's largest, for a variable that other rows have too: the usual threshold


class Pivots(Record):
    levels: Levels
    defining_row: Ints = shape("variable")
    death: Ints = shape("variable")  # the last stage that needs it
    born: Ints = shape("variable")  # the variables by stage
    born_start: Ints = shape("stage")
    rows: Ints = shape("term")  # the terms by stage
    row_start: Ints = shape("stage")
    column: Ints = shape("variable")  # of a variable in `matrix`
    weight: Floats = shape("variable")  # of each column: see `_preference`
    is_private: Ints = shape("variable")
    chosen: Ints = shape("variable")  # the column of each pivot of the stage
    matrix: Floats2 = shape("pivot", "born")


@kernel
def _preference(pivots: Pivots, v: int) -> tuple[float, bool]:
    """A weight on its entry, and whether its stage has it in one row only, so that no other row is changed.

    A state of explicit dynamics comes first, in any units. Next is a copy. Last is a variable whose bounds would need
    a mixed row, and among those an input that drives several states.
    """
    levels, roles, terms, here, later = pivots.levels, pivots.levels.roles, pivots.levels.terms, 0, False
    own = largest = 0.0
    for e in uses_of(terms, v):
        if roles.kind[terms.term[e]] == EQUALITY:
            largest = max(largest, abs(terms.value[e]))
            own = abs(terms.value[e]) if levels.stage[terms.term[e]] == levels.birth[v] else own
            here += levels.stage[terms.term[e]] == levels.birth[v]
            later |= levels.stage[terms.term[e]] > levels.birth[v] and not roles.is_hub[v]
    needs_row = roles.is_bounded[v] and pivots.death[v] == levels.birth[v]
    if here == 1:
        return _STATE_WEIGHT if later and own > _LEAST_PIVOT * largest else 1e3 if needs_row else 1e4, True
    return 2e3 if later else 1.0 if needs_row else 10.0, False


@inline
def _reduce(pivots: Pivots, r: int, t: int, count: int, width: int) -> float:
    """Put row r under the pivots so far, and eliminate them from it. Returns its largest entry as it was given."""
    levels, terms, row, largest = pivots.levels, pivots.levels.terms, pivots.matrix[count], 0.0
    clear(row, width)
    for e in entries_of(terms, r):
        v = terms.variable[e]
        if is_core(levels.roles, v):
            largest = max(largest, abs(terms.value[e]))
            if levels.birth[v] == t:
                row[pivots.column[v]] = terms.value[e]
    for i in range(count):
        if row[pivots.chosen[i]] != 0.0:
            factor = row[pivots.chosen[i]] / pivots.matrix[i, pivots.chosen[i]]
            for j in range(width):
                row[j] = minus(row[j], factor * pivots.matrix[i, j])
    return largest


@kernel
def choose_pivots(pivots: Pivots, t: int) -> None:
    roles, born, count = pivots.levels.roles, pivots.born[pivots.born_start[t] :], 0
    width, weights, is_private = pivots.born_start[t + 1] - pivots.born_start[t], pivots.weight, pivots.is_private
    for j in range(width):
        pivots.column[born[j]] = j
        weights[j], is_private[j] = _preference(pivots, born[j])
    for r in leading(pivots.rows[pivots.row_start[t] :], pivots.row_start[t + 1] - pivots.row_start[t]):
        if roles.kind[r] != EQUALITY:
            continue
        least, row, shared, best, choice = (
            _LEAST_PIVOT * _reduce(pivots, r, t, count, width),
            pivots.matrix[count],
            0.0,
            0.0,
            -1,
        )
        for j in range(width):
            shared = max(shared, 0.0 if is_private[j] else abs(row[j]))
        for j in range(width):
            is_stable = (abs(row[j]) > least or weights[j] == _STATE_WEIGHT) and (
                is_private[j] or abs(row[j]) >= _LEAST_SHARED_PIVOT * shared
            )
            if is_stable and weights[j] * abs(row[j]) > best:
                best, choice = weights[j] * abs(row[j]), j
        if choice < 0:
            roles.kind[r] = LIMIT
        else:
            roles.role[born[choice]], pivots.defining_row[born[choice]] = DEFINED, r
            pivots.chosen[count], count = choice, count + 1
