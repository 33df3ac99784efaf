"""Copies and pickles of controllers, also those that version 0.1.0 wrote."""

import copy
import pickle
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import mpcqp

matplotlib.use("Agg")


@pytest.fixture
def old():
    """A run of three samples, and its controller after one more. The expected values are from version 0.1.0."""
    return pickle.loads((Path(__file__).parents[1] / "data" / "version_1_controller.pickle").read_bytes())


def test_an_old_controller_goes_on_where_it_was(old):
    controller = old["controller"]
    np.testing.assert_allclose(controller.prediction.y[-1], 0.72292199)
    assert controller.solution.status == "solved"
    np.testing.assert_allclose(
        [controller(x).item() for x in ([0.2, 0.3], [0.3, 0.3])], [1.3109387056, 1.2574650001], atol=1e-8
    )
    controller.reset()
    assert controller([0, 0]) == pytest.approx(0.7)


def test_an_old_controller_falls_back_on_its_plan(old):
    with pytest.warns(mpcqp.ControlWarning, match="sample 4.*last plan"):
        assert old["controller"]([9, 0], u_min=-2) == pytest.approx(1.2221336263470517)


def test_an_old_simulation_has_a_plot_and_a_table(old):
    figure = old["run"].plot()
    assert "rate limit" in [line.get_label() for line in figure.axes[-1].lines]
    plt.close(figure)
    np.testing.assert_array_equal(old["run"].to_frame()["y[0]"], old["run"].y[:, 0])


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))])
def test_a_copy_keeps_the_last_step_and_goes_its_own_way(duplicate):
    controller = mpcqp.Controller(mpcqp.Plant(0.9, 1, delay=1), horizon=5, Qy=1, R_rate=1, y_ref=np.arange(9.0))
    assert duplicate(controller).solution is None
    controller(0.5)
    other = duplicate(duplicate(controller))
    np.testing.assert_array_equal(np.vstack(other.prediction), np.vstack(controller.prediction))
    np.testing.assert_array_equal(other.solution.u, controller.solution.u)
    expected = controller(0.7)
    controller(0.8, y_ref=np.zeros((9, 1)))
    np.testing.assert_allclose(other(0.7), expected)
