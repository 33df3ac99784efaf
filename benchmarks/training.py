"""A training step: a batch of problems forwards, and a loss's gradient in each x0 and in the shared Q backwards."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

import mpcqp

from .harness import Report, duration
from .peers import PiqpMultistage, PiqpSparse
from .problems import Fields, tracking
from .reference import Reference

Step = Callable[[], list[np.ndarray]]
"""Returns the gradients of the sum of all first inputs and last states."""


def in_a_loop(fields: Fields, starts: np.ndarray) -> Step:
    solver = mpcqp.Solver(mpcqp.Problem(**fields))
    x, u = np.zeros_like(solver.solve().x), np.zeros_like(solver.solve().u)
    x[-1] = u[0] = 1

    def step() -> list[np.ndarray]:
        gradients = []
        for x0 in starts:
            solver.update(x0=x0)
            solver.solve(warm_start=False)
            gradients.append(solver.gradient(x, u))
        return [np.array([gradient["x0"] for gradient in gradients]), sum(gradient["Q"] for gradient in gradients)]

    return step


def with_torch(fields: Fields, starts: np.ndarray) -> Step:
    import torch

    from mpcqp.torch import Layer

    layer, leaves = Layer(mpcqp.Problem(**fields)), [torch.tensor(v, requires_grad=True) for v in (starts, fields["Q"])]

    def step() -> list[np.ndarray]:
        x, u = layer(x0=leaves[0], Q=leaves[1])
        return [gradient.numpy() for gradient in torch.autograd.grad(x[:, -1].sum() + u[:, 0].sum(), leaves)]

    return step


def with_jax(fields: Fields, starts: np.ndarray) -> Step:
    import jax

    from mpcqp.jax import Layer

    jax.config.update("jax_enable_x64", True)
    layer = Layer(mpcqp.Problem(**fields))

    def loss(x0: jax.Array, Q: jax.Array) -> jax.Array:
        x, u = layer(x0=x0, Q=Q)
        return x[:, -1].sum() + u[:, 0].sum()

    gradients = jax.jit(jax.grad(loss, (0, 1)))
    return lambda: [np.asarray(gradient) for gradient in gradients(starts, fields["Q"])]


def with_moreau(method: str, fields: Fields, starts: np.ndarray) -> Step:
    import moreau
    import torch
    from moreau.torch import Solver

    qp, count = Reference(fields), len(starts)
    lower, upper, nx = np.isfinite(qp.lower), np.isfinite(qp.upper), qp.nx
    rows, P = sp.vstack([qp.E, -qp.G[lower], qp.G[upper]], format="csr").sorted_indices(), qp.P.sorted_indices()
    i, j = (torch.tensor(index % (nx + qp.nu), dtype=torch.int64) for index in (P.tocoo().row, P.tocoo().col))
    patterns = [
        torch.tensor(part, dtype=torch.int64) for matrix in (P, rows) for part in (matrix.indptr, matrix.indices)
    ]
    cones = moreau.Cones(num_zero_cones=len(qp.e), num_nonneg_cones=rows.shape[0] - len(qp.e))
    settings = moreau.Settings(solver=method, device="cpu", batch_size=count, enable_grad=True)
    solver = Solver(*rows.shape[::-1], *patterns, cones, settings)
    q, rest = (torch.tensor(v).repeat(count, 1) for v in (qp.q, np.r_[qp.e[nx:], -qp.lower[lower], qp.upper[upper]]))
    P_values, row_values = torch.tensor(P.data), torch.tensor(rows.data)
    leaves = [torch.tensor(value, requires_grad=True) for value in (starts, fields["Q"])]

    def step() -> list[np.ndarray]:
        x0, Q = leaves
        weights = torch.where((i < nx) & (j < nx), (0.5 * (Q + Q.T))[i % nx, j % nx], P_values)
        z = solver.solve(weights, row_values, q, torch.cat([x0, rest], 1)).x
        loss = z[:, -nx:].sum() + z[:, nx : nx + qp.nu].sum()
        return [gradient.numpy() for gradient in torch.autograd.grad(loss, leaves)]

    return step


WAYS = {
    "mpcqp.torch": with_torch,
    "mpcqp.jax": with_jax,
    "Solver.gradient in a Python loop": in_a_loop,
    "Moreau, interior point": partial(with_moreau, "ipm"),
    "Moreau, active set": partial(with_moreau, "active_set"),
}


def training_step(report: Report) -> None:
    fields, count = tracking(20, nx=8, nu=4) | dict(u_min=-1.0, u_max=1.0), 4 if report.quick else 128
    starts, steps, missing = 3 * np.random.default_rng(0).normal(size=(count, 8)), {}, set()
    for name, way in WAYS.items():
        try:
            steps[name] = way(fields, starts)
        except ModuleNotFoundError as error:
            missing.add(error.name)
    expected, differences = in_a_loop(fields, starts)(), []
    for step in steps.values():
        errors = [abs(got - right).max() / abs(right).max() for got, right in zip(step(), expected, strict=True)]
        differences.append(f"{max(errors):.0e}")
    for rival in (PiqpMultistage, PiqpSparse):
        peers = [rival(Reference(fields | dict(x0=x0))) for x0 in starts]
        steps[f"{rival.name}, forwards only, one thread"] = partial(lambda some: [peer.solve() for peer in some], peers)
        differences.append("")
    rows = zip(steps, map(duration, report.medians(list(steps.values()))), differences, strict=True)
    header = ["solver", "time", "the gradients differ from Solver.gradient's by"]
    report.table(f"A training step on {count} problems with 8 states, 4 inputs and N = 20", header, rows)
    if missing:
        report.text(f"More rows need: pip install {' '.join(sorted(map(str, missing)))}")
