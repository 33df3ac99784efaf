"""Simulations of a `Plant`, and their tables and plots."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import signal

import mpcqp

matplotlib.use("Agg")
NAMES = dict(inputs=["_flow $1 to $2"], states=["upper", "lower"])
TANK = mpcqp.Plant([[0.9, 0.1], [0, 0.8]], [0, 0.4], x_op=[50, 60], u_op=5, dt=2, continuous=False, **NAMES)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def labelled(axes, label):
    return [line.get_ydata()[:-1] for line in axes.lines if line.get_label() == label]


def test_the_real_plant_may_have_other_states_and_dead_time():
    controller = mpcqp.Controller(0.5, 1, 1, horizon=5, R=1, u_min=1, u_max=1, observer=mpcqp.Kalman())
    real = mpcqp.Plant(np.diag([0.5, 0]), [1, 1], [1, 1], delay=2, y_op=10)
    run = mpcqp.simulate(controller, None, 4, plant=real)
    np.testing.assert_allclose(run.y[:, 0], [10, 10, 10, 12, 12.5])
    assert run.x.shape == (5, 2) and run.estimate.shape == (4, 1) and len(run.plot().axes) == 2


@pytest.mark.parametrize(
    ("plant", "words"),
    [
        (mpcqp.Plant(1, 1), "as many states"),
        (mpcqp.Plant(TANK.A, TANK.B, dt=1, continuous=False), "dt, 2"),
        (3, "Plant"),
    ],
)
def test_a_plant_that_does_not_fit(plant, words):
    with pytest.raises(ValueError, match=words):
        mpcqp.simulate(mpcqp.Controller(TANK, horizon=5, R=1), None, 3, plant=plant)


def test_the_call_after_a_run_says_that_it_goes_on_from_there(recwarn):
    controller = mpcqp.Controller(TANK, horizon=5, Q=1, R_rate=1, x_ref=[51, 61])
    first = mpcqp.simulate(controller, None, 3).u[0]
    with pytest.warns(UserWarning, match=r"end of the simulation.*reset\(\)"):
        assert controller(TANK.x_op) != first
    mpcqp.simulate(controller, None, 3)
    controller.reset()
    assert controller(TANK.x_op) == first and not recwarn


def test_the_table():
    controller = mpcqp.Controller(TANK, horizon=5, Qy=[1, 0], R=1, y_ref=[51, 0], observer=mpcqp.Kalman())
    run = mpcqp.simulate(controller, None, 4)
    frame = run.to_frame()
    assert list(frame) == ["upper", "lower", *NAMES["inputs"], "upper ref", "upper estimate", "lower estimate"]
    assert frame.index.name == "time" and list(frame.index) == [0, 2, 4, 6, 8]
    np.testing.assert_array_equal(frame.iloc[:, :3], np.c_[run.x, np.r_[run.u[:, 0], np.nan]])


def test_a_plot_shows_all_that_bears_on_the_run():
    band, price = np.linspace([52, 62], [51, 61], 9), np.arange(9.0) / 100
    limits = dict(x_max=mpcqp.Preview(band), y_min=[49.5, -np.inf], rate_max=0.2, u_price=price)
    controller = mpcqp.Controller(TANK, horizon=5, Qy=[1, 0], R=1, y_ref=[51, 0], observer=mpcqp.Kalman(), **limits)
    run = mpcqp.simulate(controller, None, 9, measurement_noise=0.01, seed=0)
    figure = run.plot()
    figure.canvas.draw()
    upper, lower, flow, prices = figure.axes
    assert [axes.get_ylabel() for axes in (upper, lower, flow)] == ["upper", "lower", *NAMES["inputs"]]
    assert not flow.yaxis.label.get_parse_math()
    np.testing.assert_array_equal(labelled(upper, "limit"), [np.full(9, 49.5), band[:, 0]])
    np.testing.assert_allclose(labelled(flow, "rate limit"), [np.r_[5, run.u[:-1, 0]] + 0.2])
    np.testing.assert_array_equal(prices.lines[0].get_ydata()[:-1], price)
    assert labelled(upper, "reference") and not labelled(lower, "reference") and labelled(lower, "estimate")


def test_signals_that_share_a_panel_share_no_colour():
    plant = mpcqp.Plant(0.5 * np.eye(12), np.ones(12), states=[f"_{i}$" for i in range(12)])
    axes = mpcqp.simulate(mpcqp.Controller(plant, horizon=3, Q=1, R=1), np.arange(12), 4).plot().axes[0]
    assert len({matplotlib.colors.to_hex(line.get_color()) for line in axes.lines}) == 12
    assert tuple(text.get_text() for text in axes.get_legend().get_texts()) == plant.states
    axes = mpcqp.simulate(mpcqp.Controller(plant, horizon=3, Q=1, R=1, x_max=20), np.arange(12), 4).plot().axes[0]
    assert [text.get_text() for text in axes.get_legend().get_texts()] == [*plant.states, "limit"]


@pytest.mark.parametrize(("system", "panels"), [(signal.lti(2, [9, 1]), 2), (signal.lti(2, [9, 1]).to_ss(), 3)])
def test_the_states_of_a_transfer_function_are_not_drawn(system, panels):
    controller = mpcqp.Controller(system, dt=1, horizon=5, Qy=1, R=1, y_ref=1, observer=mpcqp.Kalman())
    assert len(mpcqp.simulate(controller, None, 4).plot().axes) == panels


def test_failed_steps_are_shaded():
    controller = mpcqp.Controller(1, 1, horizon=3, Q=1, R=1, u_min=0, x_max=1, on_failure="fallback")
    with pytest.warns(mpcqp.ControlWarning):
        figure = mpcqp.simulate(controller, 0, 5, plant=lambda x, u, k: 2.0 * (k == 1)).plot()
    assert [patch.get_x() for patch in figure.axes[0].patches] == [2] and "not solved" in figure.texts[0].get_text()


def test_a_rate_band_ends_at_the_inputs_limits():
    limits = dict(u_min=-0.2, u_max=1, rate_min=[-0.4, -np.inf], rate_max=0.4)
    run = mpcqp.simulate(mpcqp.Controller(np.eye(2), np.eye(2), horizon=5, Q=1, R=0.01, x_ref=99, **limits), None, 4)
    first, second = (labelled(axes, "rate limit") for axes in run.plot().axes[2:])
    np.testing.assert_allclose(first, [[-0.2, 0, 0.4, 0.6], [0.4, 0.8, 1, 1]], atol=1e-9)
    np.testing.assert_allclose(second, [[0.4, 0.8, 1, 1]])


def test_the_plot_of_a_plan():
    ramp, ceiling = np.linspace([50, 0], [51, 0], 11), np.linspace([50.1, 62], [50.3, 61], 4)
    controller = mpcqp.Controller(TANK, horizon=4, Qy=[1, 0], R=0.1, y_ref=ramp, x_max=ceiling, u_max=5.5)
    with pytest.raises(RuntimeError, match="no prediction"):
        controller.plot()
    for _ in range(3):
        controller(TANK.x_op)
    upper, lower, flow = controller.plot().axes
    assert [axes.get_ylabel() for axes in (upper, lower, flow)] == ["upper", "lower", *NAMES["inputs"]]
    drawn = {line.get_label(): line.get_ydata() for line in upper.lines[1:]}
    np.testing.assert_array_equal(upper.lines[0].get_data(), [[0, 2, 4, 6, 8], controller.prediction.x[:, 0]])
    np.testing.assert_array_equal(drawn["reference"], ramp[2:7, 0])
    np.testing.assert_array_equal(drawn["limit"][1:], ceiling[:, 0])
    np.testing.assert_array_equal(flow.lines[0].get_ydata()[:-1], controller.prediction.u[:, 0])
    np.testing.assert_array_equal(labelled(flow, "limit"), [np.full(4, 5.5)])
