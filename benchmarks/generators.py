"""Random problems with the features that make solvers stumble."""

from collections.abc import Callable

import numpy as np

from .problems import Fields


def random_problem(seed: int, horizon: int | None = None, **features: bool) -> Fields:
    return around_trajectory(np.random.default_rng(seed), horizon, **features)[0]


def around_trajectory(
    rng: np.random.Generator,
    horizon: int | None = None,
    general: bool = True,
    soft: bool = True,
    singular: bool = True,
    feasible: bool = True,
) -> tuple[Fields, np.ndarray, np.ndarray]:
    """A problem, and the x and u that its bounds lie around or exactly on. With `feasible=False` they may miss."""
    N = horizon or int(rng.choice([1, 2, 3, 5, 9, 17, 40, 100]))
    nx, nu = (int(n) for n in rng.integers(1, [10, 6]))

    def chance(p: float) -> bool:
        return rng.random() < p

    def staged(make: Callable[[], np.ndarray], p: float = 0.3) -> np.ndarray:
        return np.array([make() for _ in range(N)]) if chance(p) else make()

    def gram(n: int, rank: int) -> np.ndarray:
        root = rng.normal(size=(n, rank))
        return root @ root.T / max(rank, 1)

    A = rng.normal(size=(nx, nx)) * (rng.random((nx, nx)) < rng.choice([0.4, 1])) + 0.1 * np.eye(nx)
    A *= rng.choice([0.5, 0.95, 1.0, 1 + 2 / max(N, 5)]) / max(abs(np.linalg.eigvals(A)).max(), 0.5)
    B = rng.normal(size=(nx, nu)) * (rng.random((nx, nu)) < rng.choice([0.6, 1]))
    fields = dict(
        horizon=N,
        x0=rng.normal(size=nx),
        A=staged(lambda: A * (1 + 0.01 * rng.normal(size=A.shape))),
        B=staged(lambda: B * (1 + 0.1 * rng.normal(size=B.shape))),
        c=staged(lambda: 0.1 * rng.normal(size=nx)),
    )
    ranks = int(rng.integers(0 if singular else 1, nx + nu + 1)) if chance(0.5) else nx + nu
    H = staged(lambda: gram(nx + nu, ranks))
    fields |= dict(Q=H[..., :nx, :nx], S=H[..., :nx, nx:], R=H[..., nx:, nx:])
    if singular and chance(0.2):
        fields |= dict(S=0 * fields["S"], R=0 * fields["R"])
    elif not singular or chance(0.7):
        fields["R"] = fields["R"] + 10 ** rng.uniform(-3, 0) * np.eye(nu)
    if chance(0.5):
        fields["QN"] = gram(nx, nx) * 10 ** rng.uniform(-1, 2)
    if chance(0.7):
        fields |= dict(q=staged(lambda: rng.normal(size=nx), 0.6), r=staged(lambda: rng.normal(size=nu)))
        fields["qN"] = rng.normal(size=nx)

    u, x = rng.normal(size=(N, nu)) * chance(0.8), [fields["x0"]]
    for t in range(N):
        At, Bt, ct = (fields[k][t] if fields[k].ndim > d else fields[k] for k, d in (("A", 2), ("B", 2), ("c", 1)))
        x.append(At @ x[-1] + Bt @ u[t] + ct)
    x = np.array(x)

    def bound(prefix: str, values: np.ndarray, equalities: float) -> None:
        constant = values.ndim == 2 and chance(0.5)
        low, high = (values.min(0), values.max(0)) if constant else (values, values)
        margins = rng.exponential(0.5, (2, *low.shape)) * (rng.random((2, *low.shape)) > equalities)
        margins[rng.random(margins.shape) < rng.choice([0, 0.3, 0.7])] = np.inf
        shift = 0 if feasible or prefix == "u" else rng.normal(size=low.shape) * (rng.random(low.shape) < 0.2)
        fields[f"{prefix}_min"], fields[f"{prefix}_max"] = low - margins[0] + shift, high + margins[1] + shift
        if soft and prefix in "xg" and chance(0.3):
            for kind in rng.choice(["l1", "l2"], 2):
                fields[f"{prefix}_soft_{kind}"] = 10 ** rng.uniform(-1, 4) * (rng.random(low.shape[-1]) < 0.8)

    bound("u", u, rng.choice([0, 0.2]))
    if general and chance(0.7):
        bound("x", x[1:], rng.choice([0, 0, 0.05]))
    if general and chance(0.5):
        rows = rng.normal(size=(int(rng.integers(1, 5)), nx + nu))
        rows[:, nx:] *= chance(0.7)
        if chance(0.3):
            rows = np.r_[rows, 2 * rows[:1], 0 * rows[:1]]
        fields |= dict(C=rows[:, :nx], D=rows[:, nx:])
        bound("g", np.c_[x[:-1], u] @ rows.T, rng.choice([0, 0, 0.1]))
    if general and chance(0.4):
        fields["CN"] = np.eye(nx) if chance(0.5) else rng.normal(size=(int(rng.integers(1, 12)), nx))
        bound("gN", fields["CN"] @ x[-1], rng.choice([0, 1]))
    return fields, x, u
