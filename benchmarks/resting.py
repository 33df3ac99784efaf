"""Undisturbed loops that come to rest against a hard limit. Each gives a controller's keywords and a first state."""

from typing import Any

import numpy as np
from numpy import inf
from numpy.random import Generator

Loop = tuple[dict[str, Any], Any]


def _integrators(count: int, dt: float) -> dict[str, Any]:
    return dict(A=np.eye(count, k=1), B=np.eye(count, 1, k=1 - count), dt=dt, continuous=True)


def stop_line(rng: Generator) -> Loop:
    """A car, with jerk as its input, that may not reverse."""
    line = rng.uniform(35, 60)
    limits = dict(u_min=-4, u_max=2, x_min=[0, 0, -6], x_max=[line, 31.3, 2])
    tuning = dict(horizon=80, Q=[10, 10, 1], R=10, x_ref=[line + 5, 10, 0])
    return _integrators(3, 0.1) | limits | tuning, [0, rng.uniform(6, 10), 0]


def buffer_stop(rng: Generator) -> Loop:
    """A train whose force has a rate limit."""
    line, rate = rng.uniform(5, 20), rng.uniform(0.2, 1)
    limits = dict(u_min=-2, u_max=1, rate_min=-rate, rate_max=rate, x_min=[-inf, 0], x_max=[line, inf])
    tuning = dict(horizon=int(rng.integers(30, 60)), Q=[1, 0.1], R=0.1, R_rate=rng.choice([0, 1]), x_ref=[line + 2, 0])
    return _integrators(2, 0.2) | limits | tuning, [0, rng.uniform(0, 2)]


def landing(rng: Generator) -> Loop:
    """Down to the ground, which is the origin, and never up."""
    count = int(rng.integers(2, 5))
    limits = dict(u_min=-3, u_max=3, x_min=[0] + [-inf] * (count - 1), x_max=[inf, 0] + [inf] * (count - 2))
    tuning = dict(horizon=int(rng.integers(20, 50)), Q=1, R=10 ** rng.uniform(-2, 1))
    return _integrators(count, 0.25) | limits | tuning | dict(x_ref=-np.eye(count)[0]), np.eye(count)[0] * rng.uniform(
        1, 5
    )


def full_tank(rng: Generator) -> Loop:
    """A pump that cannot drain it, behind a lag."""
    top = rng.uniform(1, 100)
    plant = dict(A=[[0, 1], [0, -1 / rng.uniform(0.1, 0.5)]], B=[0, 1], dt=0.5, continuous=True)
    limits = dict(u_min=0, u_max=top / 2, rate_min=-top / 10, rate_max=top / 10, x_max=[top, inf])
    return plant | limits | dict(horizon=40, Q=[1, 0], R=10 ** rng.uniform(-2, 0), x_ref=[1.2 * top, 0]), [0, 0]


def corner(rng: Generator) -> Loop:
    """Two axes with friction, each against its end stop, and limited as outputs."""
    A, B = np.kron(np.eye(2), [[0, 1], [0, -rng.uniform(0, 1)]]), np.kron(np.eye(2), [[0], [1]]) @ [[1, 0.3], [-0.2, 1]]
    ends = rng.uniform(1, 4, 2) * 10 ** rng.uniform(-1, 0.5)
    limits = dict(u_min=-2, u_max=2, y_max=ends, x_min=[-inf, 0, -inf, 0])
    tuning = dict(horizon=30, Qy=10, R_rate=rng.uniform(0.1, 2), y_ref=1.5 * ends)
    return dict(A=A, B=B, C=np.eye(4)[::2], dt=0.2, continuous=True) | limits | tuning, np.zeros(4)


def already_there(rng: Generator) -> Loop:
    """One of the cars, a rounding error from rest."""
    keywords, x0 = (stop_line, buffer_stop)[rng.integers(2)](rng)
    return keywords, keywords["x_max"][0] * np.eye(len(x0))[0] + 10 ** rng.uniform(-16, -13) * rng.normal(size=len(x0))


def a_hair_over(rng: Generator) -> Loop:
    """A tank that is overfull by less than the tolerance, and stays so."""
    keywords, _ = full_tank(rng)
    return keywords, [keywords["x_max"][0] * (1 + 10 ** rng.uniform(-14, -10.5)), 0]


LOOPS = (stop_line, buffer_stop, landing, full_tank, corner, already_there, a_hair_over)
