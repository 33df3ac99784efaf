"""Solves a stacked QP again and again, on its own plan, a spare one or a new one."""

from __future__ import annotations

import weakref
from typing import NamedTuple

import numpy as np

from ..._methods.codes import COLD, INACCURATE, INFEASIBLE, SHIFTED, SOLVED, UNBOUNDED
from ..._solver.settings import Settings
from ..map.vectors import OUTGROWN
from ..qp import StackedQp
from .plan import Plan
from .pool import forget, remember, spare_plans
from .step import IS_STRANGER
from .tolerance import solve_within

_LARGEST_ERROR = 1e-6  # on the caller's data: a hundred times `tol`, since the mapping changes the scales


class Options(NamedTuple):
    settings: Settings
    is_warm: bool
    absolute: float  # the tolerances for a QP that is just infeasible
    relative: float


class StackedSolver:
    """For one thread at a time."""

    def __init__(self, qp: StackedQp) -> None:
        self.qp = qp
        self.plan: Plan | None = None

    def _adopt(self, plan: Plan) -> None:
        self.plan, plan.owner, plan.is_kept = plan, weakref.ref(self), False
        remember(plan)

    def _run(self, qp: StackedQp, options: Options, began: float, held: list[Plan]) -> int:
        """Leaves the answer in `self.plan`. All plans that it locks are added to `held`."""
        # Most callers are control loops. The shift learns from the last two active sets whether they move at all.
        start, earlier, plan = SHIFTED if options.is_warm else COLD, None, self.plan
        if plan in held:
            status = plan.solve(qp, start, options.settings, began)
            if status != OUTGROWN:
                return status
            earlier = plan
        else:
            for plan in spare_plans(qp):
                held.append(plan)
                status = plan.solve(qp, start | IS_STRANGER, options.settings, began)
                if status != OUTGROWN:
                    self._adopt(plan)
                    return status
                earlier = earlier or (plan if plan.resembles_last_qp() else None)
        if earlier:  # its workspace may be taken over
            earlier.owner, earlier.shape = lambda: None, (0, 0)
            forget(earlier)
        plan = Plan(qp, earlier)
        plan.lock.acquire()
        held.append(plan)
        self._adopt(plan)
        status = plan.solve(qp, start, options.settings, began)
        if status == OUTGROWN:
            raise ValueError("the equalities of this QP are too badly scaled to be solved in doubles")
        return status

    def _solve_within_tolerance(self, options: Options, began: float, held: list[Plan]) -> tuple[int, np.ndarray, int]:
        assert self.plan
        qp, proven, status, iterations = self.qp, self.plan.answer.copy(), INFEASIBLE, self.plan.flat.item(1)

        def solve(loose: StackedQp) -> np.ndarray | None:
            nonlocal status, iterations
            status = self._run(loose, options, began, held)
            assert self.plan
            iterations += self.plan.flat.item(1)
            return self.plan.answer[qp.n : qp.n + qp.m].copy() if status == INFEASIBLE else None

        if not solve_within(qp, proven[qp.n : qp.n + qp.m], options.absolute, options.relative, solve):
            return INFEASIBLE, proven, int(iterations)
        error = self.plan.answer.item(-1)
        if status != UNBOUNDED:
            self.plan.judge(qp)
        return (
            INACCURATE if status == SOLVED and not error <= _LARGEST_ERROR else status,
            self.plan.answer.copy(),
            int(iterations),
        )

    def solve(self, options: Options, began: float) -> tuple[int, np.ndarray, int]:
        """Returns the status, an array of z, y and the figures, and the count of iterations."""
        plan, held = self.plan, []
        try:
            # Another solver may be trying this plan, or have taken it, unless it is kept.
            if plan and plan.lock.acquire(plan.is_kept and plan.owner() is self):
                if plan.owner() is self:
                    held.append(plan)
                    plan.is_kept = True
                else:
                    plan.lock.release()
            status = self._run(self.qp, options, began, held)
            if status == INFEASIBLE:
                return self._solve_within_tolerance(options, began, held)
            plan = self.plan
            assert plan
            if status == SOLVED and not plan.answer.item(-1) <= _LARGEST_ERROR:
                status = INACCURATE
            return status, plan.answer.copy(), int(plan.flat.item(1))
        finally:
            for plan in held:
                plan.lock.release()
