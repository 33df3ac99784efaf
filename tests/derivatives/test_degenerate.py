"""Whole numbers make rows weakly active and dependent. Derivatives there are compared with differences of solves."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import mpcqp
from mpcqp._solver.batch.layer import LayerCore

RAMP = dict(A=1, B=1, horizon=2, Q=1, R=0.1, x_ref=10, rate_max=1, u_max=2, x_max=3)


def whole_problem(rng):
    nx, nu, horizon = rng.integers(1, 3), rng.integers(1, 3), int(rng.integers(1, 5))
    shapes = dict(B=(nx, nu), C=(1, nx), D=(1, nu), x0=nx, c=nx)
    fields = {name: rng.integers(-1, 2, shape) for name, shape in shapes.items()}
    fields |= dict(A=np.eye(nx) + rng.integers(2) * np.eye(nx, k=1), Q=np.ones(nx), R=np.ones(nu))
    fields |= dict(q=rng.integers(-9, 10, nx), u_min=-rng.integers(1, 3, nu), u_max=rng.integers(1, 3, nu))
    fields |= dict(x_max=rng.integers(1, 4, nx), g_max=rng.integers(0, 3, 1))
    return {name: 1.0 * value for name, value in fields.items()} | dict(horizon=horizon)


def slope(fields, name, direction, loss, step):
    here, moved = (
        mpcqp.solve(mpcqp.Problem(**fields | {name: fields[name] + length * direction})) for length in (0, step)
    )
    return np.vdot(loss, moved.u - here.u) / step if moved.status == "solved" else np.nan


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_wherever_a_derivative_exists_it_is_returned(seed):
    rng = np.random.default_rng(seed)
    solver = mpcqp.Solver(mpcqp.Problem(**(fields := whole_problem(rng))))
    assume((solution := solver.solve()).status == "solved")
    gradient = solver.gradient(u=(loss := rng.normal(size=solution.u.shape)))
    for name in gradient:
        shape = fields[name].shape
        directions = [*np.eye(fields[name].size).reshape(-1, *shape), rng.normal(size=shape)]
        ahead, behind = (np.array([slope(fields, name, d, loss, step) for d in directions]) for step in (1e-5, -1e-5))
        is_linear = np.isclose(ahead[:-1] @ directions[-1].ravel(), ahead[-1], 1e-3, 1e-3)
        if is_linear and np.allclose(ahead, behind, 1e-3, 1e-3):
            np.testing.assert_allclose(gradient[name].ravel(), ahead[:-1], 2e-3, 2e-3, err_msg=name)


def test_the_gain_of_a_ramp_at_its_rate_limit_is_zero():
    controller = mpcqp.Controller(**RAMP)
    assert controller(0) == pytest.approx(1) and controller.feedback_gain() == pytest.approx(0, abs=1e-9)


def test_copies_of_a_bound_in_two_fields_add_up():
    solver = mpcqp.Solver(mpcqp.Problem(1, 1, 1, 1, horizon=1, x0=4, x_max=1, C=1, D=1, g_max=1))
    solver.solve()
    gradient = solver.gradient(u=[[1]])
    assert sorted([gradient["x_max"], gradient["g_max"]]) == pytest.approx([0, 1], abs=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_a_layer_gives_what_the_solver_gives(seed):
    fields = whole_problem(np.random.default_rng(seed)) | dict(x_soft_l2=1.0, g_max=np.full(1, 9.0))
    solver = mpcqp.Solver(problem := mpcqp.Problem(**fields))
    assert solver.solve().status == "solved"
    core, given_ = LayerCore(problem, "raise", {}), tuple((name, fields[name].shape) for name in ("x0", "u_max", "q"))
    x, u, tape = core.forward(given_, arrays := [fields[name] for name, _ in given_])
    expected = solver.gradient(x, u)
    for (name, _), got in zip(given_, core.backward(given_, given_, arrays, tape, x, u), strict=True):
        np.testing.assert_allclose(got, expected[name], atol=1e-6)
