"""Every keyword of the controller, alone and in seeded combinations, against a dense QP."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from dense_mpc import Filter, Truth, plan

import mpcqp
from mpcqp import Preview

N, STEPS = 8, 6
OF_THE_PLANT = ("operating point", "delay", "fractional delay", "D")
OF_THE_LOOP = ("observer", "missed samples", "u_last", "update", "new matrices")


def keywords(rng, truth):
    """By the name of a case."""
    (ny, nx), nu, op = truth.C.shape, len(truth.quarters), truth.op

    def around(name, low, high, *rows):
        return op.get(name, np.zeros(nu)) + rng.uniform(low, high, (*rows, len(op.get(name, truth.quarters))))

    CN = rng.normal(size=(2, nx))
    soft = {name: {f"{name}_soft_l1": rng.choice([0, 3.0]), f"{name}_soft_l2": 20.0} for name in "xy"}
    return {
        "control_horizon": dict(control_horizon=int(rng.integers(1, N))),
        "blocks": dict(blocks=[2, 1, 3, 4]),
        "R_rate": dict(R_rate=rng.uniform(0.1, 1, nu)),
        "u_price": dict(u_price=rng.normal(size=nu)),
        "u_price preview": dict(u_price=rng.normal(size=(N + 3, nu))),
        "u_l1": dict(u_l1=rng.uniform(0.1, 1, nu)),
        "u_l1 by stage": dict(u_l1=rng.choice([0, 0.8], (N, nu))),
        "u_ref": dict(u_ref=around("u", -0.3, 0.3, N + 2)),
        "x_ref": dict(Q=rng.uniform(0, 1, nx), QN=rng.uniform(1, 3, nx), x_ref=around("x", -1, 1, N + 4)),
        "y_ref preview": dict(y_ref=around("y", -1, 1, 5)),
        "d": dict(d=around("d", -0.2, 0.2)),
        "d preview": dict(d=around("d", -0.2, 0.2, 2 * N)),
        "weights by stage": dict(Qy=rng.uniform(0, 9, (N, ny)), R=rng.uniform(0.1, 1, (N, nu)), Q=rng.random((N, nx))),
        "R_rate by stage": dict(R_rate=rng.uniform(0, 1, (N, nu))),
        "terminal set": dict(CN=CN, gN_min=CN @ op["x"] - 0.2, gN_max=CN @ op["x"] + [0.1, np.inf]),
        "terminal preview": dict(CN=CN, gN_min=CN @ op["x"] - 9, gN_max=Preview(CN @ op["x"] + rng.random((N + 4, 2)))),
        "u limits": dict(u_min=around("u", -0.5, -0.2), u_max=around("u", 0.2, 0.5)),
        "u by stage": dict(u_max=around("u", 0.1, 0.5, N)),
        "u preview": dict(u_min=Preview(around("u", -0.5, 0, N + 3))),
        "rate limits": dict(rate_min=-0.3, rate_max=around("rate", 0.1, 0.4)),
        "rate preview": dict(rate_max=Preview(around("rate", 0.05, 0.3, N + 3))),
        "x preview": dict(x_max=Preview(around("x", 0.1, 0.6, N + 3)), **soft["x"]),
        "x by stage": dict(x_min=around("x", -0.6, -0.1, N), **soft["x"]),
        "y preview": dict(y_max=Preview(around("y", 0, 0.6, N + 3)), **soft["y"]),
        "y by stage": dict(y_min=around("y", -0.6, 0, N), **soft["y"]),
        "hard y": dict(y_max=around("y", 0.4, 0.9)),
    }


def random_truth(rng, cases):
    nx, nu, ny = 4, rng.integers(1, 4), rng.integers(1, 4)
    M, quarters = rng.normal(size=(nx, nx)), np.zeros(nu, int)
    A = M - M.T - np.diag(rng.uniform(0.2, 1, nx))
    A[:, 0] *= rng.integers(2)  # half of them integrate
    if "delay" in cases or "fractional delay" in cases:
        quarters = rng.integers(0, 10, nu) if "fractional delay" in cases else 4 * rng.integers(0, 3, nu)
    D = rng.normal(size=(ny, nu)) * (rng.random((ny, 1)) < 0.7) * ("D" in cases)
    sizes = dict(x=nx, u=nu, y=ny, d=2)
    op = {name: 100 * rng.normal(size=size) * ("operating point" in cases) for name, size in sizes.items()}
    return Truth(A, rng.normal(size=(nx, nu)), rng.normal(size=(ny, nx)), D, rng.normal(size=(nx, 2)), quarters, op)


def random_options(rng, truth, cases):
    options = dict(horizon=N, Qy=5.0, R=0.1, y_ref=truth.op["y"] + rng.uniform(-1, 1, len(truth.C)))
    for case, more in keywords(rng, truth).items():
        options |= more if case in cases else {}
    return {name: value for name, value in options.items() if name != "control_horizon" or "blocks" not in options}


def close_the_loop(cases, seed):
    """Returns how many steps were compared."""
    rng = np.random.default_rng(seed)
    truth = random_truth(rng, cases)
    options, op = random_options(rng, truth, cases), truth.op
    observer = Filter(truth, 0.1, 0.05) if {"observer", "missed samples"} & {*cases} else None
    kalman = observer and mpcqp.Kalman(process_noise=0.1, measurement_noise=0.05, integrators=None)
    controller = mpcqp.Controller(truth.as_plant(), **options, observer=kalman)
    x, past, given_at, before = 0.1 * rng.normal(size=4), [0 * op["u"]], 0, {}
    for k in range(STEPS):
        if "update" in cases and k == 3:
            new = random_options(rng, truth, rng.choice(OF_KEYWORDS, 3))
            controller.update(**{name: new.get(name) for name in {*options, *new} - {"horizon"}})
            options, given_at = new, k
        if "new matrices" in cases and k % 2 and not observer:
            truth = replace(truth, A=truth.A + 0.1 * rng.normal(size=(4, 4)), B=1.1 * truth.B)
            controller.update(A=truth.A, B=truth.B)
        given, believed = dict(x=x + op["x"]), x
        if observer:
            y = truth.output(x, [*past, past[-1]]) + 0.05 * rng.normal(size=len(truth.C))
            y[rng.random(len(y)) < 0.4 * ("missed samples" in cases)] = np.nan
            given, believed = dict(y=y + op["y"]), observer.estimate(y, past)
        expected = plan(truth, believed, past, options, k - given_at)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*y is NaN")
            if expected is None:
                with pytest.raises(mpcqp.ControlError, match=r"infeasible.*cannot be met"):
                    controller(**given, **before)
                return k
            u = controller(**given, **before)
        np.testing.assert_allclose(u, expected[1][0], rtol=0, atol=2e-5)
        np.testing.assert_allclose(controller.estimate, believed + op["x"], rtol=0, atol=1e-8)
        for ours, theirs in zip(controller.prediction, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=2e-4)
        if "u_last" in cases:
            before = dict(u_last=(u := u + 0.02 * rng.normal(size=len(u))))
        past.append(u - op["u"])
        d = np.atleast_2d(options.get("d", op["d"])).take(k - given_at, 0, mode="clip") - op["d"]
        x = truth.advance(x, past, d)
        if observer:
            observer.prior = truth.advance(believed, past, d)
    return STEPS


OF_KEYWORDS = list(keywords(np.random.default_rng(0), random_truth(np.random.default_rng(0), ())))
CASES = [*OF_THE_PLANT, *OF_THE_LOOP, *OF_KEYWORDS]


def mixture(seed):
    rng = np.random.default_rng([seed, 1])
    return [case for case in CASES if rng.random() < (0.15 if case in OF_KEYWORDS else 0.35)]


@pytest.mark.parametrize("case", CASES)
def test_alone(case):
    assert sum(close_the_loop([case], seed) for seed in range(2)) >= STEPS


@pytest.mark.parametrize("first_seed", range(0, 80, 10))
def test_in_combination(first_seed):
    assert sum(close_the_loop(mixture(seed), seed) for seed in range(first_seed, first_seed + 10)) > 5 * STEPS
