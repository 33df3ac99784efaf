"""Programs written for OSQP, run on it and on `mpcqp.osqp`. Each stacks its own QP for a closed loop."""

from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any

import numpy as np
import osqp
import scipy.sparse as sp

import mpcqp.osqp

from .harness import Report, duration, spread
from .loops import HORIZON, visits_of
from .problems import FAMILIES, Fields

Qp = tuple[Any, np.ndarray, Any, np.ndarray, np.ndarray]
_PLANTS = ("pendulum", "masses", "corridor")
_SLACK_WEIGHT = 1e4


def _whole(fields: Fields, name: str, size: int, missing: float) -> np.ndarray:
    return np.tile(np.broadcast_to(fields.get(name, missing), size), HORIZON)


def _by_kind(problem: mpcqp.Problem, fields: Fields, x0: np.ndarray) -> Qp:
    """All states, then all inputs."""
    N, nx, nu, each = HORIZON, problem.nx, problem.nu, sp.eye(HORIZON)
    P = sp.block_diag([sp.kron(each, problem.Q), problem.QN, sp.kron(each, problem.R)])
    on_states = sp.kron(sp.eye(N + 1, k=-1), problem.A) - sp.eye((N + 1) * nx)
    dynamics = sp.hstack([on_states, sp.kron(sp.eye(N + 1, N, k=-1), problem.B)])
    start = np.r_[-x0, np.zeros(N * nx)]
    l, u = (
        np.r_[start, _whole(fields, f"x_{side}", nx, far), _whole(fields, f"u_{side}", nu, far)]
        for side, far in (("min", -np.inf), ("max", np.inf))
    )
    return P, np.zeros(P.shape[0]), sp.vstack([dynamics, sp.eye(N * (nx + nu), P.shape[0], k=nx)]), l, u


def _with_rates_and_slacks(problem: mpcqp.Problem, fields: Fields, x0: np.ndarray) -> Qp:
    (P, _, A, l, u), states, inputs = _by_kind(problem, fields, x0), HORIZON * problem.nx, HORIZON * problem.nu
    change = sp.eye(inputs, P.shape[0], k=P.shape[0] - inputs).tocsr()
    change = change[problem.nu :] - change[: -problem.nu]
    P = sp.block_diag([P + 0.1 * change.T @ change, _SLACK_WEIGHT * sp.eye(states)])
    A = sp.bmat([[A, sp.eye(A.shape[0], states, k=-states - problem.nx)], [change, None]])
    reach = np.full(change.shape[0], 0.5 * np.max(problem.u_max))
    return P, np.zeros(P.shape[0]), A, np.r_[l, -reach], np.r_[u, reach]


def _condensed(problem: mpcqp.Problem, fields: Fields, x0: np.ndarray) -> Qp:
    (P, _, A, l, u), states = _by_kind(problem, fields, x0), (HORIZON + 1) * problem.nx
    (dynamics, limits), inputs = np.split(A.toarray(), [states]), P.shape[0] - states
    solved = np.linalg.solve(dynamics[:, :states], np.c_[l[:states], -dynamics[:, states:]])
    free, response = np.r_[solved[:, 0], np.zeros(inputs)], np.r_[solved[:, 1:], np.eye(inputs)]
    kept, shift = np.isfinite(l[states:]) | np.isfinite(u[states:]), limits @ free
    bounds = ((side[states:] - shift)[kept] for side in (l, u))
    return response.T @ (P @ response), response.T @ (P @ free), limits[kept] @ response, *bounds  # type: ignore[return-value]


_STYLES: dict[str, tuple[Callable[..., Qp], bool]] = {
    "updates": (_by_kind, False),
    "sets up at each step": (_by_kind, True),
    "rates and slacks": (_with_rates_and_slacks, False),
    "condensed": (_condensed, False),
}


def _run(library: Any, qps: list[Qp], sets_up_again: bool) -> Iterator[tuple[float, Any]]:
    for k, (P, q, A, l, u) in enumerate(qps):
        began = perf_counter()
        if k == 0 or sets_up_again:
            solver = library.OSQP()
            solver.setup(P, q, A, l, u, verbose=False)
        else:
            solver.update(q=q, l=l, u=u)
        results = solver.solve(raise_error=False)
        yield perf_counter() - began, results


def drop_in(report: Report) -> None:
    rows, leads = [], []
    for name in report.each("drop-in", _PLANTS[:1] if report.quick else _PLANTS):
        fields, visits = FAMILIES[name](HORIZON), visits_of(name, 5 if report.quick else 60)
        for style, (stack, sets_up_again) in _STYLES.items():
            stacked = (stack(mpcqp.Problem(**fields), fields, visit["x0"]) for visit in visits)
            qps = [(sp.triu(P, format="csc"), q, sp.csc_matrix(A), l, u) for P, q, A, l, u in stacked]
            ours, theirs = (list(_run(library, qps, sets_up_again)) for library in (mpcqp.osqp, osqp))
            steps = [np.median([seconds for seconds, _ in run[1:]]) for run in (ours, theirs)]
            residuals = [max(results.info.prim_res for _, results in run) for run in (ours, theirs)]
            leads.append(steps[1] / steps[0])
            times = map(duration, [ours[0][0], *steps])
            rows.append([name, style, *times, f"{leads[-1]:.1f}", *(f"{each:.0e}" for each in residuals)])
    header = ["plant", "the program", "our first solve", "our step", "OSQP's", "lead", "our violation", "OSQP's"]
    report.table(f"Programs written for OSQP, at N = {HORIZON} and its default settings: the median step", header, rows)
    report.text(f"The lead is {spread(leads)}.")
