"""The dual problem on the candidates: a small dense QP in their multipliers, by Goldfarb and Idnani's rule.

Their values move by the Gram matrix times the change of μ. *Basic* rows are solved for: they are
on a bound, or beyond one that has an l2 penalty. The others have μ = 0, or ±l1 beyond a soft bound.
Each step takes in the most violated row, and lets go of those whose multipliers reach a limit on the way.
"""

import math

import numpy as np

from ...._jit.kernel import inline, kernel
from ...._jit.record import Record, vecs, zeros
from ...._jit.vector import LANES, LOG_LANES, Vec, lane_max, lane_numbers, maximum, splat, where
from ...._jit.views import Floats, Ints, Vecs, Vecs2, vecs_from
from ...._linalg.ldl import Ldl, append_row, new_ldl, remove_row, solve_ldl
from ...._linalg.products import vecs_for

_DEPENDENT = 1e-13  # a pivot this small beside its diagonal is rounding: the basic rows span the row already
_LEAST_PIVOT = 1e-150  # for a row that no input moves: a step of its inverse is still finite
_OVERHEAD = 40  # of one basic row in one step, in multiply-adds of Vecs


class SmallQp(Record):
    count: int
    gram: Vecs2
    ldl: Ldl  # of the basic rows' part of `gram`, plus their compliances
    lower: Floats  # [candidate], like all down to `floor`
    upper: Floats
    l1: Floats
    l2: Floats
    margin: Floats  # the violation that counts
    harmless: Floats  # ... and the one that is borne, if the basic rows leave no way to remove it
    coarseness: float  # the margins that are not borne count this many times
    status: Floats
    is_basic: Floats
    mu: Floats
    settled_mu: Floats  # the μ that `value` belongs to
    value: Vecs
    floor: Vecs  # a value outside these two calls for a step
    ceiling: Vecs
    urgency: Vecs  # of a violation of one: the inverse root of the Gram matrix's diagonal
    basic: Ints  # [position]: its candidate
    compliance: Floats  # [position]
    gap: Floats  # [position]: how far it is from its equation
    step: Vecs  # [position]
    effort: int  # multiply-adds of Vecs that are left


def new_small_qp(gram: Vecs2, capacity: int) -> SmallQp:
    kinds = {Floats: lambda: zeros(capacity), Ints: lambda: zeros(capacity, dtype=np.int64)}
    kinds[Vecs] = lambda: vecs(capacity // LANES)
    arrays = {name: kinds[hint]() for name, hint in SmallQp.__annotations__.items() if hint in kinds}
    return SmallQp(gram=gram, ldl=new_ldl(capacity), **arrays)


@inline
def effort_to_take_in(qp: SmallQp, rows: int, candidates: int) -> int:
    """What the functions below charge for so many steps, if no row is let go."""
    size = qp.ldl.size + rows // 2
    return rows * size * (3 * (_OVERHEAD + size // LANES) // 2 + 2 * vecs_for(candidates))


@inline
def compliance_of(qp: SmallQp, i: int) -> float:
    return 1.0 / qp.l2[i] if abs(qp.status[i]) == 2 else 0.0


@inline
def gap_of(qp: SmallQp, i: int) -> float:
    """For a basic row."""
    side, bound = (1.0, qp.lower[i]) if qp.status[i] > 0 else (-1.0, qp.upper[i])
    return bound - qp.value.scalars[i] - (qp.mu[i] - side * qp.l1[i]) * compliance_of(qp, i)


@inline
def force_limits(qp: SmallQp, i: int) -> tuple[float, float]:
    """Those of |μ| for a basic row."""
    if abs(qp.status[i]) == 2:
        return qp.l1[i], math.inf
    return 0.0, qp.l1[i] if qp.l1[i] > 0.0 else math.inf


@inline
def interval_of(qp: SmallQp, v: int) -> tuple[Vec, Vec]:
    """The values at which the statuses of a Vec of rows are right, unless they are basic."""
    lower, upper, status = vecs_from(qp.lower)[v], vecs_from(qp.upper)[v], vecs_from(qp.status)[v]
    reach = where(vecs_from(qp.l2)[v] > 0.0, 0.0, math.inf)  # of a constant force, beyond its bound
    floor = where(status == 0.0, lower, where(status > 0.0, lower - reach, upper))
    return floor, where(status == 0.0, upper, where(status > 0.0, lower, upper + reach))


@kernel
def set_intervals(qp: SmallQp, v: int) -> None:
    (floor, ceiling), margin = interval_of(qp, v), vecs_from(qp.margin)[v]
    margin = where(margin == vecs_from(qp.harmless)[v], margin, qp.coarseness * margin)
    is_basic = vecs_from(qp.is_basic)[v] != 0.0
    qp.floor[v], qp.ceiling[v] = where(is_basic, -math.inf, floor - margin), where(is_basic, math.inf, ceiling + margin)


@kernel
def update_values(qp: SmallQp, i: int, j: int) -> None:
    """For the changes in two multipliers, which may be the same one. Two at a time halves the stores."""
    first, qp.settled_mu[i] = qp.mu[i] - qp.settled_mu[i], qp.mu[i]
    second, qp.settled_mu[j] = qp.mu[j] - qp.settled_mu[j], qp.mu[j]
    for v in range(vecs_for(qp.count)):
        qp.value[v] += first * qp.gram[i, v] + second * qp.gram[j, v]


@kernel
def make_basic(qp: SmallQp, i: int) -> bool:
    """Returns whether the row depends on the other basic ones."""
    size, row = qp.ldl.size, qp.step
    row[size // LANES] = 0.0
    for k in range(size):
        row.scalars[k] = qp.gram.scalars[i, qp.basic[k]]
    qp.basic[size], qp.compliance[size], qp.is_basic[i] = i, compliance_of(qp, i), 1
    diagonal = qp.gram.scalars[i, i] + qp.compliance[size]
    qp.effort -= size * (_OVERHEAD + size // LANES) // 2
    return append_row(qp.ldl, row, diagonal, _DEPENDENT * diagonal + _LEAST_PIVOT)


@kernel
def let_go(qp: SmallQp, position: int) -> None:
    size = qp.ldl.size
    qp.is_basic[qp.basic[position]] = 0
    for k in range(position, size - 1):
        qp.basic[k], qp.compliance[k], qp.gap[k] = qp.basic[k + 1], qp.compliance[k + 1], qp.gap[k + 1]
    remove_row(qp.ldl, position)
    qp.effort -= size * (_OVERHEAD + size // LANES)


@inline
def _longest_step(qp: SmallQp) -> tuple[float, int, float]:
    """Up to one: its length, the position that blocks it or -1, and the force at which that happens."""
    length, blocker, limit = 1.0, -1, 0.0
    for k in range(qp.ldl.size):
        i = qp.basic[k]
        side, (least, most) = 1.0 if qp.status[i] > 0 else -1.0, force_limits(qp, i)
        force, change = side * qp.mu[i], side * qp.step.scalars[k]
        reached = force + length * change
        if reached < least or reached > most:
            limit = least if reached < least else most
            length, blocker = max((limit - force) / change, 0.0), k
    return length, blocker, limit


@kernel
def _settle(qp: SmallQp, is_dependent: bool) -> bool:
    """Close the gaps of the basic rows, or of those that stay basic. Fails if the last contradicts the others."""
    for _ in range(qp.ldl.size):
        size = qp.ldl.size
        qp.step[(size - 1) // LANES] = 0.0
        for k in range(size):
            qp.step.scalars[k] = qp.gap[k]
        solve_ldl(qp.ldl, qp.step)
        qp.effort -= size * (_OVERHEAD + size // LANES)
        length, blocker, limit = _longest_step(qp)
        if blocker < 0 and is_dependent:
            return False
        for k in range(size):
            qp.mu[qp.basic[k]] += length * qp.step.scalars[k]
            qp.gap[k] *= 1.0 - length
        if blocker < 0:
            break
        i, last = qp.basic[blocker], qp.basic[size - 1]
        side = 1 if qp.status[i] > 0 else -1
        qp.mu[i], qp.status[i] = side * limit, 2 * side if limit > 0.0 else 0
        let_go(qp, blocker)
        set_intervals(qp, i >> LOG_LANES)
        update_values(qp, i, i)
        is_dependent = is_dependent and i != last
        is_dependent = is_dependent and qp.ldl.pivots.scalars[size - 2] < 2.0 * _DEPENDENT * qp.gram.scalars[last, last]
    for k in range(qp.ldl.size):
        qp.gap[k] = 0.0
    for k in range(0, qp.ldl.size, 2):
        update_values(qp, qp.basic[k], qp.basic[min(k + 1, qp.ldl.size - 1)])
    qp.effort -= qp.ldl.size * 2 * vecs_for(qp.count)
    return True


@inline
def _most_violated(qp: SmallQp) -> int:
    worst, chosen = splat(0.0), splat(-1.0)
    for v in range(vecs_for(qp.count)):
        number = lane_numbers() + LANES * v
        violation = maximum(qp.floor[v] - qp.value[v], qp.value[v] - qp.ceiling[v]) * qp.urgency[v]
        is_worse = (violation > worst) & (number < qp.count)
        worst, chosen = where(is_worse, violation, worst), where(is_worse, number, chosen)
    return int(lane_max(where(worst == lane_max(worst), chosen, -1.0)))


@inline
def _next_status(qp: SmallQp, i: int) -> float:
    pushes = 1.0 if qp.value.scalars[i] < qp.floor.scalars[i] else -1.0
    if qp.status[i] == 0:
        return 2 * pushes if qp.l1[i] == 0.0 and qp.l2[i] > 0.0 else pushes
    return qp.status[i] if pushes * qp.status[i] > 0 else -pushes


@kernel
def solve_small_qp(qp: SmallQp) -> int:
    """Returns how many rows it took in or let go of, or -1 if they contradict each other or the effort is spent."""
    size, steps = qp.ldl.size, 0
    for v in range(vecs_for(qp.count)):
        set_intervals(qp, v)
    for i in range(qp.count):
        if qp.mu[i] != qp.settled_mu[i]:
            update_values(qp, i, i)
    for k in range(size):
        qp.gap[k] = gap_of(qp, qp.basic[k])
    _settle(qp, False)
    steps = size - qp.ldl.size
    while qp.effort > 0:
        i = _most_violated(qp)
        if i < 0:
            return steps
        status, mu = qp.status[i], qp.mu[i]
        qp.status[i], qp.effort, steps = _next_status(qp, i), qp.effort - _OVERHEAD, steps + 1
        gap = qp.gap[qp.ldl.size] = gap_of(qp, i)
        is_dependent = make_basic(qp, i)
        if (is_dependent and abs(gap) <= qp.harmless[i]) or not _settle(qp, is_dependent):
            if abs(gap) > qp.harmless[i] or qp.mu[i] != mu:
                return -1
            let_go(qp, qp.ldl.size - 1)
            qp.status[i], qp.margin[i] = status, qp.harmless[i]
        set_intervals(qp, i >> LOG_LANES)
    return -1
