"""The Python interface of OSQP 1.1, on mpcqp's solver: write `import mpcqp.osqp as osqp`."""

from __future__ import annotations

import threading
from functools import lru_cache
from time import perf_counter
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from ._stacked.interface.codes import (
    OSQPException,
    SolverError,
    SolverStatus,
    algebra_available,
    algebras_available,
    constant,
    default_algebra,
)
from ._stacked.interface.results import results_of
from ._stacked.interface.settings import DEFAULTS
from ._stacked.qp import NotConvexError, StackedQp, checked_vector, matrices_of
from ._stacked.solve.solver import StackedSolver

__version__ = "1.1.3"
"""That of the interface, which programs test to choose between OSQP's spellings."""
__all__ = [
    "OSQP",
    "OSQPException",
    "SolverError",
    "SolverStatus",
    "algebra_available",
    "algebras_available",
    "constant",
    "default_algebra",
]


def _refusal(error: ValueError) -> OSQPException:
    code = (
        SolverError.OSQP_NONCVX_ERROR if isinstance(error, NotConvexError) else SolverError.OSQP_DATA_VALIDATION_ERROR
    )
    return OSQPException(code, str(error))


@lru_cache(maxsize=16)
def _zeros(shape: tuple[int, int]) -> Any:
    return sp.csc_matrix(shape)


def _by_columns(name: str, matrix: Any) -> Any:
    if matrix is not None and not sp.issparse(matrix):
        raise TypeError(f"{name} is required to be a sparse matrix")
    return matrix if matrix is None or matrix.format == "csc" else matrix.tocsc()


def _stacked_qp(P: Any, q: Any, A: Any, l: Any, u: Any) -> StackedQp:
    """OSQP states some of these rules as assertions, so that is what its callers catch."""
    if P is None and q is None and A is None:
        raise ValueError("The problem does not have any variables")
    if (A is None) != (l is None and u is None):
        raise AssertionError("Give A together with at least one of l and u, or none of the three")
    P, A = _by_columns("P", P), _by_columns("A", A)
    n, m = P.shape[0] if P is not None else len(q) if q is not None else A.shape[1], 0 if A is None else A.shape[0]
    P, q, A = _zeros((n, n)) if P is None else P, np.zeros(n) if q is None else q, _zeros((0, n)) if A is None else A
    l, u = np.full(m, -np.inf) if l is None else l, np.full(m, np.inf) if u is None else u
    if (len(q), len(l), len(u)) != (n, m, m):
        raise AssertionError(
            f"Incorrect dimension: q, l and u need {n, m, m} entries, but have {len(q), len(l), len(u)}"
        )
    try:
        if not P.shape[1] == A.shape[1] == n > 0:
            raise ValueError(
                f"P must be square, with A's columns and at least one, but they are {P.shape} and {A.shape}"
            )
        return StackedQp(matrices_of(P, A), q, l, u)
    except ValueError as error:
        raise _refusal(error) from None


class OSQP:
    """Minimises ½ x'P x + q'x subject to l ≤ A x ≤ u, by finding the stages in P and A.

    docs/from-osqp.md lists how it differs from OSQP.
    """

    m: int | None = None
    n: int | None = None
    _solver: StackedSolver | None = None
    _settings = DEFAULTS
    _setup_time = _update_time = 0.0
    _is_first = True

    def __init__(self, *_: Any, algebra: str = "builtin", **__: Any) -> None:
        if algebra != "builtin" and not algebra_available(algebra):
            raise RuntimeError(f"Algebra {algebra} not available")
        self.algebra, self._lock = algebra, threading.Lock()

    def setup(self, P: Any = None, q: Any = None, A: Any = None, l: Any = None, u: Any = None, **settings: Any) -> None:
        """Only the upper triangle of the sparse matrix P is read. The stages are found at the first solve."""
        began, qp, chosen = perf_counter(), _stacked_qp(P, q, A, l, u), DEFAULTS.changed(settings)
        self._solver, self._settings, self.n, self.m, self._is_first = StackedSolver(qp), chosen, qp.n, qp.m, True
        self._setup_time, self._update_time = perf_counter() - began, 0.0

    def _before_setup(self) -> NoReturn:
        raise OSQPException(SolverError.OSQP_WORKSPACE_NOT_INIT_ERROR, "call setup first")

    def update(
        self,
        q: Any = None,
        l: Any = None,
        u: Any = None,
        Px: Any = None,
        Px_idx: Any = None,
        Ax: Any = None,
        Ax_idx: Any = None,
    ) -> None:
        """`Px` and `Ax` replace the stored entries of P's upper triangle and of A: all, or those at the indices.

        A refused update changes nothing.
        """
        began, entries = perf_counter(), {}
        if Px is not None:
            entries["P"] = Px, Px_idx
        if Ax is not None:
            entries["A"] = Ax, Ax_idx
        try:
            with self._lock:
                (self._solver or self._before_setup()).qp.update(q, l, u, entries)
        except ValueError as error:
            raise _refusal(error) from None
        self._update_time += perf_counter() - began

    def update_settings(self, **settings: Any) -> None:
        self._settings = self._settings.changed(settings)

    def warm_start(self, x: Any = None, y: Any = None) -> None:
        """The sizes are checked. A solve starts from the last active set, which says more than a point does."""
        qp = (self._solver or self._before_setup()).qp
        try:
            for name, vector, size in (("x", x, qp.n), ("y", y, qp.m)):
                if vector is not None:
                    checked_vector(name, vector, size)
        except ValueError as error:
            raise _refusal(error) from None

    def solve(self, raise_error: bool | None = None) -> SimpleNamespace:
        """Returns `x`, `y`, `prim_inf_cert`, `dual_inf_cert` and `info`. With `raise_error`, only "solved" returns."""
        began, solver, options = perf_counter(), self._solver or self._before_setup(), self._settings.options
        try:
            with self._lock:
                results = results_of(solver.qp, *solver.solve(options, began), options)
        except ValueError as error:
            raise OSQPException(SolverError.OSQP_LINSYS_SOLVER_INIT_ERROR, str(error)) from None
        info = results.info
        info.setup_time, info.update_time, info.solve_time = self._setup_time, self._update_time, perf_counter() - began
        info.run_time = info.solve_time + self._update_time + self._is_first * self._setup_time
        self._is_first, self._update_time = False, 0.0
        if options.settings.verbose:
            print(f"status: {info.status}, objective {info.obj_val:.9g}, in {1e3 * info.run_time:.3g} ms")
        if raise_error and info.status_val != SolverStatus.OSQP_SOLVED:
            raise OSQPException(info.status_val, f"the solve ended with the status {info.status!r}")
        return results

    @property
    def settings(self) -> SimpleNamespace:
        """A copy: `update_settings` changes them."""
        return SimpleNamespace(**self._settings.values)

    @property
    def solver_type(self) -> str:
        return str(self._settings.values["solver_type"])

    @property
    def cg_preconditioner(self) -> str | None:
        return self._settings.values["cg_preconditioner"]  # type: ignore[no-any-return]

    def constant(self, which: str) -> Any:
        return constant(which)

    def has_capability(self, capability: str) -> bool:
        own, others = ("DIRECT_SOLVER", "UPDATE_MATRICES"), ("INDIRECT_SOLVER", "CODEGEN", "DERIVATIVES")
        if capability not in [f"OSQP_CAPABILITY_{name}" for name in own + others]:
            raise RuntimeError(f"Unrecognized capability {capability}")
        return capability.removeprefix("OSQP_CAPABILITY_") in own

    def codegen(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError("state the problem as an mpcqp.Problem, and call Solver.export: see docs/export.md")

    def adjoint_derivative_compute(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError(
            "state the problem as an mpcqp.Problem, and call Solver.gradient: see docs/derivatives.md"
        )

    adjoint_derivative_get_mat = adjoint_derivative_get_vec = adjoint_derivative_compute

    def __repr__(self) -> str:
        return f"<mpcqp's OSQP: {self.n} variables, {self.m} rows>" if self._solver else "<mpcqp's OSQP: not set up>"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has the same QP and settings. It names only public things, so that it outlives the internals."""
        qp = self._solver.qp if self._solver else None
        arguments = qp and qp.matrices.sparse() | dict(zip("qlu", map(np.array, qp.vectors), strict=True))
        return OSQP, (), dict(settings=self._settings.values, qp=arguments)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["qp"]:
            self.setup(**state["qp"])
        self.update_settings(**state["settings"])


for _public in (
    OSQPException,
    SolverError,
    SolverStatus,
    algebra_available,
    algebras_available,
    constant,
    default_algebra,
):
    _public.__module__ = __name__
