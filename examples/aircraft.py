"""The unstable AFTI-F16 follows a previewed pitch command, with rate limits and a soft limit on its angle of attack."""

import numpy as np
from scipy.signal import StateSpace

import mpcqp

# The model of the MathWorks and Bemporad MPC examples. Angles are in degrees.
A = [[-0.0151, -60.5651, 0, -32.174], [-0.0001, -1.3411, 0.9929, 0], [0.00018, 43.2541, -0.86939, 0], [0, 0, 1, 0]]
B = [[-2.516, -13.136], [-0.1689, -0.2514], [-17.251, -1.5766], [0, 0]]
aircraft = StateSpace(A, B, [[0, 1, 0, 0], [0, 0, 0, 1]], np.zeros((2, 2)))

controller = mpcqp.Controller(
    aircraft,
    dt=0.05,
    horizon=30,
    Qy=[10, 100],
    R_rate=0.1,
    u_min=-25,
    u_max=25,
    rate_min=-4,
    rate_max=4,
    y_min=[-0.5, -np.inf],
    y_max=[0.5, np.inf],
    y_soft_l1=1e5,
)
command = np.zeros((160, 2))
command[20:90, 1] = 10
run = mpcqp.simulate(controller, np.zeros(4), 160, y_ref=command, process_noise=0.002, seed=0)
print(run)

figure = run.plot()
for axes, label in zip(figure.axes, ["attack (°)", "pitch (°)", "elevator (°)", "flaperon (°)"], strict=True):
    axes.set_ylabel(label)
figure.savefig("aircraft.png")
