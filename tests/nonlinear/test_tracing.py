"""A traced plant is the function that was written, with its derivatives, or it is refused."""

import math
import pickle
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
import scipy.special
from numpy.linalg import solve

import mpcqp
from benchmarks.nonlinear.peers import runge_kutta

M = np.array([[2.0, 1, 0], [0, 3, 1], [1, 0, 4]])


def filled(x, u):
    rates, other = np.zeros(3, like=x), np.zeros_like(x)
    rates[0], rates[1:], other[2] = u[0], x[:2] ** 3, u[1]
    rates += other
    rates[1:] *= 2
    return rates


MODELS = dict(
    unpacked=lambda x, u: (x[1], -x[0] * u[0], 7),
    matrices=lambda x, u: M @ x + x @ M + np.dot(M[:, :2], u) + x.dot(x) + (M.T * x).sum(0),
    filled=filled,
    functions=lambda x, u: np.sin(x) * np.exp(-u[0]) + np.tanh(x) + np.log(1 + x**2) + np.arctan2(x, 2) + 2**x,
    more=lambda x, u: np.sqrt(abs(x)) + np.sign(x) + np.hypot(x, u[0]) + np.deg2rad(x) + x % 0.7 + np.square(x) / 3,
    rarer=lambda x, u: np.arcsin(np.cos(x) / 2) + np.tan(x / 9) + np.cosh(x) + np.log10(2 + x * x) + np.logaddexp(x, 0),
    special=lambda x, u: scipy.special.erf(x) + scipy.special.expit(x),
    choices=lambda x, u: np.where((x > 0) & ~(x > 1), x, u[0]) + np.clip(x, -0.5, None) + np.maximum(x, u[1]),
    scalar_choices=lambda x, u: [np.where(x[0] < u[0], 1, x[1]), np.clip(u[0], 0, 1), np.minimum(x[2], 0) * (x[0] > 0)],
    reductions=lambda x, u: [np.max(x), np.mean(x) + x.min() + np.prod(u), np.linalg.norm(x) + np.linalg.norm(u, 1)],
    solves=lambda x, u: solve(np.array([[3 + x[0] ** 2, 1, 0], [1, 4, x[1]], [0, u[0], 30]]), np.array([x[2], 1, 2])),
    inverse=lambda x, u: np.linalg.inv(np.diag(2 + x * x) + M) @ x + np.linalg.det(np.outer(x, x) + M),
    joined=lambda x, u: (
        np.cross(x, [1, 2, u[0]]) + np.concatenate([[x @ x], u]) + np.hstack([u[0], x[1:]]) + np.r_[u, 1]
    ),
    stacked=lambda x, u: np.vstack([x, 2 * x]).T @ u + np.cumsum(x) + np.roll(x, 1) + np.append(np.diff(x), u[0]),
    constants=lambda x, u: np.sin(np.array([x[0], 1.0, u[1]], dtype=float)) + np.asarray(x, dtype=float) + np.array(x),
    methods=lambda x, u: np.maximum(M.dot(x), 0) + x.astype(float) + np.array([0, 0, -9.81], like=x) + x.clip(0, 1),
    column=lambda x, u: M @ x.reshape(3, 1) + np.block([[x[0]], [u[0]], [1.0]]),
    table=lambda x, u: np.interp(x, [-1, 0, 2], [3, 1, 2]) + np.polyval([1, 2, 3], u[0]),
)


def numeric(name):
    return lambda x, u: np.array(MODELS[name](x, u), float).ravel()


@pytest.mark.parametrize("substeps", [0, 2])
@pytest.mark.parametrize("name", MODELS)
def test_values_and_derivatives(name, substeps):
    options = dict(dt=0.02, substeps=substeps) if substeps else dict(continuous=False)
    plant, f = mpcqp.NonlinearPlant(MODELS[name], states=3, inputs=2, **options), numeric(name)

    def sample(point):
        return runge_kutta(f, point[:3], point[3:], 0.02, substeps) if substeps else f(point[:3], point[3:])

    points = np.random.default_rng(1).normal(size=(9, 5))
    for point, value, jacobian in zip(points, *plant._evaluator.next_state(points), strict=True):
        slopes = [(sample(point + step) - sample(point - step)) / 2e-6 for step in 1e-6 * np.eye(5)]
        np.testing.assert_allclose(value, sample(point), atol=1e-12)
        np.testing.assert_allclose(jacobian, np.transpose(slopes), atol=1e-6)


def test_drag_has_a_derivative_at_rest():
    plant = mpcqp.NonlinearPlant(lambda x, u: u - np.linalg.norm(x) * x, states=2, inputs=2, dt=0.1)
    assert (mpcqp.Controller(plant, horizon=5, Q=1, R=1, x_ref=1)([0, 0]) > 0).all()


def into_plain_zeros(x, u):
    rates = np.zeros(1)
    rates[0] = u[0]
    return rates


def into_a_slice(x, u):
    rates = np.zeros(1)
    rates[:] += u
    return rates


@pytest.mark.parametrize(
    ("f", "words"),
    [
        (lambda x, u: u if x[0] > 0 else -u, "np.where"),
        (lambda x, u: [max(x[0], 0)], "np.maximum"),
        (lambda x, u: [math.sin(x[0])], "np.sin"),
        (into_plain_zeros, r"np.zeros\(n, like=x\)"),
        (into_a_slice, r"np.zeros\(n, like=x\)"),
        (lambda x, u: np.nextafter(x, u), "np.nextafter cannot be traced"),
        (lambda x: x, r"f\(x, u\) cannot be traced: TypeError"),
        (lambda x, u: [x[1]], "IndexError"),
        (lambda x, u: None, "must return one vector"),
        (lambda x, u: [x[0], u[0]], "each of the 1 states, but returns 2"),
        (lambda x, u: x + np.random.random(), "its trace gives"),
        (lambda x, u: x if x.dtype == float else 2 * x, "its trace gives"),
        (3, "must be a function"),
    ],
)
def test_what_cannot_be_traced_says_what_to_write(f, words):
    before = np.array, np.asarray
    with pytest.raises(ValueError, match=words):
        mpcqp.NonlinearPlant(f, states=1, inputs=1, dt=0.1)
    assert (np.array, np.asarray) == before


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (dict(dt=None), "dt, the sample time"),
        (dict(states=0), "states must be at least 1"),
        (dict(inputs=["a", "a"]), "different names"),
        (dict(substeps=2, continuous=False), "substeps has no meaning"),
        (dict(outputs=["a", "b"]), "outputs must count or name the 1"),
        (dict(x_op=[1, 2]), "x_op must have shape"),
        (dict(delay=1), "delay"),
    ],
)
def test_bad_keywords(changes, words):
    with pytest.raises(ValueError, match=words):
        mpcqp.NonlinearPlant(lambda x, u: u - x, **dict(states=1, inputs=1, dt=0.1) | changes)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_a_casadi_function(kind):
    x, u = kind.sym("x", 2), kind.sym("u")
    theirs = ca.Function("f", [x, u], [ca.vertcat(x[1], u - ca.sin(x[0]))])
    plants = (
        mpcqp.NonlinearPlant(f, states=2, inputs=1, dt=0.1) for f in (theirs, lambda x, u: [x[1], u[0] - np.sin(x[0])])
    )
    assert np.allclose(*(mpcqp.Controller(plant, horizon=9, Q=1, R=1)([1, 0]) for plant in plants), atol=1e-12)
    with pytest.raises(ValueError, match=r"must take \[3, 1\] entries"):
        mpcqp.NonlinearPlant(theirs, states=3, inputs=1, dt=0.1)


def test_linear_plants_import_nothing_of_this_and_a_pickle_needs_no_casadi(tmp_path):
    plant = mpcqp.NonlinearPlant(lambda x, u: u - x**3, states="level", inputs=1, dt=0.1)
    (tmp_path / "plant").write_bytes(pickle.dumps(plant))
    code = f"""import pickle, sys, mpcqp
mpcqp.Controller(1, 1, horizon=3, Q=1, R=1)(1)
assert not [name for name in sys.modules if "casadi" in name or ".sqp" in name or "nonlinear.model" in name]
print(mpcqp.Controller(pickle.load(open({str(tmp_path / "plant")!r}, "rb")), horizon=3, Q=1, R=1)(1)[0])
assert "casadi" not in sys.modules"""
    printed = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stdout
    assert float(printed) == mpcqp.Controller(plant, horizon=3, Q=1, R=1)(1)[0]
