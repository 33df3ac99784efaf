"""The cheapest way to heat three rooms for a week, in steps of ten minutes. Heaters cannot cool."""

import numpy as np
from scipy.signal import cont2discrete

import mpcqp

hours = np.arange(7 * 24 * 6) / 6
outside = 4 - 5 * np.cos(2 * np.pi * (hours - 3) / 24) + 3 * np.sin(2 * np.pi * hours / 130)
price = np.where((hours % 24 > 6) & (hours % 24 < 22), 0.35, 0.15)  # per kWh
occupied = (hours % 24 >= 7) & (hours % 24 < 22)

walls, loss, capacity = np.array([[-1, 1, 0], [1, -2, 1], [0, 1, -1]]), np.array([0.09, 0.05, 0.12]), 2.5
Ac, Bc = (0.1 * walls - np.diag(loss)) / capacity, np.c_[np.eye(3), loss] / capacity
A, inputs, *_ = cont2discrete((Ac, Bc, np.eye(3), np.zeros((3, 4))), 1 / 6)

problem = mpcqp.Problem(
    A,
    inputs[:, :3],
    Q=0,
    R=0.005,
    r=np.outer(price / 6, np.ones(3)),
    c=np.outer(outside, inputs[:, 3]),
    horizon=len(hours),
    x0=[17, 17, 17],
    u_min=0,
    u_max=4,
    x_min=np.outer(np.where(occupied, 20, 16), np.ones(3)),
    x_max=23,
)
solution = mpcqp.solve(problem)
print(solution)
print(
    f"{solution.u.sum() / 6:.0f} kWh, {solution.u[price < 0.2].sum() / solution.u.sum():.0%} of it at the night rate."
)

figure = solution.plot()
for axes, label in zip(figure.axes, [f"{what} {i}" for what in ("°C room", "kW room") for i in (1, 2, 3)], strict=True):
    axes.set_ylabel(label)
figure.savefig("heating.png")
