"""A problem as one sparse QP, and the KKT error of an answer to it. Shares no code with mpcqp.

It takes the keyword arguments of a problem whose matrices are given in full.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from .problems import Fields


def _stack(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return np.r_[np.c_[x[:-1], u].ravel(), x[-1]]


def _blocks(blocks: np.ndarray, last: np.ndarray) -> sp.csr_matrix:
    count, rows, columns = blocks.shape
    t, i, j = np.nonzero(blocks)
    body = sp.coo_matrix((blocks[t, i, j], (t * rows + i, t * columns + j)), (count * rows, count * columns))
    return sp.block_diag([body, sp.coo_matrix(last)], format="csr")


class Reference:
    """Minimise ½ z'P z + q'z with E z = e and lower ≤ G z ≤ upper, where z = (x_0, u_0, ..., x_N).

    G is the identity, then the mixed rows. `l1` and `l2` are its rows' penalties.
    """

    def __init__(self, fields: Fields) -> None:
        N, (nx, nu) = fields["horizon"], np.shape(fields["B"])[-2:]
        ng = np.shape(fields.get("C", fields.get("D", np.zeros((0, 0)))))[-2]
        nf = len(fields.get("CN", ()))
        self.N, self.nx, self.nu = N, nx, nu

        def get(name: str, *shape: int, default: Any = 0.0) -> np.ndarray:
            return np.broadcast_to(np.asarray(fields.get(name, default), float), shape)

        def by_row(suffix: str, default: float) -> np.ndarray:
            x, u, g = (get(f"{p}_{suffix}", N, n, default=default) for p, n in (("x", nx), ("u", nu), ("g", ng)))
            return np.r_[
                _stack(np.r_[np.full((1, nx), default), x], u), g.ravel(), get(f"gN_{suffix}", nf, default=default)
            ]

        Q, S = get("Q", N, nx, nx), get("S", N, nx, nu)
        self.P = _blocks(np.block([[Q, S], [S.swapaxes(1, 2), get("R", N, nu, nu)]]), get("QN", nx, nx, default=Q[-1]))
        self.q = _stack(np.r_[get("q", N, nx), get("qN", 1, nx)], get("r", N, nu))
        self.is_input = _stack(np.zeros((N + 1, nx)), np.ones((N, nu))) > 0
        identity = sp.eye(len(self.q), format="csr")
        dynamics = _blocks(np.block([get("A", N, nx, nx), get("B", N, nx, nu)]), np.zeros((0, nx)))
        self.E = identity[~self.is_input] - sp.vstack([sp.csr_matrix((nx, len(self.q))), dynamics])
        self.e = np.r_[get("x0", nx), get("c", N, nx).ravel()]
        mixed = _blocks(np.block([get("C", N, ng, nx), get("D", N, ng, nu)]), get("CN", nf, nx))
        self.G = sp.vstack([identity, mixed], format="csr")
        self.lower, self.upper = by_row("min", -np.inf), by_row("max", np.inf)
        self.l1, self.l2 = by_row("soft_l1", 0.0), by_row("soft_l2", 0.0)
        self.soft = self.l1 + self.l2 > 0

    def unpack(self, solution: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """z, and the multipliers of E and of G."""
        boxes = _stack(np.r_[np.zeros((1, self.nx)), solution.mu_x], solution.mu_u)
        return (
            _stack(solution.x, solution.u),
            solution.costate.ravel(),
            np.r_[boxes, solution.mu_g.ravel(), solution.mu_gN],
        )

    def inputs(self, z: np.ndarray) -> np.ndarray:
        return z[: len(self.q)][self.is_input].reshape(self.N, self.nu)

    def excess(self, z: np.ndarray) -> np.ndarray:
        rows = self.G @ z
        return np.maximum(np.maximum(self.lower - rows, rows - self.upper), 0)

    def objective(self, z: np.ndarray) -> float:
        excess = self.excess(z)
        return float(z @ (0.5 * (self.P @ z) + self.q) + excess @ (self.l1 + 0.5 * self.l2 * excess))

    def kkt_error(self, z: np.ndarray, costate: np.ndarray, mu: np.ndarray) -> float:
        """The largest relative residual of stationarity, feasibility and complementarity."""
        n, rows, excess = len(z), self.G @ z, self.excess(z)
        terms = np.array([self.P @ z, self.q, -self.E.T @ costate, -mu[:n], -self.G[n:].T @ mu[n:]])
        dual_scale, row_scale = 1 + abs(terms).max(), 1 + abs(rows)
        distance = np.where(mu > 0, rows - self.lower, self.upper - rows)
        slope = self.l1 + self.l2 * excess
        shortfall = slope - np.where(excess > 0, np.sign(self.lower - rows) * mu, abs(mu))
        mismatch = np.maximum(-shortfall, shortfall * np.minimum(excess / row_scale, 1))
        errors = np.r_[
            abs(terms.sum(0)) / dual_scale,
            abs(self.E @ z - self.e) / (1 + abs(self.E) @ abs(z)),
            np.clip(distance / row_scale, 0, 1) * abs(mu) / dual_scale,
            np.where(self.soft, mismatch / (dual_scale + slope + self.l2 * row_scale), excess / row_scale),
        ]
        return float(np.nan_to_num(errors, nan=np.inf).max())

    def error(self, solution: Any) -> float:
        return self.kkt_error(*self.unpack(solution))


def least_violation(fields: Fields) -> float:
    """By an LP solver: how far the hard bounds must all be widened to be met. NaN if that solver fails."""
    reference = Reference(fields)
    rows, limits = sp.vstack([reference.G, -reference.G], format="csr"), np.r_[reference.upper, -reference.lower]
    hard, n = np.isfinite(limits) & ~np.tile(reference.soft, 2), len(reference.q)
    programme = dict(
        c=np.r_[np.zeros(n), 1],
        A_ub=sp.hstack([rows[hard], -np.ones((hard.sum(), 1))]),
        b_ub=limits[hard],
        A_eq=sp.hstack([reference.E, sp.csr_matrix((len(reference.e), 1))]),
        b_eq=reference.e,
        bounds=[(None, None)] * n + [(0, None)],
    )
    # Its tightest tolerance, which it cannot always meet; then its defaults, and its other method.
    tight = dict(primal_feasibility_tolerance=1e-10, dual_feasibility_tolerance=1e-10)
    for method, options in (("highs", tight), ("highs", {}), ("highs-ipm", dict(presolve=False))):
        result = linprog(**programme, method=method, options=options)
        if result.status == 0:
            return result.fun
    return np.nan
