"""mpcqp as a solver for cvxpy: write `problem.solve(solver=MPCQP())`."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .osqp import OSQP, OSQPException, SolverStatus

try:
    from cvxpy import settings as keys
    from cvxpy.error import SolverError
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
    from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("mpcqp.cvxpy needs cvxpy: pip install cvxpy", name=error.name) from error

__all__ = ["MPCQP"]

_STATUSES = {
    SolverStatus.OSQP_SOLVED: keys.OPTIMAL,
    SolverStatus.OSQP_SOLVED_INACCURATE: keys.OPTIMAL_INACCURATE,
    SolverStatus.OSQP_PRIMAL_INFEASIBLE: keys.INFEASIBLE,
    SolverStatus.OSQP_DUAL_INFEASIBLE: keys.UNBOUNDED,
    SolverStatus.OSQP_MAX_ITER_REACHED: keys.USER_LIMIT,
    SolverStatus.OSQP_TIME_LIMIT_REACHED: keys.USER_LIMIT,
}
_DEFAULTS = dict(eps_abs=1e-5, eps_rel=1e-5)  # what cvxpy gives OSQP


def _stacked(top: Any, bottom: Any) -> Any:
    """Both are compressed by columns. scipy's `vstack` would take longer than a small solve."""
    columns = np.arange(top.shape[1])
    order = np.concatenate([columns.repeat(np.diff(part.indptr)) for part in (top, bottom)]).argsort(kind="stable")
    values, rows = np.concatenate([top.data, bottom.data]), np.concatenate([top.indices, bottom.indices + top.shape[0]])
    return sp.csc_matrix(
        (values[order], rows[order], top.indptr + bottom.indptr), (top.shape[0] + bottom.shape[0], len(columns))
    )


class MPCQP(QpSolver):
    """Solves any QP or LP. Keywords of `solve` are OSQP's settings, and `warm_start` is cvxpy's own."""

    def name(self) -> str:
        return "MPCQP"

    def import_solver(self) -> None:
        """It is imported already."""

    def cite(self, data: Any) -> str:
        return "@misc{mpcqp, title = {mpcqp: a QP solver for model predictive control}, author = {{The mpcqp authors}}}"

    # cvxpy compiles a problem again if its solver is not equal to the last one, as a new `MPCQP()` would not be.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: dict[str, Any], solver_cache: Any = None
    ) -> SimpleNamespace:
        equal, upper, cache = data[keys.B], data[keys.G], {} if solver_cache is None else solver_cache
        solver = cache.setdefault(self.name(), OSQP())
        settings = _DEFAULTS | dict(verbose=bool(verbose), warm_starting=bool(warm_start)) | solver_opts
        l, u = np.concatenate([equal, np.full(len(upper), -np.inf)]), np.concatenate([equal, upper])
        try:
            solver.setup(
                data[keys.P], data[keys.Q], _stacked(data[keys.A].tocsc(), data[keys.F].tocsc()), l, u, **settings
            )
            return solver.solve()  # type: ignore[no-any-return]
        except OSQPException as error:
            raise SolverError(str(error)) from None

    def invert(self, results: SimpleNamespace, inverse_data: Any) -> Solution:
        info, status = results.info, _STATUSES[results.info.status_val]
        figures = {keys.SOLVE_TIME: info.run_time, keys.NUM_ITERS: info.iter, keys.EXTRA_STATS: results}
        if status == keys.UNBOUNDED:
            return failure_solution(status, figures)
        y, equalities = results.prim_inf_cert if status == keys.INFEASIBLE else results.y, inverse_data[self.DIMS].zero
        duals = get_dual_values(y[:equalities], extract_dual_value, inverse_data[self.EQ_CONSTR])
        duals |= get_dual_values(y[equalities:], extract_dual_value, inverse_data[self.NEQ_CONSTR])
        if status == keys.INFEASIBLE:
            return failure_solution(status, figures, duals)
        return Solution(status, info.obj_val + inverse_data[keys.OFFSET], {self.VAR_ID: results.x}, duals, figures)
