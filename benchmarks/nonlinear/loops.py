"""The closed loops. Every solver starts from the same first plan, and then from its own last plan, shifted."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from time import perf_counter
from typing import Any

import numpy as np

import mpcqp

from ..harness import Report, duration, spread
from .peers import Ocp, Solve, acados_solver, nlp_solver, runge_kutta
from .plants import PLANTS, Case


def controller_of(case: Case, **changes: Any) -> mpcqp.Controller:
    return mpcqp.Controller(mpcqp.NonlinearPlant(**case.plant), **case.tuning | changes)


def next_state(case: Case, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """By the function itself, on numbers."""
    plant = case.plant
    return runge_kutta(lambda x, u: np.array(plant["f"](x, u)), x, u, plant["dt"], plant.get("substeps", 1))  # type: ignore[no-any-return]


def with_last_inputs(ocp: Ocp, x: np.ndarray, u: np.ndarray, u_last: np.ndarray) -> np.ndarray:
    return np.c_[x, np.vstack([u_last, u])][:, : ocp.size]  # type: ignore[no-any-return]


def _our_times(case: Case, iterations: int | None) -> list[float]:
    controller, x, times = controller_of(case, iterations=iterations), np.array(case.x0, float), []
    for _ in range(case.steps):
        began = perf_counter()
        u = controller(x)
        times.append(perf_counter() - began)
        x = next_state(case, x, u)
    return times[1:]


def _peer_times(case: Case, ocp: Ocp, solve: Solve, first: mpcqp.Prediction) -> list[float]:
    s, u, times = with_last_inputs(ocp, first.x, first.u, ocp.u_op), first.u, []
    for _ in range(case.steps - 1):
        now = np.r_[next_state(case, s[0, : ocp.nx], u[0]), u[0]][: ocp.size]
        seconds, s, u = solve(np.vstack([now, s[2:], s[-1]]), np.vstack([u[1:], u[-1]]))
        times.append(seconds)
    return times


def _mean_step(runs: int, times: Callable[[], list[float]]) -> float:
    """Of the steps that succeed, each the best of the runs."""
    best = np.min([times() for _ in range(runs)], 0)
    return float(best[np.isfinite(best)].mean())


def nonlinear_loops(report: Report) -> None:
    rows, leads, has_acados, runs = [], [], find_spec("acados_template") is not None, 1 if report.quick else 3
    for name in report.each("nonlinear", ["pendulum"] if report.quick else PLANTS):
        case, began = PLANTS[name](), perf_counter()
        controller = controller_of(case)
        controller(case.x0)
        ready, ocp = perf_counter() - began, Ocp(case)
        peer = partial(_peer_times, case, ocp, first=controller.prediction)
        converged, quick = (_mean_step(runs, partial(_our_times, case, iterations)) for iterations in (None, 1))
        others = [_mean_step(1, partial(peer, nlp_solver(ocp, kind))) for kind in ("fatrop", "ipopt")]
        cells, acados = [converged, *others, quick, ready], np.nan
        if has_acados:
            began, solve = perf_counter(), acados_solver(ocp, name)
            build, acados = perf_counter() - began, _mean_step(runs, partial(peer, solve))
            cells += [acados, build]
        rows.append([name, f"{ocp.nx}/{ocp.nu}", ocp.horizon, *map(duration, cells)])
        leads.append((min(others) / converged, acados / quick))
    header = ["plant", "size", "N", "converged", "Fatrop", "IPOPT", "one iteration", "to the first input"]
    report.table("Nonlinear plants: the mean step", header + ["acados", "its build"] * has_acados, rows)
    report.text(
        f"The lead of a converged step over the faster of Fatrop and IPOPT is {spread(lead for lead, _ in leads)}."
    )
    if has_acados:
        report.text(f"The lead of one iteration over acados is {spread(lead for _, lead in leads)}.")
