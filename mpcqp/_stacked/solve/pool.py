"""The plans that are kept for programs which set up a new solver at each step.

A plan that a living solver keeps coming back to is never lent to another.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress

from ..qp import StackedQp
from .plan import Plan

_MOST_PLANS, _MOST_BYTES = 16, 256 << 20  # more controllers than a program has, in less memory than numba takes
_PLANS: deque[Plan] = deque(maxlen=_MOST_PLANS)  # the latest first; each operation on it is atomic


def spare_plans(qp: StackedQp) -> Iterator[Plan]:
    """Those of its shape. Each comes locked, and the caller must release it."""
    shape = qp.n, qp.m
    for plan in _PLANS.copy():
        if plan.shape == shape and plan.lock.acquire(False):
            if plan.shape != shape or (plan.is_kept and plan.owner() is not None):  # it may have just been retired
                plan.lock.release()
            else:
                yield plan


def forget(plan: Plan) -> None:
    with suppress(ValueError, IndexError, RuntimeError):  # it is not there, or another thread is changing the pool
        _PLANS.remove(plan)


def remember(plan: Plan) -> None:
    with suppress(IndexError):
        if _PLANS[0] is plan:
            return
    forget(plan)
    _PLANS.appendleft(plan)
    total = 0
    for other in _PLANS.copy():
        total += other.bytes
        if total > _MOST_BYTES:
            forget(other)
            total -= other.bytes
