"""An exported controller gives in C the inputs that it gives in Python."""

import subprocess
import warnings

import control
import numpy as np
import pytest
from c_solver import NEEDS_CC

import mpcqp

pytestmark = NEEDS_CC
STEPS = 40
LOOP = r"""
#include <stdio.h>
#include "column.h"
#include "cart.h"
static char memory[COLUMN_MEMORY + CART_MEMORY];

/* Each line of the input is a measurement, a reference with two rows, and the input that was really applied. */
int main(void) {
    column_solver *column = column_init(memory);
    cart_solver *cart = cart_init(memory + COLUMN_MEMORY);
    double in[10], out[2 + 1 + 2 + COLUMN_NX] = {0}, x[2], u[1] = {7}, one[1] = {1}, two[2] = {2, 2}, bad[2] = {0};
    cart_signals refused = {0}, crossed = {0}, mended = {0}, fast = {0};
    bad[1] = 0.0 / 0.0;
    refused.y_ref.values = one, refused.y_ref.rows = 1, refused.d.values = bad, refused.d.rows = 1;
    if (cart_step(cart, two, &refused, u) != CART_BAD_VALUE) return 1;
    refused.d.values = two, refused.d.rows = CART_HORIZON + 2;
    if (cart_step(cart, two, &refused, u) != CART_BAD_ARGUMENT) return 2;
    if (cart_step(cart, bad, NULL, u) != CART_BAD_VALUE) return 3;
    if (cart_step(cart, NULL, NULL, u) != CART_BAD_ARGUMENT) return 3;
    fast.x_max.values = two, fast.x_max.rows = 1;
    if (cart_step(cart, two, &fast, u) != CART_BAD_VALUE) return 4; /* the position had no limit */
    crossed.u_min.values = two, crossed.u_min.rows = 1;
    if (cart_step(cart, two, &crossed, u) != CART_CROSSED_BOUNDS) return 5;
    one[0] = -1, mended.u_min.values = one, mended.u_min.rows = 1;
    if (cart_step(cart, two, &mended, u) != CART_INFEASIBLE || u[0] != 7) return 6;

    for (int k = 0; fread(in, sizeof in, 1, stdin); k++) {
        column_signals signals = {0};
        if (k % 10 == 5) signals.y_ref.values = in + 2, signals.y_ref.rows = 2;
        if (k % 7 == 3) signals.u_last.values = in + 6;
        out[2] = column_step(column, in, &signals, out);
        x[0] = in[8], x[1] = in[9];
        out[4] = cart_step(cart, x, NULL, out + 3);
        for (int i = 0; i < COLUMN_NX; i++) out[5 + i] = column_estimate(column)[i];
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
"""


def controllers():
    gain, lag = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]])
    system = control.tf(gain[..., None].tolist(), np.dstack([lag, 0 * lag + 1]).tolist())
    names = dict(inputs=["reflux */ ??/", "Dampf²"])
    plant = mpcqp.Plant(system, dt=1, delay=[[1, 3], [6.5, 3]], u_op=[2, 1.7], y_op=[96, 0.5], **names)
    limits = dict(u_min=[1.8, 1.5], rate_max=0.05, y_max=mpcqp.Preview(np.linspace([98, 1.5], [97, 2], 30)))
    tuning = dict(Qy=1, R=0.5, R_rate=20, u_l1=0.05, u_price=[0.01, 0], blocks=[1, 2, 4], observer=mpcqp.Kalman())
    column = mpcqp.Controller(plant, horizon=15, on_failure="fallback", **limits, **tuning)
    limits = dict(u_min=-1, u_max=1, x_max=[np.inf, 0.4], y_ref=np.linspace(0, 1, 25), d=[0, 0.01])
    return column, mpcqp.Controller([[1, 0.1], [0, 1]], [0.005, 0.1], [1, 0], horizon=9, Qy=9, R=0.1, **limits)


ON_ARM = "aarch64-linux-gnu", "aarch64-linux-gnu-gcc -static", "qemu-aarch64-static -cpu cortex-a53"


@pytest.mark.parametrize(
    ("target", "compiler", "runner"),
    [pytest.param(None, "cc", "", id="host"), pytest.param(*ON_ARM, id="arm", marks=pytest.mark.slow)],
)
def test_c_gives_the_inputs_of_python(tmp_path, target, compiler, runner):
    (column, cart), rng = controllers(), np.random.default_rng(0)
    given, expected, x = [], [], np.zeros(2)
    cart(x)  # an export starts afresh
    column.export(tmp_path, "column", target)
    cart.export(tmp_path, "cart", target)
    cart.reset()
    for k in range(STEPS):
        y, y_ref, applied = (
            [96, 0.5] + 0.05 * rng.normal(size=2),
            rng.uniform([96, 0.5], [97, 1.5], (2, 2)),
            [1.95, 1.65],
        )
        y[0] = dict([(8, np.nan), (20, 103)]).get(k, y[0])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mpcqp.ControlWarning)
            u = column(y=y, u_last=applied if k % 7 == 3 else None, **dict(y_ref=y_ref) if k % 10 == 5 else {})
        given.append(np.r_[y, y_ref.ravel(), applied, x])
        push = cart(x)
        expected.append(np.r_[u, list(mpcqp.Status).index(column.solution.status), push, 0, column.estimate])
        x = cart.prediction.x[1]

    (tmp_path / "main.c").write_text(LOOP)
    command = f"{compiler} -std=c99 -pedantic -Wall -Werror main.c column.o cart.o -lm -o main"
    subprocess.run(command.split(), cwd=tmp_path, check=True)
    program = [*runner.split(), tmp_path / "main"]
    output = subprocess.run(program, input=np.array(given).tobytes(), capture_output=True, check=True).stdout
    np.testing.assert_allclose(np.frombuffer(output).reshape(STEPS, -1), expected, rtol=0, atol=1e-7)
    assert {row[2] for row in expected} == {0, 1} and max(row[9] for row in given) == pytest.approx(0.4)
