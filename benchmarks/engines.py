"""The tree against the serial recursion: in wall time, and by the paper's model."""

from itertools import product
from typing import Any

import matplotlib.pyplot as plt
import numba
import numpy as np

import mpcqp
from mpcqp._jit.record import record_at
from mpcqp._riccati.factors import Serial
from mpcqp._riccati.segments import expand_segments, level_at, reduce_segments
from mpcqp._riccati.serial import serial_step
from mpcqp._riccati.stages import mark_stale
from mpcqp._riccati.tree import send_down, send_up

from .harness import Report, duration, seconds
from .problems import paper, tracking

_serial_at = record_at(Serial)
CHOICES = {
    "serial": dict(engine="serial"),
    "tree, one thread": dict(engine="tree", threads=1),
    "tree, all threads": dict(engine="tree"),
    "auto, one thread": dict(threads=1),
    "auto": {},
}


def wall_time(report: Report) -> None:
    sizes, horizons = (
        ([(7, 5)], [128]) if report.quick else ([(4, 1), (7, 5), (12, 4), (30, 10)], [16, 128, 1024, 8192])
    )
    rows = []
    for (nx, nu), N in report.each("engines", product(sizes, horizons)):
        problem = mpcqp.Problem(**tracking(N, 0, nx, nu))
        solvers = [mpcqp.Solver(problem, **settings) for settings in CHOICES.values()]
        for solver in solvers:
            solver.solve(False)  # the first solve also maps its memory
        times = report.medians([lambda s=s: s.solve(False) for s in solvers])
        regrets = times[3] / times[:2].min(), times[4] / times[:3].min()
        rows.append([f"{nx}/{nu}", N, *map(duration, times), "{:.2f} / {:.2f}".format(*regrets)])
    header = ["nx/nu", "N", *CHOICES, "auto over the best: one thread / all"]
    report.table("Engines: cold solves of `tracking`", header, rows)

    problem = mpcqp.Problem(**tracking(1024) | dict(u_min=None))
    solvers = [mpcqp.Solver(problem, **settings) for settings in list(CHOICES.values())[:3]]
    serial, alone, tree = report.medians([lambda s=s: s.solve(False) for s in solvers])
    report.text(
        f"With no bounds, at 7/5 and N = 1024, the serial engine takes {duration(serial)}. The tree takes "
        f"{duration(alone)} on one thread and {duration(tree)} on all, which is {serial / tree:.2f} times as fast."
    )


@numba.njit
def _repeat_group(address: int, group: int, below_root: bool, repeats: int) -> None:
    level = level_at(address)
    for _ in range(repeats):
        level.stages.stale[group, 0] = 1
        reduce_segments(level, group)
        if not below_root:
            send_up(level, group)
            send_down(level, group)
        expand_segments(level, group)


@numba.njit
def _repeat_serial(address: int, reload: bool, repeats: int) -> None:
    serial = _serial_at(address)
    for _ in range(repeats):
        mark_stale(serial.stages)
        serial.loaded = not reload
        serial_step(serial)


def _time(repeated: Any, *args: Any, repeats: int = 20) -> float:
    return min(seconds(lambda: repeated(*args, repeats)) for _ in range(3)) / repeats


def _engine(N: int, seed: int, **settings: Any) -> Any:
    solver = mpcqp.Solver(mpcqp.Problem(**paper(N, seed) | dict(u_min=None)), threads=1, **settings)
    solver.solve()
    return solver._workspace.job.work.engine


def _critical_paths(N: int, seed: int, length: int) -> list[float]:
    """With a processor for each group of nodes, then with 64 cores, then with 8."""
    tree, paths = _engine(N, seed, engine="tree", segment_length=length).tree, np.zeros(3)
    for level in tree.records:
        groups = level.stages.groups
        timed = np.unique(np.linspace(0, groups - 1, 8).astype(int))
        slowest = max(_time(_repeat_group, level.address, group, level is tree.records[-1]) for group in timed)
        paths += slowest * np.ceil(groups / np.array([groups, 64, 8]))
    return list(paths + _time(_repeat_serial, tree.root.address, True))


def paper_experiment(report: Report) -> None:
    horizons, seeds = (2 ** np.arange(2, 7, 2), range(1)) if report.quick else (2 ** np.arange(2, 14), range(10))
    times = []
    for N in report.each("paper", horizons):
        samples = []
        for seed in seeds:
            engine = _engine(N, seed, engine="serial")
            serial = _time(_repeat_serial, engine.serial.address, False, repeats=max(2, 2000 // N))
            samples.append([serial, *_critical_paths(N, seed, 2), *_critical_paths(N, seed, 3)])
        times.append(np.mean(samples, 0))
    labels = ["serial", *(f"N_s = {n}, {cores}" for n in (2, 3) for cores in ("any cores", "64 cores", "8 cores"))]
    rows = [[N, *map(duration, row)] for N, row in zip(horizons, times, strict=True)]
    report.table(
        "A model, not wall time: the Newton step as the sum of each level's slowest node, at 7/5", ["N", *labels], rows
    )
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    styles = ["k-", *(colour + dashes for colour in ("C0", "C1") for dashes in ("-", "--", ":"))]
    for column, label, style in zip(np.transpose(times), labels, styles, strict=True):
        axes.loglog(horizons, column, style, label=label)
    axes.set(xlabel="horizon", ylabel="Newton step (s)", title="Critical path of the tree: a model, not wall time")
    axes.legend()
    report.figure("critical_path", figure)
