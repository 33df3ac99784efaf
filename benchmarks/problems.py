"""Problem families, as keyword arguments of `mpcqp.Problem`. The tests use them too."""

from typing import Any

import numpy as np
from scipy.signal import cont2discrete

Fields = dict[str, Any]


def discretise(A: Any, B: Any, dt: float) -> Fields:
    A, B = np.array(A, float), np.array(B, float)
    A, B, *_ = cont2discrete((A, B, np.eye(len(A)), np.zeros(B.shape)), dt)
    return dict(A=A, B=B)


def within(**limits: Any) -> Fields:
    """Symmetric bounds, such as u=1 for -1 ≤ u ≤ 1."""
    sides = (("min", -1), ("max", 1))
    return {f"{name}_{side}": sign * np.array(size, float) for name, size in limits.items() for side, sign in sides}


def _waves(rng: np.random.Generator, N: int, count: int, slowest: float, fastest: float) -> np.ndarray:
    return np.sin(np.outer(np.arange(N), rng.uniform(slowest, fastest, count)) + rng.uniform(0, 6, count))


def paper(N: int, seed: int = 0, nx: int = 7, nu: int = 5) -> Fields:
    """The paper's problem: a random stable plant, a dense cost, u ≥ 0. It ends in u = μ = 0."""
    rng = np.random.default_rng(seed)
    A, root = rng.normal(size=(nx, nx)), rng.normal(size=(nx + nu, nx + nu))
    H = root @ root.T / (nx + nu) + 0.1 * np.eye(nx + nu)
    plant = dict(A=0.95 * A / max(abs(np.linalg.eigvals(A))), B=rng.normal(size=(nx, nu)))
    cost = dict(Q=H[:nx, :nx], S=H[:nx, nx:], R=H[nx:, nx:])
    return dict(horizon=N, x0=3 * rng.normal(size=nx), u_min=np.zeros(nu), **plant, **cost)


def tracking(N: int, seed: int = 0, nx: int = 7, nu: int = 5) -> Fields:
    """The same plant after a moving target, so that bounds switch over the whole horizon."""
    fields = paper(N, seed, nx, nu)
    return fields | dict(q=-2 * _waves(np.random.default_rng(seed + 1000), N, nx, 0.05, 0.4) @ fields["Q"])


def varying(N: int, seed: int = 0, nx: int = 7, nu: int = 5) -> Fields:
    """`tracking` with time-varying dynamics, a drift and a box on the inputs."""
    fields, rng = tracking(N, seed, nx, nu), np.random.default_rng(seed + 2000)
    for name, spread, shape in (("A", 0.02, (nx, nx)), ("B", 0.1, (nx, nu)), ("c", 0.1, (nx,))):
        fields[name] = fields.get(name, 0) + spread * rng.normal(size=(N, *shape))
    return fields | dict(u_max=np.full(nu, 0.7))


def boxed(N: int, seed: int = 0, nx: int = 7, nu: int = 5) -> Fields:
    """`tracking` from rest, inside a box on the states that the target keeps leaving."""
    return tracking(N, seed, nx, nu) | dict(x0=np.zeros(nx)) | within(u=np.ones(nu), x=np.ones(nx))


def masses(N: int, seed: int = 0, count: int = 6) -> Fields:
    """A chain of masses on springs, with a force between each pair."""
    springs = np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)
    forces = np.kron(np.eye(count // 2), [[1], [-1]])
    plant = discretise(np.eye(2 * count, k=count) + np.kron([[0, 0], [1, 0]], springs), np.r_[0 * forces, forces], 0.5)
    x0 = np.r_[np.random.default_rng(seed).uniform(-1.5, 1.5, count), np.zeros(count)]
    limits = within(u=np.full(count // 2, 0.5), x=np.full(2 * count, 4.0))
    return dict(horizon=N, x0=x0, Q=np.eye(2 * count), R=np.eye(count // 2), **plant, **limits)


def corridor(N: int, seed: int = 0) -> Fields:
    """A point mass after a target outside its corridor. State bounds and a mixed row stay active for long."""
    rng = np.random.default_rng(seed)
    q = np.c_[-30 * _waves(rng, N, 2, 0.02, 0.05), np.zeros((N, 2))]
    cost = dict(Q=np.diag([10.0, 10, 0, 0]), R=0.1 * np.eye(2), q=q)
    rows = dict(C=np.array([[0, 0, 0.5, 0.5]]), D=np.ones((1, 2))) | within(u=[2, 2], x=[2, 2, 1, 1], g=[2.5])
    plant = discretise(np.eye(4, k=2), np.eye(4, 2, k=-2), 0.1)
    return dict(horizon=N, x0=np.r_[rng.uniform(-1, 1, 2), 0, 0], **plant, **cost, **rows)


def pendulum(N: int, seed: int = 0) -> Fields:
    """An upright pendulum on a cart: unstable, and its input saturates."""
    rng = np.random.default_rng(seed)
    plant = discretise([[0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, 0, 21.6, 0]], [[0], [1], [0], [-2]], 0.02)
    x0 = np.array([rng.uniform(-2, 2), 0, rng.uniform(0.15, 0.3), 0])
    return dict(horizon=N, x0=x0, Q=np.diag([10.0, 0, 50, 0]), R=np.array([[0.01]]), **plant, **within(u=[5]))


def afti16(N: int, seed: int = 0) -> Fields:
    """The unstable AFTI-F16 changing its pitch. Model as in the MathWorks and Bemporad MPC examples."""
    A = [[-0.0151, -60.5651, 0, -32.174], [-0.0001, -1.3411, 0.9929, 0], [0.00018, 43.2541, -0.86939, 0], [0, 0, 1, 0]]
    B = [[-2.516, -13.136], [-0.1689, -0.2514], [-17.251, -1.5766], [0, 0]]
    x0 = np.array([0, 0, 0, np.random.default_rng(seed).uniform(-15, 15)])
    limits = within(u=[25, 25], x=[np.inf, 0.5, np.inf, 100])
    return dict(horizon=N, x0=x0, Q=np.diag([0, 100.0, 0, 100]), R=0.01 * np.eye(2), **discretise(A, B, 0.05), **limits)


def citation(N: int, seed: int = 0) -> Fields:
    """A Cessna Citation changing altitude, in radians and metres. Model from Maciejowski's MPC book."""
    A = [[-1.2822, 0, 0.98, 0], [0, 0, 1, 0], [-5.4293, 0, -1.8366, 0], [-128.2, 128.2, 0, 0]]
    x0 = np.array([0, 0, 0, np.random.default_rng(seed).uniform(-400, 400)])
    rows = dict(C=np.array(A[3:])) | within(u=[0.262], x=[np.inf, 0.349, np.inf, np.inf], g=[30])
    plant = discretise(A, [[-0.3], [0], [-17], [0]], 0.25)
    return dict(horizon=N, x0=x0, Q=np.eye(4), R=np.array([[10.0]]), **plant, **rows)


def servo(N: int, seed: int = 0) -> Fields:
    """A motor, gear and elastic shaft with a torque limit, in volts and newton metres. Parameters as in FBstab."""
    stiffness, gear, motor, load = 1280.2, 20, 0.5, 10
    torque = np.array([stiffness, 0, -stiffness / gear, 0])
    A = [[0, 1, 0, 0], -torque / load - [0, 25 / load, 0, 0], [0, 0, 0, 1], torque / (gear * motor) - [0, 0, 0, 10.2]]
    x0 = np.random.default_rng(seed).uniform(-1, 1) * np.array([1, 0, gear, 0])
    plant, rows = discretise(A, [[0], [0], [0], [1]], 0.05), dict(C=torque[None]) | within(u=[220], g=[78.5358])
    return dict(horizon=N, x0=x0, Q=np.diag([1000.0, 0, 0, 0]), R=np.array([[1e-4]]), **plant, **rows)


def rendezvous(N: int, seed: int = 0) -> Fields:
    """A spacecraft docking from a kilometre away with least fuel: a linear programme with a pinned end."""
    rate = 0.0011
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [3 * rate**2, 0, 0, 2 * rate], [0, 0, -2 * rate, 0]]
    B = np.array([[0, 0, 0, 0], [0, 0, 0, 0], [1, -1, 0, 0], [0, 0, 1, -1]]) / 500
    x0 = np.r_[np.random.default_rng(seed).uniform(-1000, 1000, 2), 0, 0]
    ends = dict(CN=np.eye(4), gN_min=np.zeros(4), gN_max=np.zeros(4), u_min=np.zeros(4), u_max=np.full(4, 10.0))
    cost = dict(Q=np.zeros((4, 4)), R=np.zeros((4, 4)), r=np.ones(4))
    return dict(horizon=N, x0=x0, **discretise(A, B, 3000 / N), **cost, **ends)


FAMILIES = {family.__name__: family for family in (paper, tracking, varying, masses, corridor, pendulum)}
PLANTS = {family.__name__: family for family in (afti16, citation, servo, rendezvous)}
