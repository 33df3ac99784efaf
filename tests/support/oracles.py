"""Judges that share no code with the solver."""

import numpy as np
import scipy.sparse as sp

from benchmarks.reference import Reference, least_violation

__all__ = ["assert_descent_ray", "assert_farkas", "assert_optimal", "dense_solve", "least_violation"]


def assert_optimal(fields, solution, limit=2e-8):
    assert solution.status == "solved", solution
    reference = Reference(fields)
    assert reference.error(solution) <= limit
    objective = reference.objective(reference.unpack(solution)[0])
    assert np.isclose(solution.objective, objective, rtol=1e-7, atol=1e-7)


def dense_solve(reference, held=(), values=()):
    """z, λ and μ from the dense KKT system, with the rows `held` of G at `values`."""
    rows = sp.vstack([reference.E, reference.G[list(held)]]).toarray()
    matrix = np.block([[reference.P.toarray(), -rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    answer = np.linalg.solve(matrix, np.r_[-reference.q, reference.e, values])
    z, costate, forces = np.split(answer, np.cumsum([len(reference.q), len(reference.e)]))
    mu = np.zeros(len(reference.lower))
    mu[list(held)] = forces
    return z, costate, mu


def assert_farkas(fields, solution):
    """No z can satisfy E z = e and the bounds, because the multipliers add these up to 0 > 0."""
    assert solution.status == "infeasible", solution
    reference = Reference(fields)
    _, costate, mu = reference.unpack(solution)
    used = mu != 0
    assert not reference.soft[used].any()
    residual = reference.E.T @ costate + reference.G.T @ mu
    assert abs(residual).max() <= 1e-7 * max(abs(mu).max(), abs(costate).max())
    margin = costate @ reference.e + mu[used] @ np.where(mu > 0, reference.lower, reference.upper)[used]
    assert margin > 10 * abs(residual).sum()


def assert_descent_ray(fields, solution):
    assert solution.status == "unbounded", solution
    reference = Reference(fields)
    ray = reference.unpack(solution)[0]
    ray = ray / abs(ray).max()
    rows = reference.G @ ray
    outwards = np.where(np.isfinite(np.where(rows < 0, reference.lower, reference.upper)), abs(rows), 0)
    blocked = outwards[~reference.soft | (reference.l2 > 0)]
    assert abs(np.r_[reference.P @ ray, reference.E @ ray, blocked]).max() < 1e-6
    assert reference.q @ ray + reference.l1 @ outwards < -1e-7
