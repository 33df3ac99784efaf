"""Problems with input bounds only."""

from itertools import product

import numpy as np
import pytest
from generators import random_problem
from oracles import assert_descent_ray, assert_optimal, dense_solve

import mpcqp
from benchmarks import peers
from benchmarks.problems import FAMILIES, paper, pendulum, tracking, varying
from benchmarks.reference import Reference

pytestmark = pytest.mark.parametrize("engine", ["serial", "tree"])


def solve(fields, engine, **settings):
    return mpcqp.solve(mpcqp.Problem(**fields), method="active_set", engine=engine, **settings)


@pytest.mark.parametrize("seed", range(8))
def test_planted_optimum_with_weakly_active_bounds(seed, engine):
    N, rng = 60, np.random.default_rng(seed)
    fields = varying(N, seed)
    side = rng.integers(-1, 2, (N, 5))
    u = np.where(side > 0, 0.0, np.where(side < 0, 0.7, rng.uniform(0.1, 0.6, (N, 5))))
    mu, costate = side * rng.exponential(size=(N, 5)) * (rng.random((N, 5)) < 0.6), rng.normal(size=(N + 1, 7))
    A, B, Q, S, R = (fields[name] for name in "ABQSR")
    x = [fields["x0"]]
    for t in range(N):
        x.append(A[t] @ x[t] + B[t] @ u[t] + fields["c"][t])
    x = np.array(x)
    fields["q"] = costate[:-1] - x[:-1] @ Q - u @ S.T - np.einsum("tij,ti->tj", A, costate[1:])
    fields["r"] = mu - x[:-1] @ S - u @ R - np.einsum("tij,ti->tj", B, costate[1:])
    solution = solve(fields | dict(qN=costate[-1] - Q @ x[-1]), engine)
    for got, want in ((solution.x, x), (solution.u, u), (solution.costate, costate), (solution.mu_u, mu)):
        np.testing.assert_allclose(got, want, atol=1e-9)
    np.testing.assert_array_equal(solution.u[mu != 0], u[mu != 0])
    assert (solution.mu_u * side >= 0).all()


@pytest.mark.parametrize("seed", range(10))
def test_against_every_active_set(seed, engine):
    fields = varying(2, seed, 3, 2)
    reference = Reference(fields)
    inputs, candidates = np.flatnonzero(reference.is_input), []
    for choice in map(np.array, product([np.nan, 0.0, 0.7], repeat=4)):
        z = dense_solve(reference, inputs[~np.isnan(choice)], choice[~np.isnan(choice)])[0]
        if reference.excess(z).max() < 1e-12:
            candidates.append(z)
    best = min(candidates, key=reference.objective)
    np.testing.assert_allclose(solve(fields, engine).u, reference.inputs(best), atol=1e-10)


def unguarded_rule_cycles(R, r):
    held, seen = np.zeros(len(r), bool), []
    while tuple(held) not in seen:
        seen.append(tuple(held))
        u = np.zeros(len(r))
        u[~held] = np.linalg.solve(R[np.ix_(~held, ~held)], -r[~held])
        held = np.where(held, R @ u + r >= 0, u < 0)
    return tuple(held) != seen[-1]


def test_cases_on_which_the_unguarded_rule_cycles(engine):
    rng, found = np.random.default_rng(0), 0
    while found < 10:
        root, r = rng.normal(size=(5, 5)) * np.logspace(0, -2, 5), rng.normal(size=5)
        if unguarded_rule_cycles(root @ root.T, r):
            fields = dict(A=np.zeros((1, 1)), B=np.zeros((1, 5)), R=root @ root.T, r=r, u_min=0, horizon=1)
            assert_optimal(fields, solve(fields, engine))
            found += 1


@pytest.mark.parametrize("name", ["paper", "tracking", "varying", "pendulum"])
def test_agrees_with_osqp(name, engine):
    fields = FAMILIES[name](20, 2)
    rival = peers.Osqp(Reference(fields), tol=1e-8)
    rival.solve()
    np.testing.assert_allclose(solve(fields, engine).u, Reference(fields).inputs(rival.answer()[0]), atol=1e-5)


def test_many_bounds_change_in_one_iteration(engine):
    fields = tracking(1024)
    solution = solve(fields, engine)
    assert_optimal(fields, solution, 1e-12)
    assert (solution.u == 0).sum() > 1500 and solution.iterations <= 12 and solution.u.min() == 0


def test_degenerate_tail_that_ends_in_subnormal_numbers(engine):
    fields = paper(20_000)
    solution = solve(fields, engine)
    assert_optimal(fields, solution)
    assert solution.iterations <= 25 and solution.u.min() == 0


@pytest.mark.parametrize("seed", range(40))
def test_singular_costs(seed, engine):
    fields = random_problem(seed, general=False)
    solution = solve(fields, engine)
    (assert_descent_ray if solution.status == "unbounded" else assert_optimal)(fields, solution)


def test_linear_programme(engine):
    fields = tracking(30) | dict(Q=np.zeros((7, 7)), S=np.zeros((7, 5)), R=np.zeros((5, 5)), u_max=1.0)
    solution = solve(fields, engine)
    assert_optimal(fields, solution)
    assert np.isin(solution.u[:-1], [0, 1]).all()


def test_a_state_that_runs_away(engine):
    fields = pendulum(100)
    fields["x0"][2] = 1.0
    solution = solve(fields, engine)
    assert_optimal(fields, solution)
    assert abs(solution.x).max() > 1000


def test_state_bounds_are_refused(engine):
    with pytest.raises(ValueError, match=r"input bounds only.*x_max"):
        solve(paper(5) | dict(x_max=3), engine)
    solver = mpcqp.Solver(mpcqp.Problem(**paper(5), x_max=1e20), method="active_set", engine=engine)
    with pytest.raises(ValueError, match=r"input bounds only.*x_min"):
        solver.update(x_min=-3)
