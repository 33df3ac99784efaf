"""Slow processes: soft bands, one-sided inputs, and states of very different sizes."""

import numpy as np
from numpy import eye, inf
from numpy.random import Generator

from ..modelling import following, with_rates
from ..problems import Fields, discretise


def _disturbed(A: np.ndarray, B: np.ndarray, pushes: np.ndarray, dt: float) -> Fields:
    """A plant with `pushes`, (N, nx), added to its derivative."""
    hold = discretise(A, eye(len(A)), dt)
    return dict(A=hold["A"], B=hold["B"] @ B, c=pushes @ hold["B"].T, horizon=len(pushes))


def building(rng: Generator) -> Fields:
    """Rooms with heavy walls share a heat pump. In kelvin, watts and euros, with a comfort band by day."""
    n, N = int(rng.integers(1, 5)), int(rng.choice([24, 96, 288]))
    hour = np.arange(N) / 4 % 24
    outside = 273.15 + rng.uniform(-10, 8) - 4 * np.cos(2 * np.pi * (hour - 3) / 24)
    capacity, leak = np.r_[rng.uniform(2e5, 1e6, n), rng.uniform(1e7, 4e7, n)], rng.uniform(15, 50, 2 * n)
    links = 400 * eye(2 * n, k=n) + 30 * np.pad(eye(n, k=1), (0, n))
    links += links.T
    A = (links - np.diag(links.sum(1) + leak)) / capacity[:, None]
    plant = _disturbed(A, eye(2 * n, n) / capacity[:, None], np.outer(outside, leak / capacity), 900)
    lowest = np.c_[np.outer(np.where((hour > 7) & (hour < 22), 294.15, 289.15), np.ones(n)), np.full((N, n), -inf)]
    limits = dict(u_min=0, u_max=4000, x_min=lowest, x_max=np.repeat([298.15, inf], n))
    price = np.outer(np.where((hour > 6) & (hour < 21), 0.35, 0.2), np.full(n, 0.25e-3 / 3))
    comfort = {rng.choice(["x_soft_l1", "x_soft_l2"]).item(): 10 ** rng.uniform(-1, 6)}
    pump = dict(D=np.ones((1, n)), g_max=3000 * n)
    return plant | limits | pump | comfort | dict(r=price, x0=np.full(2 * n, rng.choice([285.15, 289.15, 294.15])))


def anaesthesia(rng: Generator) -> Fields:
    """Propofol in three compartments (mg) and at its site of effect (mg/l), from none at all. Rates are by minute."""
    k10, k12, k13, k21, k31, ke0 = np.array([0.119, 0.112, 0.042, 0.055, 0.0033, 0.26]) * rng.lognormal(0, 0.2, 6)
    litres, target = 0.228 * rng.uniform(45, 120), rng.uniform(2, 5)
    A = [[-k10 - k12 - k13, k21, k31, 0], [k12, -k21, 0, 0], [k13, 0, -k31, 0], [ke0 / litres, 0, 0, -ke0]]
    fields = discretise(A, eye(4, 1), rng.choice([1, 5, 10]) / 60) | following(np.diag(eye(4)[3]), target * eye(4)[3])
    limits = dict(u_min=0, u_max=200, x_min=0, x_max=[rng.uniform(2, 4) * target * litres, inf, inf, target])
    return fields | limits | dict(R=rng.choice([0, 1e-6, 1e-4]) * eye(1), horizon=int(rng.integers(30, 240)))


def greenhouse(rng: Generator) -> Fields:
    """Air and soil in °C, vapour and CO₂ in kg/m³; heat in W/m², ventilation in m/s and dosing in kg/m²/s."""
    N = int(rng.choice([12, 48, 144]))
    sun = rng.uniform(100, 700) * np.maximum(np.sin(2 * np.pi * (np.arange(N) / 144 + rng.random())), 0)
    outside = rng.uniform(-2, 14)
    A = np.diag([-11 / 3e4, -5 / 1.2e5, -2e-4, -1e-4])
    A[0, 1], A[1, 0] = 5 / 3e4, 5 / 1.2e5
    B = np.array([[1 / 3e4, -1290 * (20 - outside) / 3e4, 0], [0, 0, 0], [0, -0.005 / 4, 0], [0, -6e-4 / 4, 1 / 4]])
    pushes = np.c_[(0.4 * sun + 6 * outside) / 3e4, 0 * sun, 2e-6 + 1e-8 * sun, 7e-8 - 4e-10 * sun]
    limits = dict(u_min=0, u_max=[150, 7.5e-3, 1.2e-6], x_min=[15, -inf, -inf, 5e-4], x_max=[26, inf, 0.014, 2.2e-3])
    per_band = 1 / np.array([1, 1, 1e-3, 1e-4])
    soft = dict(x_soft_l1=rng.choice([0, 0.01, 1]) * per_band, x_soft_l2=10 ** rng.uniform(-2, 2) * per_band**2)
    cost = dict(r=600 * np.array([1e-8, 0, 0.2]), q=np.outer(sun, [0, 0, 0, -5e-3]), x0=[18, 16, 0.011, 7.2e-4])
    fields = _disturbed(A, B, pushes, 600) | limits | soft | cost
    return with_rates(fields, [50, 2e-3, inf], np.array([1e-8, 10, 0]))


def tanks(rng: Generator) -> Fields:
    """Four coupled tanks, often of non-minimum phase, after levels that may be out of reach. In cm and volts."""
    lags, area, split = (
        rng.uniform([55, 80, 20, 28], [70, 95, 45, 60]),
        np.array([28, 32, 28, 32]),
        rng.uniform(0.3, 0.7, 2),
    )
    A = (eye(4, k=2) - eye(4)) / lags
    B = 3.3 * np.r_[np.diag(split), np.diag(1 - split)[:, ::-1]] / area[:, None]
    level = np.array([12.4, 12.7, 4.8, 4.9])
    fields = discretise(A, B, 3) | following(np.diag([1.0, 1, 0, 0]), np.r_[rng.uniform(-6, 9, 2), 0, 0])
    fields |= dict(x0=-level * rng.choice([0, 0.5, 0.9]), u_min=-3, u_max=7, x_min=-level, x_max=20 - level)
    soft = [{}, dict(x_soft_l1=1e8), dict(x_soft_l2=1e8), dict(x_soft_l1=1e-2, x_soft_l2=1e2)][rng.integers(4)]
    return with_rates(fields | soft | dict(horizon=int(rng.choice([3, 30, 200]))), 0.5, rng.choice([0, 0.1]))
