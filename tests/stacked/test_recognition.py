"""The stages are found however a QP is stacked, and any QP gets an answer that can be verified."""

import numpy as np
import pytest
import scipy.sparse as sp
from generators import random_problem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import perm
from stacked import STYLES, Stacker, assert_true, qp_of, scrambled, set_up, sizes_of, styled_qp, whole_number_qp

import mpcqp
import mpcqp.osqp as osqp
from mpcqp._stacked.solve import pool

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
seeds = st.integers(0, 2**32)


@pytest.fixture(autouse=True)
def without_earlier_plans():
    """One that covers a like QP too would have wider stages."""
    pool._PLANS.clear()


def dense_fields(rng):
    N, nx, nu, ng = map(int, rng.integers([4, 2, 1, 0], [40, 7, 4, 3]))
    A, root = rng.normal(size=(N, nx, nx)), rng.normal(size=(N, nx + nu, nx + nu))
    H = root @ root.swapaxes(1, 2) + np.eye(nx + nu)
    fields = dict(horizon=N, A=A / np.linalg.norm(A, 2, (1, 2), True), B=rng.normal(size=(N, nx, nu)))
    fields |= dict(Q=H[:, :nx, :nx], S=H[:, :nx, nx:], R=H[:, nx:, nx:], q=rng.normal(size=(N, nx)) * 5)
    fields |= dict(x0=rng.normal(size=nx), u_min=-0.3, u_max=0.4, x_max=0.5, x_soft_l1=3.0, x_soft_l2=1.0)
    return fields | (dict(C=rng.normal(size=(ng, nx)), D=rng.normal(size=(ng, nu)), g_max=9.0) if ng else {})


@seeded
@given(seeds, st.sampled_from([0, 0.3, 0.6]))
def test_a_staged_problem_in_any_order_and_scaling_has_its_own_answer_and_sizes(seed, spread):
    rng = np.random.default_rng(seed)
    problem = mpcqp.Problem(**dense_fields(rng))
    qp, back = scrambled(qp_of(*problem.to_qp()), rng, spread)
    solver, expected = set_up(qp), mpcqp.solve(problem)
    results = solver.solve(raise_error=True)
    assert_true(qp, results)
    z = np.r_[np.c_[expected.x[:-1], expected.u].ravel(), expected.x[-1]]
    np.testing.assert_allclose((back @ results.x)[: len(z)], z, atol=1e-6)
    assert sizes_of(solver)[:3] == (problem.horizon, problem.nx, problem.nu)
    assert sizes_of(solver)[3] == len(problem.C)


@seeded
@given(seeds)
def test_the_status_is_that_of_the_problem(seed):
    problem = mpcqp.Problem(**random_problem(seed, horizon=1 + seed % 12, singular=False, feasible=False))
    qp, _ = scrambled(qp_of(*problem.to_qp()), np.random.default_rng(seed))
    results, expected = set_up(qp, eps_abs=1e-9, eps_rel=0).solve(), mpcqp.solve(problem)
    assert_true(qp, results)
    assert (results.info.status == "solved") == (expected.status == "solved")
    assert results.info.obj_val == pytest.approx(min(expected.objective, 1e30), rel=1e-6, abs=1e-6)


@settings(seeded, max_examples=600)
@given(seeds)
def test_whole_numbers_with_no_structure(seed):
    qp = whole_number_qp(np.random.default_rng(seed))
    assert_true(qp, set_up(qp).solve())


@seeded
@given(seeds, st.lists(st.sampled_from(STYLES), max_size=4), st.sampled_from([1, 2, 5, 14]), st.booleans())
def test_styles_in_any_combination(seed, styles, horizon, is_sparse):
    rng = np.random.default_rng(seed)
    qp, _ = scrambled(styled_qp(rng, styles, horizon, density=0.4 if is_sparse else 1), rng)
    assert_true(qp, set_up(qp).solve())


# States, inputs and mixed rows, for a plant with four states and two inputs.
WIDTHS = dict.fromkeys(["implicit", "copies", "one_sided", "soft", "two_slacks", "free_start"], (4, 2, 0))
WIDTHS |= dict.fromkeys(["fixed_end", "polytope", "tie"], (4, 2, 0))
WIDTHS |= dict(rate_cost=(6, 2, 0), rate_limits=(6, 2, 2), increments=(6, 2, 2), epigraphs=(4, 2, 2), hull=(5, 2, 3))
WIDTHS |= dict(held_input=(6, 2, 0), shared_slack=(5, 3, 4), budget=(5, 2, 0), outputs=(4, 2, 1), delay=(6, 2, 0))
WIDTHS |= dict(disturbances=(4, 6, 0))


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("horizon", [30, 300])
def test_each_style_has_narrow_stages_at_any_horizon(style, horizon):
    rng = np.random.default_rng(1)
    qp, _ = scrambled(styled_qp(rng, [style], horizon, nx=4), rng)
    solver = set_up(qp)
    assert_true(qp, solver.solve(raise_error=True))
    assert np.all(np.array(sizes_of(solver)[1:4]) <= WIDTHS[style])


def test_a_plant_that_is_wider_than_its_horizon_runs_forwards_in_time():
    """Across a rod, each temperature would follow from its neighbours' by a division by 0.01."""
    stage, cells = Stacker(), 60
    x, u = stage.variables(6, cells), stage.variables(5, 1)
    A = 0.97 * np.eye(cells) + 0.01 * (np.eye(cells, k=1) + np.eye(cells, k=-1))
    stage.bound(1, 1, (1.0, x[0]))
    for t in range(5):
        stage.bound(0, 0, (1.0, x[t + 1]), (-A, x[t]), (-np.eye(cells, 1), u[t]))
    stage.square((1.0, x)), stage.square((1.0, u))
    solver = set_up(stage.qp())
    assert_true(stage.qp(), solver.solve(raise_error=True))
    assert sizes_of(solver)[:3] == (5, cells, 1)


def test_inputs_that_are_fixed_here_and_there_do_not_start_stages():
    limit = np.where(np.random.default_rng(0).random((80, 2)) < 0.1, 0, 1)
    problem = mpcqp.Problem(np.full((2, 2), 0.5), np.eye(2) + 1, 1, 1, horizon=80, x0=[9, 1], u_min=-limit, u_max=limit)
    solver = set_up(qp_of(*problem.to_qp()))
    assert solver.solve().info.obj_val == pytest.approx(mpcqp.solve(problem).objective)
    assert sizes_of(solver)[1:3] == (2, 2)


def test_multipliers_of_an_unstable_plant_over_a_long_horizon():
    qp = qp_of(*mpcqp.Problem([[1.5, 1], [0, 1.2]], [0, 1], 1, 1, horizon=400, x0=[1, 0], u_max=0.3).to_qp())
    assert_true(qp, set_up(qp).solve(raise_error=True), limit=1e-10)


def test_a_banded_cost_with_no_equalities():
    n, rng = 3000, np.random.default_rng(0)
    bend, points = sp.diags([1.0, -2, 1], [0, 1, 2], (n - 2, n)), rng.normal(size=n).cumsum()
    qp = qp_of(bend.T @ bend, np.zeros(n), sp.eye(n), points - 1, points + 1)
    solver = set_up(qp)
    assert_true(qp, solver.solve(raise_error=True))
    assert sum(sizes_of(solver)[1:3]) <= 4


def test_a_condensed_problem_is_one_dense_stage():
    rng = np.random.default_rng(0)
    G = np.tril(rng.normal(size=(150, 150)))
    qp = qp_of(G.T @ G + np.eye(150), 9 * rng.normal(size=150), np.r_[G, np.eye(150)], -np.ones(300), np.ones(300))
    solver = set_up(qp)
    assert_true(qp, solver.solve(raise_error=True))
    assert sizes_of(solver)[:3] == (1, 1, 150)


def test_a_large_qp_with_no_stages_is_refused():
    n, rng = 20_000, np.random.default_rng(0)
    A = sp.csc_matrix((rng.normal(size=4 * n), (np.arange(n).repeat(4), rng.integers(n, size=4 * n))), (n, n))
    solver = set_up(qp_of(sp.eye(n), np.ones(n), A, -np.ones(n), np.ones(n)))
    with pytest.raises(osqp.OSQPException, match="20000 variables and 20000 rows has no narrow stages"):
        solver.solve()


@pytest.mark.parametrize(("seconds", "degree"), [(1, 7), (10, 9), (30, 7), (30, 9), (100, 7)])
def test_a_spline_whose_coefficients_span_many_orders_of_magnitude(seconds, degree):
    """The least snap through a corridor. A longer time only scales it, and a degree above 7 adds nothing."""

    def spline(length, degree):
        stage, powers, rng = Stacker(), np.arange(degree + 1), np.random.default_rng(0)
        c, points, times = stage.variables(10, degree + 1), rng.normal(size=11).cumsum(), rng.uniform(0.5, 1.5, 10)
        at = lambda t, orders: np.array([perm(powers, k) * t ** (powers - k).clip(0) for k in orders])  # noqa: E731
        for i, t in enumerate(length * times):
            for node, weight in zip(*np.polynomial.legendre.leggauss(6), strict=True):
                stage.square(((weight * t / 2) ** 0.5 * at(t * (1 + node) / 2, [4]), c[i]))
            if i < 9:
                stage.bound(0, 0, (at(t, range(4)), c[i]), (-at(0.0, range(4)), c[i + 1]))
                stage.bound(points[i + 1] - 0.2, points[i + 1] + 0.2, (at(t, [0]), c[i]))
        for i, when in ((0, 0.0), (-1, t)):
            stage.bound(*[[points[i], 0, 0, 0]] * 2, (at(when, range(4)), c[i]))
        return set_up(stage.qp()).solve(raise_error=True).info.obj_val * length**7

    assert spline(float(seconds), degree) == pytest.approx(spline(2.0, 7), rel=1e-5)


def test_a_block_of_long_rows_is_dense_and_not_many_sums():
    """As in data-driven MPC, where the trajectory is a mix of recorded ones."""
    stage, records = Stacker(), np.random.default_rng(0).normal(size=(40, 200))
    mix, trajectory = stage.variables(200), stage.variables(40)
    stage.bound(0, 0, (records, mix), (-1.0, trajectory))
    stage.bound(0.1, 1, (1.0, trajectory))
    stage.square((1.0, mix))
    solver = set_up(stage.qp())
    assert_true(stage.qp(), solver.solve(raise_error=True))
    assert sizes_of(solver)[0] == 1
