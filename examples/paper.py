"""The problem of Nielsen and Axehill's paper: a random stable plant with 7 states and 5 inputs, u ≥ 0."""

import numpy as np

import mpcqp

rng = np.random.default_rng(1)
A, B = rng.normal(size=(7, 7)), rng.normal(size=(7, 5))
A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
problem = mpcqp.Problem(A, B, Q=1, R=10, horizon=32, x0=3 * rng.normal(size=7), u_min=0)

solution = mpcqp.solve(problem, method="active_set", engine="tree", segment_length=2, verbose=True)
print(f"{(solution.u == 0).sum()} of {solution.u.size} inputs lie exactly on their bound.")
solution.plot().savefig("paper.png")
