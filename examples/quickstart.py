"""Swing a long chain of masses to rest, and time the solve beside OSQP's."""

from time import perf_counter

import numpy as np
import osqp
from scipy.signal import cont2discrete

import mpcqp

springs = np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)
forces = np.kron(np.eye(3), [[1], [-1]])
Ac, Bc = np.block([[0 * springs, np.eye(6)], [springs, 0 * springs]]), np.vstack([0 * forces, forces])
A, B, *_ = cont2discrete((Ac, Bc, np.eye(12), np.zeros((12, 3))), 0.1)
x0 = np.r_[2, -1, 1.5, 0, -2, 1, np.zeros(6)]
problem = mpcqp.Problem(A, B, Q=1, R=1, horizon=500, x0=x0, u_min=-0.5, u_max=0.5, x_min=-4, x_max=4)

solver = mpcqp.Solver(problem)
rival = osqp.OSQP()
rival.setup(*problem.to_qp(), eps_abs=1e-6, eps_rel=1e-6, warm_starting=False, verbose=False)


def timed(solve):
    """The result of a cold solve, and the median time of 15."""
    seconds = []
    for _ in range(15):
        began = perf_counter()
        result = solve()
        seconds.append(perf_counter() - began)
    return result, np.median(seconds)


solution, ours = timed(lambda: solver.solve(warm_start=False))
result, theirs = timed(lambda: rival.solve(raise_error=True))

print(problem, solution, "", sep="\n")
print(f"mpcqp  {1e3 * ours:7.2f} ms   cost {solution.objective:.6f}   u[0] = {solution.u[0].round(5)}")
print(f"OSQP   {1e3 * theirs:7.2f} ms   cost {result.info.obj_val:.6f}   u[0] = {result.x[12:15].round(5)}")
print(f"mpcqp is {theirs / ours:.0f} times as fast.")
solution.plot().savefig("quickstart.png")
