"""The solver: set up once, then update and solve."""

from __future__ import annotations

import os
import threading
from collections.abc import Mapping
from time import perf_counter
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy import empty  # looking it up in numpy takes as long as a small copy

from .._methods.codes import COLD, SHIFTED, WARM
from .._problem.data import problem_of
from .._problem.hints import Data, FieldKeywords
from .._problem.problem import Problem
from .derivatives.gradient import Gradient, feedback_gain
from .memory.workspace import Workspace
from .settings import SettingsKeywords, check_problem, check_settings
from .solution import Solution
from .verbose import print_outcome

if TYPE_CHECKING:
    from typing_extensions import Unpack

_STARTS = {False: COLD, True: WARM, "shift": SHIFTED}
_BUSY = "this Solver is in use by another thread: give each thread its own"


class Solver:
    """Solves one problem again and again as its data changes.

    Settings:
        method: "auto", "active_set" (input bounds only) or "interior_point".
        engine: "auto", "tree" or "serial".
        segment_length: stages in a segment, at every level of the tree.
        threads: the most threads to use; by default numba's count.
        tol: the relative KKT error that "solved" promises; 1e-8.
        max_iter, time_limit: when to return the best iterate so far; the latter in seconds.
        verbose: print a table of iterations.

    A solver serves one thread at a time, and raises RuntimeError if a second one enters.
    """

    def __init__(self, problem: Problem, **settings: Unpack[SettingsKeywords]) -> None:
        self._settings, self._lock = check_settings(settings), threading.Lock()
        check_problem(problem, self._settings)
        self._use(Workspace(problem, self._settings))

    def _use(self, workspace: Workspace) -> None:
        self._workspace, self._stored, self._run = workspace, workspace.stored, workspace.bind()

    @property
    def problem(self) -> Problem:
        """The problem with all updates so far."""
        return problem_of(self._stored.version)

    def update(self, **changes: Unpack[FieldKeywords]) -> None:
        """Change any fields of the problem; sizes stay. None restores a field's default.

        Raises ValueError, and changes nothing, if the result would not be a valid problem.
        """
        if not self._lock.acquire(False):
            raise RuntimeError(_BUSY)
        try:
            if not self._stored.overwrite(changes):  # type: ignore[arg-type]
                problem = self.problem.replace(**changes)  # this also words the errors
                check_problem(problem, self._settings)
                self._use(self._workspace.holding(problem))
        finally:
            self._lock.release()

    def solve(self, warm_start: bool | Literal["shift"] = True) -> Solution:
        """Solve the current problem. A hard or infeasible one does not raise: see `Solution.status`.

        `warm_start=True` starts from the last solution, "shift" from it moved one stage on, and
        False reuses nothing. After a failed solve the start is cold.
        """
        began = perf_counter()
        try:
            start = _STARTS[warm_start]
        except (KeyError, TypeError):
            raise ValueError(f'warm_start must be True, False or "shift", but got {warm_start!r}') from None
        if not self._lock.acquire(False):
            raise RuntimeError(_BUSY)
        try:
            workspace, run, is_verbose = self._workspace, self._run, self._settings.verbose
            flat = empty(workspace.flat_size)
            if run(start, flat) or is_verbose:
                workspace.finish(run, flat, began)
            solution = Solution(flat, workspace.sizes, self._stored.version, perf_counter() - began)
            if is_verbose:
                print_outcome(workspace.job.work, solution)
            return solution
        finally:
            self._lock.release()

    def feedback_gain(self) -> np.ndarray:
        """du_0/dx_0 at the last solution, (nu, nx). It holds for as long as the active set stays.

        Raises RuntimeError unless the last solve succeeded and nothing was updated since.
        """
        if not self._lock.acquire(False):
            raise RuntimeError(_BUSY)
        try:
            return feedback_gain(self._workspace)
        finally:
            self._lock.release()

    def gradient(self, x: Data = None, u: Data = None) -> Mapping[str, np.ndarray]:
        """A loss's gradient in the problem's fields, from its gradient in the last solution's `x` and `u`.

        The result maps each field that was given to an array of the shape in which it was last given. An
        array is formed when it is first asked for; later updates and solves do not change it. Where the
        loss has a kink in a field, the array is the derivative on one side of it.

        Raises RuntimeError unless the last solve succeeded and nothing was updated since, and ValueError
        for a wrong shape or a value that is not finite.
        """
        if not self._lock.acquire(False):
            raise RuntimeError(_BUSY)
        try:
            return Gradient(self._workspace, x, u)
        finally:
            self._lock.release()

    def export(
        self, folder: str | os.PathLike[str], name: str = "mpc", target: str | None = None, *, cpu: str | None = None
    ) -> None:
        """Write this solver, with its current problem, as a C header `name.h` and an object file `name.o`.

        `target` is an LLVM triple for Linux, macOS or Windows on x86-64 or ARM64. The object then runs on
        any processor of that kind, unless `cpu` names one, such as "x86-64-v3" or "cortex-a72". With
        neither, it is for this machine and uses all that its processor has.
        """
        from .export.writing import export

        export(self.problem, self._settings, folder, name, target, cpu)

    def __repr__(self) -> str:
        plan = self._workspace.plan
        engine = f"{'tree' if plan.levels else 'serial'} engine on {plan.threads} thread{'s' * (plan.threads > 1)}"
        return f"<Solver: {self.problem._summary()}; {', '.join([engine, *self._settings.chosen()])}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has the same problem and settings, and starts cold."""
        return Solver.__new__, (Solver,), {"problem": self.problem, **vars(self._settings)}

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Solver.__init__(self, **arguments)


def solve(problem: Problem, **settings: Unpack[SettingsKeywords]) -> Solution:
    """Solve `problem` once. The settings are those of `Solver`."""
    return Solver(problem, **settings).solve(warm_start=False)
