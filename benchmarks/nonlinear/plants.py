"""Nonlinear plants with their tunings. Unless a source is named, the figures are ours."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import inf


class Case(NamedTuple):
    plant: dict[str, Any]  # keywords of `NonlinearPlant`
    tuning: dict[str, Any]  # and of `Controller`, with diagonal weights
    x0: Any
    steps: int


def pendulum() -> Case:
    """It has too little torque to rise without swinging."""

    def f(x: Any, u: Any) -> Any:
        return [x[1], u[0] - 9.81 * np.sin(x[0]) - 0.1 * x[1]]

    tuning = dict(horizon=40, Q=[10, 1], R=0.1, x_ref=[np.pi, 0], u_min=-7, u_max=7)
    return Case(dict(f=f, states=2, inputs=1, dt=0.05), tuning, [0, 0], 100)


def arm() -> Case:
    """Two links in a vertical plane, whose tip is to reach a point."""

    def f(x: Any, u: Any) -> Any:
        (shoulder, elbow), speeds = x[:2], x[2:]
        coupling, bend = 0.3 + 0.5 * np.cos(elbow), 0.5 * np.sin(elbow)
        inertia = np.array([[1.7 + np.cos(elbow), coupling], [coupling, 0.3 + 0.2]])
        swing = bend * np.array([-speeds[1] * (2 * speeds[0] + speeds[1]), speeds[0] ** 2])
        weight = 4.9 * np.cos(shoulder + elbow) + np.array([14.7 * np.cos(shoulder), 0])
        return np.concatenate([speeds, np.linalg.solve(inertia, u - swing - weight)])

    def tip(x: Any, u: Any) -> Any:
        return [np.cos(x[0]) + np.cos(x[0] + x[1]), np.sin(x[0]) + np.sin(x[0] + x[1])]

    tuning = dict(horizon=25, Qy=100, y_ref=[0.5, 1.3], Q=[0, 0, 1, 1], R=0.001, u_min=-35, u_max=35)
    return Case(dict(f=f, states=4, inputs=2, dt=0.04, output=tip), tuning, [-1, 0.5, 0, 0], 60)


def unicycle() -> Case:
    """It parks, and its linearisation at rest cannot move it sideways."""

    def f(x: Any, u: Any) -> Any:
        return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]]

    tuning = dict(horizon=25, Q=[1, 5, 0.1], R=[0.5, 0.05], x_ref=[1.5, 1.5, 0], u_min=[-0.6, -0.8], u_max=[0.6, 0.8])
    return Case(dict(f=f, states=3, inputs=2, dt=0.2), tuning, [0, 0, 0], 60)


def tanks() -> Case:
    """Four tanks with a zero in the right half plane. Figures: Johansson 2000."""
    areas, outlets = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
    pumps = np.array([[0.43, 0], [0, 0.34], [0, 0.66], [0.57, 0]]) * [3.14, 3.29]

    def f(x: Any, u: Any) -> Any:
        out = outlets * np.sqrt(2 * 981 * x)
        return (pumps @ u - out + np.concatenate([out[2:], [0, 0]])) / areas

    plant = dict(f=f, states=4, inputs=2, dt=5, x_op=[12.6, 13, 4.8, 4.9], u_op=[3.15, 3.15])
    tuning = dict(horizon=40, Q=[1, 1, 0, 0], R_rate=1, x_ref=[10, 14, 0, 0], u_min=0, u_max=6, x_min=0.5, x_max=20)
    return Case(plant, tuning, [12.6, 13, 4.8, 4.9], 60)


def crane() -> Case:
    """A trolley carries a load 5 m, with soft limits on its speed and swing."""

    def f(x: Any, u: Any) -> Any:
        _, speed, length, hoist, angle, spin = x
        return [
            speed,
            u[0],
            hoist,
            u[1],
            spin,
            -(9.81 * np.sin(angle) + u[0] * np.cos(angle) + 2 * hoist * spin) / length,
        ]

    swing = np.array([inf, 1.5, inf, inf, 0.1, inf])
    tuning = dict(horizon=40, Q=[5, 1, 5, 1, 20, 1], R=0.1, x_ref=[5, 0, 1, 0, 0, 0], u_min=-2, u_max=2)
    return Case(
        dict(f=f, states=6, inputs=2, dt=0.1),
        tuning | dict(x_min=-swing, x_max=swing, x_soft_l1=1000),
        [0, 0, 3, 0, 0, 0],
        70,
    )


def car() -> Case:
    """It has saturating tyres, and changes lanes at speed within a limit on its sideways acceleration."""

    def forces(x: Any, u: Any) -> Any:
        slips = np.array([u[0] - np.arctan2(x[3] + 1.2 * x[4], x[2]), -np.arctan2(x[3] - 1.5 * x[4], x[2])])
        return np.array([7500, 6500]) * np.sin(1.4 * np.arctan(9 * slips))

    def f(x: Any, u: Any) -> Any:
        (_, heading, forward, sideways, yaw), (front, rear) = x, forces(x, u)
        return [
            forward * np.sin(heading) + sideways * np.cos(heading),
            yaw,
            u[1] - front * np.sin(u[0]) / 1400 + sideways * yaw,
            (front * np.cos(u[0]) + rear) / 1400 - forward * yaw,
            (1.2 * front * np.cos(u[0]) - 1.5 * rear) / 2400,
        ]

    plant = dict(f=f, states=5, inputs=2, dt=0.05, output=lambda x, u: [x[2] * x[4]])
    tuning = dict(
        horizon=40, Q=[5, 10, 1, 1, 1], R=[1, 0.1], R_rate=[500, 1], x_ref=[3.5, 0, 25, 0, 0], y_min=-5, y_max=5
    )
    return Case(plant, tuning | dict(u_min=[-0.3, -6], u_max=[0.3, 3]), [0, 0, 20, 0, 0], 70)


def drone() -> Case:
    """In a plane. It starts almost upside down, and must keep off the ground."""

    def f(x: Any, u: Any) -> Any:
        lift = u.sum() / 0.5
        return [*x[3:], -lift * np.sin(x[2]), lift * np.cos(x[2]) - 9.81, 0.2 * (u[0] - u[1]) / 0.01]

    tuning = dict(horizon=30, Q=[10, 10, 5, 1, 1, 0.1], R=0.1, x_ref=[0, 1, 0, 0, 0, 0], u_min=0, u_max=6)
    tuning |= dict(x_min=[-inf, 0.3, -inf, -inf, -inf, -inf], x_soft_l1=[0, 1000, 0, 0, 0, 0])
    return Case(dict(f=f, states=6, inputs=2, dt=0.05, u_op=0.25 * 9.81), tuning, [2, 1.5, 2.8, 0, 0, 0], 70)


def fermenter() -> Case:
    """Its growth is inhibited by too much feed. Figures: Henson and Seborg 1992."""

    def f(x: Any, u: Any) -> Any:
        cells, sugar, product = x
        growth = 0.48 * (1 - product / 50) * sugar / (1.2 + sugar + sugar**2 / 22)
        return [
            (growth - u[0]) * cells,
            u[0] * (u[1] - sugar) - growth * cells / 0.4,
            (2.2 * growth + 0.2) * cells - u[0] * product,
        ]

    plant = dict(f=f, states=3, inputs=2, dt=1, substeps=8, x_op=[6, 5, 19.14], u_op=[0.202, 20])
    tuning = dict(horizon=24, Q=[1, 0.1, 0.1], R=[100, 0.01], u_min=[0.05, 10], u_max=[0.4, 35], x_min=[0, 1, 0])
    return Case(plant, tuning, [2, 12, 6], 40)


PLANTS: dict[str, Callable[[], Case]] = {
    make.__name__: make for make in (pendulum, arm, unicycle, tanks, crane, car, drone, fermenter)
}
