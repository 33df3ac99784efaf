"""What a solve returns."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
from numpy import ndarray  # looking it up in numpy takes as long as a small copy

from .._problem.data import problem_of
from .._problem.fields import Sizes
from .._problem.problem import Problem
from .._report.conflict import Bound, find_conflict
from .._report.explanation import ADVICE, describe_conflict
from .._report.plots import plot_solution
from .flat import HEADER, HEADER_SIZE, flat_size, rows_of
from .settings import ENGINES, METHODS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Status(str, Enum):
    """How a solve ended. Each member equals its string."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    INACCURATE = "inaccurate"

    def __str__(self) -> str:
        return self.value

    def __repr__(self) -> str:
        return repr(self.value)


_Figure = TypeVar("_Figure")
_FLOAT, _STATUSES = np.dtype(np.float64), tuple(Status)
_ARRAYS = ("x", "u", "costate", "mu_x", "mu_u", "mu_g", "mu_gN")
# Shares of a row's scale: how exactly the methods put it on a bound, and what a row at rest takes from the sizes.
_RESOLUTION, _REST_SHARE = 1e-10, 1e-2


def _figure(name: str, convert: Callable[[float], _Figure], description: str) -> _Figure:
    """A read-only attribute from the flat array's header."""
    index = HEADER.index(name)
    return cast(_Figure, property(lambda solution: convert(solution._flat.item(index)), doc=description))


class Solution:
    """The result of a solve. Its arrays belong to it.

    A multiplier is positive at a lower bound and negative at an upper one. If the status is
    "infeasible", the costate and multipliers are a certificate of that; if it is "unbounded",
    `x` and `u` are a direction along which the cost falls for ever.
    """

    __slots__ = ("_flat", "_sizes", "_source", "solve_time")

    def __init__(self, flat: np.ndarray, sizes: Sizes, source: Any, solve_time: float) -> None:
        # Fields are cut from `flat` only when asked for: a control loop reads little but u[0].
        self._flat, self._sizes, self._source = flat, sizes, source
        self.solve_time = solve_time
        """Seconds, without set-up. In a batch, the mean over the problems solved together."""

    @property
    def status(self) -> Status:
        return _STATUSES[int(self._flat.item(0))]

    @property
    def x(self) -> np.ndarray:
        """States, (N+1, nx)."""
        return rows_of(self._flat, self._sizes, "x")

    @property
    def u(self) -> np.ndarray:
        """Inputs, (N, nu)."""
        N, nx, nu, _, _ = self._sizes  # `rows_of`, written out for the control loops
        return ndarray((N, nu), _FLOAT, self._flat, 8 * (HEADER_SIZE + (N + 1) * nx))

    @property
    def costate(self) -> np.ndarray:
        """The multipliers λ of the dynamics, (N+1, nx)."""
        return rows_of(self._flat, self._sizes, "costate")

    @property
    def mu_x(self) -> np.ndarray:
        """(N, nx). Row t belongs to x_{t+1}."""
        return rows_of(self._flat, self._sizes, "mu_x")[1:]

    @property
    def mu_u(self) -> np.ndarray:
        """(N, nu)."""
        return rows_of(self._flat, self._sizes, "mu_u")[:-1]

    @property
    def mu_g(self) -> np.ndarray:
        """(N, rows of C)."""
        return rows_of(self._flat, self._sizes, "mu_g")[:-1, : self._sizes.ng]

    @property
    def mu_gN(self) -> np.ndarray:
        """(rows of CN,)."""
        return rows_of(self._flat, self._sizes, "mu_g")[-1, : self._sizes.nf]

    objective = _figure("objective", float, "The cost, with soft penalties; inf if infeasible, -inf if unbounded.")
    iterations = _figure("iterations", int, "Of all phases together, but for the exact finish.")
    factorisations = _figure("factorisations", int, "Whole or partial. A warm solve whose active set stays needs none.")
    method = _figure("method", lambda code: METHODS[int(code)], 'What ran last: "active_set" or "interior_point".')
    engine = _figure("engine", lambda code: ENGINES[int(code)], 'What ran last: "tree" or "serial".')
    primal_residual = _figure("primal_residual", float, "The largest relative violation of dynamics or a hard bound.")
    dual_residual = _figure("dual_residual", float, "The largest relative residual of stationarity.")
    complementarity = _figure("complementarity", float, "The largest relative product of a multiplier and its slack.")

    @property
    def problem(self) -> Problem:
        """The problem as it was when this was solved."""
        if not isinstance(self._source, Problem):
            self._source = problem_of(self._source)
        return self._source  # type: ignore[no-any-return]

    def _mixed_values(self) -> np.ndarray:
        C, D = map(self.problem._stagewise, "CD")
        return np.einsum("tij,tj->ti", C, self.x[:-1]) + np.einsum("tij,tj->ti", D, self.u)  # type: ignore[no-any-return]

    @property
    def active_set(self) -> dict[str, np.ndarray]:
        """For each bound, from "u_min" to "gN_max", where it is reached, or passed if it is soft.

        The masks have the shapes of the multipliers. If the solve stopped early, they are a guess.
        """
        if self.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            raise RuntimeError(f"an {self.status} problem has no active set: see explain()")
        problem, x, u, active = self.problem, self.x, self.u, {}
        typical = min(1.0, max(abs(x).max(), abs(u).max()))
        for prefix, rows in dict(u=u, x=x, g=self._mixed_values(), gN=x @ problem.CN.T).items():
            scale = np.ptp(rows, axis=0) + _REST_SHARE * (abs(rows).max(0) + typical)
            value = rows[1:] if prefix == "x" else rows[-1] if prefix == "gN" else rows
            for name, sign in ((f"{prefix}_min", 1), (f"{prefix}_max", -1)):
                # An interior point reaches no bound. Distance times multiplier is the complementarity, both
                # relative, so the multiplier is the larger of the two where the distance is below its root.
                is_pressed = sign * getattr(self, f"mu_{prefix}") > 0
                near = _RESOLUTION + is_pressed * self.complementarity**0.5
                active[name] = sign * (value - getattr(problem, name)) <= near * scale
        return active

    def _conflict(self) -> list[Bound]:
        """Of an infeasible problem: bounds that cannot be met together."""
        multipliers = dict(x=self.mu_x, g=self.mu_g, gN=self.mu_gN, u=self.mu_u)
        return find_conflict(self.problem, multipliers, self.x, self.u)

    def explain(self) -> str:
        """What the status means and what to do about it. For an infeasible problem, which constraints conflict."""
        return describe_conflict(self._conflict()) if self.status is Status.INFEASIBLE else ADVICE[self.status]

    def plot(self) -> Figure:
        """Draw the states and inputs with their bounds. Needs matplotlib."""
        return plot_solution(self.problem, self.x, self.u, self._mixed_values(), self.status)

    def __reduce__(self) -> tuple[Any, ...]:
        # By name, so that pickles do not depend on the flat layout.
        state = {name: getattr(self, name) for name in (*HEADER, *_ARRAYS, "solve_time", "problem")}
        return Solution.__new__, (Solution,), state | {"status": self.status.value}

    def __setstate__(self, state: dict[str, Any]) -> None:
        sizes = state["problem"]._structure.sizes
        Solution.__init__(self, np.zeros(flat_size(sizes)), sizes, state["problem"], state["solve_time"])
        codes: dict[str, tuple[str, ...]] = dict(status=_STATUSES, method=METHODS, engine=ENGINES)
        self._flat[:HEADER_SIZE] = [codes[key].index(state[key]) if key in codes else state[key] for key in HEADER]
        for name in _ARRAYS:
            getattr(self, name)[...] = state[name]

    def __repr__(self) -> str:
        text = (
            f"<Solution: {self.status}, objective {self.objective:.9g}\n"
            f"  {self.iterations} iteration{'s' * (self.iterations != 1)} of {self.method} on the {self.engine} engine"
            f" in {1e3 * self.solve_time:.3g} ms\n"
            f"  residuals: primal {self.primal_residual:.1e}, dual {self.dual_residual:.1e},"
            f" complementarity {self.complementarity:.1e}"
        )
        return text + (">" if self.status is Status.SOLVED else f"\n  {self.explain()}>")
