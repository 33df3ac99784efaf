"""A program written for OSQP, run twice: as it is, and with `mpcqp.osqp` in the place of `osqp`."""

from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np
import osqp
import scipy.sparse as sp

import mpcqp.osqp

# A car changes lanes. The states are its offset and heading, and the input is the steering angle.
A, B, N = np.array([[1, 1.5], [0, 1]]), np.array([[0.4], [0.55]]), 40
states, steps = 2 * (N + 1), sp.eye(N - 1, N, k=1) - sp.eye(N - 1, N)

# The variables are all states, then all inputs. The rows are the dynamics, then limits on heading, angle and rate.
P = sp.block_diag([sp.kron(sp.eye(N + 1), np.diag([1.0, 10])), sp.eye(N) + 500 * steps.T @ steps], format="csc")
dynamics = [sp.kron(sp.eye(N + 1, k=-1), A) - sp.eye(states), sp.kron(sp.eye(N + 1, N, k=-1), B)]
headings = sp.kron(sp.eye(N, N + 1, k=1), [[0, 1]])
rows = sp.bmat([dynamics, [headings, None], [None, sp.eye(N)], [None, steps]], format="csc")
upper = np.r_[np.zeros(states), np.full(N, 0.08), np.full(N, 0.03), np.full(N - 1, 0.01)]


def drive(osqp):
    solver, l, u, x = osqp.OSQP(), -upper, upper.copy(), np.zeros(2)
    solver.setup(P, np.zeros(states + N), rows, l, u, eps_abs=1e-5, eps_rel=1e-5, max_iter=100_000, verbose=False)
    offsets, times = [], []
    for k in range(160):
        lane = 3.5 * (k // 40 % 2 == 0)
        l[:2] = u[:2] = -x
        q = np.r_[np.tile([-lane, 0], N + 1), np.zeros(N)]
        began = perf_counter()
        solver.update(q=q, l=l, u=u)
        angle = solver.solve(raise_error=True).x[states]
        times.append(1e6 * (perf_counter() - began))
        x = A @ x + B[:, 0] * angle
        offsets.append(x[0])
    return offsets, times


figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
runs = {"OSQP": drive(osqp), "mpcqp": drive(mpcqp.osqp)}
for (name, (offsets, times)), style in zip(runs.items(), ("-", "--"), strict=True):
    print(f"{name:6} median step {np.median(times):5.0f} µs")
    top.plot(offsets, style, label=name)
    bottom.semilogy(range(1, len(times)), times[1:], style)
top.set_ylabel("offset (m)")
top.legend()
bottom.set(xlabel="sample", ylabel="time of a step (µs)")
figure.savefig("drop_in.png")
