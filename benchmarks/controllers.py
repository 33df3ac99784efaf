"""What a controller adds to its solve, and what blocking does to a step."""

from itertools import cycle

import numpy as np

import mpcqp

from .harness import Report, duration, seconds
from .problems import masses, pendulum


def calls(report: Report) -> None:
    fields = pendulum(16)
    x = fields.pop("x0")
    models = cycle([dict(A=k * fields["A"], B=k * fields["B"]) for k in (1.0, 1.001)])
    signals = cycle([np.array([0.01 * k, 0, 0, 0]) for k in (1.0, 1.001)])
    solver = mpcqp.Solver(mpcqp.Problem(**fields))
    plain, following, changing = (mpcqp.Controller(**fields) for _ in range(3))

    def bare(**changes: np.ndarray) -> np.ndarray:
        solver.update(x0=x, **changes)
        return solver.solve("shift").u[0]

    cases = {
        "the state": (bare, lambda: plain(x)),
        "a reference and a disturbance": (
            lambda: bare(q=(signal := next(signals)), c=signal),
            lambda: following(x, x_ref=(signal := next(signals)), d=signal),
        ),
        "A and B": (lambda: bare(**next(models)), lambda: (changing.update(**next(models)), changing(x))),
    }
    rows = [[name, *map(duration, report.medians(runs))] for name, runs in cases.items()]
    report.table("One step of `pendulum` at N = 16", ["what is new", "Solver", "Controller"], rows)


def _mean_step(controller: mpcqp.Controller, fields: dict, steps: int) -> float:
    """In a loop that is kicked at every sample, so that limits come and go."""
    rng, x, total = np.random.default_rng(0), fields["x0"], 0.0
    controller.reset()
    for kick in 0.1 * rng.normal(size=(steps, len(x))):
        total += seconds(lambda x=x: controller(x))
        x = controller.prediction.x[1] + kick
    return total / steps


def blocking(report: Report) -> None:
    fields = masses(32)
    usual = {name: fields[name] for name in ("A", "B", "Q", "R", "horizon", "u_min", "u_max")}
    limits = {
        "input limits": {},
        "and a rate weight": dict(R_rate=1),
        "and rate limits": dict(R_rate=1, rate_min=-0.2, rate_max=0.2),
        "and soft state limits": dict(R_rate=1, rate_min=-0.2, rate_max=0.2, x_min=-1, x_max=1, x_soft_l2=100),
    }
    moves = {
        "none": {},
        "control_horizon=4": dict(control_horizon=4),
        "blocks=[2, 4, 8, 18]": dict(blocks=[2, 4, 8, 18]),
    }
    steps, rounds, rows = *((10, 1) if report.quick else (200, 5)), []
    for name, more in report.each("blocking", limits.items()):
        controllers = [mpcqp.Controller(**usual, **more, **blocks) for blocks in moves.values()]
        times = [[_mean_step(controller, fields, steps) for controller in controllers] for _ in range(rounds)]
        rows.append([name, *map(duration, np.median(times, 0))])
    report.table("Blocking: the mean step of a disturbed loop of `masses` at N = 32", ["with", *moves], rows)
