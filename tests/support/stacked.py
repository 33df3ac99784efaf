"""QPs in OSQP's form, as people stack them, and a judge of the answers that shares no code with the solver."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy import inf

import mpcqp.osqp as osqp


class Qp(NamedTuple):
    P: sp.csc_matrix  # whole
    q: np.ndarray
    A: sp.csc_matrix
    l: np.ndarray
    u: np.ndarray


def qp_of(P, q, A, l, u):
    return Qp(
        sp.csc_matrix(P, dtype=float), np.array(q, float), sp.csc_matrix(A, dtype=float), *np.array([l, u], float)
    )


def set_up(qp, **settings):
    solver = osqp.OSQP()
    solver.setup(*qp, **dict(verbose=False) | settings)
    return solver


def sizes_of(solver):
    """Horizon, states, inputs, mixed rows and terminal rows."""
    return tuple(solver._solver.plan.sizes)


def scrambled(qp, rng, spread=0.0):
    """In another order, with rows and variables scaled by up to 10^spread. Also returns the map back to z."""
    (m, n), signs = qp.A.shape, rng.choice([-1, 1], sum(qp.A.shape))
    scales = signs * 10 ** rng.uniform(-spread, spread, m + n)
    rows = sp.csr_matrix((scales[:m], (np.arange(m), rng.permutation(m))), (m, m))
    back = sp.csr_matrix((scales[m:], (np.arange(n), rng.permutation(n))), (n, n))
    sides = np.sort([rows @ qp.l, rows @ qp.u], axis=0)
    return qp_of(back.T @ qp.P @ back, back.T @ qp.q, rows @ qp.A @ back, *sides), back


def _top(*parts):
    return max(abs(part).max(initial=0) for part in parts)


def assert_true(qp, results, limit=1e-7):
    """The status is one that can be verified, and the results verify it."""
    (P, q, A, l, u), status = qp, results.info.status
    assert status in ("solved", "primal infeasible", "dual infeasible"), status
    if status == "primal infeasible":
        y = results.prim_inf_cert
        assert _top(y) == 1 and _top(A.T @ y) < limit * (1 + _top(A.data))
        assert y[y != 0] @ np.where(y > 0, u, l)[y != 0] < 0
    elif status == "dual infeasible":
        ray = results.dual_inf_cert
        rows = A @ ray
        assert _top(P @ ray, rows[np.isfinite(np.where(rows > 0, u, l))]) < 1e-6 * (1 + _top(A.data, P.data))
        assert q @ ray < 0
    else:
        x, y = results.x, results.y
        rows, size, force = A @ x, 1 + _top(abs(A) @ abs(x)), 1 + _top(abs(P) @ abs(x), q, abs(A.T) @ abs(y))
        assert _top(rows - rows.clip(l, u)) < limit * size
        assert _top(P @ x + q + A.T @ y) < limit * force
        assert _top(y[y != 0] * (rows - np.where(y > 0, u, l))[y != 0]) < limit * size * force
        assert np.isclose(results.info.obj_val, x @ (P @ x) / 2 + q @ x, atol=limit * size * force)


def whole_number_qp(rng):
    """Small and sparse, with no intended structure, and often degenerate, infeasible or unbounded."""
    n, m = rng.integers(1, 16), rng.integers(0, 24)
    entries = lambda *shape, p: rng.integers(-2, 3, shape) * (rng.random(shape) < p)  # noqa: E731
    A, root = entries(m, n, p=rng.choice([0.1, 0.2, 0.6])), entries(n, rng.integers(0, n + 1), p=0.2)
    for row in A[rng.random(m) < 0.2]:
        A[rng.integers(m)] = rng.choice([-2, -1, 1]) * row
    centre = A @ rng.integers(-2, 3, n) + entries(m, p=rng.choice([0, 0, 0.1]))
    margins = rng.choice([0, 0, 1, 2, inf, inf], (2, m))
    margins[:, rng.random(m) < rng.choice([0, 0.3, 0.6])] = 0
    P = root @ root.T + np.diag(abs(entries(n, p=rng.choice([0, 0.7, 1]))))
    return qp_of(P, entries(n, p=0.7), A, centre - margins[0], centre + margins[1])


class Stacker:
    """Collects variables, rows and squares. An expression is a list of pairs of a matrix and variables."""

    def __init__(self):
        self.q, self.rows, self.squares, self.l, self.u = np.zeros(0), [], [], [], []

    def variables(self, *shape):
        first, self.q = len(self.q), np.r_[self.q, np.zeros(np.prod(shape, dtype=int))]
        return np.arange(first, len(self.q)).reshape(shape)

    @staticmethod
    def _entries(pairs):
        blocks = [M * np.eye(v.size) if np.isscalar(M) else np.atleast_2d(M) for M, v in pairs]
        return np.hstack(blocks), np.concatenate([v.ravel() for _, v in pairs])

    def bound(self, low, high, *pairs):
        self.rows.append(self._entries(pairs))
        count = len(self.rows[-1][0])
        self.l.append(np.zeros(count) + low), self.u.append(np.zeros(count) + high)

    def square(self, *pairs):
        self.squares.append(self._entries(pairs))

    def _matrix(self, blocks):
        places = lambda v: sp.csr_matrix((np.ones(len(v)), (np.arange(len(v)), v)), (len(v), len(self.q)))  # noqa: E731
        return sp.vstack([sp.csr_matrix(M) @ places(v) for M, v in blocks])

    def qp(self):
        root = self._matrix(self.squares)
        return qp_of(root.T @ root, self.q, self._matrix(self.rows), np.concatenate(self.l), np.concatenate(self.u))


STYLES = ["implicit", "copies", "one_sided", "rate_cost", "rate_limits", "increments", "soft", "two_slacks"]
STYLES += ["epigraphs", "held_input", "free_start", "fixed_end", "polytope", "hull", "shared_slack", "budget", "tie"]
STYLES += ["disturbances", "outputs", "delay"]


def styled_qp(rng, styles, N=12, nx=3, nu=2, density=1.0):
    """An MPC problem with some of the `STYLES`. All its hard rows hold on the trajectory of a random input."""
    A, B = (rng.normal(size=(nx, k)) * (rng.random((nx, k)) < density) for k in (nx, nu))
    A = 0.7 * np.eye(nx) + 0.3 * A / max(abs(np.linalg.eigvals(A)).max(), 1)
    free = N // 3 + 1 if "held_input" in styles else N
    own, stage = np.minimum(np.arange(N), free - 1), Stacker()
    x, u, push = stage.variables(N + 1, nx), stage.variables(free, nu), 0.1 * rng.normal(size=(N, nx))
    us, xs = rng.uniform(-0.2, 0.2, (free, nu)), [rng.normal(size=nx)]
    if "free_start" not in styles:
        stage.bound(xs[0], xs[0], (1.0, x[0]))
    for t in range(N):
        acting = own[max(t - 2, 0) if "delay" in styles else t]
        xs.append(A @ xs[t] + B @ us[acting] + push[t])
        E = np.eye(nx) + 0.3 * rng.normal(size=(nx, nx)) / nx if "implicit" in styles else np.eye(nx)
        pairs, drift = [(E, x[t + 1]), (-E @ A, x[t]), (-E @ B, u[acting])], E @ push[t]
        if "disturbances" in styles:
            stage.bound(push[t], push[t], (1.0, d := stage.variables(nx)))
            pairs, drift = [*pairs, (-E, d)], 0
        stage.bound(drift, drift, *pairs)
    xs, shared = np.array(xs), stage.variables(int("shared_slack" in styles))
    reach = abs(xs).max(axis=0) + 0.1

    def limit(size, *pairs):
        for low, high in [(-inf, size), (-size, inf)] if "one_sided" in styles else [(-size, size)]:
            stage.bound(low, high, *pairs)

    def cost(*pairs, target=0.0):
        if "copies" in styles:
            stage.bound(target, target, *pairs, (-1.0, copy := stage.variables(len(stage._entries(pairs)[0]))))
            pairs, target = [(1.0, copy)], 0.0
        stage.square(*pairs)
        matrix, variables = stage._entries(pairs)
        stage.q[variables] -= matrix.T @ (np.zeros(len(matrix)) + target)

    for t in range(N + 1):
        cost((1.0, x[t]), target=3.0)
        if "soft" in styles:
            stage.bound(-0.5, 0.5, (1.0, x[t]), (1.0, slack := stage.variables(nx)))
            stage.square((5.0, slack))
        elif "two_slacks" in styles:
            for sign in (1.0, -1.0):
                stage.bound(-inf, 0.5, (sign, x[t]), (-1.0, slack := stage.variables(nx)))
                stage.bound(0, inf, (1.0, slack))
                stage.q[slack] = 4
        elif "shared_slack" in styles:
            stage.bound(-inf, 0.5, (1.0, x[t]), (-np.ones((nx, 1)), shared))
        else:
            limit(reach, (1.0, x[t]))
        if "outputs" in styles:
            stage.bound(0, 0, (np.ones(nx), x[t]), (-1.0, y := stage.variables(1)))
            limit(reach.sum(), (1.0, y))
    stage.q[shared] = 50
    for t in range(free):
        cost((0.3, u[t]))
        limit(0.5, (1.0, u[t]))
        change = [(1.0, u[t]), (-1.0, u[t - 1])] if t else [(1.0, u[0])]
        if "rate_cost" in styles:
            cost(*change)
        if "increments" in styles:
            stage.bound(0, 0, *change, (-1.0, step := stage.variables(nu)))
            limit(0.4, (1.0, step))
        elif "rate_limits" in styles:
            limit(0.4, *change)
        if "epigraphs" in styles:
            size = stage.variables(nu)
            stage.q[size] = 0.3
            for sign in (1.0, -1.0):
                stage.bound(-inf, 0, (sign, u[t]), (-1.0, size))
    if "fixed_end" in styles:
        stage.bound(xs[N], xs[N], (1.0, x[N]))
    if "polytope" in styles:
        sides = rng.normal(size=(20, nx))
        stage.bound(-inf, sides @ xs[N] + 0.3, (sides, x[N]))
    if "hull" in styles:
        corners, shares = np.c_[xs[N], xs[N][:, None] + rng.normal(size=(nx, 29))], stage.variables(30)
        stage.bound(0, 0, (1.0, x[N]), (-corners, shares))
        stage.bound(1, 1, (np.ones(30), shares))
        stage.bound(0, inf, (1.0, shares))
        stage.q[shares] = rng.random(30)
    if "budget" in styles:
        stage.bound(us.sum(), us.sum() + rng.choice([0, 1]), (np.ones(u.size), u))
    if "tie" in styles:
        stage.bound(xs[N, 0] - xs[0, 0], xs[N, 0] - xs[0, 0], (1.0, x[N, :1]), (-1.0, x[0, :1]))
    return stage.qp()
