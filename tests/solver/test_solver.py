"""Updates, warm starts and the feedback gain."""

import numpy as np
import pytest
from oracles import assert_optimal

import mpcqp
from benchmarks.problems import FAMILIES, corridor, masses, tracking, varying

BASE = corridor(20) | dict(CN=np.eye(1, 4), gN_min=[-1.9], gN_max=[1.9])
N, RNG = 20, np.random.default_rng(0)
CHANGES = dict(
    x0=[0.5, -0.5, 0.2, 0],
    A=BASE["A"] * (1 + 0.01 * RNG.normal(size=(N, 4, 4))),
    B=2 * BASE["B"],
    c=0.01 * RNG.normal(size=(N, 4)),
    Q=np.array([(1 + t) * np.eye(4) for t in range(N)]),
    S=0.1 * np.eye(4, 2),
    R=0,
    q=np.ones(4),
    r=RNG.normal(size=(N, 2)),
    QN=50,
    qN=[9, 9, 9, 9],
    u_min=-RNG.random((N, 2)),
    u_max=None,
    x_min=None,
    x_max=[2, 2, 0.1, 0.1],
    C=np.zeros((1, 4)),
    D=RNG.normal(size=(N, 1, 2)) + 3,
    g_min=-0.5,
    g_max=-0.1,
    CN=[[0, 5, 0, 0]],
    gN_min=0.5,
    gN_max=-0.5,
    x_soft_l1=0.5,
    x_soft_l2=np.ones((N, 4)),
    g_soft_l1=0.01,
    g_soft_l2=0.01,
)


@pytest.mark.parametrize("engine", ["serial", "tree"])
@pytest.mark.parametrize("name", CHANGES)
def test_update_equals_fresh(name, engine):
    solver = mpcqp.Solver(mpcqp.Problem(**BASE), engine=engine)
    first = solver.solve()
    kept, fresh = first.u.copy(), mpcqp.solve(mpcqp.Problem(**BASE | {name: CHANGES[name]}))
    for _ in range(2):  # the second time, a field that has started to vary has its room
        solver.update(**{name: CHANGES[name]})
        changed = solver.solve()
        assert changed.status == fresh.status == "solved"
        assert changed.objective == pytest.approx(fresh.objective, rel=1e-9)
        np.testing.assert_allclose(changed.u, fresh.u, atol=1e-7)
        assert mpcqp.solve(changed.problem).objective == pytest.approx(fresh.objective, rel=1e-9)
        solver.update(**{name: BASE.get(name)})
        np.testing.assert_allclose(solver.solve("shift").u, kept, atol=1e-7)
    np.testing.assert_array_equal(first.u, kept)


def test_a_given_terminal_weight_does_not_follow_Q():
    solver = mpcqp.Solver(mpcqp.Problem(1, 1, 2, 1, horizon=3))
    solver.update(Q=3)
    assert solver.problem.QN == 3
    solver.update(QN=5)
    solver.update(Q=4)
    assert solver.problem.QN == solver.solve().problem.QN == 5


@pytest.mark.parametrize(
    "bad",
    [dict(q=np.full((N, 4), np.nan)), dict(R=-1), dict(u_min=3), dict(S=np.ones((4, 2))), dict(horizon=5), dict(xo=0)],
    ids=lambda bad: next(iter(bad)),
)
def test_a_refused_update_changes_nothing(bad):
    solver = mpcqp.Solver(mpcqp.Problem(**BASE))
    solver.update(x0=BASE["x0"], q=BASE["q"])
    before = solver.solve(False)
    with pytest.raises(ValueError, match=next(iter(bad))):
        solver.update(x0=np.ones(4), **bad)
    np.testing.assert_array_equal(solver.solve(False).u, before.u)


def test_no_memory_is_shared_with_the_caller():
    fields = varying(10)
    problem = mpcqp.Problem(**fields)
    solver, x0 = mpcqp.Solver(problem), np.ones(7)
    solver.update(x0=x0)
    solver.update(x0=x0)
    expected = mpcqp.solve(problem.replace(x0=x0))
    fields["A"][:] = x0[:] = np.nan
    solution = solver.solve()
    np.testing.assert_array_equal(solution.u, expected.u)
    assert np.isfinite(problem.A).all() and (solution.problem.x0 == 1).all()
    with pytest.raises(ValueError, match="read-only"):
        problem.A[0] = 0
    with pytest.raises(AttributeError, match="does not change"):
        problem.x0 = x0


@pytest.mark.parametrize("method", ["auto", "interior_point"])
@pytest.mark.parametrize("engine", ["serial", "tree"])
@pytest.mark.parametrize("name", ["tracking", "masses", "corridor", "pendulum"])
def test_warm_equals_cold_and_saves_work(name, engine, method):
    fields, preview = FAMILIES[name](32), FAMILIES[name](92).get("q")
    solver = mpcqp.Solver(mpcqp.Problem(**fields), engine=engine, method=method)
    warm_work = cold_work = 0
    for k in range(60):
        fields |= {} if preview is None else dict(q=preview[k : k + 32])
        solver.update(x0=fields["x0"], q=fields.get("q"))
        warm, cold = solver.solve("shift"), mpcqp.solve(mpcqp.Problem(**fields), engine=engine, method=method)
        assert_optimal(fields, warm)
        np.testing.assert_allclose(warm.u, cold.u, atol=1e-7)
        warm_work, cold_work = warm_work + warm.factorisations, cold_work + cold.factorisations
        fields["x0"] = warm.x[1]
    assert warm_work < 0.75 * cold_work


@pytest.mark.parametrize("fields", [tracking(300), corridor(300)], ids=["tracking", "corridor"])
@pytest.mark.parametrize("engine", ["serial", "tree"])
def test_only_a_warm_start_reuses_work(fields, engine):
    solver = mpcqp.Solver(mpcqp.Problem(**fields), engine=engine)
    first, again = solver.solve(), solver.solve()
    assert again.iterations <= 2 and again.factorisations == 0
    solver.update(x0=0.5 * fields["x0"])
    solver.solve("shift")
    solver.update(x0=fields["x0"])
    cold = solver.solve(False)
    assert cold.factorisations == first.factorisations
    np.testing.assert_array_equal(cold.u, first.u)


@pytest.mark.parametrize("spoil", [1e2, 1e200, 1e308])
@pytest.mark.parametrize("engine", [dict(engine="serial"), dict(engine="tree"), dict(engine="tree", segment_length=2)])
def test_a_failed_step_does_not_poison_the_next(spoil, engine):
    fields = masses(30)
    solver = mpcqp.Solver(mpcqp.Problem(**fields), **engine)
    expected = solver.solve()
    solver.update(x0=spoil * fields["x0"])
    assert solver.solve("shift").status in ("infeasible", "inaccurate")
    solver.update(x0=fields["x0"])
    np.testing.assert_array_equal(solver.solve("shift").u, expected.u)


@pytest.mark.parametrize("engine", ["serial", "tree"])
@pytest.mark.parametrize(
    "fields",
    [
        tracking(30, 1),
        masses(30),
        corridor(30) | dict(x0=[-1.5, 0.6, -0.95, -0.95]),
        corridor(30) | dict(x0=[-2.1, 0, 0, 0], x_soft_l2=5),
    ],
    ids=["tracking", "masses", "corridor", "soft"],
)
def test_feedback_gain_equals_finite_differences(fields, engine):
    problem = mpcqp.Problem(**fields)
    solver = mpcqp.Solver(problem, engine=engine)
    solution, gain = solver.solve(), solver.feedback_gain()
    nudged = [
        [mpcqp.solve(problem.replace(x0=problem.x0 + h * e)).u[0] for e in np.eye(problem.nx)] for h in (1e-6, -1e-6)
    ]
    np.testing.assert_allclose(gain, np.subtract(*nudged).T / 2e-6, atol=1e-5)
    assert abs(gain).max() > 0.01
    after = solver.solve()
    assert after.engine == engine
    np.testing.assert_allclose(after.u, solution.u, atol=1e-9)


def test_feedback_gain_needs_a_current_solution():
    solver = mpcqp.Solver(mpcqp.Problem(**BASE))
    solver.solve()
    solver.update(x0=np.zeros(4))
    with pytest.raises(RuntimeError, match="no update since"):
        solver.feedback_gain()


def active(solution):
    return {name: np.argwhere(mask)[:, 0].tolist() for name, mask in solution.active_set.items() if mask.any()}


def test_the_active_set_has_soft_bounds_equalities_and_rows_without_force():
    limits = dict(u_min=-1, x_max=3, x_soft_l2=1, C=1, g_min=[-9, -9, -9, 2], CN=1, gN_min=1.5, gN_max=1.5)
    solution = mpcqp.solve(mpcqp.Problem(1, 1, 1, 0.1, horizon=4, x0=5, **limits))
    np.testing.assert_allclose(solution.x[:, 0], [5, 4, 3, 2, 1.5])
    assert active(solution) == dict(u_min=[0, 1, 2], x_max=[0, 1], g_min=[3], gN_min=[0], gN_max=[0])
    assert all(mask.shape == getattr(solution, f"mu_{name[:-4]}").shape for name, mask in solution.active_set.items())
    with pytest.raises(RuntimeError, match="infeasible problem has no active set"):
        active(mpcqp.solve(solution.problem.replace(x0=9)))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_active_set_of_an_interior_point(unit):
    problem = mpcqp.Problem(1, 1, 1, 0.1, horizon=5, x0=3 * unit, u_min=-unit, u_max=unit, x_min=0.5 * unit)
    exact = mpcqp.solve(problem, method="interior_point")
    early = mpcqp.solve(problem, method="interior_point", max_iter=exact.iterations - 1)
    assert early.mu_u.all() and (early.u > -unit).all()
    assert active(early) == active(exact) == dict(u_min=[0, 1], x_min=[2, 3, 4])
