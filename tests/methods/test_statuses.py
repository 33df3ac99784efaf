"""Honest failure."""

import numpy as np
import pytest
from oracles import assert_descent_ray, assert_farkas, assert_optimal

import mpcqp
from benchmarks.problems import FAMILIES, PLANTS, corridor, pendulum, tracking

INTEGRATOR = dict(A=np.eye(1), B=np.eye(1), Q=np.eye(1), R=np.eye(1), x0=[5.0], u_min=-1, u_max=1, horizon=8)


def solve(fields, **settings):
    return mpcqp.solve(mpcqp.Problem(**fields), **settings)


def pushed_to_its_reach(fields, miss):
    """The most driven state must at once go `miss` further than the inputs can take it."""
    i = abs(fields["B"]).sum(1).argmax()
    lower = np.full((fields["horizon"], len(fields["x0"])), -np.inf)
    lower[0, i] = fields["A"][i] @ fields["x0"] + abs(fields["B"][i]) @ fields["u_max"] + miss
    return {name: value for name, value in fields.items() if name[:2] not in ("x_", "g_")} | dict(x_min=lower)


@pytest.mark.parametrize("engine", ["serial", "tree"])
@pytest.mark.parametrize("N", [10, 100, 1000])
@pytest.mark.parametrize("name", ["masses", "corridor", "servo", "citation", "afti16"])
def test_missing_by_1e_4(name, N, engine):
    fields = (FAMILIES | PLANTS)[name](N)
    solution = solve(pushed_to_its_reach(fields, 1e-4), engine=engine)
    assert_farkas(pushed_to_its_reach(fields, 1e-4), solution)
    assert solution.iterations < 50
    assert_optimal(pushed_to_its_reach(fields, -1e-4), solve(pushed_to_its_reach(fields, -1e-4), engine=engine))


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (
            dict(x_max=[9, 9, 1.5, 9, 9, 9, 9, 9]),
            "x_max[0] at stage 3 cannot be met with u_min[0] at stages 0 to 2. Widen these bounds, or soften",
        ),
        (dict(x_max=1), "x_max[0] at stage 1 cannot be met with u_min[0] at stage 0."),
        (dict(CN=[[1]], gN_min=20), "gN_min[0] cannot be met with u_max[0] at stages 0 to 7."),
        (dict(C=[[0]], g_min=1), "g_min[0] at stage 0 cannot be met from x0, whatever the inputs."),
        (
            dict(C=[[1], [1]], D=[[1], [1]], g_min=[5, -9], g_max=[9, 4.5]),
            "g_min[0] at stage 0 and g_max[1] at stage 0",
        ),
    ],
)
def test_conflicts_are_named(extra, words):
    solution = solve(INTEGRATOR | extra)
    assert solution.status == "infeasible" and solution.objective == np.inf
    assert words in solution.explain() and words in repr(solution)


def test_explanation_survives_a_later_update():
    solver = mpcqp.Solver(mpcqp.Problem(**INTEGRATOR, x_max=6))
    solver.update(x0=[9.0])
    failed = solver.solve()
    solver.update(x0=np.zeros(1), x_max=100)
    assert failed.problem.x0 == 9 and failed.problem.x_max == 6
    assert "x_max[0] at stage 1" in failed.explain()


@pytest.mark.parametrize("method", ["auto", "active_set", "interior_point"])
@pytest.mark.parametrize("engine", ["serial", "tree"])
def test_unbounded(method, engine):
    fields = dict(A=np.eye(2), B=np.eye(2), Q=np.diag([1.0, 0]), R=np.diag([1.0, 0]), r=[0, -1], u_min=0, horizon=12)
    solution = solve(fields, method=method, engine=engine)
    assert_descent_ray(fields, solution)
    assert solution.iterations < 40


@pytest.mark.parametrize(("limit", "status"), [(6, "unbounded"), (1, "infeasible")])
def test_unbounded_needs_a_feasible_point(limit, status):
    fields = dict(A=np.eye(2), B=np.eye(2), R=np.diag([1.0, 0]), r=[0, -1], u_min=-1, x0=[5, 0], horizon=6)
    assert solve(fields | dict(x_max=[limit, np.inf])).status == status


@pytest.mark.parametrize("method", ["auto", "active_set", "interior_point"])
@pytest.mark.parametrize("N", [30, 300, 10_000])
def test_runaway_state_is_never_infeasible(N, method):
    fields = pendulum(N) | dict(x0=np.array([0, 0, 3.0, 0]))
    solution = solve(fields, method=method, max_iter=100)
    assert solution.status not in ("infeasible", "unbounded")
    assert np.isfinite(solution.x).all() and abs(solution.u).max() <= 5
    if solution.status == "solved":
        assert_optimal(fields, solution)


@pytest.mark.parametrize("limit", [dict(max_iter=1), dict(max_iter=2), dict(time_limit=1e-9)], ids=str)
@pytest.mark.parametrize("fields", [corridor(200), tracking(200) | dict(u_max=1)], ids=["corridor", "tracking"])
@pytest.mark.parametrize("method", ["auto", "interior_point"])
def test_limits_return_a_usable_iterate(method, fields, limit):
    solution = solve(fields, method=method, **limit)
    assert solution.status == ("time_limit" if "time_limit" in limit else "iteration_limit")
    assert solution.iterations == limit.get("max_iter", 1)
    assert all(np.isfinite(array).all() for array in (solution.x, solution.costate, solution.mu_u, solution.objective))
    assert (solution.u >= fields["u_min"]).all() and (solution.u <= fields["u_max"]).all()
    assert max(solution.primal_residual, solution.dual_residual, solution.complementarity) > 1e-8


def test_unreachable_tolerance_is_not_called_solved():
    solution = solve(corridor(50), tol=1e-20)
    assert solution.status == "inaccurate"
    np.testing.assert_allclose(solution.u, solve(corridor(50)).u, atol=1e-6)


def test_overflow_gives_a_finite_answer():
    solution = solve(dict(A=1e200, B=1, Q=1e200, R=1, x0=1e100, u_min=1, u_max=2, horizon=5))
    assert solution.status == "inaccurate"
    assert np.isfinite(solution.x).all() and (solution.u == 1).all()


def test_verbose_and_repr(capsys):
    solution = solve(corridor(100), verbose=True)
    lines = capsys.readouterr().out.splitlines()
    rows = [line for line in lines if "route" not in line]
    assert sum(" interior point " in row or " active set " in row for row in rows) == solution.iterations
    assert any("exact finish" in line for line in lines)
    assert all(word in repr(solution) for word in ("solved", "primal", "dual", " ms", "interior_point"))
    assert f"{solution.status}" == "solved" and solution.status is mpcqp.Status.SOLVED
    np.testing.assert_array_equal(solution.u, solve(corridor(100)).u)
