"""Closed loops against warm-started OSQP and DAQP. All replay the same states and references."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import mpcqp

from . import peers
from .harness import Report, duration, seconds, spread
from .problems import FAMILIES, Fields
from .reference import Reference

HORIZON = 32
NOISE = dict(paper=0.05, tracking=0.05, masses=0.05, corridor=0.0, pendulum=0.005)
_SLOW = 2.0  # seconds; a replay this long is not repeated
Step = Callable[[], np.ndarray]


def visits_of(name: str, steps: int) -> list[Fields]:
    """The changing fields at each sample. The loop keeps 5% clear of state bounds, so that every visit is feasible."""
    fields, preview, rng = FAMILIES[name](HORIZON), FAMILIES[name](HORIZON + steps).get("q"), np.random.default_rng(0)
    x, visits = fields["x0"], []
    fields |= {side: 0.95 * fields[side] for side in ("x_min", "x_max") if side in fields}
    for k in range(steps):
        visits.append(dict(x0=x) | ({} if preview is None else dict(q=preview[k : k + HORIZON].copy())))
        x = mpcqp.solve(mpcqp.Problem(**fields | visits[-1])).x[1] + NOISE[name] * rng.normal(size=len(x))
    return visits


def our_steps(fields: Fields, visits: list[Fields]) -> list[Step]:
    solver = mpcqp.Solver(mpcqp.Problem(**fields))

    def step(visit: Fields) -> np.ndarray:
        solver.update(**visit)
        return solver.solve("shift").u[0]

    return [lambda visit=visit: step(visit) for visit in visits]


def _peer_steps(rival: Any, fields: Fields, visits: list[Fields]) -> list[Step]:
    peer = rival(Reference(fields), warm=True)
    changes = [peer.convert(Reference(fields | visit).q if "q" in visit else None) for visit in visits]
    return [
        lambda x0=visit["x0"], change=change: peer.step(x0, change)
        for visit, change in zip(visits, changes, strict=True)
    ]


def _replay(steps: list[Step]) -> tuple[list[float], list[np.ndarray]]:
    inputs: list[np.ndarray] = []
    return [seconds(lambda step=step: inputs.append(step().copy())) for step in steps], inputs


def best_replay(report: Report, make_steps: Callable[[], list[Step]]) -> tuple[np.ndarray, list[np.ndarray]]:
    times, inputs = _replay(make_steps())
    repeats = 0 if report.quick or sum(times) > _SLOW else 2
    return np.min([times, *(_replay(make_steps())[0] for _ in range(repeats))], 0), inputs


def _race(report: Report, fields: Fields, visits: list[Fields]) -> tuple[list[str], np.ndarray]:
    """A row's cells, and our leads over each peer: in the mean, and in the slowest step after the cold one."""
    makers = our_steps, partial(_peer_steps, peers.Osqp), partial(_peer_steps, peers.Daqp)
    replays = [best_replay(report, partial(make, fields, visits)) for make in makers]
    times, inputs = map(np.array, zip(*replays, strict=True))
    slowest = times[:, 1:].max(1)
    cells = [f"{duration(own.mean())} / {duration(worst)}" for own, worst in zip(times, slowest, strict=True)]
    cells += [f"{abs(other - inputs[0]).max():.0e}" for other in inputs[1:]]
    return cells, np.r_[times.mean(1)[1:] / times[0].mean(), slowest[1:] / slowest[0]]


def report_loops(report: Report, title: str, loops: dict[str, tuple[Fields, list[Fields]]]) -> None:
    results = {name: _race(report, *loops[name]) for name in report.each("loops", loops)}
    header = ["problem", "mpcqp", "OSQP", "DAQP", "OSQP's inputs differ by", "DAQP's"]
    rows = [[name, *cells] for name, (cells, _) in results.items()]
    report.table(f"{title}: mean / slowest warm step, each the best of three replays", header, rows)
    labels = ("over OSQP", "over DAQP", "over OSQP in the slowest step", "over DAQP in the slowest step")
    for label, leads in zip(labels, np.transpose([lead for _, lead in results.values()]), strict=True):
        report.text(f"The lead {label} is {spread(leads)}.")


def closed_loops(report: Report) -> None:
    loops = {name: (FAMILIES[name](HORIZON), visits_of(name, 10 if report.quick else 100)) for name in NOISE}
    report_loops(report, f"Closed loops at N = {HORIZON}", loops)
