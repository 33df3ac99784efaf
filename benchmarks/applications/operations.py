"""Planning problems: mostly linear costs, stocks that run empty, and balances that must hold."""

import numpy as np
from numpy import eye, inf
from numpy.random import Generator

from ..modelling import ending_at, with_rates
from ..problems import Fields


def reservoirs(rng: Generator) -> Fields:
    """A cascade of dams sells power by the hour. Volumes in m³, turbine and spill flows in m³/s, the cost in euros."""
    n, N = int(rng.integers(2, 5)), int(rng.choice([24, 72, 168]))
    capacity, turbines, head = 10 ** rng.uniform(6, 8.5, n), rng.uniform(40, 200, n), rng.uniform(20, 150, n)
    downhill = 3600 * (eye(n, k=-1) - eye(n))
    inflow = rng.uniform(8, 30, n) * rng.lognormal(0, 0.2, (N, n))
    price = 60 + 30 * np.sin(2 * np.pi * np.arange(N) / 24) + 10 * rng.normal(size=N)
    x0 = capacity * rng.choice([0.1, 0.5, 0.9, 1.0], n)
    plant = dict(A=eye(n), B=np.c_[downhill, downhill], c=3600 * inflow, x0=x0, horizon=N)
    limits = dict(u_min=0, u_max=np.r_[turbines, np.full(n, inf)], x_min=0.1 * capacity, x_max=capacity)
    river = dict(D=np.c_[eye(n), eye(n)][-1:], g_min=5)
    income = np.outer(price, np.r_[0.0088 * head, np.zeros(n)])
    return plant | limits | river | ending_at(eye(n), x0, inf) | dict(r=-income)


def supply_chain(rng: Generator) -> Fields:
    """Goods pass down a chain of stores, a week on each road. Unmet demand is a backlog with an l1 price."""
    n, N = int(rng.integers(2, 5)), int(rng.choice([8, 26, 52]))
    mean = 10 ** rng.uniform(1, 4)
    c = np.zeros((N, 2 * n))
    c[:, n - 1] = -np.round(mean * rng.gamma(4, 0.25, N)) * (rng.random(N) < 0.9)
    plant = dict(A=np.kron([[1, 1], [0, 0]], eye(n)), B=np.r_[-eye(n, k=1), eye(n)], c=c, horizon=N)
    holding = np.r_[0.1 * np.arange(1, n + 1), np.zeros(n)]
    cost = dict(q=holding, qN=holding, r=rng.uniform(0.5, 2, n), x_soft_l1=rng.choice([5, 50, 1e4]) * eye(2 * n)[n - 1])
    limits = dict(u_min=0, u_max=mean * rng.uniform(1, 2, n), x_min=0, x_max=np.repeat([6 * mean, inf], n))
    return plant | cost | limits | dict(x0=np.round(mean * rng.choice([0, 0, 1, 2]) * rng.random(2 * n)))


def portfolio(rng: Generator) -> Fields:
    """Long-only holdings in dollars, from all cash. Purchases and sales pay a spread, and sometimes market impact."""
    n, N, wealth = int(rng.integers(3, 9)), int(rng.choice([5, 20, 60])), 10 ** rng.uniform(4, 8)
    factors = 0.01 * rng.normal(size=(n, 2))
    risk = np.pad(factors @ factors.T + np.diag(rng.uniform(0.005, 0.02, n) ** 2), (0, 1))
    returns = np.c_[np.outer(0.95 ** np.arange(N), rng.normal(5e-4, 1e-3, n)), np.zeros(N)]
    spread = rng.uniform(1e-4, 1e-3, n)
    B = np.r_[np.c_[eye(n), -eye(n)], [np.r_[-1 - spread, 1 - spread]]]
    cost = dict(Q=5 / wealth * risk, q=-returns, r=np.tile(spread, 2), R=rng.choice([0, 0.01]) / wealth * eye(2 * n))
    limits = dict(u_min=0, x_min=0, x_max=np.r_[np.full(n, 0.3 * wealth), inf])
    turnover = dict(D=np.ones((1, 2 * n)), g_max=0.25 * wealth)
    sold_out = ending_at(eye(n, n + 1), 0) if rng.random() < 0.5 else {}
    return dict(A=eye(n + 1), B=B, x0=wealth * eye(n + 1)[n], horizon=N) | cost | limits | turnover | sold_out


def dispatch(rng: Generator) -> Fields:
    """Generators with ramp limits, a store and shed load meet the demand exactly. In MW, MWh and euros."""
    n, N = int(rng.integers(3, 7)), int(rng.choice([24, 48, 96]))
    most, hours = rng.uniform(100, 800, n), 24 / N
    demand = most.sum() * (0.65 - 0.25 * np.cos(2 * np.pi * np.arange(N) / N) + 0.01 * rng.normal(size=N))
    curvature = rng.choice([0, 1]) * rng.uniform(0.002, 0.02, n)
    fields = dict(A=eye(1), B=np.array([[*np.zeros(n), 0.9 * hours, -hours / 0.9, 0]]), horizon=N)
    fields |= dict(R=np.diag(np.r_[curvature, 0, 0, 0]), r=np.r_[rng.uniform(15, 90, n), 0, 0, 1e4])
    fields |= dict(u_min=np.r_[0.2 * most, 0, 0, 0], u_max=np.r_[most, 100, 100, inf], x_min=0, x_max=400)
    fields |= dict(D=np.array([[*np.ones(n), -1, 1, 1]]), g_min=demand[:, None], g_max=demand[:, None])
    ramps = np.r_[most * hours * rng.uniform(0.1, 0.6, n), inf, inf, inf]
    return with_rates(fields | dict(x0=[rng.choice([0, 200, 400])]), ramps, last=np.r_[0.4 * most, 0, 0, 0])


def ramp_metering(rng: Generator) -> Fields:
    """The cell transmission model of a motorway, relaxed to a linear programme: least total time, in vehicles."""
    n, N = int(rng.integers(3, 6)), int(rng.choice([20, 60, 120]))
    free, wave, jam, none = 0.8, 0.2, 180.0, np.zeros((n, n))
    onward = 0.9 * eye(n, k=-1)
    arrivals = np.outer(1 + np.sin(np.pi * np.arange(N) / N), np.r_[12, rng.uniform(1, 4, n - 1)])
    plant = dict(A=eye(2 * n), B=np.block([[onward - eye(n), eye(n)], [none, -eye(n)]]), horizon=N)
    plant |= dict(c=np.c_[0 * arrivals, arrivals], x0=np.r_[rng.choice([0, 1]) * rng.uniform(10, 60, n), np.zeros(n)])
    flows = dict(C=np.block([[-free * eye(n), none], [wave * eye(n), none]]), g_max=np.repeat([0, wave * jam], n))
    flows["D"] = np.block([[eye(n), none], [onward, eye(n)]])
    limits = dict(u_min=0, u_max=np.r_[rng.uniform(22, 30, n), 30, np.full(n - 1, 8)], x_min=0)
    queues = dict(x_max=np.r_[np.full(n, jam), inf, np.full(n - 1, 40)])
    cost = dict(q=np.full(2 * n, 15 / 3600), qN=np.full(2 * n, 15 / 3600))
    return plant | flows | limits | queues | cost
