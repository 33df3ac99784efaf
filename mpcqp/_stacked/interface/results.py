"""What a solve returns, in OSQP's form."""

import math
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
_SOLVED_INFO = dict(status="solved", status_val=1, status_polish=0, obj_val=0.0, dual_obj_val=0.0, prim_res=0.0)
_SOLVED_INFO |= dict(dual_res=0.0, duality_gap=0.0, iter=0, rho_updates=0, rho_estimate=0.0, setup_time=0.0)
_SOLVED_INFO |= dict(
    solve_time=0.0, update_time=0.0, polish_time=0.0, run_time=0.0, primdual_int=0.0, rel_kkt_error=0.0
)
_NAN = np.array(math.nan)


def _missing(size: int) -> np.ndarray:
    return np.ndarray(size, float, _NAN.tobytes(), 0, (0,))


def _status_of(status: int, error: float, options: Options) -> SolverStatus:
    if status in (INFEASIBLE, UNBOUNDED):
        return SolverStatus.OSQP_PRIMAL_INFEASIBLE if status == INFEASIBLE else SolverStatus.OSQP_DUAL_INFEASIBLE
    if error <= min(options.absolute or math.inf, options.relative or math.inf):
        return SolverStatus.OSQP_SOLVED_INACCURATE
    return SolverStatus.OSQP_TIME_LIMIT_REACHED if status == TIME_LIMIT else SolverStatus.OSQP_MAX_ITER_REACHED


def results_of(qp: StackedQp, status: int, answer: np.ndarray, iterations: int, options: Options) -> SimpleNamespace:
    n, end = qp.n, qp.n + qp.m
    info, x, y = SimpleNamespace(**_SOLVED_INFO), answer[:n], answer[n:end]
    info.obj_val, info.prim_res, info.dual_res, info.duality_gap, info.rel_kkt_error = answer[end:].tolist()
    info.iter, info.dual_obj_val = iterations, info.obj_val - info.duality_gap
    results = SimpleNamespace(x=x, y=y, prim_inf_cert=_missing(qp.m), dual_inf_cert=_missing(n), info=info)
    if status != SOLVED:
        code = _status_of(status, info.rel_kkt_error, options)
        info.status, info.status_val = _WORDS[code], int(code)
    if status in (INFEASIBLE, UNBOUNDED):
        name, proof, sign = ("prim_inf_cert", y, 1) if status == INFEASIBLE else ("dual_inf_cert", x, -1)
        vars(results).update({name: proof / abs(proof).max()}, x=np.full(n, math.nan), y=np.full(qp.m, math.nan))
        vars(info).update(dict.fromkeys(("prim_res", "dual_res", "duality_gap", "rel_kkt_error"), math.nan))
        info.obj_val = info.dual_obj_val = sign * INFINITY
    return results
