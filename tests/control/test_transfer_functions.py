"""Neither the unit of time, nor the package, nor the scale of the states changes a plant or its control."""

import pickle

import control
import numpy as np
import pytest
from scipy import signal
from scipy.special import gammainc

import mpcqp

s = control.tf("s")
UNITS = (1e-6, 3600.0, 86400.0)
OBSERVED = dict(horizon=25, Qy=1, y_ref=1, observer=mpcqp.Kalman())
TUNINGS = dict(rate=dict(R_rate=0.1), target=dict(R=0.1), lqr=dict(R=0.1, QN="lqr"))
SYSTEMS = dict(
    lags=lambda s: 1 / (s + 1) ** 6,
    zeros=lambda s: (1 - s) * (2 * s + 1) / (s + 1) ** 4,
    integrators=lambda s: (s + 0.5) / (s * (s + 1)) ** 2,
    pade=lambda s: (s**2 - 12 * s + 48) / (s**2 + 12 * s + 48) / (s + 1),
)

pytestmark = pytest.mark.filterwarnings("error")


def step_response(plant):
    controller = mpcqp.Controller(plant, horizon=4, R=1, u_min=1, u_max=1)
    return mpcqp.simulate(controller, None, 60).y


def inputs(plant, steps=30, **tuning):
    """The real plant carries a load, so that the filter's gain counts."""
    loaded = mpcqp.Plant(plant, u_op=0.2)
    return mpcqp.simulate(mpcqp.Controller(plant, **OBSERVED | tuning), None, steps, plant=loaded).u


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("order", [3, 6, 8])
def test_equal_lags_with_a_lead(order, unit):
    t = np.maximum(np.arange(61) / 4 - 0.3, 0)
    exact = 2 * gammainc(order - 1, t) - gammainc(order, t)
    zpk = signal.ZerosPolesGain([-0.5 / unit], [-1 / unit] * order, 2 * unit ** (1 - order))
    for system in ((2 * unit * s + 1) / (unit * s + 1) ** order, zpk):
        response = step_response(mpcqp.Plant(system, dt=unit / 4, delay=0.3 * unit))
        np.testing.assert_allclose(response[:, 0], exact, atol=1e-10)


@pytest.mark.parametrize("unit", UNITS)
def test_a_transfer_matrix_with_shared_integrators(unit):
    tops, bottoms = [[[1], [1]]], [[[unit**3, unit**2, 0, 0], [unit**2, 0, 0]]]
    plant = mpcqp.Plant(control.tf(tops, bottoms), dt=unit / 4, delay=[[0.3 * unit, 0]])
    now = np.arange(61) / 4
    t = np.maximum(now - 0.3, 0)
    np.testing.assert_allclose(step_response(plant)[:, 0], t**2 / 2 - t + 1 - np.exp(-t) + now**2 / 2, atol=1e-9)
    assert plant.nx == 3


@pytest.mark.parametrize("seed", range(4))
def test_badly_scaled_states_with_a_disturbance(seed):
    unit = 10 ** np.random.default_rng(seed).uniform(-12, 12, (4, 1))
    A, B = (np.eye(4, k=-1) - np.eye(4)) * unit.T / unit, np.eye(4, 1) / unit
    plant = mpcqp.Plant(A, B, E=2 * B, dt=0.5, continuous=True)
    np.testing.assert_allclose(np.c_[plant.B, plant.E] * unit, np.outer(gammainc([1, 2, 3, 4], 0.5), [1, 2]), 1e-12)


def test_the_states_are_those_of_to_ss():
    system = (7200 * s + 1) * (60 * s + 1) / (3600 * s + 1) ** 2
    plant, own = mpcqp.Plant(system, dt=900), system.to_ss().sample(900)
    for name in "ABCD":
        np.testing.assert_allclose(getattr(plant, name), getattr(own, name), rtol=1e-9)


@pytest.mark.parametrize("tuning", TUNINGS)
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_inputs_are_the_same_in_every_unit(name, tuning):
    plants = (mpcqp.Plant(SYSTEMS[name](unit * s), dt=unit / 4, delay=0.3 * unit) for unit in (1.0, *UNITS))
    expected, *others = (inputs(plant, **TUNINGS[tuning]) for plant in plants)
    np.testing.assert_allclose(others, [expected] * len(others), atol=1e-7)


def test_the_lqr_cost_of_badly_scaled_states():
    own, rng = SYSTEMS["integrators"](s).to_ss(), np.random.default_rng(0)
    expected = mpcqp.Controller(own, dt=0.25, horizon=200, Qy=1, R=0.1, y_ref=1)(np.zeros(4))
    for unit in 10 ** rng.uniform(-12, 12, (100, 4, 1)):
        system = control.ss(own.A * unit.T / unit, own.B / unit, own.C * unit.T, 0)
        controller = mpcqp.Controller(system, dt=0.25, horizon=1, Qy=1, R=0.1, y_ref=1, QN="lqr")
        np.testing.assert_allclose(controller(np.zeros(4)), expected, rtol=1e-7)


def test_rounding_in_place_of_a_zero_changes_nothing():
    exact = SYSTEMS["integrators"](s).to_ss()
    rounded = control.ss(exact.A, exact.B, exact.C + 3e-16 * np.eye(1, 4, 1), 0)
    np.testing.assert_allclose(*(inputs(mpcqp.Plant(g, dt=0.25), R=0.1) for g in (rounded, exact)), atol=1e-9)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(
    ("common", "tuning"),
    [
        (s, "rate"),
        (s**2, "rate"),
        (s**2 + 1, "rate"),
        (s, "target"),
        (s, "lqr"),
        (s - 1, "target"),
    ],
)
def test_a_common_pole_in_a_sum(common, tuning, discrete):
    parts, cancelled = [1 / common, 1 / (common * (s + 1))], (s + 2) / (common * (s + 1))
    first, second = (control.c2d(part, 0.2) if discrete else part for part in parts)
    plant = mpcqp.Plant(first + second, dt=0.2)
    expected = inputs(mpcqp.Plant(cancelled, dt=0.2), 250, **TUNINGS[tuning])
    np.testing.assert_allclose(inputs(plant, 250, **TUNINGS[tuning]), expected, atol=1e-5)
    assert plant.nx == (first + second).to_ss().nstates


@pytest.mark.parametrize("dt", [1e-6, 86400])
@pytest.mark.parametrize(
    ("system", "delay"),
    [
        (signal.lti(2, 1), 0),
        (signal.lti(2, 1).to_ss(), 1.5),
        (signal.ZerosPolesGain([], [], 2), 0),
        (control.tf(2, 1), 0),
        (control.tf(2, 1, True), 0),
        (control.ss([], [], [], [[1, 1], [3, -1]]), 0),
        (control.ss([], [], [], 2, 0), 2),
    ],
)
def test_a_gain(system, delay, dt):
    controller = mpcqp.Controller(mpcqp.Plant(system, dt=dt, delay=delay * dt), **OBSERVED, R=0.1)
    np.testing.assert_allclose(mpcqp.simulate(pickle.loads(pickle.dumps(controller)), None, 20).u[-1], 0.5)


@pytest.mark.parametrize("tuning", TUNINGS)
@pytest.mark.parametrize("system", [1 / (s + 1) ** 4, (2 * s + 1) ** 2 / (s + 1) ** 5])
def test_a_finely_sampled_transfer_function(system, tuning):
    sampled, exact = (inputs(mpcqp.Plant(g, dt=0.02), **TUNINGS[tuning]) for g in (control.c2d(system, 0.02), system))
    np.testing.assert_allclose(sampled, exact, atol=1e-3)


def test_coefficients_that_doubles_cannot_hold_get_a_warning():
    with pytest.warns(UserWarning, match="Give the plant in continuous time"):
        mpcqp.Plant(control.tf(1e-16, np.poly([0.99] * 8), 0.01))
    mpcqp.Plant(control.tf(1, np.poly([1, 1, 1, 0.9, 0.8]), 0.01))
