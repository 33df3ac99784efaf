"""cvxpy models give Clarabel's answers, duals and statuses."""

import cvxpy as cp
import numpy as np
import pytest

from mpcqp.cvxpy import MPCQP

TIGHT = dict(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
EXTRAS = dict(
    plain=lambda x, u: (0, []),
    weights=lambda x, u: (sum(cp.quad_form(column - 1, np.eye(2) + 0.5) for column in u.T), []),
    rates=lambda x, u: (cp.sum_squares(cp.diff(u, axis=1)), [cp.abs(cp.diff(u, axis=1)) <= 0.3]),
    norms=lambda x, u: (0.3 * cp.norm1(u) + 5 * cp.sum(cp.pos(x[1] - 0.8)) + cp.sum_squares(cp.neg(x[0])), []),
    peak=lambda x, u: (3 * cp.norm_inf(u[0]) + cp.sum(cp.huber(x[2])), []),
    budget=lambda x, u: (0, [cp.sum(u) <= 1]),
)


def model(extra, N=25):
    rng = np.random.default_rng(0)
    A, B = np.eye(3) + 0.05 * rng.normal(size=(3, 3)), rng.normal(size=(3, 2))
    x, u, start = cp.Variable((3, N + 1)), cp.Variable((2, N)), cp.Parameter(3)
    cost, more = extra(x, u)
    rows = [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ u, cp.abs(u) <= 1, x[0] <= 4, *more]
    return cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + 0.1 * cp.sum_squares(u) + cost + 7), rows), u, start


@pytest.mark.parametrize("name", EXTRAS)
def test_models(name):
    (problem, u, start), (twin, twin_u, twin_start) = model(EXTRAS[name]), model(EXTRAS[name])
    for start.value in ([2, -1, 0.5], [1.5, -1, 1], [5, 0, 0], [0, 0, 0]):
        twin_start.value = start.value
        assert problem.solve(solver=MPCQP()) == pytest.approx(twin.solve(**TIGHT))
        assert problem.status == twin.status
        if problem.status == "optimal":
            np.testing.assert_allclose(u.value, twin_u.value, atol=1e-4)
            np.testing.assert_allclose(*(each.constraints[0].dual_value for each in (problem, twin)), atol=1e-3)
    horizon, nx, nu, _, _ = problem._solver_cache["MPCQP"]._solver.plan.sizes
    assert horizon >= 24 and nx + nu <= 12


def test_a_new_instance_at_each_solve_does_not_compile_the_model_again():
    problem, _, start = model(EXTRAS["plain"])
    start.value = np.ones(3)
    problem.solve(solver=MPCQP())
    compiled = problem._cache.param_prog
    problem.solve(solver=MPCQP())
    assert problem._cache.param_prog is compiled is not None
    assert problem.solver_stats.solver_name == "MPCQP" and problem.solver_stats.num_iters > 0


def test_linear_unconstrained_and_unbounded_models():
    x = cp.Variable(2, nonneg=True)
    assert cp.Problem(cp.Maximize(x[0] + 2 * x[1]), [cp.sum(x) <= 3]).solve(solver=MPCQP()) == pytest.approx(6)
    assert cp.Problem(cp.Maximize(x[0])).solve(solver=MPCQP()) == np.inf
    z = cp.Variable(bounds=[-1, 1])
    assert cp.Problem(cp.Minimize((z - 3) ** 2)).solve(solver=MPCQP(), eps_abs=1e-6) == pytest.approx(4)
    assert cp.Problem(cp.Minimize(cp.square(cp.Variable()) + 1)).solve(solver=MPCQP()) == pytest.approx(1)


def test_cones_and_bad_settings_are_refused():
    x = cp.Variable(2)
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Minimize(x[0]), [cp.norm(x) <= 1]).solve(solver=MPCQP())
    with pytest.raises(cp.SolverError, match="max_iter must be positive"):
        cp.Problem(cp.Minimize(cp.sum_squares(x))).solve(solver=MPCQP(), max_iter=0)
