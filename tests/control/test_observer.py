"""Output feedback without offset."""

import copy
import pickle

import numpy as np
import pytest

import mpcqp
from mpcqp import Kalman

TANK = dict(A=[[0.9, 0.1], [0, 0.8]], B=[[0], [0.4]], C=[[1, 0]])
CART = dict(A=[[1, 0.2], [0, 1]], B=[[0.02], [0.2]], C=[[1, 0]])
TWO_VALVES = dict(A=[[0.9, 0.1], [0, 0.8]], B=[[0.1, 0], [0, 0.4]], C=[[1, 0]])


def settled(model, steps=500, **options):
    """The real plant is stronger than its model, carries a load, and has a biased sensor."""
    plant = mpcqp.Plant(**model)
    real = mpcqp.Plant(**model | dict(B=1.2 * plant.B, u_op=0.2 * np.ones(plant.nu), y_op=0.1 * np.ones(plant.ny)))
    controller = mpcqp.Controller(plant, **dict(horizon=15, Qy=1, R=2, y_ref=1, observer=Kalman()) | options)
    run = mpcqp.simulate(controller, None, steps, plant=real)
    np.testing.assert_allclose(controller.prediction.y[0], run.y[-2], atol=1e-5)
    return run


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (TANK, dict(observer=Kalman(integrators="inputs"))),
        (TANK, dict(observer=Kalman(integrators="outputs"))),
        (TANK, dict(observer=Kalman(process_noise=1, measurement_noise=1e-4))),
        (TANK, dict(observer=Kalman(process_noise=0))),
        (TANK, dict(observer=Kalman(measurement_noise=0))),
        (TANK, dict(R=1e3, Q=3, QN="lqr")),
        (TANK, dict(u_l1=0.3, blocks=[2, 3], R_rate=1, y_max=1.5, y_soft_l2=9)),
        (TANK, dict(Qy=np.arange(15), y_ref=np.linspace(0, 1, 50), d=[0.1, 0])),
        (TANK | dict(D=0.3, delay=2), dict(control_horizon=3)),
        (TANK | dict(D=0.3), {}),
        (CART, dict(QN="lqr", horizon=2)),
        (CART | dict(delay=3), dict(u_min=-0.5, u_max=0.5, R_rate=1, horizon=30)),
        (TWO_VALVES, dict(R=[1, 5])),
        (TWO_VALVES, dict(u_max=[0.3, 9])),  # the cheapest steady input is out of reach, but another is not
        (TWO_VALVES, dict(x_max=[np.inf, 0.1], x_soft_l1=100)),
        (TWO_VALVES | dict(C=np.eye(2)), dict(Qy=[1, 0], y_max=[np.inf, 0.3], y_soft_l1=100)),
        (TANK | dict(C=np.eye(2)), dict(Qy=[1, 0])),
    ],
)
def test_no_offset(model, options):
    assert settled(model, **options).y[-1, 0] == pytest.approx(1, abs=1e-5)


def test_a_speed_is_held_while_the_position_runs_on():
    model = dict(A=[[1, 0.2], [0, 0.9]], B=[0.02, 0.2], C=np.eye(2))
    assert settled(model, Qy=[0, 1]).y[-1, 1] == pytest.approx(1, abs=1e-5)


def test_references_that_cannot_be_reached():
    assert settled(TANK, u_max=0.3).u[-1] == 0.3
    # The states are equal at rest. The best compromise needs the infinite horizon: a finite one tilts at its end.
    both = settled(TANK | dict(C=np.eye(2)), y_ref=[1, 2], Qy=[3, 1], QN="lqr")
    np.testing.assert_allclose(both.y[-1], 1.25, atol=1e-5)


def test_with_u_ref_or_without_integrators_R_has_its_say():
    assert settled(TANK, u_ref=0).y[-1, 0] < 0.9
    controller = mpcqp.Controller(**TANK, horizon=15, Qy=1, R=2, y_ref=1, observer=Kalman(integrators=None))
    assert mpcqp.simulate(controller, None, 200).y[-1, 0] < 0.9


def test_the_defaults_do_not_depend_on_units():
    def inputs(u_unit, y_unit, x_unit):
        A, B = np.array(TWO_VALVES["A"]) * x_unit[:, None] / x_unit, TWO_VALVES["B"] * x_unit[:, None] / u_unit
        weights = dict(Qy=y_unit**-2.0, R=u_unit**-2.0, y_ref=y_unit)
        controller = mpcqp.Controller(A, B, np.diag(y_unit / x_unit), horizon=9, observer=Kalman(), **weights)
        return [controller(y=y * y_unit) / u_unit for y in np.random.default_rng(0).normal(size=(20, 2))]

    expected = inputs(*np.ones((3, 2)))
    np.testing.assert_allclose(inputs(*np.array([[1e3, 1e3], [1e-4, 1e-4], [1e2, 1e-3]])), expected, atol=1e-7)
    np.testing.assert_allclose(inputs(*np.array([[1e3, 1e-2], [1e-4, 1e3], [1, 1]])), expected, atol=0.3)


def test_a_missed_sample_goes_on_from_the_model():
    controller = mpcqp.Controller(mpcqp.Plant(**TANK, outputs="level"), horizon=9, Qy=1, R=1, observer=Kalman())
    controller(y=1)
    expected = controller.prediction.x[1]
    with pytest.warns(mpcqp.ControlWarning, match="sample 1: y is NaN for level"):
        controller(y=np.nan)
    np.testing.assert_allclose(controller.estimate, expected)


def test_the_first_estimate():
    plant = mpcqp.Plant(**TANK, x_op=[5, 6])
    controller = mpcqp.Controller(plant, horizon=9, Qy=1, R=1, observer=Kalman())
    controller.reset(x=[7, 8])
    run = mpcqp.simulate(controller, [7, 8], 9)
    np.testing.assert_allclose(run.estimate, run.x[:-1])
    controller.reset()
    np.testing.assert_array_equal(controller.estimate, [5, 6])


def test_the_estimate_survives_updates_failed_steps_and_copies():
    def make():
        return mpcqp.Controller(mpcqp.Plant(**TANK, delay=2), horizon=9, Qy=1, R=1, y_ref=1, observer=Kalman())

    controller, undisturbed = make(), make()
    for y in np.random.default_rng(0).normal(size=4):
        with pytest.raises(mpcqp.ControlError):
            controller(y=9, y_max=-99)
        with pytest.raises(ValueError, match="y must be finite"):
            controller(y=np.array([np.inf]), y_ref=np.array([5.0]))
        controller.update(y_max=None, A=TANK["A"], observer=Kalman())
        controller = pickle.loads(pickle.dumps(copy.deepcopy(controller)))
        np.testing.assert_allclose(controller(y=y), undisturbed(y=y), atol=1e-10)


def test_a_new_operating_point_keeps_the_plants_own_units():
    controller, other = (mpcqp.Controller(**TANK, horizon=9, Qy=1, R_rate=1, y_ref=1, observer=Kalman()) for _ in "12")
    assert controller(y=0.3) == other(y=0.3)
    controller.update(A=mpcqp.Plant(**TANK, x_op=[2, 2], u_op=1))  # another steady point of the same plant
    np.testing.assert_allclose(controller(y=0.4), other(y=0.4))


@pytest.mark.parametrize(
    ("model", "kalman", "words"),
    [
        (CART, dict(integrators="outputs"), 'on the outputs cannot be detected.*Try integrators="auto"'),
        (TWO_VALVES, dict(integrators="inputs"), "on the inputs cannot be detected"),
        (CART | dict(C=[0, 1]), {}, "no output shows"),
        (CART, dict(process_noise=0, integrators=None), "Give process_noise"),
        (TANK, dict(integrators=True), "integrators must be"),
        (TANK, dict(process_noise=np.eye(2)), "not a covariance matrix"),
        (TANK, dict(measurement_noise=[1, 1]), r"one for each measurement \(1\)"),
        (TANK, dict(measurement_noise=-1), "must not be negative"),
    ],
)
def test_bad_observers(model, kalman, words):
    with pytest.raises(ValueError, match=words):
        mpcqp.Controller(**model, horizon=5, Qy=1, R=1, observer=Kalman(**kalman))


def test_states_and_outputs_are_not_mixed_up():
    with pytest.raises(ValueError, match=r"controller\(y=...\)"):
        mpcqp.Controller(1, 1, horizon=5, Qy=1, R=1, observer=Kalman())(np.ones(1))
    controller = mpcqp.Controller(1, 1, horizon=5, Qy=1, R=1)
    with pytest.raises(ValueError, match="y needs an observer"):
        controller(y=np.ones(1))
    with pytest.raises(ValueError, match="has none"):
        controller.reset(x=1)
