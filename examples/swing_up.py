"""A pole hangs from a cart, and is swung up without leaving the track."""

import numpy as np

import mpcqp

CART, BALL, LENGTH, GRAVITY = 1.0, 0.2, 0.6, 9.81


def cart_and_pole(x, u):
    _, angle, speed, spin = x  # the angle is zero when the pole is upright
    coupling = BALL * LENGTH * np.cos(angle)
    inertia = np.array([[CART + BALL, coupling], [coupling, BALL * LENGTH**2]])
    forces = BALL * LENGTH * np.sin(angle) * np.array([spin**2, GRAVITY]) + np.array([u[0], 0])
    return np.concatenate([[speed, spin], np.linalg.solve(inertia, forces)])


plant = mpcqp.NonlinearPlant(cart_and_pole, states=["position", "angle", "speed", "spin"], inputs="force", dt=0.04)
track = np.array([1.5, np.inf, np.inf, np.inf])
limits = dict(u_min=-25, u_max=25, x_min=-track, x_max=track)
controller = mpcqp.Controller(plant, horizon=40, Q=[5, 20, 0.1, 0.1], R=0.02, **limits)

run = mpcqp.simulate(controller, [0, np.pi, 0, 0], 120)
print(run, f"The last step took {controller.convergence['iterations']} QPs.", sep="\n")
run.plot().savefig("swing_up.png")
