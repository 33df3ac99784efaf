"""Discrete companion forms, whose powers cancel, against exact responses and well-conditioned states."""

import pickle
import subprocess

import control
import numpy as np
import pytest
from c_solver import NEEDS_CC
from scipy import signal
from scipy.linalg import toeplitz
from scipy.optimize import lsq_linear
from scipy.special import gammainc

import mpcqp

s = control.tf("s")
N = 300
TRACKING = dict(horizon=N, Qy=1, y_ref=1)
FORMS = dict(
    transfer=lambda g: g,
    scipy=lambda g: signal.dlti(g.num[0][0], g.den[0][0], dt=g.dt),
    matrices=lambda g: control.ss(*signal.tf2ss(g.num[0][0], g.den[0][0]), g.dt),
)
TUNINGS = dict(
    rate=dict(R_rate=0.1),
    lqr=dict(R=0.1, QN="lqr", horizon=2),
    limits=dict(R_rate=0.1, u_min=-1, u_max=3, rate_min=-0.2, rate_max=0.2, y_max=1.01, y_soft_l1=100),
    blocked=dict(R_rate=0.1, control_horizon=5),
)


@pytest.mark.filterwarnings("ignore:Badly conditioned")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("order", "dt"), [(4, 0.01), (5, 0.01), (8, 0.1)])
def test_the_plan_is_that_of_least_squares_on_the_step_response(order, dt, form):
    system = FORMS[form](control.c2d(1 / (s + 1) ** order, dt))
    controller = mpcqp.Controller(system, **TRACKING, R=0.1, u_min=0, u_max=1.2)
    controller(np.zeros(order))
    response = toeplitz(np.diff(gammainc(order, dt * np.arange(N + 1))), np.zeros(N))
    best = lsq_linear(np.r_[response, 0.1**0.5 * np.eye(N)], np.r_[np.ones(N), np.zeros(N)], (0, 1.2), "bvls").x
    np.testing.assert_allclose(controller.prediction.u[:, 0], best, atol=1e-4)
    np.testing.assert_allclose(controller.prediction.y[1:, 0], response @ best, atol=1e-4)


@pytest.mark.parametrize("tuning", TUNINGS)
@pytest.mark.parametrize("system", [1 / (s + 1) ** 5, (s + 0.5) / (s * (s + 1)) ** 2])
def test_a_closed_loop_is_that_of_the_continuous_plant(system, tuning):
    real, runs = mpcqp.Plant(system, dt=0.02, delay=0.04, u_op=0.2), []
    for plant in (mpcqp.Plant(control.c2d(system, 0.02), delay=2), mpcqp.Plant(system, dt=0.02, delay=0.04)):
        controller = mpcqp.Controller(plant, **TRACKING | TUNINGS[tuning], observer=mpcqp.Kalman())
        runs.append(mpcqp.simulate(pickle.loads(pickle.dumps(controller)), None, 150, plant=real).u)
    np.testing.assert_allclose(*runs, atol=1e-3)


@pytest.mark.parametrize("soft", [{}, dict(x_soft_l1=2, x_soft_l2=[1, 2, 3, 4])])
def test_x_keeps_its_meaning(soft):
    """The reference is posed in backward differences of the companion states, with x as its outputs."""
    A, B = signal.tf2ss(1, np.poly([31 / 32] * 4))[:2]
    B, E = B / 32**4, np.eye(4, 1) / 32**4
    differences = np.array([[1, 0, 0, 0], [1, -1, 0, 0], [1, -2, 1, 0], [1, -3, 3, -1]])  # its own inverse
    T, back = 32.0 ** np.arange(4)[:, None] * differences, differences / 32.0 ** np.arange(4)
    shared = dict(horizon=N, R=0.1, d=np.linspace(0, 0.2, 50), gN_max=0.7, tol=1e-10)
    Q, limit, x0 = [1, 0, 2, 0], [np.inf, 0.8, np.inf, np.inf], 0.1 + 1e-3 * np.arange(4)
    own = mpcqp.Controller(A, B, E=E, Q=Q, x_ref=np.ones(4), x_max=limit, CN=np.eye(1, 4), **shared, **soft)
    soft = {f"y{name[1:]}": value for name, value in soft.items()}
    shared |= dict(E=T @ E, Qy=Q, y_ref=np.ones(4), y_max=limit, CN=back[:1])
    other = mpcqp.Controller(T @ A @ back, T @ B, back, **shared, **soft)
    np.testing.assert_allclose(own(x0), other(T @ x0), rtol=1e-6)
    np.testing.assert_array_equal(own.estimate, x0)
    np.testing.assert_allclose(own.prediction.x, other.prediction.y, atol=1e-6)
    assert own.prediction.x[:, 1].max() > 0.8 - 1e-6
    np.testing.assert_allclose(own.feedback_gain(), other.feedback_gain() @ T, rtol=1e-5)


def test_a_conflict_names_the_state_limit():
    plant = mpcqp.Plant(control.c2d(1 / (s + 1) ** 5, 0.02))
    controller = mpcqp.Controller(plant, **TRACKING, R=1, u_max=1, x_min=[2, *[-np.inf] * 4])
    with pytest.raises(mpcqp.ControlError, match=r"x_min\[0\] at stage 1 cannot be met with u_max\[0\] at stage 0"):
        controller(np.zeros(5))


def test_an_update_to_and_from_a_finely_sampled_plant():
    fast, slow = (control.c2d(1 / (lag * s + 1) ** 5, 0.01) for lag in (0.01, 1))
    controller = mpcqp.Controller(fast, **TRACKING, R=0.1)
    for system in (slow, fast):
        controller.update(A=system)
        np.testing.assert_allclose(controller(np.ones(5)), mpcqp.Controller(system, **TRACKING, R=0.1)(np.ones(5)))


LOOP = """
#include <stdio.h>
#include "mpc.h"
static char memory[MPC_MEMORY];

int main(void) {
    mpc_solver *solver = mpc_init(memory);
    double y, u;
    while (fread(&y, sizeof y, 1, stdin) && mpc_step(solver, &y, NULL, &u) == MPC_SOLVED)
        fwrite(&u, sizeof u, 1, stdout);
    return 0;
}
"""


@NEEDS_CC
def test_c_gives_the_inputs_of_python(tmp_path):
    sampled = control.c2d(1 / (s + 1) ** 5, 0.02)
    controller = mpcqp.Controller(sampled, **TRACKING | TUNINGS["limits"], observer=mpcqp.Kalman())
    run = mpcqp.simulate(controller, None, 100)
    controller.export(tmp_path)
    (tmp_path / "main.c").write_text(LOOP)
    subprocess.run(["cc", "main.c", "mpc.o", "-lm", "-o", "main"], cwd=tmp_path, check=True)
    output = subprocess.run(tmp_path / "main", input=run.y[:-1].tobytes(), capture_output=True, check=True).stdout
    np.testing.assert_allclose(np.frombuffer(output), run.u[:, 0], atol=1e-4)
