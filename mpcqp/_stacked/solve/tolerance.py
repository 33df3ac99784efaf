"""A QP that is infeasible by less than the caller's tolerance counts as solved, within that tolerance.

A proof of infeasibility names the bounds that conflict, and says how far they must give at least. Only those are
moved, until there is a solution or the tolerance is used up.
"""

from collections.abc import Callable

import numpy as np

from ..qp import StackedQp

_LEAST_SHARE = 2.0**-10  # of the tolerance, to move by. Less would leave a sliver that is as hard as the conflict.
_MOST_ROUNDS = 20  # ten double that share up to the whole, and as many again may name other rows


def _shortfall(qp: StackedQp, y: np.ndarray) -> float:
    """The sum of |y| times how far each row would have to give."""
    _, l, u = qp.vectors
    return float(-y[y != 0] @ np.where(y > 0, u, l)[y != 0])


def solve_within(
    qp: StackedQp, y: np.ndarray, absolute: float, relative: float, solve: Callable[[StackedQp], np.ndarray | None]
) -> bool:
    """`y` proves `qp` infeasible, and `solve` returns such a proof or None. Returns whether it found none at last."""
    (_, l, u), loose, amount = qp.vectors, StackedQp(qp.matrices, *qp.vectors), 0.0
    _, low, high = loose.vectors
    # OSQP's tolerance grows with the largest entry of A z, which is no less than this.
    tolerance, is_equality = absolute + relative * abs(np.clip(0, l, u)).max(), l == u
    for _ in range(_MOST_ROUNDS):
        shortfall, on_equalities, on_others = _shortfall(qp, y), y * is_equality, y * ~is_equality
        if not shortfall < tolerance * abs(y).sum():
            break
        if on_others.any():  # inequalities give first, and twice as far as they must
            amount = min(max(2 * shortfall / abs(on_others).sum(), 2 * amount, _LEAST_SHARE * tolerance), tolerance)
            low[on_others < 0], high[on_others > 0] = l[on_others < 0] - amount, u[on_others > 0] + amount
        if (rest := _shortfall(loose, y)) > 0 and on_equalities.any():  # an equality stays one, and moves as a whole
            moved = low + np.sign(on_equalities) * rest / abs(on_equalities).sum()
            low[is_equality] = high[is_equality] = moved.clip(l - tolerance, u + tolerance)[is_equality]
        if (proof := solve(loose)) is None:
            return True
        y = proof
    return False
