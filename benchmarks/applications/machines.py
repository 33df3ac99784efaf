"""Drives, vehicles and robots: fast, oscillating or unstable, in SI units."""

import numpy as np
from numpy import eye, inf
from numpy.random import Generator
from scipy.linalg import solve_discrete_are

from ..modelling import ending_at, following, with_rates
from ..problems import Fields, discretise, within


def _polygon(sides: int, turn: float = 0.0) -> np.ndarray:
    angles = turn + 2 * np.pi * np.arange(sides) / sides
    return np.c_[np.cos(angles), np.sin(angles)]


def motor(rng: Generator) -> Fields:
    """The d and q currents of a synchronous motor at 10 kHz, inside the inverter's turning hexagon of voltages."""
    ohms, d, q, flux, speed, N = 0.02, 2e-4, 4e-4, 0.06, rng.uniform(0, 3000), int(rng.integers(2, 13))
    plant = discretise([[-ohms / d, speed * q / d], [-speed * d / q, -ohms / q]], np.diag([1 / d, 1 / q]), 1e-4)
    hexagons = np.array([_polygon(6, -speed * 1e-4 * t) for t in range(N)])
    rows = dict(D=np.pad(hexagons, ((0, 0), (0, 12), (0, 0))), C=np.pad(_polygon(12), ((6, 0), (0, 0))))
    rows |= dict(g_max=np.repeat([400 / np.sqrt(3), 250], [6, 12]))
    cost = following(eye(2), rng.uniform([-150, -300], [0, 300])) | dict(R=10 ** rng.uniform(-6, -2) * eye(2))
    return plant | rows | cost | dict(c=plant["B"] @ [0, -speed * flux], horizon=N)


def converter(rng: Generator) -> Fields:
    """A buck converter starts up with a limit on its current and no overshoot. The input is the duty cycle."""
    henry, farad, load, supply = 10 ** rng.uniform(-5, -4), 10 ** rng.uniform(-4.5, -3.5), rng.uniform(2, 20), 48
    plant = discretise([[-0.05 / henry, -1 / henry], [1 / farad, -1 / (load * farad)]], [[supply / henry], [0]], 5e-6)
    volts = rng.choice([5, 12, 24])
    limits = dict(u_min=0, u_max=0.95, x_min=0, x_max=[rng.uniform(1.2, 3) * volts / load, 1.01 * volts])
    fields = plant | limits | following(np.diag([0, 1.0]), [0, volts]) | dict(horizon=int(rng.choice([5, 40, 300])))
    return with_rates(fields, weight=10 ** rng.uniform(-3, 1))


def crane(rng: Generator) -> Fields:
    """A container goes from rest to rest along a quay with little sway. The force is in newtons."""
    trolley, load, rope = 2e4, rng.uniform(5e3, 4e4), rng.uniform(8, 30)
    A = eye(4, k=2)
    A[2:, 1] = 9.81 * load / trolley, -9.81 * (trolley + load) / (trolley * rope)
    start, distance, N = rng.choice([0, 850]), rng.uniform(5, 40), int(rng.choice([60, 150, 400]))
    plant = discretise(A, [[0], [0], [1 / trolley], [-1 / (trolley * rope)]], rng.uniform(30, 50) / N)
    goal = (start + distance) * eye(4)[0]
    limits = dict(x_min=[start, -0.04, -2, -inf], x_max=[goal[0] + 0.1, 0.04, 2, inf]) | within(u=[3e4])
    cost = following(rng.choice([0, 1]) * np.diag([1.0, 1e3, 0, 0]), goal) | dict(R=1e-8 * eye(1))
    return plant | limits | cost | ending_at(eye(4), goal) | dict(x0=start * eye(4)[0], horizon=N)


def ship(rng: Generator) -> Fields:
    """A supply vessel holds station against a current with five slow thrusters, in map coordinates and newtons."""
    inertia = np.array([[5.3e6, 0, 0], [0, 8.3e6, -3e7], [0, -3e7, 3.7e9]])
    drag = np.array([[5e4, 0, 0], [0, 2.7e5, -4.4e6], [0, -4.4e6, 4.2e8]])
    thrusters = np.array([[1, 1, 0, 0, 0], [0, 0, 1, 1, 1], [-6, 6, 30, 25, -30]])
    A = eye(6, k=3)
    A[3:, 3:] = -np.linalg.solve(inertia, drag)
    plant = discretise(A, np.r_[np.zeros((3, 5)), np.linalg.solve(inertia, thrusters)], 2)
    station, most = np.r_[rng.choice([0, 1]) * np.array([4.2e4, 1.7e4]), np.zeros(4)], np.array([8, 8, 2, 2, 2]) * 1e5
    watch = np.array([5, 5, 0.1, inf, inf, inf])
    fields = plant | following(np.diag([1, 1, 1e3, 10, 10, 1e4]), station) | within(u=most)
    fields |= dict(R=np.diag(most**-2), x_min=station - watch, x_max=station + watch, x_soft_l1=10 ** rng.uniform(1, 6))
    fields |= dict(c=plant["B"] @ (most * rng.uniform(-0.6, 0.6, 5)), horizon=int(rng.choice([15, 60])))
    return with_rates(fields | dict(x0=station + rng.normal(size=6) * [4, 4, 0.05, 0.2, 0.2, 0]), most / 5)


def platoon(rng: Generator) -> Fields:
    """Lorries with lagging engines follow one that brakes, perhaps to a halt. Each has a gap, a speed and a thrust."""
    n, N, speed = int(rng.integers(2, 6)), int(rng.choice([20, 50, 100])), rng.choice([0, 10, 25])
    A = np.kron(eye(n), [[0, -1, 0], [0, 0, 1], [0, 0, -2.5]]) + np.kron(eye(n, k=-1), np.diag([1, 0], 1))
    plant = discretise(A, np.kron(eye(n), [[0], [0], [2.5]]), 0.2)
    leader = np.maximum(speed - rng.uniform(0, 4) * 0.2 * np.arange(N), 0)
    headway = np.kron(eye(n), [1, -0.8, 0])
    cost = following(headway.T @ headway + np.diag(np.tile([0, 0, 0.5], n)), np.tile([5, 0, 0], n)) | dict(R=eye(n))
    limits = dict(u_min=-6, u_max=1.5, x_min=np.tile([2, 0, -inf], n), x_max=np.tile([inf, 25, inf], n))
    spacing = dict(C=headway, g_min=4, g_soft_l2=10 ** rng.uniform(0, 7))
    x0 = np.c_[5 + 0.8 * speed + rng.uniform(-2, 6, n), np.full(n, speed), np.zeros(n)].ravel()
    return plant | cost | limits | spacing | dict(x0=x0, c=np.outer(0.2 * leader, eye(3 * n)[0]), horizon=N)


def walking(rng: Generator) -> Fields:
    """A biped's centre of mass, with least jerk and its zero-moment point under the feet. It ends able to stop."""
    dt, lean = rng.choice([0.02, 0.1]), rng.uniform(0.6, 0.9) / 9.81
    N, stride = round(rng.choice([1.6, 3.2, 6.4]) / dt), rng.uniform(0, 0.3)
    step = np.arange(N) // round(0.8 / dt)
    foot = np.c_[stride * np.maximum(step - 1, 0), 0.09 * (-1) ** step * (step > 0)]
    sole = np.c_[np.full(N, 0.08), np.where(step > 0, 0.04, 0.13)]
    plant = discretise(np.kron(eye(2), eye(3, k=1)), np.kron(eye(2), eye(3, 1, k=-2)), dt)
    pressure, weight = np.kron(eye(2), [1, 0, -lean]), rng.choice([0, 1])
    cost = dict(Q=weight * pressure.T @ pressure, q=-weight * foot @ pressure, QN=np.zeros((6, 6)), R=1e-6 * eye(2))
    capture = ending_at(np.kron(eye(2), [1, np.sqrt(lean), 0]), foot[-1])
    return plant | cost | capture | dict(C=pressure, g_min=foot - sole, g_max=foot + sole, horizon=N)


def wind_turbine(rng: Generator) -> Fields:
    """A 5 MW rotor meets a gust: its speed, the shaft's twist and the tower's sway, by pitch (rad) and torque (N m)."""
    rotor, generator, gear, spring, damper, tower = 3.5e7, 534.0, 97, 8.7e8, 6.2e6, 4e5
    shaft = np.array([damper, -damper / gear, spring, 0, 0, 0])
    A = np.array([-shaft / rotor, shaft / (gear * generator), [1, -1 / gear, 0, 0, 0, 0], eye(6)[4], *np.zeros((2, 6))])
    A[0] += np.array([-5e6, 0, 0, 0, -9e5, -4e7]) / rotor
    A[4], A[5, 5] = np.array([0, 0, 0, -1.7e6, -9e4, -3.5e6]) / tower, -5
    pushes = np.array([[0, 0, 0, 0, 0, 5], [0, -1 / generator, 0, 0, 0, 0], [9e5 / rotor, 0, 0, 0, 7e4 / tower, 0]])
    plant, N = discretise(A, pushes.T, 0.1), int(rng.choice([20, 80, 200]))
    gust = rng.uniform(-4, 9) * np.sin(np.pi * np.minimum(np.arange(N) / 60, 1)) ** 2 + 0.5 * rng.normal(size=N)
    fields = dict(A=plant["A"], B=plant["B"][:, :2], c=np.outer(gust, plant["B"][:, 2]), horizon=N)
    fields |= dict(Q=np.diag([0, 1e-2, 1e5, 0, 10, 0]), R=np.diag([1, 1e-7]), u_min=[-0.07, -4.3e4], u_max=[1.5, 4.3e3])
    overspeed = dict(x_max=[inf, 3, inf, 0.1, inf, inf], x_soft_l1=rng.choice([1, 1e3]), x_soft_l2=rng.choice([0, 1e5]))
    return with_rates(fields | overspeed, [0.014, 1500])


def levitation(rng: Generator) -> Fields:
    """A magnet lifts a ball off its stop. Left alone, an error grows by 4 to 10% a sample. In SI units."""
    gap, amps = rng.uniform(0.008, 0.014), 0.8
    A = [[0, 1, 0], [2 * 9.81 / gap, 0, -2 * 9.81 / amps], [0, 0, -10 / 0.1]]
    fields = discretise(A, [[0], [0], [10]], rng.choice([1e-3, 2e-3]))
    fields |= dict(Q=np.diag([1e6, 10, 0]), R=10 ** rng.uniform(-4, -1) * eye(1))
    fields["QN"] = solve_discrete_are(*(fields[name] for name in "ABQR"))
    stop = rng.uniform(1e-3, 4e-3)
    limits = dict(u_min=-8, u_max=16, x_min=[-1e-4, -inf, -amps], x_max=[stop, inf, 1])
    box = ending_at(eye(3), [-1e-3, -0.05, -0.5], [1e-3, 0.05, 0.5]) if rng.random() < 0.5 else {}
    return fields | limits | box | dict(x0=[stop, 0, amps * stop / gap], horizon=int(rng.choice([40, 150, 600])))
