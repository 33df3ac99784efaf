"""The other solvers. Constructing one is its set-up; `answer` gives z, λ and μ in mpcqp's signs, or None."""

from typing import Any

import clarabel
import daqp
import numpy as np
import osqp
import piqp
import scipy.sparse as sp

from .reference import Reference

Answer = tuple[np.ndarray, np.ndarray, np.ndarray] | None


class Peer:
    """Converting the problem to the peer's matrices is not timed: `prepare` does it, and `set_up` is timed."""

    name: str

    def __init__(self, qp: Reference, **options: Any) -> None:
        self.qp, self.options = qp, options
        self.bounded = np.isfinite(qp.lower) | np.isfinite(qp.upper)
        self.prepare()
        self.set_up()

    def prepare(self) -> None: ...
    def set_up(self) -> None: ...

    def _on_all_rows(self, mu: np.ndarray) -> np.ndarray:
        spread = np.zeros(len(self.bounded))
        spread[self.bounded] = mu
        return spread


class Osqp(Peer):
    """At 1e-6, a hundred times looser than the others, and so faster."""

    name = "OSQP"

    def prepare(self) -> None:
        qp = self.qp
        self.rows, self.P = sp.vstack([qp.E, qp.G[self.bounded]], format="csc"), sp.triu(qp.P, format="csc")
        self.lower, self.upper = np.r_[qp.e, qp.lower[self.bounded]], np.r_[qp.e, qp.upper[self.bounded]]

    def set_up(self) -> None:
        tol, self.solver = self.options.get("tol", 1e-6), osqp.OSQP()
        settings = dict(eps_abs=tol, eps_rel=tol, max_iter=20_000, time_limit=10, verbose=False)
        warm = self.options.get("warm", False)
        self.solver.setup(self.P, self.qp.q, self.rows, self.lower, self.upper, warm_starting=warm, **settings)

    def solve(self) -> None:
        self.result = self.solver.solve(raise_error=False)

    def answer(self) -> Answer:
        costate, mu = np.split(-self.result.y, [len(self.qp.e)])
        return (self.result.x, costate, self._on_all_rows(mu)) if self.result.info.status == "solved" else None

    def convert(self, gradient: np.ndarray | None) -> Any:
        return {} if gradient is None else {"q": gradient}

    def step(self, x0: np.ndarray, change: Any) -> np.ndarray:
        self.lower[: len(x0)] = self.upper[: len(x0)] = x0
        self.solver.update(l=self.lower, u=self.upper, **change)
        return self.solver.solve(raise_error=False).x[self.qp.nx : self.qp.nx + self.qp.nu]


class PiqpMultistage(Peer):
    """Variables are in stage order, and bounds on them are given as such."""

    name, back_end = "PIQP multistage", "sparse_multistage"

    def prepare(self) -> None:
        qp, n = self.qp, len(self.qp.q)
        self.mixed = n + np.flatnonzero(self.bounded[n:])
        rows = qp.G[self.mixed].tocsc(), qp.lower[self.mixed], qp.upper[self.mixed]
        self.data = qp.P.tocsc(), qp.q, qp.E.tocsc(), qp.e, *rows, qp.lower[:n], qp.upper[:n]

    def set_up(self) -> None:
        self.solver = piqp.SparseSolver()
        self.solver.settings.kkt_solver = getattr(piqp.KKTSolver, self.back_end)
        self.solver.settings.eps_abs = self.solver.settings.eps_rel = 1e-8
        self.solver.setup(*self.data)

    def solve(self) -> None:
        self.solver.solve()

    def answer(self) -> Answer:
        result = self.solver.result
        mu = np.zeros(len(self.bounded))
        mu[: len(result.x)], mu[self.mixed] = result.z_bl - result.z_bu, result.z_l - result.z_u
        return (result.x, -result.y, mu) if result.info.status == piqp.PIQP_SOLVED else None


class PiqpSparse(PiqpMultistage):
    name, back_end = "PIQP sparse", "sparse_ldlt"


def piqp_with_slacks(qp: Reference, tol: float = 1e-8) -> tuple[np.ndarray | None, int]:
    """z, or None if PIQP finds no optimum, and its iterations. Each soft row gets a slack, which both sides share."""
    n, count, hard = len(qp.q), int(qp.soft.sum()), ~qp.soft
    mixed = hard & (np.arange(len(hard)) >= n) & (np.isfinite(qp.lower) | np.isfinite(qp.upper))
    slacks, free = sp.eye(len(hard), format="csr")[:, qp.soft], np.full(len(hard), np.inf)
    above, below = qp.soft & np.isfinite(qp.lower), qp.soft & np.isfinite(qp.upper)
    raised, lowered = (sp.hstack([qp.G, sign * slacks], format="csr") for sign in (1, -1))
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_rel = tol
    solver.settings.eps_duality_gap_abs, solver.settings.eps_duality_gap_rel = tol, tol / 10  # its default ratio
    solver.setup(
        sp.block_diag([qp.P, sp.diags(qp.l2).tocsr()[qp.soft][:, qp.soft]], format="csc"),
        np.r_[qp.q, qp.l1[qp.soft]],
        sp.hstack([qp.E, sp.csr_matrix((len(qp.e), count))], format="csc"),
        qp.e,
        sp.vstack([raised[mixed], raised[above], lowered[below]], format="csc"),
        np.r_[qp.lower[mixed], qp.lower[above], -free[below]],
        np.r_[qp.upper[mixed], free[above], qp.upper[below]],
        np.r_[np.where(hard, qp.lower, -free)[:n], np.zeros(count)],
        np.r_[np.where(hard, qp.upper, free)[:n], free[:count]],
    )
    solved = solver.solve() == piqp.PIQP_SOLVED
    return solver.result.x[:n].copy() if solved else None, solver.result.info.iter


class Clarabel(Peer):
    name = "Clarabel"

    def prepare(self) -> None:
        qp = self.qp
        self.above, self.below = np.isfinite(qp.lower), np.isfinite(qp.upper)
        rows = sp.vstack([qp.E, -qp.G[self.above], qp.G[self.below]], format="csc")
        cones = [clarabel.ZeroConeT(len(qp.e)), clarabel.NonnegativeConeT(rows.shape[0] - len(qp.e))]
        self.data = (
            sp.triu(qp.P, format="csc"),
            qp.q,
            rows,
            np.r_[qp.e, -qp.lower[self.above], qp.upper[self.below]],
            cones,
        )

    def set_up(self) -> None:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        self.solver = clarabel.DefaultSolver(*self.data, settings)

    def solve(self) -> None:
        self.result = self.solver.solve()

    def answer(self) -> Answer:
        costate, at_lower, at_upper = np.split(np.array(self.result.z), np.cumsum([len(self.qp.e), self.above.sum()]))
        mu = np.zeros(len(self.above))
        mu[self.above] += at_lower
        mu[self.below] -= at_upper
        return (np.array(self.result.x), -costate, mu) if str(self.result.status) == "Solved" else None


class Daqp(Peer):
    """On the condensed problem, z = T u + X x0 + offset. The products with x0 are part of a step."""

    name = "DAQP"

    def prepare(self) -> None:
        qp, E = self.qp, self.qp.E.toarray()
        lift = np.zeros(E.T.shape)
        lift[~qp.is_input] = np.linalg.inv(E[:, ~qp.is_input])
        self.T = (np.eye(len(qp.q)) - lift @ E)[:, qp.is_input]
        X, offset = lift[:, : qp.nx], lift[:, qp.nx :] @ qp.e[qp.nx :]
        inputs = np.flatnonzero(qp.is_input)
        order = np.r_[inputs, np.setdiff1d(np.flatnonzero(self.bounded), inputs)]  # DAQP takes simple bounds first
        G = qp.G[order]
        self.lower, self.upper = (np.clip(side[order], -1e30, 1e30) - G @ offset for side in (qp.lower, qp.upper))
        self.rows, self.rows_x0 = (G @ self.T)[len(inputs) :].copy(), G @ X
        self.H, self.f_x0, self.pull = self.T.T @ (qp.P @ self.T), self.T.T @ (qp.P @ X), qp.P @ offset

    def set_up(self) -> None:
        self.solver = daqp.Model()
        self.solver.setup(self.H, self.convert(None), self.rows, self.upper, self.lower)

    def convert(self, gradient: np.ndarray | None) -> Any:
        return self.T.T @ (self.pull + (self.qp.q if gradient is None else gradient))

    def step(self, x0: np.ndarray, f: Any) -> np.ndarray:
        shift = self.rows_x0 @ x0
        self.solver.update(f=f + self.f_x0 @ x0, bupper=self.upper - shift, blower=self.lower - shift)
        return self.solver.solve()[0][: self.qp.nu]
