"""The dual problem on the candidates: a small dense QP in their multipliers, by Goldfarb and Idnani's rule.

Their values move by the Gram matrix times the change of μ. *Basic* rows are solved for: they are
on a bound, or beyond one that has an l2 penalty. The others have μ = 0, or ±l1 beyond a soft bound.
Each step takes in the most violated row, and lets go of those whose multipliers reach a limit on the way.
"""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, shape
from ..._jit.vector import LANES, LOG_LANES, Vec, lane_max, lane_numbers, maximum, splat, where
from ..._jit.views import Floats, Ints, Vecs, Vecs2, vecs_from
from ..._linalg.ldl import Ldl, append_row, remove_row, solve_ldl, solve_lower
from ..._linalg.products import vecs_for

_DEPENDENT = 1e-13  # a pivot this small beside its diagonal is rounding: the basic rows span the row already
_LEAST_PIVOT = 1e-150  # for a row that no input moves: a step of its inverse is still finite
_OVERHEAD = 40  # of one basic row in one step, in multiply-adds of Vecs


class SmallQp(Record):
    count: int
    gram: Vecs2
    ldl: Ldl  # of the basic rows' part of `gram`, plus their compliances
    lower: Floats = shape("candidate")
    upper: Floats = shape("candidate")
    l1: Floats = shape("candidate")
    l2: Floats = shape("candidate")
    margin: Floats = shape("candidate")  # the violation that counts
    harmless: Floats = shape("candidate")  # ... and the one that is borne, if the basic rows leave no way to remove it
    status: Floats = shape("candidate")
    is_basic: Floats = shape("candidate")
    mu: Floats = shape("candidate")
    settled_mu: Floats = shape("candidate")  # the μ that `value` belongs to
    value: Vecs = shape("vec")
    floor: Vecs = shape("vec")  # a value outside these two calls for a step
    ceiling: Vecs = shape("vec")
    urgency: Vecs = shape("vec")  # of a violation of one: the inverse root of the Gram matrix's diagonal
    basic: Ints = shape("candidate")  # these four go by position among the basic rows
    compliance: Floats = shape("candidate")
    gap: Floats = shape("candidate")  # how far it is from its equation
    step: Vecs = shape("vec")
    effort: int  # multiply-adds of Vecs that are left


@inline
def effort_to_take_in(small: SmallQp, rows: int, candidates: int) -> int:
    """What the functions below charge for so many steps, if no row is let go."""
    size = small.ldl.size + rows // 2
    return rows * size * (3 * (_OVERHEAD + size // LANES) // 2 + 2 * vecs_for(candidates))


@inline
def compliance_of(small: SmallQp, i: int) -> float:
    return 1.0 / small.l2[i] if abs(small.status[i]) == 2 else 0.0


@inline
def gap_of(small: SmallQp, i: int) -> float:
    """For a basic row."""
    side, bound = (1.0, small.lower[i]) if small.status[i] > 0 else (-1.0, small.upper[i])
    return bound - small.value.scalars[i] - (small.mu[i] - side * small.l1[i]) * compliance_of(small, i)


@inline
def force_limits(small: SmallQp, i: int) -> tuple[float, float]:
    """Those of |μ| for a basic row."""
    if abs(small.status[i]) == 2:
        return small.l1[i], math.inf
    return 0.0, small.l1[i] if small.l1[i] > 0.0 else math.inf


@inline
def interval_of(small: SmallQp, v: int) -> tuple[Vec, Vec]:
    """The values at which the statuses of a Vec of rows are right, unless they are basic."""
    lower, upper, status = vecs_from(small.lower)[v], vecs_from(small.upper)[v], vecs_from(small.status)[v]
    reach = where(vecs_from(small.l2)[v] > 0.0, 0.0, math.inf)  # of a constant force, beyond its bound
    floor = where(status == 0.0, lower, where(status > 0.0, lower - reach, upper))
    return floor, where(status == 0.0, upper, where(status > 0.0, lower, upper + reach))


@kernel
def set_intervals(small: SmallQp, v: int) -> None:
    (floor, ceiling), margin = interval_of(small, v), vecs_from(small.margin)[v]
    is_basic = vecs_from(small.is_basic)[v] != 0.0
    small.floor[v] = where(is_basic, -math.inf, floor - margin)
    small.ceiling[v] = where(is_basic, math.inf, ceiling + margin)


@kernel
def update_values(small: SmallQp, i: int, j: int) -> None:
    """For the changes in two multipliers, which may be the same one. Two at a time halves the stores."""
    first, small.settled_mu[i] = small.mu[i] - small.settled_mu[i], small.mu[i]
    second, small.settled_mu[j] = small.mu[j] - small.settled_mu[j], small.mu[j]
    for v in range(vecs_for(small.count)):
        small.value[v] += first * small.gram[i, v] + second * small.gram[j, v]


@kernel
def make_basic(small: SmallQp, i: int) -> bool:
    """Returns whether the row depends on the other basic ones."""
    size, row = small.ldl.size, small.step
    row[size // LANES] = 0.0
    for k in range(size):
        row.scalars[k] = small.gram.scalars[i, small.basic[k]]
    small.basic[size], small.compliance[size], small.is_basic[i] = i, compliance_of(small, i), 1
    diagonal = small.gram.scalars[i, i] + small.compliance[size]
    small.effort -= size * (_OVERHEAD + size // LANES) // 2
    return append_row(small.ldl, row, diagonal, _DEPENDENT * diagonal + _LEAST_PIVOT)


@kernel
def cost_of_gaps(small: SmallQp) -> float:
    """The square of the move that would close the basic rows' gaps, in the norm of the cost."""
    size, cost = small.ldl.size, 0.0
    small.step[(size - 1) // LANES] = 0.0
    for k in range(size):
        small.step.scalars[k] = small.gap[k]
    solve_lower(small.ldl, small.step)
    for k in range(size):
        cost += small.step.scalars[k] * small.step.scalars[k] / small.ldl.pivots.scalars[k]
    return cost


@kernel
def let_go(small: SmallQp, position: int) -> None:
    size = small.ldl.size
    small.is_basic[small.basic[position]] = 0
    for k in range(position, size - 1):
        small.basic[k], small.compliance[k] = small.basic[k + 1], small.compliance[k + 1]
        small.gap[k] = small.gap[k + 1]
    remove_row(small.ldl, position)
    small.effort -= size * (_OVERHEAD + size // LANES)


@inline
def _longest_step(small: SmallQp) -> tuple[float, int, float]:
    """Up to one: its length, the position that blocks it or -1, and the force at which that happens."""
    length, blocker, limit = 1.0, -1, 0.0
    for k in range(small.ldl.size):
        i = small.basic[k]
        side, (least, most) = 1.0 if small.status[i] > 0 else -1.0, force_limits(small, i)
        force, change = side * small.mu[i], side * small.step.scalars[k]
        reached = force + length * change
        if reached < least or reached > most:
            limit = least if reached < least else most
            length, blocker = max((limit - force) / change, 0.0), k
    return length, blocker, limit


@kernel
def _settle(small: SmallQp, is_dependent: bool) -> bool:
    """Close the gaps of the basic rows, or of those that stay basic. Fails if the last contradicts the others."""
    for _ in range(small.ldl.size):
        size = small.ldl.size
        small.step[(size - 1) // LANES] = 0.0
        for k in range(size):
            small.step.scalars[k] = small.gap[k]
        solve_ldl(small.ldl, small.step)
        small.effort -= size * (_OVERHEAD + size // LANES)
        length, blocker, limit = _longest_step(small)
        if blocker < 0 and is_dependent:
            return False
        for k in range(size):
            small.mu[small.basic[k]] += length * small.step.scalars[k]
            small.gap[k] *= 1.0 - length
        if blocker < 0:
            break
        i, last = small.basic[blocker], small.basic[size - 1]
        side = 1 if small.status[i] > 0 else -1
        small.mu[i], small.status[i] = side * limit, 2 * side if limit > 0.0 else 0
        let_go(small, blocker)
        set_intervals(small, i >> LOG_LANES)
        update_values(small, i, i)
        least_pivot = 2.0 * _DEPENDENT * small.gram.scalars[last, last]
        is_dependent = is_dependent and i != last and small.ldl.pivots.scalars[size - 2] < least_pivot
    for k in range(small.ldl.size):
        small.gap[k] = 0.0
    for k in range(0, small.ldl.size, 2):
        update_values(small, small.basic[k], small.basic[min(k + 1, small.ldl.size - 1)])
    small.effort -= small.ldl.size * 2 * vecs_for(small.count)
    return True


@inline
def _most_violated(small: SmallQp) -> int:
    worst, chosen = splat(0.0), splat(-1.0)
    for v in range(vecs_for(small.count)):
        number = lane_numbers() + LANES * v
        violation = maximum(small.floor[v] - small.value[v], small.value[v] - small.ceiling[v]) * small.urgency[v]
        is_worse = (violation > worst) & (number < small.count)
        worst, chosen = where(is_worse, violation, worst), where(is_worse, number, chosen)
    return int(lane_max(where(worst == lane_max(worst), chosen, -1.0)))


@inline
def _next_status(small: SmallQp, i: int) -> float:
    pushes = 1.0 if small.value.scalars[i] < small.floor.scalars[i] else -1.0
    if small.status[i] == 0:
        return 2 * pushes if small.l1[i] == 0.0 and small.l2[i] > 0.0 else pushes
    return small.status[i] if pushes * small.status[i] > 0 else -pushes


@kernel
def solve_small_qp(small: SmallQp) -> int:
    """Returns how many rows it took in or let go of, or -1 if they contradict each other or the effort is spent."""
    size, steps = small.ldl.size, 0
    for v in range(vecs_for(small.count)):
        set_intervals(small, v)
    for i in range(small.count):
        if small.mu[i] != small.settled_mu[i]:
            update_values(small, i, i)
    for k in range(size):
        small.gap[k] = gap_of(small, small.basic[k])
    _settle(small, False)
    steps = size - small.ldl.size
    while small.effort > 0:
        i = _most_violated(small)
        if i < 0:
            return steps
        status, mu = small.status[i], small.mu[i]
        small.status[i], small.effort, steps = _next_status(small, i), small.effort - _OVERHEAD, steps + 1
        gap = small.gap[small.ldl.size] = gap_of(small, i)
        if not _settle(small, make_basic(small, i)):
            if abs(gap) > small.harmless[i] or small.mu[i] != mu:
                return -1
            let_go(small, small.ldl.size - 1)
            small.status[i], small.margin[i] = status, small.harmless[i]
        set_intervals(small, i >> LOG_LANES)
    return -1
