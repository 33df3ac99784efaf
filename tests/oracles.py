"""Judges that share no code with the solver."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from benchmarks.reference import Reference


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


def least_violation(fields):
    """By an LP solver: how far the hard bounds must all be widened to be met."""
    reference = Reference(fields)
    rows, limits = sp.vstack([reference.G, -reference.G], format="csr"), np.r_[reference.upper, -reference.lower]
    hard, n = np.isfinite(limits) & ~np.tile(reference.soft, 2), len(reference.q)
    result = linprog(
        np.r_[np.zeros(n), 1],
        A_ub=sp.hstack([rows[hard], -np.ones((hard.sum(), 1))]),
        b_ub=limits[hard],
        A_eq=sp.hstack([reference.E, sp.csr_matrix((len(reference.e), 1))]),
        b_eq=reference.e,
        bounds=[(None, None)] * n + [(0, None)],
    )
    assert result.status == 0, result.message
    return result.fun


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
