"""Plants: systems of other packages, transfer matrices, dead time, operating points and names."""

import pickle

import control
import numpy as np
import pytest
from scipy import signal

import mpcqp

s = control.tf("s")
LAG = dict(A=-0.5, B=1, dt=0.5, continuous=True)


def matrix(rows):
    return control.tf([[g.num[0][0] for g in row] for row in rows], [[g.den[0][0] for g in row] for row in rows], 0)


def step_response(plant, j, steps=30):
    """Input limits force the step."""
    step = np.eye(plant.nu)[j]
    controller = mpcqp.Controller(plant, horizon=20, R=1, u_min=step, u_max=step)
    return mpcqp.simulate(controller, None, steps).y[:-1]


PATHS = dict(
    distinct=([[2 / (3 * s + 1), (s - 1) / (s**2 + s + 2)], [(2 * s + 1) / (s + 3), 0 * s]], 4),
    integrators_in_a_row=([[1 / s, 2 / (s * (s + 1))]], 2),
    integrators_in_a_column=([[1 / s], [3 / (s * (2 * s + 1))]], 2),
    unstable_everywhere=([[1 / (s - 0.1), 2 / (s - 0.1)], [3e5 / (s - 0.1), 1e5 / (s - 0.1)]], 2),
    double_integrator=([[1 / s**2], [1 / s]], 2),
    gains=([[2 + 0 * s, 3 + 0 * s]], 1),
)


@pytest.mark.parametrize("case", PATHS)
@pytest.mark.parametrize("delayed", [False, True])
def test_each_path_of_a_transfer_matrix_has_its_own_step_response(case, delayed):
    rows, states = PATHS[case]
    delay = delayed * np.array([[0.35, 1.0], [0.7, 0]])[: len(rows), : len(rows[0])]
    plant = mpcqp.Plant(matrix(rows), dt=0.2, delay=delay)
    for (i, j), dead in np.ndenumerate(delay):
        fine = control.step_response(rows[i][j], 0.05 * np.arange(120)).outputs
        expected = np.r_[np.zeros(round(dead / 0.05)), fine][:120:4]
        np.testing.assert_allclose(step_response(plant, j)[:, i], expected, rtol=1e-8, atol=1e-9)
    assert plant.nx == states


@pytest.mark.parametrize("case", list(PATHS)[1:5])
def test_shared_poles_that_are_not_stable_can_be_observed_and_controlled(case):
    rows, _ = PATHS[case]
    plant = mpcqp.Plant(matrix(rows), dt=0.2, delay=np.array([[0.35, 1.0], [0.7, 0]])[: len(rows), : len(rows[0])])
    weights = 1 / np.abs(step_response(plant, 0)).max(0) ** 2
    controller = mpcqp.Controller(plant, horizon=8, Qy=100 * weights, R=1, QN="lqr", observer=mpcqp.Kalman())
    y = mpcqp.simulate(controller, np.ones(plant.nx), 600).y
    assert (abs(y[-1]) < 1e-6 * abs(y).max(0)).all()


def test_discrete_and_scipy_transfer_matrices():
    discrete = mpcqp.Plant(control.tf([[[1], [2]]], [[[1, -0.5], [1, 0]]], 0.1), delay=[[2, 0]])
    np.testing.assert_allclose(step_response(discrete, 0, 6)[:, 0], [0, 0, 0, 1, 1.5, 1.75], atol=1e-12)
    column = mpcqp.Plant(signal.TransferFunction([[1], [2]], [1, 1]), dt=1, delay=[[0], [1.5]])
    np.testing.assert_allclose(step_response(column, 0, 4)[3], [1 - np.exp(-3), 2 - 2 * np.exp(-1.5)])


def test_names_and_reprs():
    system = control.ss(-1, [[1, 2]], 1, 0, inputs=["valve", "pump"], outputs=["level"])
    plant = mpcqp.Plant(system, dt=0.5, delay=1, y_op=3)
    assert (
        repr(plant)
        == "<Plant: 1 state, 2 inputs (valve, pump), 1 output (level), dt 0.5, dead time up to 1; y_op [3.]>"
    )
    controller = mpcqp.Controller(plant, horizon=9, Qy=1, R=1, control_horizon=2, observer=mpcqp.Kalman())
    assert all(word in repr(controller) for word in ("horizon 9", "2 moves", "Qy", "level", "integrators on valve"))
    assert repr(pickle.loads(pickle.dumps(plant))) == repr(plant)
    assert mpcqp.Plant(plant, inputs=["a", "b"]).inputs == ("a", "b")
    assert mpcqp.Plant(1, 1, states="level").outputs == ("level",)


def test_a_conflict_names_signals_and_limits_as_they_were_given():
    plant = mpcqp.Plant(1, 1, 1, delay=1, inputs=[r"valve \1"], outputs=["g_max[0] level"])
    controller = mpcqp.Controller(plant, horizon=5, Qy=1, R=1, rate_min=-1, y_max=mpcqp.Preview([9, 9, 9, 1]))
    with pytest.raises(mpcqp.ControlError) as caught:
        controller(5)
    assert r"y_max[g_max[0] level] at stage 3 and rate_min[valve \1] at stages 0 to 1" in str(caught.value)
    crossing = dict(u_min=mpcqp.Preview([1, -1]), u_max=mpcqp.Preview([2, 2, 0]), control_horizon=1)
    with pytest.raises(mpcqp.ControlError, match=r"u_max\[0\] at stage \d cannot be met with u_min\[0\] at stage 0"):
        mpcqp.Controller(1, 1, horizon=4, R=1, **crossing)(0)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        (dict(u_min=[0, 2], u_max=[1, 1]), r"u_min\[steam\] is 2.0 and u_max is 1.0"),
        (dict(y_ref=[1, 2, np.inf]), r"y_ref\[level\] at stage 2 is inf"),
        (dict(u_price=[0, np.nan]), r"u_price\[steam\] at stage 0 is NaN"),
        (dict(y=np.inf), r"y\[level\] is inf"),
        (dict(u_min=mpcqp.Preview([0, 0, 2]), u_max=[[1, 1]] * 3), "sample 0: u_min exceeds u_max"),
    ],
)
def test_refusals_name_the_signal(keywords, words):
    plant = mpcqp.Plant(1, [[1, 1]], 1, inputs=["water", "steam"], outputs="level")
    with pytest.raises(ValueError, match=words):
        mpcqp.Controller(plant, horizon=3, Qy=1, R=1, observer=mpcqp.Kalman())(**dict(y=0) | keywords)


def test_one_operating_point_implies_the_other():
    assert mpcqp.Plant(1, 1, 2, x_op=5).y_op == 10 and mpcqp.Plant(1, 1, y_op=5).x_op == 5
    assert mpcqp.Plant(1, 1, 2, y_op=5).x_op == 0


def test_a_time_base_that_is_left_open_is_not_guessed_in_silence():
    with pytest.warns(UserWarning, match="taken as continuous") as caught:
        assert pytest.approx(np.exp(-1)) == mpcqp.Plant(control.ss(-1, 1, 1, 0, None), dt=1).A
    assert caught[0].filename == __file__
    assert mpcqp.Plant(control.ss(0.5, 1, 1, 0, None), continuous=False).A == 0.5
    with pytest.warns(UserWarning, match="taken as discrete"):
        assert mpcqp.Plant(signal.dlti(0.5, 1, 1, 0, dt=None), dt=1).A == 0.5


def test_a_new_system_leaves_E_and_the_dead_time_their_meaning():
    continuous = control.ss(-0.5, 1, 1, 0)
    options, plant = dict(horizon=9, Qy=1, R=1, d=1), mpcqp.Plant(continuous, dt=0.5, E=2, delay=1)
    controller, expected = mpcqp.Controller(plant, **options), mpcqp.Controller(plant, **options)(1)
    for system in (continuous.sample(0.5), continuous, mpcqp.Plant(continuous, dt=0.5, delay=1)):
        controller.update(A=system)
        controller.reset()
        np.testing.assert_allclose(controller(1), expected)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        (dict(A=[[0, 1], [20, 0]], B=[0, 1], dt=50, continuous=True), "dt is too long"),
        (dict(A=1e300, B=1, dt=1e300, continuous=True), "dt is too long"),
        (dict(A=1, B=1, dt=1000, continuous=True, delay=300), "dt is too long"),
        (dict(A=1, B=1, delay=0.5), "whole samples"),
        (LAG | dict(delay=-1), "delay must be between"),
        (LAG | dict(delay=np.nan), "delay must be between"),
        (LAG | dict(delay=[1, 2]), "delay must be one number"),
        (LAG | dict(C=[1, 2], delay=[[1], [2]]), "only in a transfer matrix"),
        (LAG | dict(u_op=[1, 2]), "u_op must have shape"),
        (LAG | dict(inputs=["a", "b"]), "inputs must be 1 different name"),
        (LAG | dict(InputDelay=1), "did you mean 'delay'"),
        (dict(A=matrix([[s, 1 / s]]), dt=1), "input 0 to output 0 must be finite and proper"),
        (dict(A=signal.ZerosPolesGain([1, 2], [3], 1), dt=1), "must be finite and proper"),
        (dict(A=matrix([[1 / s, 1 / s]]), dt=1, E=1), "E must be left out"),
        (dict(A=None), "A must be a matrix"),
    ],
)
def test_bad_plants(keywords, words):
    with pytest.raises(ValueError, match=words):
        mpcqp.Plant(**keywords)


def test_labels_with_an_index_stay():
    system = control.ss(-np.eye(2), np.eye(2), np.eye(2), 0, inputs=["q[0]", "q[1]"], outputs=["T[0]", "T[1]"])
    plant = mpcqp.Plant(system, dt=1)
    assert plant.outputs == ("T[0]", "T[1]") and "2 inputs (q[0], q[1])" in repr(plant)
    with pytest.raises(ValueError, match=r"u_min\[q\[1\]\]"):
        mpcqp.Controller(plant, horizon=3, R=1, u_min=[0, 2], u_max=1)


@pytest.mark.parametrize(
    ("output", "given", "state"),
    [("a", "a", "a"), ("a", "a (x)", "a"), ("a", "a ref", "a ref (y)"), ("time", "d[0]", "time (index)")],
)
def test_a_clash_of_names_loses_no_column(output, given, state):
    plant = mpcqp.Plant(0.5, 1, 2, dt=1, continuous=False, outputs=output, inputs=given, states=state)
    run = mpcqp.simulate(mpcqp.Controller(plant, horizon=3, Qy=1, R=1, y_ref=7, d=0.3), 1, 4)
    expected = np.c_[run.t[:-1], run.y[:-1], run.u, run.x[:-1], np.full((4, 2), [7, 0.3])]
    np.testing.assert_array_equal(run.to_frame().reset_index()[:-1], expected)


def test_a_name_with_an_index_is_not_taken_for_a_default():
    plant = mpcqp.Plant(A=1, B=1, inputs="F[0]", outputs="T[0]")
    with pytest.raises(mpcqp.ControlError, match=r"y_max\[T\[0\]\] at stage 1 cannot be met with u_min\[F\[0\]\]"):
        mpcqp.Controller(plant, horizon=5, Qy=1, R=1, u_min=-1, y_max=2)(5)
