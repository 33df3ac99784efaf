"""Cold solves against the C solvers: by problem, and by size."""

from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import gmean

import mpcqp

from . import peers
from .harness import Report, duration, seconds
from .problems import FAMILIES, PLANTS, Fields, boxed, tracking
from .reference import Reference

RIVALS = (peers.PiqpMultistage, peers.PiqpSparse, peers.Osqp, peers.Clarabel)
NAMES = ["mpcqp", *(rival.name for rival in RIVALS)]
SIZES = ((4, 1), (7, 5), (12, 4), (30, 10), (60, 20))


class Result(NamedTuple):
    set_up: float
    solve: float  # infinite if it failed
    error: float

    def __str__(self) -> str:
        return f"{duration(self.solve)} ({self.error:.0e})" if np.isfinite(self.solve) else "failed"


def race(report: Report, fields: Fields, rivals: Any = RIVALS) -> list[Result]:
    qp = Reference(fields)
    solver, others = mpcqp.Solver(mpcqp.Problem(**fields)), [rival(qp) for rival in rivals]
    set_ups = report.medians([lambda: mpcqp.Solver(mpcqp.Problem(**fields)), *(other.set_up for other in others)])
    solution = solver.solve(False)
    solves = report.medians([lambda: solver.solve(False), *(other.solve for other in others)])
    answers = [qp.unpack(solution) if solution.status == "solved" else None, *(other.answer() for other in others)]
    return [
        Result(set_up, solve, qp.kkt_error(*answer)) if answer else Result(set_up, np.inf, np.inf)
        for set_up, solve, answer in zip(set_ups, solves, answers, strict=True)
    ]


def lead(results: list[Result]) -> float:
    return min(result.solve for result in results[1:]) / results[0].solve


def by_problem(report: Report) -> None:
    horizons, families = ((16,), FAMILIES) if report.quick else ((16, 128, 1024), FAMILIES | PLANTS)
    results = {
        (N, name): race(report, families[name](N)) for N, name in report.each("cold", product(horizons, families))
    }
    rows = [[name, N, *row, f"{lead(row):.1f}"] for (N, name), row in results.items()]
    report.table("Cold solves: time (KKT error)", ["problem", "N", *NAMES, "lead"], rows)
    rows = []
    for N in horizons:
        leads = [lead(results[N, name]) for name in FAMILIES]
        set_ups = gmean([[result.set_up for result in results[N, name]] for name in FAMILIES])
        rows.append([N, *(f"{summary(leads):.1f}" for summary in (gmean, np.median, min)), *map(duration, set_ups)])
    title = f"Lead over the fastest peer, and set-up times: geometric means over {', '.join(FAMILIES)}"
    report.table(title, ["N", "lead", "median lead", "least lead", *NAMES], rows)


def _memory_field(name: str) -> int:
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(name))
    return 1024 * int(line.split()[1])


def _peak_memory(N: int, nx: int, nu: int, ours: bool) -> float:
    """In a fresh process: how far set-up and solve raise the resident memory. Linux only."""
    mpcqp.precompile()
    fields = boxed(N, 0, nx, nu)
    qp = None if ours else Reference(fields)
    try:
        Path("/proc/self/clear_refs").write_text("5")
        before = _memory_field("VmRSS")
    except OSError:
        return np.nan
    (mpcqp.Solver(mpcqp.Problem(**fields)) if qp is None else peers.PiqpMultistage(qp)).solve()
    return _memory_field("VmHWM") - before


def _megabytes(*case: Any) -> str:
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return f"{pool.submit(_peak_memory, *case).result() / 1e6:.0f} MB"


def by_size(report: Report) -> None:
    sizes, horizons = (SIZES[:2], (8, 128)) if report.quick else (SIZES, (8, 32, 128, 1000, 10_000))
    cases = [(size, N) for size, N in product(sizes, horizons) if N * sum(size) ** 2 < 2e7]
    figure, panels = plt.subplots(1, len(sizes), figsize=(2.6 * len(sizes) + 2, 3.4), sharey=True, layout="constrained")
    rows, times = [], {}
    for (nx, nu), N in report.each("sizes", cases):
        # A peer is left out where its solves would take many seconds.
        entries, fields = N * (nx + nu) ** 2, boxed(N, 0, nx, nu)
        rivals = RIVALS if entries < 3e5 else RIVALS[:1]
        results = race(report, fields, rivals)
        times[nx, N] = [result.solve for result in results] + [np.nan] * (len(RIVALS) - len(rivals))
        memory = [_megabytes(N, nx, nu, ours) if N == 10_000 else "" for ours in (True, False)]
        rows.append(
            [
                f"{nx}/{nu}",
                N,
                *results,
                *[""] * (len(RIVALS) - len(rivals)),
                f"{lead(results):.1f}",
                *memory,
            ]
        )
    header = ["nx/nu", "N", *NAMES, "lead", "mpcqp memory", "PIQP memory"]
    report.table("By size, with input and state bounds: time (KKT error) and peak memory", header, rows)
    for panel, (nx, nu) in zip(panels, sizes, strict=True):
        own = [N for N in horizons if (nx, N) in times]
        panel.loglog(own, [times[nx, N] for N in own], "o-", markersize=3, label=NAMES)
        panel.set(title=f"nx/nu = {nx}/{nu}", xlabel="horizon")
    panels[0].set_ylabel("cold solve (s)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right")
    report.figure("sizes", figure)


def growth(report: Report) -> None:
    """Time for each factorisation, since iteration counts differ between horizons."""
    horizons, rows = (100, 1000) if report.quick else (10_000, 100_000), []
    for family in report.each("growth", (tracking, boxed, FAMILIES["paper"])):
        solvers = [mpcqp.Solver(mpcqp.Problem(**family(N))) for N in horizons]
        counts = [solver.solve(False).factorisations for solver in solvers]
        times = (
            np.median([[seconds(lambda s=solver: s.solve(False)) for solver in solvers] for _ in range(5)], 0) / counts
        )
        rows.append([family.__name__, *map(duration, times), f"{times[1] / times[0]:.1f}"])
    report.table("Time of an iteration at 7/5", ["problem", *(f"N = {N:,}" for N in horizons), "growth"], rows)
