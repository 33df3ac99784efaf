"""Wrote version_1_extended*.pickle, when run with the package of commit 6333747. Do not run it with a later one.

Each object is stored with what that commit went on to compute from it.
"""

import copy
import pickle
import warnings
from pathlib import Path

import control
import numpy as np

import mpcqp
import mpcqp.jax
import mpcqp.torch

warnings.simplefilter("ignore")
s = control.tf("s")
CART = [[1, 0.1], [0, 1]], [[0.005], [0.1]]
PLANTS = dict(
    oven=mpcqp.Plant(-0.1, 0.2, 1, dt=1, continuous=True, delay=2.5, u_op=40, y_op=70, inputs="gas", outputs="heat"),
    lags=mpcqp.Plant((2 * s + 1) / ((5 * s + 1) * (3 * s + 1) ** 2), dt=0.5),
    sampled=mpcqp.Plant(control.c2d(1 / (s + 1) ** 3, 0.2)),
    pole_twice=mpcqp.Plant(1 / s + 1 / (s * (s + 1)), dt=0.2),
    column=mpcqp.Plant(
        control.tf([[[12.8], [-18.9]], [[6.6], [-19.4]]], [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]]),
        dt=1,
        delay=[[1, 3], [7, 3]],
    ),
    second_order=mpcqp.Plant(
        control.tf([[[1, 2], [3]]], [[[40, 13, 1], [900, 60, 1]]]), dt=2, delay=[[1, 3]], outputs="level"
    ),
)
OBSERVED = dict(horizon=20, Qy=1, R_rate=0.5, observer=mpcqp.Kalman(measurement_noise=0.1))
CONTROLLERS = dict(
    oven=mpcqp.Controller(PLANTS["oven"], **OBSERVED, R=0.01, y_ref=75, u_max=60, rate_max=3, on_failure="fallback"),
    lags=mpcqp.Controller(PLANTS["lags"], **OBSERVED, y_ref=np.linspace(0, 1, 12), blocks=[1, 3, 16], tol=1e-9),
    sampled=mpcqp.Controller(PLANTS["sampled"], **OBSERVED, y_ref=1),
    column=mpcqp.Controller(PLANTS["column"], **OBSERVED, y_ref=[1, 0], y_max=[1.1, 0.2], y_soft_l1=50),
    second_order=mpcqp.Controller(PLANTS["second_order"], **OBSERVED, y_ref=1),
    cart=mpcqp.Controller(
        *CART, horizon=15, Q=[10, 1], R=0.1, QN="lqr", x_ref=[1, 0], u_max=mpcqp.Preview([1] * 6 + [0.2]), u_last=0.1
    ),
)


def running(controller):
    """A controller in mid-run, the measurements that came next, and the inputs that it gave for them."""
    run = mpcqp.simulate(copy.deepcopy(controller), None, 9)
    measurements = [dict(x=x) for x in run.x] if run.estimate is None else [dict(y=y + 0.01) for y in run.y]
    for measurement in measurements[:4]:
        controller(**measurement)
    stored = copy.deepcopy(controller)
    plan, estimate = tuple(controller.prediction), controller.estimate
    inputs = [controller(**measurement) for measurement in measurements[4:]]
    return dict(controller=stored, plan=plan, estimate=estimate, measurements=measurements[4:], inputs=inputs, run=run)


def write(name, content):
    Path(__file__).with_name(f"version_1_extended{name}.pickle").write_bytes(pickle.dumps(content))


problem = mpcqp.Problem(*CART, Q=[10, 1], R=0.1, horizon=8, x0=[1, 0], u_min=-1)
plants = {name: (plant, {key: getattr(plant, key) for key in "ABCD"}) for name, plant in PLANTS.items()}
controllers = {name: running(controller) for name, controller in CONTROLLERS.items()}
write("", dict(plants=plants, controllers=controllers, observer=OBSERVED["observer"]))
write("_torch", mpcqp.torch.Layer(problem, on_failure="warn", tol=1e-9))
write("_jax", mpcqp.jax.Layer(problem, on_failure="warn", tol=1e-9))
