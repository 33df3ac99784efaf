"""What surrounds a solve: Python, set-up, batches and start-up."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import mpcqp

from . import peers
from .harness import Report, duration, seconds
from .problems import FAMILIES, masses, pendulum
from .reference import Reference

_FIRST_ANSWER = "import mpcqp\nmpcqp.solve(mpcqp.Problem(0.9, 1, 1, 1, horizon=2000, x0=1, u_min=-0.1, x_min=0.1))"
_EMPTY = "import numba\n@numba.njit(cache=True)\ndef nothing():\n    return 0\nnothing()"


def one_shot(report: Report) -> None:
    rows = []
    for name in report.each("one shot", ["masses"] if report.quick else FAMILIES):
        fields = FAMILIES[name](128)
        rival = peers.Osqp(Reference(fields))
        runs = [lambda f=fields: mpcqp.solve(mpcqp.Problem(**f)), lambda r=rival: (r.set_up(), r.solve())]
        rows.append([name, *map(duration, report.medians(runs))])
    report.table("One-shot use at N = 128: checks, set-up and solve", ["problem", "mpcqp", "OSQP"], rows)


def python_and_batches(report: Report) -> None:
    solver, x0 = mpcqp.Solver(mpcqp.Problem(1, 1, 1, 1, horizon=1)), np.ones(1)
    (step,) = report.medians([lambda: (solver.update(x0=x0, q=x0), solver.solve("shift").u[0])])
    report.text(f"`update` of x0 and q, `solve` and reading `u[0]` take {duration(step)} on a problem with one stage.")

    problem = mpcqp.Problem(**masses(32))
    starts = 0.5 * np.random.default_rng(0).normal(size=(100 if report.quick else 4000, problem.nx))
    plants = [problem.A * decay for decay in np.linspace(0.98, 1, len(starts))]
    problems = [problem.replace(x0=x0, A=A) for x0, A in zip(starts, plants, strict=True)]
    solver, other = (mpcqp.Solver(problem, threads=1) for _ in range(2))
    runs = [
        lambda: [(solver.update(x0=x0), solver.solve(False)) for x0 in starts],
        lambda: mpcqp.solve_batch(problem, x0=starts, progress=False),
        lambda: [(other.update(x0=x0, A=A), other.solve(False)) for x0, A in zip(starts, plants, strict=True)],
        lambda: mpcqp.solve_batch(problems, progress=False),
    ]
    loop, states, other_loop, many = np.median([[seconds(run) for run in runs] for _ in range(5)], 0)
    report.text(
        f"{len(starts)} cold solves of `masses` at N = 32 take {duration(loop)} in a one-thread loop that updates x0, "
        f"and `solve_batch` is {loop / states:.2f} times as fast. If A changes too, the loop takes "
        f"{duration(other_loop)}, and `solve_batch` on separate problems is {other_loop / many:.2f} times as fast."
    )


def dask_batches(report: Report) -> None:
    if report.quick:
        return
    from distributed import Client, LocalCluster

    problem, shares = mpcqp.Problem(**pendulum(16)), np.linspace(0.99, 1, 10_000)
    problems = [problem.replace(x0=share * problem.x0, A=share * problem.A) for share in shares]
    local = dict(host="127.0.0.1", dashboard_address=None, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"})
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        runs = [
            partial(mpcqp.solve_batch, problems, threads=2, executor=executor, progress=False)
            for executor in (None, client.get_executor())
        ]
        threads, dask = np.median([[seconds(run) for run in runs] for _ in range(7)], 0)
    report.text(
        f"{len(problems):,} `pendulum` problems at N = 16 take {duration(threads)} on two threads, and "
        f"{dask / threads:.2f} times as long on a local Dask cluster of two workers."
    )


def start_up(report: Report) -> None:
    if report.quick:
        return
    with tempfile.TemporaryDirectory() as folder:

        def run(source: str) -> float:
            script = Path(folder, f"script_{len(source)}.py")
            if not script.exists():
                script.write_text(source)
            environment = os.environ | dict(NUMBA_CACHE_DIR=folder)
            return seconds(lambda: subprocess.run([sys.executable, script], env=environment, check=True))

        first, _ = run(_FIRST_ANSWER), run(_EMPTY)
        later, empty = np.median([[run(_FIRST_ANSWER), run(_EMPTY)] for _ in range(5)], 0)
    report.text(
        f"The first process ever reaches its answer in {duration(first)}, and later ones in {duration(later)}. "
        f"An empty numba program takes {duration(empty)}."
    )
