"""What makes the serial engine quick must not change an answer. The tree has none of it but sparse rows."""

import numpy as np
import pytest
from generators import random_problem
from oracles import assert_optimal

import mpcqp
from benchmarks.problems import corridor, masses, pendulum
from benchmarks.published import PUBLISHED


def assert_equals_the_tree(fields, solution):
    assert_optimal(fields, solution)
    np.testing.assert_allclose(solution.u, mpcqp.solve(mpcqp.Problem(**fields), engine="tree").u, atol=1e-6)


@pytest.mark.parametrize("soft", [{}, dict(x_soft_l1=3), dict(x_soft_l2=50), dict(x_soft_l1=1, x_soft_l2=20)], ids=str)
@pytest.mark.parametrize("family", [corridor, masses])
def test_a_loop_whose_rows_come_and_go_is_not_factored_again(family, soft):
    fields, rng, sets, factorisations = family(12) | soft, np.random.default_rng(0), set(), 0
    solver = mpcqp.Solver(mpcqp.Problem(**fields))
    solution = solver.solve()
    for _ in range(15):
        fields["x0"] = 0.97 * solution.x[1] + 0.01 * rng.normal(size=len(fields["x0"]))
        solver.update(x0=fields["x0"])
        solution = solver.solve("shift")
        assert_equals_the_tree(fields, solution)
        sets.add(np.flatnonzero(np.c_[solution.mu_x, solution.mu_u]).tobytes())
        factorisations += solution.factorisations
    assert len(sets) > 5 and factorisations == 0


@pytest.mark.parametrize("seed", range(40))
def test_what_is_kept_between_solves_follows_every_update(seed):
    rng, fields = np.random.default_rng(seed), random_problem(seed, horizon=2 + seed % 7, singular=False)
    solver = mpcqp.Solver(mpcqp.Problem(**fields))
    solver.solve()
    changes = dict(
        r=lambda old: rng.normal(size=fields["B"].shape[-1]),
        R=lambda old: 2 * old,
        u_max=lambda old: old + rng.random(old.shape),  # this also parts equalities
        x_min=lambda old: np.where(rng.random(old.shape) < 0.3, -np.inf, old - 0.1),
        g_max=lambda old: old + 0.1,
        x_soft_l2=lambda old: old + 5,
    )
    for name in rng.choice(list(changes), 6):
        fields[name] = changes[name](getattr(solver.problem, name))
        if not fields[name].size:
            del fields[name]
            continue
        solver.update(**{name: fields[name]})
        assert_equals_the_tree(fields, solver.solve())


def test_inputs_that_equalities_tie_together_can_all_lie_on_a_bound():
    fields = PUBLISHED["aircraft"]()
    solution = mpcqp.solve(mpcqp.Problem(**fields))
    assert_optimal(fields, solution)
    assert solution.factorisations == 1 and solution.iterations <= 5


@pytest.mark.parametrize("name", ["spacecraft", "cheetah", "masses"])
def test_a_cold_solve_with_many_violations_loses_one_factorisation_at_most(name):
    problem = mpcqp.Problem(**PUBLISHED[name]())
    auto, interior = (mpcqp.solve(problem, method=method) for method in ("auto", "interior_point"))
    assert auto.iterations <= interior.iterations + 1 and auto.factorisations <= interior.factorisations + 1


def test_a_roll_out_finds_a_run_of_saturated_inputs_sooner():
    rolled = tested = 0
    for fields in (pendulum(16, seed) for seed in range(5)):
        solution = mpcqp.solve(mpcqp.Problem(**fields), engine="serial")
        assert_equals_the_tree(fields, solution)
        rolled += solution.iterations
        tested += mpcqp.solve(mpcqp.Problem(**fields), engine="tree").iterations
    assert rolled < 0.7 * tested


@pytest.mark.parametrize("engine", ["serial", "tree"])
@pytest.mark.parametrize("name", ["A", "B", "Q", "C", "D"])
def test_an_update_may_fill_a_zero_and_empty_it_again(name, engine):
    nx, nu, rng = 21, 3, np.random.default_rng(0)
    sparse = dict(A=0.9 * np.eye(nx, k=-nu), B=np.eye(nx, nu), Q=np.eye(nx), C=np.eye(2, nx), D=np.eye(2, nu))
    fields = sparse | dict(
        R=np.eye(nu), horizon=9, x0=rng.normal(size=nx), u_min=-0.3, g_max=0.2, g_soft_l2=10, r=-np.ones(nu)
    )
    solver = mpcqp.Solver(mpcqp.Problem(**fields), engine=engine)
    first = solver.solve()
    corners = np.zeros_like(sparse[name])
    corners[0, -1] = corners[-1, 0] = 0.5
    for matrix in (sparse[name] + corners, sparse[name] + 0.05, sparse[name]):
        solver.update(**{name: matrix})
        solution = solver.solve()
        assert_optimal(fields | {name: matrix}, solution)
        assert np.isclose(solution.objective, first.objective) == (matrix is sparse[name])


@pytest.mark.parametrize("seed", range(3))
def test_a_roll_out_that_loses_an_unstable_plant_is_dropped(seed):
    serial, tree = (mpcqp.solve(mpcqp.Problem(**pendulum(128, seed)), engine=name) for name in ("serial", "tree"))
    assert_optimal(pendulum(128, seed), serial)
    assert serial.factorisations <= 1.5 * tree.factorisations
