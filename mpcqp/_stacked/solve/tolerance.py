"""A QP that is infeasible by less than the caller's tolerance counts as solved, within that tolerance.

A proof of infeasibility names the bounds that conflict, and says how far they must give at least. Those are moved
twice as far, and no others, until there is a solution or the tolerance is used up.
"""

from collections.abc import Callable

import numpy as np

from ..qp import StackedQp

_LEAST_SHARE = 2.0**-10  # of the tolerance, to move by. Less would leave a sliver that is as hard as the conflict.


def solve_within(
    qp: StackedQp, proof: np.ndarray, absolute: float, relative: float, solve: Callable[[StackedQp], np.ndarray | None]
) -> bool:
    """`solve` returns a proof if a QP is infeasible. Returns whether the last one that it was given is not."""
    (_, l, u), loose, amount, y = qp.vectors, StackedQp(qp.matrices, *qp.vectors), 0.0, proof
    # OSQP's tolerance grows with the largest entry of A z, which is no less than this.
    tolerance, is_equality = absolute + relative * abs(np.clip(0, l, u)).max(), l == u
    while True:
        is_pressed = y != 0
        shortfall = -y[is_pressed] @ np.where(y > 0, u, l)[is_pressed]
        if not shortfall < tolerance * abs(y).sum():
            return False
        gives = is_pressed & ~is_equality
        if not shortfall < tolerance * abs(y[gives]).sum() or not gives.any():
            gives = is_pressed
        amount = min(max(2 * shortfall / abs(y[gives]).sum(), 2 * amount, _LEAST_SHARE * tolerance), tolerance)
        before = loose.values.copy()
        for sign, given, moved in zip((-1, 1), (l, u), loose.vectors[1:], strict=True):
            # An equality stays one: it moves as a whole, and keeps the direction in which it moved first.
            rows = gives & (is_equality | (sign * y > 0))
            so_far = moved[rows] - given[rows]
            moved[rows] = given[rows] + amount * np.sign(np.where(so_far, so_far, y[rows]))
        if np.array_equal(before, loose.values):
            return False
        if (found := solve(loose)) is None:
            return True
        y = found
