"""The solver: set up once, then update and solve."""

from __future__ import annotations

import os
import threading
import warnings
from collections.abc import Mapping
from functools import lru_cache, partial
from time import perf_counter
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy import empty, ndarray  # looking these up in numpy takes as long as a small copy

from .._jit.record import address_of
from .._methods.codes import COLD, RUNNING, SHIFTED, SOLVED, WARM
from .._methods.requests import ADJOINT, HOLD, RESUME, START, STOP
from .._problem.arrays import fit_field, real_array
from .._problem.fields import ALL_BITS, BITS, Structure
from .._problem.hints import Data, FieldKeywords
from .._problem.problem import Expanded, Problem, overwritten, widened
from .._problem.rules import find_fault, rules_of
from . import verbose
from .derivatives.gradient import ROUGH, Gradient, pose_adjoint
from .memory.workspace import Workspace
from .settings import Settings, SettingsKeywords, check_settings, forbidden_bounds
from .solution import Solution, Status

if TYPE_CHECKING:
    from typing_extensions import Unpack

_STARTS = {False: COLD, True: WARM, "shift": SHIFTED}
_SLICE_SECONDS = 0.02  # compiled code returns about this often, so that Ctrl-C is noticed
_BUSY = "this Solver is in use by another thread: give each thread its own"
_FLOAT = np.dtype(np.float64)


def check_problem(problem: Problem, settings: Settings) -> None:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be an mpcqp.Problem, but got {type(problem).__name__}")
    for name in forbidden_bounds(settings):
        if np.isfinite(getattr(problem, name)).any():
            raise ValueError(
                f'method "active_set" takes input bounds only, but {name} is finite: use "auto" or "interior_point"'
            )


@lru_cache(maxsize=256)
def _slots(structure: Structure, *excluded: str) -> dict[str, tuple[tuple[int, ...], slice, int]]:
    """The shape, bytes and bit of each field that an update can simply overwrite."""
    return {
        name: (structure.shapes[name], slice(8 * part.start, 8 * part.stop), BITS[name])
        for name, part in structure.slices.items()
        if name not in excluded
    }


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

    _outgrew_a_solve = False  # whether a workspace that had solved was replaced by a wider one

    def __init__(self, problem: Problem, **settings: Unpack[SettingsKeywords]) -> None:
        self._settings = check_settings(settings)
        check_problem(problem, self._settings)
        self._lock = threading.Lock()
        self._solved = False
        self._set_up(problem, None)
        self._remember(problem)

    def _set_up(self, problem: Problem, previous: Workspace | None) -> None:
        structure, rules = problem._structure, rules_of(problem._structure)
        workspace = Workspace(structure, problem._data, self._settings, previous.plan if previous else None)
        if previous:
            workspace.inherit_warm_start(previous)
            self._outgrew_a_solve |= previous.work.info.read("iterations") > 0
        self._structure, self._data, self._workspace, self._changed = structure, workspace.data, workspace, ALL_BITS
        self._bytes, self._rules, self._scratch = self._data.data.cast("B"), rules, np.empty(rules.scratch_size)
        self._find_fault = partial(find_fault(), rules.address, address_of(self._data), address_of(self._scratch))
        watched = self._settings.verbose or self._settings.time_limit is not None
        self._budget = 1 if watched else max(1, int(_SLICE_SECONDS / workspace.plan.seconds_per_iteration))

    def _remember(self, problem: Problem) -> None:
        # What solutions keep: a problem, and the bytes of the fields overwritten since. Neither is ever altered.
        self._source: tuple[Problem, dict[str, bytes]] = problem, {}
        tied = ("Q", "QN") if problem._QN_follows_Q else ()
        self._slots = _slots(self._structure, *tied, *forbidden_bounds(self._settings))

    @property
    def problem(self) -> Problem:
        """The problem with all updates so far."""
        return overwritten(*self._source)

    def update(self, **changes: Unpack[FieldKeywords]) -> None:
        """Change any fields of the problem; sizes stay. None restores a field's default.

        Raises ValueError, and changes nothing, if the result would not be a valid problem.
        """
        if not self._lock.acquire(False):
            raise RuntimeError(_BUSY)
        try:
            base, written = self._source
            written, changed = written.copy(), 0
            value: Any
            for name, value in changes.items():
                try:
                    shape, place, bit = self._slots[name]
                except KeyError:
                    break
                if type(value) is ndarray and value.dtype is _FLOAT and value.shape == shape:
                    self._bytes[place] = written[name] = value.tobytes()
                elif (content := self._fitted(name, value, shape)) is not None:
                    self._bytes[place] = written[name] = content
                else:
                    break
                changed |= bit
            else:
                if not self._find_fault(changed):
                    self._changed |= changed
                    self._solved, self._source = False, (base, written)
                    return
            self._replace(changes)
        except BaseException:
            self._data[:] = self.problem._data
            raise
        finally:
            self._lock.release()

    def _fitted(self, name: str, value: Any, shape: tuple[int, ...]) -> bytes | None:
        """`value` as the bytes of its slot, if it can fill that."""
        if value is None:
            return None
        given = real_array(name, value)
        if given.shape == shape:
            return given.tobytes()
        array = fit_field(name, given, self._structure.sizes)
        if array.ndim > len(shape):
            return None
        content = Expanded((array if array.shape == shape else np.full(shape, array)).tobytes())
        content.given_shape = given.shape
        return content

    def _replace(self, changes: FieldKeywords) -> None:
        """The general update, which also words the errors."""
        problem = self.problem.replace(**changes)
        check_problem(problem, self._settings)
        # A field that starts to vary in time needs room. It keeps that room from then on.
        problem = widened(problem, self._structure.varying)
        if problem._structure.varying != self._structure.varying:
            self._set_up(problem, self._workspace)
        self._changed |= sum(BITS.get(name, 0) for name in changes) | BITS["QN"] * ("Q" in changes)
        self._data[:], self._solved = problem._data, False
        self._remember(problem)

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
            flat = empty(workspace.solution_size)
            workspace.run(START, start, self._changed, self._budget, flat)
            self._changed = 0
            if flat.item(0) != SOLVED or self._settings.verbose:
                return self._finish(flat, began)
            self._solved = True
            return Solution(flat, self._structure.sizes, self._source, perf_counter() - began)
        finally:
            self._lock.release()

    def _finish(self, flat: np.ndarray, began: float) -> Solution:
        settings, workspace = self._settings, self._workspace
        if settings.verbose:
            verbose.print_heading(self._structure.sizes, workspace.plan)
            verbose.print_iteration(workspace.work)
        while flat.item(0) == RUNNING:
            if settings.time_limit is not None and perf_counter() - began >= settings.time_limit:
                workspace.run(STOP, 0, 0, 0, flat)
                break
            workspace.run(RESUME, 0, 0, self._budget, flat)
            if settings.verbose:
                verbose.print_iteration(workspace.work)
        self._solved = flat.item(0) == SOLVED
        solution = Solution(flat, self._structure.sizes, self._source, perf_counter() - began)
        if settings.verbose:
            print(solution)
        return solution

    def feedback_gain(self) -> np.ndarray:
        """du_0/dx_0 at the last solution, (nu, nx). It holds for as long as the active set stays.

        Raises RuntimeError unless the last solve succeeded and nothing was updated since.
        """
        if not self._lock.acquire(False):
            raise RuntimeError(_BUSY)
        try:
            self._hold_active_set("feedback_gain")
            gain = np.empty((self._structure.sizes.nu, self._structure.sizes.nx))
            for j, row in enumerate(gain):
                adjoint = self._blank_solution()
                adjoint.u[0, j] = 1.0
                self._solve_adjoint(adjoint._flat)
                row[:] = adjoint.costate[0]
            return gain
        finally:
            self._lock.release()

    def gradient(self, x: Data = None, u: Data = None) -> Mapping[str, np.ndarray]:
        """A loss's gradient in the problem's fields, from its gradient in the last solution's `x` and `u`.

        The result maps each field that was given to an array of the shape in which it was last given. An
        array is formed when it is first asked for; later updates and solves do not change it. At a kink,
        this is the derivative on the side where every row that lies on a bound stays there.

        Raises RuntimeError unless the last solve succeeded and nothing was updated since, and ValueError
        for a wrong shape or a value that is not finite.
        """
        if not self._lock.acquire(False):
            raise RuntimeError(_BUSY)
        try:
            solution, adjoint = self._hold_active_set("gradient"), empty(self._workspace.solution_size)
            scale = pose_adjoint(self._structure.sizes, x, u, adjoint)
            self._solve_adjoint(adjoint)
            return Gradient(solution, adjoint, scale)
        finally:
            self._lock.release()

    def _blank_solution(self) -> Solution:
        return Solution(np.zeros(self._workspace.solution_size), self._structure.sizes, self._source, 0.0)

    def _hold_active_set(self, asker: str) -> Solution:
        """Returns the last solution anew, because the caller may have written into the arrays that it got."""
        solution, workspace = self._blank_solution(), self._workspace
        if not self._solved:
            raise RuntimeError(
                f"{asker} needs a solve that ended as 'solved', with no update since, but {self._why_unsolved()}"
            )
        workspace.run(RESUME, 0, 0, 0, solution._flat)
        workspace.run(HOLD, 0, 0, 0, solution._flat)
        return solution

    def _why_unsolved(self) -> str:
        if not self._workspace.work.info.read("iterations") and not self._outgrew_a_solve:
            return "nothing has been solved yet"
        status = self._workspace.work.info.read("status")
        if self._changed or status == SOLVED:
            return "the problem was updated after the last solve"
        return "the last solve " + ("was interrupted" if status == RUNNING else f"ended as {list(Status)[status]!r}")

    def _solve_adjoint(self, flat: np.ndarray) -> None:
        """`flat` brings the loss's gradient as its x and u."""
        self._workspace.run(ADJOINT, 0, 0, 0, flat)
        if flat.item(0) != SOLVED:
            warnings.warn(f"the derivative {ROUGH}", RuntimeWarning, stacklevel=3)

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
