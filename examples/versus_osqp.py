"""One closed loop, run by mpcqp and by warm-started OSQP: the same trajectory, and the time of each step."""

from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np
import osqp
from scipy.signal import cont2discrete

import mpcqp

# An upright pendulum on a cart, which is pushed every three seconds.
Ac, Bc = np.array([[0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, 0, 21.6, 0]]), np.array([[0], [1], [0], [-2]])
A, B, *_ = cont2discrete((Ac, Bc, np.eye(4), np.zeros((4, 1))), 0.05)
problem = mpcqp.Problem(A, B, Q=[10, 0, 50, 0], R=0.1, horizon=40, u_min=-5, u_max=5)

solver = mpcqp.Solver(problem)
P, q, rows, lower, upper = problem.to_qp()
rival = osqp.OSQP()
rival.setup(P, q, rows, lower, upper, eps_abs=1e-6, eps_rel=1e-6, max_iter=50_000, verbose=False)


def our_step(x):
    solver.update(x0=x)
    return solver.solve(warm_start="shift").u[0]


def osqp_step(x):
    lower[:4] = upper[:4] = x  # the first rows say x_0 = x0
    rival.update(l=lower, u=upper)
    return rival.solve(raise_error=True).x[4:5]


figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
trajectories = []
for name, step, style in (("mpcqp", our_step, "-"), ("OSQP", osqp_step, "--")):
    states, times = [np.array([1, 0, 0.2, 0])], []
    for k in range(180):
        began = perf_counter()
        u = step(states[-1])
        times.append(1e6 * (perf_counter() - began))
        states.append(A @ states[-1] + B @ u + (k % 60 == 59) * np.array([0, 0, 0, 1]))
    trajectories.append(np.array(states))
    print(f"{name:6} mean step {np.mean(times):6.0f} µs, slowest {max(times):6.0f} µs")
    top.plot(trajectories[-1][:, 0], style, label=name)
    bottom.semilogy(times, style)
print(f"The trajectories differ by at most {np.abs(trajectories[0] - trajectories[1]).max():.1e}.")

top.set_ylabel("cart position (m)")
top.legend()
bottom.set(xlabel="sample", ylabel="time of a step (µs)")
figure.savefig("versus_osqp.png")
