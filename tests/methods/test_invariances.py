"""What must not change the inputs, and what must not stop a solve."""

import subprocess
import sys

import numpy as np
from generators import random_problem
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import mpcqp
from benchmarks.modelling import in_full, in_other_units, moved, with_bystander
from benchmarks.problems import discretise, within
from benchmarks.soak.kinds import planted

# A seed has no simpler neighbour, so shrinking would only take time.
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60, phases=[Phase.generate])
seeds, engines, norms = st.integers(0, 2**32), st.sampled_from(["serial", "tree"]), st.sampled_from(["l1", "l2"])


def inputs(fields, engine):
    solution = mpcqp.solve(mpcqp.Problem(**fields), engine=engine)
    assert solution.status == "solved"
    return solution.u


def assert_close(u, expected):
    np.testing.assert_allclose(u, expected, rtol=0, atol=1e-4)


def known(seed, last_weight=0.0):
    rng = np.random.default_rng(seed)
    fields, truth = planted(rng, last_weight)
    return fields, truth.u, rng


@seeded
@given(seeds, engines, st.floats(1, 4))
def test_the_origin_may_be_far_away(seed, engine, digits):
    fields, u, rng = known(seed)
    assert_close(inputs(moved(fields, 10**digits * rng.uniform(-1, 1, len(fields["x0"]))), engine)[0], u[0])


@seeded
@given(seeds, engines, st.floats(3, 7))
def test_the_last_weight_may_be_heavy(seed, engine, digits):
    fields, u, _ = known(seed, 10**digits)
    assert_close(inputs(fields, engine)[0], u[0])


@seeded
@given(seeds, engines, st.sampled_from([15, 1e4]))
def test_a_move_with_a_heavy_last_weight_may_start_anywhere(seed, engine, distance):
    rng = np.random.default_rng(seed)
    fields = discretise(np.eye(3, k=1), np.eye(3)[:, 2:], rng.choice([0.1, 1])) | within(u=1, x=[np.inf, 1, 1])
    fields |= dict(Q=10 ** rng.uniform(-4, 0) * np.eye(3), R=10 ** rng.uniform(-6, -2) * np.eye(1), QN=1e6 * np.eye(3))
    fields |= dict(x0=rng.uniform([-6, 0, 0], [-1, 1, 0]), horizon=int(rng.integers(10, 70)))
    assert_close(inputs(moved(fields, distance * np.eye(3)[0]), engine)[0], inputs(fields, engine)[0])


@seeded
@given(seeds, engines, norms)
def test_a_bystander_may_pay_a_penalty_of_1e8(seed, engine, norm):
    fields, u, _ = known(seed)
    assert_close(inputs(with_bystander(fields, norm, 1e8), engine)[0], u[0])


@seeded
@given(seeds, engines, st.floats(0, 5))
def test_any_units_will_do(seed, engine, digits):
    fields, u, rng = known(seed)
    X, U, cost = (10 ** rng.uniform(-digits, digits, size) for size in (*fields["B"].shape[-2:], None))
    assert_close(inputs(in_other_units(fields, X, U, cost), engine)[0] / U, u[0])


@seeded
@given(seeds, engines, st.sampled_from([True, "shift"]), st.floats(-6, 1), st.sampled_from([0, 1e4]))
def test_a_warm_start_ends_where_a_cold_one_does(seed, engine, warm_start, digits, distance):
    fields, u, rng = known(seed)
    fields = moved(fields, np.full(len(fields["x0"]), distance))
    solver = mpcqp.Solver(mpcqp.Problem(**fields | dict(r=rng.normal(fields["r"], 10**digits))), engine=engine)
    solver.solve()
    solver.update(r=fields["r"])
    solution = solver.solve(warm_start)
    assert solution.status == "solved"
    assert_close(solution.u[0], u[0])


@seeded
@given(seeds, engines, norms, st.floats(-2, 8))
def test_softening_never_makes_a_solvable_problem_fail(seed, engine, norm, digits):
    fields = in_full(random_problem(seed, soft=False, singular=False))
    hard = mpcqp.solve(mpcqp.Problem(**fields), engine=engine)
    penalties = {name: fields[name] + 10**digits for name in (f"x_soft_{norm}", f"g_soft_{norm}")}
    soft = mpcqp.solve(mpcqp.Problem(**fields | penalties), engine=engine)
    assert hard.status == soft.status == "solved"
    assert soft.objective <= hard.objective + 1e-6 * (1 + abs(hard.objective))
    if norm == "l1" and 10**digits > 2 * abs(np.c_[hard.mu_x, hard.mu_g]).max():
        assert_close(soft.u[0], hard.u[0])


EXTREMES = """
import itertools
import numpy as np
import mpcqp

plain = dict(A=[[1, 0.1], [2, 1]], B=[[0], [0.1]], Q=np.eye(2), R=[[1]], QN=np.eye(2), x0=[1, 0], c=[0, 0.1], r=[1])
limits = dict(u_min=-5, u_max=5, x_min=-2, x_max=2, C=[[1, 1]], g_max=3)
shapes = [dict(u_min=-5, u_max=5), limits, limits | dict(x_soft_l1=1, x_soft_l2=1)]
for shape, engine, power in itertools.product(shapes, ["serial", "tree"], [-300, -150, -20, 19, 150, 300]):
    fields = plain | shape
    for names in [*fields, "A B", "Q R QN r", "x0 c", "A Q x0"]:
        scaled = {name: np.multiply(fields[name], 10.0**power) for name in names.split()}
        solver = mpcqp.Solver(mpcqp.Problem(**fields | scaled, horizon=12), engine=engine)
        for solution in (solver.solve(), solver.solve("shift")):
            assert np.isfinite(solution.u).all() and solution.explain(), (names, power)
            assert solution.status != "unbounded", (names, power)
            assert solution.status != "infeasible" or "g_max" in shape, (names, power)
"""


def test_data_from_1e_minus_300_to_1e300_ends_with_a_status():
    mpcqp.precompile()
    # In a process of its own, because a compiled loop that never ends cannot be interrupted.
    subprocess.run([sys.executable, "-c", EXTREMES], check=True, timeout=120)
