"""What a linear controller has carries over: observers, updates, copies, tables, plots and exports."""

import copy
import pickle
import subprocess
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from c_solver import NEEDS_CC

import mpcqp

matplotlib.use("Agg")


def tanks(valve=1.0):
    def f(x, u, d):
        return [u[0] + d[0] - np.sqrt(x[0]), np.sqrt(x[0]) - valve * np.sqrt(x[1])]

    names = dict(states=["upper", "lower"], inputs="pump", disturbances="rain", outputs="pressure")
    return mpcqp.NonlinearPlant(f, dt=0.5, output=lambda x, u, d: [np.log(1 + x[1])], x_op=1, u_op=1, **names)


def observed(**changes):
    tuning = dict(horizon=20, Qy=10, R_rate=1, y_ref=1.1, u_min=0.2, u_max=3, y_max=1.2, y_soft_l1=50)
    return mpcqp.Controller(tanks(), **tuning | dict(observer=mpcqp.Kalman()) | changes)


@pytest.mark.parametrize("integrators", ["auto", "inputs", "outputs"])
@pytest.mark.parametrize("weights", [{}, dict(R=2), dict(R=1, Q=0.3, iterations=1)])
def test_no_offset_with_a_wrong_model(integrators, weights):
    controller = observed(observer=mpcqp.Kalman(integrators=integrators), **weights)
    run = mpcqp.simulate(controller, None, 500, plant=tanks(1.2), d=0.1)
    assert run.y[-1, 0] == pytest.approx(1.1, abs=1e-5)
    assert controller.prediction.y[0, 0] == pytest.approx(1.1, abs=1e-5)


def test_on_a_linear_plant_the_filter_is_the_steady_one():
    A, B, C = np.array([[0.9, 0.1], [0, 0.8]]), np.array([[0], [0.4]]), np.eye(2)
    plants = (
        mpcqp.Plant(A, B, C),
        mpcqp.NonlinearPlant(lambda x, u: A @ x + B @ u, states=2, inputs=1, continuous=False),
    )
    controllers = [
        mpcqp.Controller(plant, horizon=9, Qy=[1, 0], R=1, y_ref=[1, 0], observer=mpcqp.Kalman()) for plant in plants
    ]
    rng = np.random.default_rng(0)
    for k in range(12):
        y, applied = rng.normal(size=2), dict(u_last=[0.3]) if k == 5 else {}
        assert np.allclose(*(controller(y=y, **applied) for controller in controllers), atol=1e-6)
    with pytest.warns(mpcqp.ControlWarning, match="y is NaN"):
        assert np.allclose(*(controller(y=[np.nan, 1]) for controller in controllers), atol=1e-6)


def test_the_estimate_finds_a_state_that_is_not_measured():
    run = mpcqp.simulate(observed(observer=mpcqp.Kalman(integrators=None)), [2.5, 0.5], 80)
    assert abs(run.estimate[-1] - run.x[-2]).max() < 1e-3 < abs(run.estimate[0] - run.x[0]).max()


@pytest.mark.parametrize("twin_of", [copy.deepcopy, lambda controller: pickle.loads(pickle.dumps(controller))])
def test_a_copy_goes_on_from_the_same_sample(twin_of):
    controller = observed(iterations=1, d=np.linspace(0, 0.3, 9))
    for y in (0.7, 0.72, 0.75):
        controller(y=y)
    twin = twin_of(controller)
    assert np.allclose(twin.prediction.y, controller.prediction.y)
    for y in (0.8, 0.9):
        assert np.allclose(twin(y=y), controller(y=y), atol=1e-8)


def test_a_stored_controller_still_opens():
    stored = pickle.loads(Path(__file__).parents[1].joinpath("data", "nonlinear_controller.pickle").read_bytes())
    fresh = observed()
    fresh(y=0.7)
    assert np.allclose(stored(y=0.72), fresh(y=0.72), atol=1e-6)


def test_updates():
    controller, changes = mpcqp.Controller(tanks(), horizon=9, Q=1, R=1), dict(Qy=3, y_ref=1, rate_max=0.1, Q=None)
    controller([1.2, 1])
    controller.update(A=tanks(1.3), **changes)
    fresh = mpcqp.Controller(tanks(1.3), horizon=9, R=1, **changes)
    assert np.allclose(controller([1, 1], u_last=1), fresh([1, 1]), atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (dict(B=1), "B has no meaning"),
        (dict(dt=1), "dt has no meaning"),
        (dict(QN="lqr"), 'QN="lqr" needs a linear plant'),
        (dict(iterations=0), "iterations must be at least 1"),
        (dict(d=1), "d needs a plant that has disturbances"),
        (dict(A=np.eye(1)), "A must stay linear or stay a NonlinearPlant"),
        (dict(A=tanks()), "sizes of the old"),
        (dict(observer=mpcqp.Kalman()), "no finite derivative at x_op"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(changes, words):
    controller = mpcqp.Controller(
        mpcqp.NonlinearPlant(lambda x, u: u - np.log(x), states=1, inputs=1, dt=0.1), horizon=5, Q=1, R=1
    )
    with pytest.raises(ValueError, match=words):
        controller.update(**changes)
    assert controller(1) < 0
    with pytest.raises(RuntimeError, match="feedback_gain needs a linear plant"):
        controller.feedback_gain()


def test_a_linear_controller_refuses_iterations_but_can_steer_a_nonlinear_plant():
    with pytest.raises(ValueError, match="iterations counts"):
        mpcqp.Controller(1, 1, horizon=3, Q=1, iterations=1)
    linear = mpcqp.Plant(
        [[-0.5, 0], [0.5, -0.5]], [1, 0], [0, 0.5], dt=0.5, continuous=True, x_op=1, u_op=1, y_op=np.log(2)
    )
    controller = mpcqp.Controller(linear, horizon=20, Qy=10, R_rate=1, y_ref=0.9, observer=mpcqp.Kalman())
    assert mpcqp.simulate(controller, None, 300, plant=tanks()).y[-1, 0] == pytest.approx(0.9, abs=1e-5)


def test_tables_plots_and_reprs():
    controller = observed()
    run = mpcqp.simulate(controller, None, 5, d=0.1)
    assert {"upper", "lower", "pump", "pressure"} <= set(run.to_frame().columns)
    assert run.plot().axes and controller.plot().axes
    assert "2 states (upper, lower)" in repr(controller) and repr(tanks()).startswith("<NonlinearPlant: 2 states")


LOOP = r"""
#include <stdio.h>
#include "mpc.h"
static char memory[MPC_MEMORY];
static int never(void *context) { return context != 0; }
int main(void) {
    mpc_solver *solver = mpc_init(memory);
    double y[1], u[1], rain[1] = {0.1};
    mpc_signals signals = {0};
    signals.d.values = rain, signals.d.rows = 1;
    for (int k = 0; fread(y, sizeof y, 1, stdin); k++) {
        int status = k % 2 ? mpc_step(solver, y, 0, u) : mpc_step_until(solver, y, &signals, u, never, 0);
        if (status != MPC_SOLVED) return 1;
        fwrite(u, sizeof u, 1, stdout);
    }
    return 0;
}
"""
ON_ARM = "aarch64-linux-gnu", "aarch64-linux-gnu-gcc -static", "qemu-aarch64-static -cpu cortex-a53"


@NEEDS_CC
@pytest.mark.parametrize(
    ("target", "compiler", "runner"), [(None, "cc", ""), pytest.param(*ON_ARM, marks=pytest.mark.slow)]
)
def test_export(target, compiler, runner, tmp_path):
    observed(R=0.1).export(tmp_path, target=target)
    (tmp_path / "main.c").write_text(LOOP)
    subprocess.run(
        [*compiler.split(), "-std=c99", "-Wall", "-Werror", "main.c", "mpc.o", "-lm"], cwd=tmp_path, check=True
    )
    run = mpcqp.simulate(observed(R=0.1), None, 40, plant=tanks(1.2), d=0.1)
    command = [*runner.split(), tmp_path / "a.out"]
    printed = subprocess.run(command, input=run.y[:-1].tobytes(), capture_output=True, check=True).stdout
    np.testing.assert_allclose(np.frombuffer(printed), run.u[:, 0], atol=1e-5)
