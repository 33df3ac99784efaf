"""Loops that come to rest against a hard limit, where the feasible set has no interior."""

import numpy as np
import pytest
from oracles import assert_optimal

import mpcqp
from benchmarks.resting import LOOPS


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("loop", LOOPS)
def test_every_step_is_solved_and_the_limits_hold(loop, seed):
    keywords, x0 = loop(np.random.default_rng(seed))
    controller = mpcqp.Controller(**keywords)
    run = mpcqp.simulate(controller, x0, 150)
    limit, limited = (keywords["x_max"], run.x) if "x_max" in keywords else (keywords["y_max"], run.y)
    assert (limited <= np.array(limit) * (1 + 1e-8) + 1e-8).all()
    assert abs(run.x[-1] - run.x[-2]).max() < 1e-4 * (1 + abs(run.x).max())
    assert_optimal(controller.solution.problem._arguments(), controller.solution)
