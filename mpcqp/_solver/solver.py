"""The solver: set up once, then update and solve."""

from __future__ import annotations

import threading
from collections.abc import Mapping
from time import perf_counter
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._methods.driver import COLD, SHIFTED, WARM
from .._methods.requests import FACTOR, RESUME, START, STOP
from .._methods.state import RUNNING, SOLVED
from .._problem.arrays import is_finite
from .._problem.fields import ALL_BITS, BITS, FIELDS, Structure, varies
from .._problem.hints import FieldKeywords
from .._problem.problem import Problem, clean_changes, from_parts, pack
from . import verbose
from .settings import Settings, SettingsKeywords, check_settings
from .solution import Solution
from .workspace import Workspace

if TYPE_CHECKING:
    from typing_extensions import Unpack

_STARTS = {False: COLD, True: WARM, "shift": SHIFTED}
_SLICE_SECONDS = 0.02  # compiled code returns about this often, so that Ctrl-C is noticed
_BUSY = "this Solver is in use by another thread: give each thread its own"
_PLAIN = ("x0", "q", "r", "qN", "c", "A", "B", "C", "D", "CN")  # being finite is all that these need
_FLOAT = np.dtype(np.float64)


def check_method(settings: Settings, bounds: dict[str, np.ndarray]) -> None:
    if settings.method == "active_set":
        for name, bound in bounds.items():
            if FIELDS[name].kind in ("lower", "upper") and name[0] != "u" and np.isfinite(bound).any():
                raise ValueError(
                    f'method "active_set" takes input bounds only, but {name} is finite: use "auto" or "interior_point"'
                )


def check_problem(problem: Problem, settings: Settings) -> None:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be an mpcqp.Problem, but got {type(problem).__name__}")
    if settings.method == "active_set":
        check_method(settings, {name: getattr(problem, name) for name in FIELDS})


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
        self._settings = check_settings(settings)
        check_problem(problem, self._settings)
        self._lock = threading.Lock()
        self._QN_follows_Q = problem._QN_follows_Q
        self._solved = False
        self._adopt(problem._structure, problem._data.copy(), None)
        # What solutions remember: `_base` with `_changes` is the current problem. Neither is ever altered.
        self._base = problem
        self._changes: dict[str, Any] = {}

    def _adopt(self, structure: Structure, data: np.ndarray, previous: Workspace | None) -> None:
        workspace = Workspace(structure, data, self._settings, previous.plan if previous else None)
        if previous:
            workspace.inherit_warm_start(previous)
        self._structure, self._data, self._workspace, self._changed = structure, data, workspace, ALL_BITS
        self._plain_views = {name: structure.view(data, name) for name in _PLAIN}
        watched = self._settings.verbose or self._settings.time_limit is not None
        self._budget = 1 if watched else max(1, int(_SLICE_SECONDS / workspace.plan.seconds_per_iteration))

    @property
    def problem(self) -> Problem:
        """The problem with all updates so far."""
        return from_parts(self._structure, self._data.copy(), self._QN_follows_Q)

    def update(self, **changes: Unpack[FieldKeywords]) -> None:
        """Change any fields of the problem; sizes stay. None restores a field's default.

        Raises ValueError, and changes nothing, if the result would not be a valid problem.
        """
        if not self._lock.acquire(False):
            raise RuntimeError(_BUSY)
        try:
            views = self._plain_views
            value: Any
            for name, value in changes.items():
                view = views.get(name)
                ready = view is not None and type(value) is np.ndarray and value.dtype is _FLOAT
                if not (ready and value.shape == view.shape and is_finite(value)):  # type: ignore[union-attr]
                    self._update_with_all_checks(changes)
                    return
            self._solved, self._changes = False, self._changes.copy()
            for name, value in changes.items():
                self._changed |= BITS[name]
                views[name][...] = self._changes[name] = value.copy()
        finally:
            self._lock.release()

    def _update_with_all_checks(self, changes: Mapping[str, Any]) -> None:
        structure = self._structure
        arrays, follows = clean_changes(structure, self._data, self._QN_follows_Q, changes)
        check_method(self._settings, arrays)
        if any(varies(name, array) and name not in structure.varying for name, array in arrays.items()):
            # A field that starts to vary in time needs room. It keeps that room from then on.
            current = {name: structure.view(self._data, name) for name in FIELDS}
            widened = {
                name: np.broadcast_to(new, max(new.shape, current[name].shape, key=len)) for name, new in arrays.items()
            }
            self._adopt(*pack(structure.sizes, current | widened), self._workspace)
        for name, array in arrays.items():
            self._changed |= BITS[name]
            self._structure.view(self._data, name)[...] = array
        self._solved, self._QN_follows_Q = False, follows
        self._changes = self._changes | {name: array.copy() for name, array in arrays.items()}
        if follows and "QN" in arrays:
            self._changes["QN"] = None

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
            workspace, self._solved = self._workspace, False
            flat = np.empty(workspace.solution_size)
            workspace.run(START, start, self._changed, self._budget, flat)
            self._changed = 0
            if flat.item(0) == RUNNING or self._settings.verbose:
                self._finish(flat, began)
            self._solved = flat.item(0) == SOLVED
            solution = Solution(flat, self._structure.sizes, (self._base, self._changes), perf_counter() - began)
        finally:
            self._lock.release()
        if self._settings.verbose:
            print(solution)
        return solution

    def _finish(self, flat: np.ndarray, began: float) -> None:
        settings, workspace = self._settings, self._workspace
        if settings.verbose:
            verbose.print_heading(self._structure.sizes, workspace.plan)
            verbose.print_iteration(workspace.work)
        while flat.item(0) == RUNNING:
            if settings.time_limit is not None and perf_counter() - began >= settings.time_limit:
                workspace.run(STOP, 0, 0, 0, flat)
                return
            workspace.run(RESUME, 0, 0, self._budget, flat)
            if settings.verbose:
                verbose.print_iteration(workspace.work)

    def feedback_gain(self) -> np.ndarray:
        """du_0/dx_0 at the last solution, (nu, nx). It holds for as long as the active set stays.

        Raises RuntimeError unless the last solve succeeded and nothing was updated since.
        """
        if not self._lock.acquire(False):
            raise RuntimeError(_BUSY)
        try:
            if not self._solved:
                raise RuntimeError("feedback_gain needs a solve that ended as 'solved', with no update since")
            self._workspace.run(FACTOR, 0, 0, 0, np.empty(0))
            _, nx, nu, _, _ = self._structure.sizes
            gains = self._workspace.work.engine.serial.gains[0].reshape(nu, -1)
            return np.linalg.solve(np.eye(nu) - gains[:, nx : nx + nu], gains[:, :nx])
        finally:
            self._lock.release()

    def __repr__(self) -> str:
        plan = self._workspace.plan
        engine = f"{'tree' if plan.levels else 'serial'} engine on {plan.threads} thread{'s' * (plan.threads > 1)}"
        chosen = [
            f"{name}={value!r}" for name, value in vars(self._settings).items() if value != getattr(Settings, name)
        ]
        return f"<Solver: {self.problem._summary()}; {', '.join([engine, *chosen])}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has the same problem and settings, and starts cold."""
        return Solver.__new__, (Solver,), {"problem": self.problem, **vars(self._settings)}

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Solver.__init__(self, **arguments)


def solve(problem: Problem, **settings: Unpack[SettingsKeywords]) -> Solution:
    """Solve `problem` once. The settings are those of `Solver`."""
    return Solver(problem, **settings).solve(warm_start=False)
