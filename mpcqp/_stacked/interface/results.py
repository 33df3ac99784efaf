"""What a solve returns, in OSQP's form."""

import math
from functools import lru_cache
from types import SimpleNamespace

import numpy as np

from ..._methods.codes import INFEASIBLE, SOLVED, TIME_LIMIT, UNBOUNDED
from ..qp import StackedQp
from ..solve.solver import Options
from .codes import INFINITY, SolverStatus

_WORDS = {
    SolverStatus.OSQP_SOLVED: "solved",
    SolverStatus.OSQP_SOLVED_INACCURATE: "solved inaccurate",
    SolverStatus.OSQP_PRIMAL_INFEASIBLE: "primal infeasible",
    SolverStatus.OSQP_DUAL_INFEASIBLE: "dual infeasible",
    SolverStatus.OSQP_MAX_ITER_REACHED: "maximum iterations reached",
    SolverStatus.OSQP_TIME_LIMIT_REACHED: "run time limit reached",
}
_EXACT = 1e-12  # residuals this small are rounding: the solve only failed to show that the optimum is well defined
_AS_IF_SOLVED = dict(status="solved", status_val=1, status_polish=0, rho_updates=0)
_AS_IF_SOLVED |= dict.fromkeys(("rho_estimate", "polish_time", "primdual_int"), 0.0)  # they have no meaning here


@lru_cache(maxsize=64)
def _missing(size: int) -> np.ndarray:
    """Read-only, so that all results can share it."""
    return np.broadcast_to(math.nan, size)


def _status_of(status: int, info: SimpleNamespace, options: Options) -> SolverStatus:
    """Of a solve that did not pass our own test. OSQP's test is on the residuals alone."""
    if status in (INFEASIBLE, UNBOUNDED):
        return SolverStatus.OSQP_PRIMAL_INFEASIBLE if status == INFEASIBLE else SolverStatus.OSQP_DUAL_INFEASIBLE
    residual = np.max([info.prim_res, info.dual_res, abs(info.duality_gap) / (1 + abs(info.obj_val))])
    if residual <= max(options.absolute, options.relative):
        return (
            SolverStatus.OSQP_SOLVED
            if max(residual, info.rel_kkt_error) <= _EXACT
            else SolverStatus.OSQP_SOLVED_INACCURATE
        )
    return SolverStatus.OSQP_TIME_LIMIT_REACHED if status == TIME_LIMIT else SolverStatus.OSQP_MAX_ITER_REACHED


def results_of(qp: StackedQp, status: int, answer: np.ndarray, iterations: int, options: Options) -> SimpleNamespace:
    """The caller fills in the times."""
    n, end = qp.n, qp.n + qp.m
    x, y, (objective, primal, dual, gap, error) = answer[:n], answer[n:end], answer[end:].tolist()
    info = SimpleNamespace(**_AS_IF_SOLVED)
    info.obj_val, info.dual_obj_val, info.duality_gap, info.iter = objective, objective - gap, gap, iterations
    info.prim_res, info.dual_res, info.rel_kkt_error = primal, dual, error
    results = SimpleNamespace(x=x, y=y, prim_inf_cert=_missing(qp.m), dual_inf_cert=_missing(n), info=info)
    if status != SOLVED:
        code = _status_of(status, info, options)
        info.status, info.status_val = _WORDS[code], int(code)
    if status in (INFEASIBLE, UNBOUNDED):
        name, proof, sign = ("prim_inf_cert", y, 1) if status == INFEASIBLE else ("dual_inf_cert", x, -1)
        vars(results).update({name: proof / abs(proof).max()}, x=np.full(n, math.nan), y=np.full(qp.m, math.nan))
        vars(info).update(dict.fromkeys(("prim_res", "dual_res", "duality_gap", "rel_kkt_error"), math.nan))
        info.obj_val = info.dual_obj_val = sign * INFINITY
    return results
