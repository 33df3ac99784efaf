"""Published plants at their own horizons, as keywords of `Problem`. Each says where its figures come from.

"mpcBenchmarking" is the collection of Ferreau, Peyrl, Kouzoupis and Zanelli, github.com/ferreau/mpcBenchmarking.
"""

import numpy as np
from numpy import eye, inf
from scipy.linalg import solve_discrete_are

from .modelling import following, with_rates
from .problems import Fields, afti16, discretise, servo, within


def _with_lqr_end(fields: Fields) -> Fields:
    return fields | dict(QN=solve_discrete_are(*(fields[name] for name in "ABQR")))


def _moving_only_at(stages: list[int], fields: Fields) -> Fields:
    may_move = np.isin(np.arange(fields["horizon"]), stages)[:, None]
    return with_rates(fields | dict(QN=0 * fields["Q"]), np.where(may_move, inf, 0))


def rocket(sides: int = 32, sample: int = 0) -> Fields:
    """TinyMPC's rocket landing. Its cones of thrust and glide slope become pyramids, with many nearly parallel rows."""
    N, start = 90, np.array([4, 2, 20, -3, 2, -4.5])
    plant = discretise(eye(6, k=3), eye(6, 3, k=-3) / 10, 0.05)
    path = np.clip(1 - np.arange(sample, sample + N + 1) / 99, 0, 1)[:, None] * start
    last = np.kron([[3963.818612, 2828.869032], [2828.869032, 5585.840134]], eye(3))
    cost = following(101 * eye(6), path, last) | dict(R=2 * eye(3), r=[0, 0, -20])
    around, inradius = np.linspace(0, 2 * np.pi, sides, endpoint=False), np.cos(np.pi / sides)
    C, D, g_max = np.zeros((2 * sides, 6)), np.zeros((2 * sides, 3)), np.zeros((N, 2 * sides))
    for rows, slope in ((D[:sides], 0.25), (C[sides:], 0.5)):
        rows[:, 0], rows[:, 1], rows[:, 2] = np.cos(around), np.sin(around), -slope * inradius
    g_max[0, sides:] = inf  # no input can mend the measured position
    limits = dict(x_min=[-5, -5, -0.5, -10, -10, -20], x_max=[5, 5, 100, 10, 10, 20], u_min=-10, u_max=105)
    return plant | cost | limits | dict(C=C, D=D, g_max=g_max, c=-98.1 * plant["B"][:, 2], x0=1.1 * start, horizon=N)


def triple_pendulum() -> Fields:
    """mpcBenchmarking's tripleInvertedPendulum, variant 3."""
    gravity = 9.8 * np.array([[3, -2, 0], [-3, 4, -1], [0, -2, 2]])
    torques = [[1.67, -2.67, 1], [-2.33, 4.83, -3.5], [0.667, -2.67, 4]]
    plant = discretise(eye(6, k=3) + np.kron(eye(2, k=-1), gravity), np.kron([[0], [1]], torques), 0.01)
    fields = _with_lqr_end(plant | dict(Q=np.diag(np.repeat([100.0, 0], 3)), R=0.1 * eye(3)))
    return fields | within(u=5, x=np.repeat([0.12, inf], 3)) | dict(x0=np.repeat([0.05, 0.025], 3), horizon=30)


def spacecraft() -> Fields:
    """mpcBenchmarking's spacecraft, variant 1: attitude by thrusters and a wheel, with two moves."""
    roll, pitch, yaw, wheel = 4.25, 4.337, 3.664, 4e-5
    kx, ky, kz, hull = (pitch - yaw) / roll, (roll - yaw) / pitch, (pitch - roll) / yaw, pitch - wheel
    A, B = eye(7, k=-4) / 2, np.zeros((7, 4))
    A[0, 2], A[0, 4], A[2, 0], A[2, 6] = 1 - kx, -8 * kx, kz - 1, -2 * kz
    A[1, 5] = A[3, 5] = -6 * ky * pitch / hull
    B[:4] = (
        [1 / roll, 0, 0, 0],
        [0, 1 / hull, 0, -1 / hull],
        [0, 0, 1 / yaw, 0],
        [0, -1 / hull, 0, pitch * wheel / hull],
    )
    cost = dict(Q=np.diag([500, 500, 500, 1e-7, 1, 1, 1]), R=np.diag([200.0, 200, 200, 1]))
    limits = within(u=[0.0484, 0.0484, 0.0398, 0.002], x=[1, 1, 1, 800, 1, 1, 1])
    return _moving_only_at([0, 1], discretise(A, B, 0.1) | cost | limits | dict(x0=np.full(7, 0.1), horizon=10))


def aircraft() -> Fields:
    """mpcBenchmarking's aircraft, variant 1: the unstable AFTI-16, with no weight on its inputs and four moves."""
    cost = dict(Q=np.diag([0, 10.0, 0, 10]), R=np.zeros((2, 2)), q=[0, 0, 0, -100])
    return _moving_only_at([0, 1, 2, 5], afti16(10) | cost | dict(x0=np.zeros(4)))


def cheetah() -> Fields:
    """A gallop, after the convex MPC of mit-biomimetics/Cheetah-Software. A leg in the air has no interior.

    The mass, hips and weights are those of Di Carlo et al. (2018) as recalled, not checked against the paper.
    """
    N, dt, mass, inertia, height, friction, speed = 10, 0.03, 43, np.diag([0.41, 2.1, 2.1]), 0.45, 0.6, 2
    A, B = np.pad(eye(12, k=6), (0, 1)), np.zeros((13, 4, 3))
    A[11, 12] = 1  # the last state is gravity
    for leg, (x, y) in enumerate([(0.3, -0.128), (0.3, 0.128), (-0.3, -0.128), (-0.3, 0.128)]):
        B[6:9, leg] = np.linalg.solve(inertia, [[0, height, y], [-height, 0, -x], [-y, x, 0]])
        B[9:12, leg] = eye(3) / mass
    cone = np.c_[np.r_[np.kron(eye(2), [[1], [-1]]) / friction, [[0, 0]]], np.ones(5)]
    on_ground = np.subtract.outer(np.arange(N), [0, 2, 7, 9]) % 10 < 4
    most = np.dstack([np.full((N, 4, 4), 4000), 666 * on_ground]).reshape(N, 20)
    unit = eye(13)
    path = height * unit[5] + speed * (unit[9] + np.outer(dt * np.arange(N + 1), unit[3]))
    cost = following(np.diag([1.0, 1, 1, 0, 0, 50, 0, 0, 1, 1, 1, 1, 0]), path) | dict(R=1e-6 * eye(12))
    rows = dict(D=np.kron(eye(4), cone), g_min=0, g_max=most)
    return discretise(A, B.reshape(13, 12), dt) | cost | rows | dict(x0=height * unit[5] - 9.8 * unit[12], horizon=N)


def masses() -> Fields:
    """Twenty masses with rate limits, from Schwan et al., PREDICT-EPFL/piqp_multistage_benchmarks."""
    n, rng = 20, np.random.default_rng(0)
    A = np.kron([[0, 1], [-2, -0.2]], eye(n)) + np.kron(eye(2, k=-1), eye(n, k=1) + eye(n, k=-1))
    fields = discretise(A, eye(2 * n, n - 1, k=-n - 1), 0.5) | dict(Q=1e3 * eye(2 * n), R=0.1 * eye(n - 1))
    x0 = rng.uniform(0.5, 1.5) * rng.uniform(-1, 1, 2 * n)
    return with_rates(_with_lqr_end(fields) | within(u=0.5, x=4) | dict(x0=x0, horizon=15), 0.1, 0.1)


def helicopter() -> Fields:
    """mpcBenchmarking's helicopter, variant 2, after Tøndel and Johansen. Only the inputs' difference acts."""
    A = 0.99 * eye(6) + 0.01 * (np.diag([1, 1, 0, 0], 2) + eye(6, k=-4))
    fields = dict(A=A, B=np.outer([0, 1e-4, 1.9e-3, 0.0132, 0, 0], [1, -1]))
    fields = _with_lqr_end(fields | dict(Q=np.diag([100.0, 100, 10, 10, 400, 200]), R=1e-3 * eye(2)))
    limits = within(x=[inf, inf, 0.44, 0.6, inf, inf], gN=1) | dict(CN=eye(6), u_min=-1, u_max=3)
    return fields | limits | dict(x0=np.array([0.5, 0.5, 0, 0, 0, 0]), horizon=20)


def ball_on_plate() -> Fields:
    """mpcBenchmarking's ballOnPlate, variant 4, after Richter."""
    plant = dict(A=np.array([[1, 0.01], [0, 1]]), B=np.array([[-4e-4], [-0.0701]]), x0=np.array([-0.15, 0]))
    limits = within(u=0.0524) | dict(x_min=[-0.2, -0.1], x_max=[0.01, 0.1])
    return plant | limits | dict(Q=np.diag([100.0, 10]), R=eye(1), horizon=25)


def dc_motor() -> Fields:
    """mpcBenchmarking's dcMotor, variant 2, after Bemporad and Mosca. A step of 10 rad stands for its square wave."""
    fine = servo(20)  # the same plant, sampled twice as often
    plant = dict(A=fine["A"] @ fine["A"], B=fine["A"] @ fine["B"] + fine["B"], x0=np.zeros(4))
    rows = dict(C=np.r_[fine["C"], [[0, 1, 0, 1]]]) | within(g=[78.5398, 100])
    return fine | plant | rows | following(np.diag([100.0, 0, 100, 0]), [10, 0, 200, 0])


def distillation() -> Fields:
    """mpcBenchmarking's binaryDistillationColumn, after Davison."""
    A = -np.diag([14, 13.8, 14.1, 15.8, 31.2, 35.2, 42.2, 48.2, 57.2, 48.3, 18.5])
    A += np.diag([4.3, 4.6, 6.3, 11, 15, 22, 28, 37, 42, 0], 1) + np.diag([9.5] * 4 + [20.2] * 5 + [25.5], -1)
    A[:, 10] += [0, 0.5, 0.2, 0, 0, 0, 0, 0.2, 0.5, 0.5, 0]
    B = np.c_[
        [0, 5, 2, 1, 0, 0, -5, -10, -40, -20, 460],
        [0, -40, -20, -10, 0, 0, 10, 30, 5, 2, 460],
        [0, 2500, *[5000] * 6, 2500, 2500, 0],
    ]
    x0 = np.array([0.33804, 1.1006, 2.4606, 3.7428, 3.2063, 4.2654, 3.8579, 2.7192, 1.4173, 0.6067, 0.88599])
    cost = dict(Q=np.diag([100.0, *[0] * 8, 100, 100]), QN=np.zeros((11, 11)), R=eye(3))
    return discretise(A / 1e3, B / 1e6, 60) | cost | within(u=[2.5, 2.5, 0.3]) | dict(x0=x0, horizon=15)


def double_pendulum() -> Fields:
    """mpcBenchmarking's doubleInvertedPendulum, variant 3, after Davison."""
    A = [[0, 1, 0, 0], [9.8, 0, -9.8, 0], [0, 0, 0, 1], [-9.8, 0, 29.4, 0]]
    plant = discretise(A, [[0, 0], [1, -2], [0, 0], [-2, 5]], 0.01)
    fields = _with_lqr_end(plant | dict(Q=np.diag([100.0, 0, 100, 0]), R=0.1 * eye(2)))
    return fields | within(u=5, x=[0.12, inf, 0.12, inf]) | dict(x0=np.array([0.1, 0.05, 0.1, 0.05]), horizon=10)


def quadcopter() -> Fields:
    """The MPC example of OSQP's documentation: a climb of one metre."""
    A = np.diag([1.0] * 9 + [0.9846] * 3) + np.diag([0.1] * 3 + [0.0992] * 3, 6)
    A[np.ix_([3, 4, 9, 10], [0, 1, 6, 7])] = np.kron([[0.0488, 0.0016], [0.9734, 0.0488]], np.diag([1, -1]))
    roll, pitch, yaw, lift = np.array([[0, -1, 0, 1], [-1, 0, 1, 0], [-1, 1, -1, 1], [1, 1, 1, 1]])
    gains = [0.0726, 0.0726, 0.0152, 0.0006, -0.0006, 0.0106, 1.4512, 1.4512, 0.3049, 0.0236, -0.0236, 0.2107]
    B = np.diag(gains) @ np.array([roll, pitch, yaw, roll, pitch, lift] * 2)
    tilt = np.r_[np.pi / 6, np.pi / 6, np.full(10, inf)]
    limits = dict(u_min=9.6 - 10.5916, u_max=13 - 10.5916, x_min=np.r_[-tilt[:5], -1, -tilt[6:]], x_max=tilt)
    cost = following(np.diag([0, 0, 10.0, 10, 10, 10, 0, 0, 0, 5, 5, 5]), eye(12)[2]) | dict(R=0.1 * eye(4))
    return dict(A=A, B=B, x0=np.zeros(12), horizon=10) | limits | cost


PUBLISHED = {
    plant.__name__: plant
    for plant in (
        *(rocket, triple_pendulum, spacecraft, aircraft, cheetah, masses),
        *(helicopter, ball_on_plate, dc_motor, distillation, double_pendulum, quadcopter),
    )
}
