"""State, mixed, terminal and soft constraints."""

import clarabel
import numpy as np
import osqp
import pytest
import scipy.sparse as sp
from generators import in_other_units, random_problem
from oracles import assert_optimal

import mpcqp
from benchmarks.problems import FAMILIES, PLANTS, corridor, masses, tracking

BOTH_ENGINES = pytest.mark.parametrize("engine", ["serial", "tree"])


def solve(fields, **settings):
    return mpcqp.solve(mpcqp.Problem(**fields), **settings)


def clarabel_objective(problem):
    P, q, A, l, u = problem.to_qp()
    equal = l == u
    above, below = np.isfinite(l) & ~equal, np.isfinite(u) & ~equal
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    rows, limits = sp.vstack([A[equal], -A[above], A[below]], format="csc"), np.r_[u[equal], -l[above], u[below]]
    result = clarabel.DefaultSolver(sp.triu(P, format="csc"), q, rows, limits, cones, settings).solve()
    assert "Solved" in str(result.status)
    return result.obj_val


@BOTH_ENGINES
@pytest.mark.parametrize("seed", range(50))
def test_agrees_with_clarabel(seed, engine):
    fields = random_problem(seed, singular=seed % 2)
    solution = solve(fields, method="interior_point", engine=engine)
    assert_optimal(fields, solution)
    assert solution.method == "interior_point"
    assert solution.objective == pytest.approx(clarabel_objective(solution.problem), rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("extra", [{}, dict(x0=[5, 0, 1.5, 0], x_soft_l1=[30, 30, 0, 5], x_soft_l2=[0, 2, 40, 0])])
def test_to_qp_gives_osqp_the_same_problem(extra):
    problem = mpcqp.Problem(**corridor(15) | extra)
    rival = osqp.OSQP()
    rival.setup(*problem.to_qp(), eps_abs=1e-9, eps_rel=1e-9, max_iter=100_000, verbose=False)
    result, solution = rival.solve(raise_error=True), mpcqp.solve(problem)
    np.testing.assert_allclose(result.x[:90].reshape(15, 6), np.c_[solution.x[:-1], solution.u], atol=1e-5)
    if not extra:  # the soft problem's multipliers are not unique
        np.testing.assert_allclose(-result.y[:64], solution.costate.ravel(), atol=1e-3)
    assert result.info.obj_val == pytest.approx(solution.objective, rel=1e-7)


@BOTH_ENGINES
@pytest.mark.parametrize("N", [10, 100, 1000])
@pytest.mark.parametrize("name", [*PLANTS, "corridor", "masses", "pendulum"])
def test_plants_in_their_own_units(name, N, engine):
    fields = (PLANTS | FAMILIES)[name](N)
    solution = solve(fields, method="interior_point", engine=engine)
    assert_optimal(fields, solution)
    assert solution.iterations <= (30 if name == "rendezvous" else 15)
    assert solution.engine == engine or name == "rendezvous"


@BOTH_ENGINES
@pytest.mark.parametrize("copies", [1, 3])
def test_terminal_equality_with_dependent_and_zero_rows(copies, engine):
    rows = np.vstack([np.eye(12)] * copies + [np.zeros((1, 12))])
    fields = masses(40) | dict(CN=rows, gN_min=0, gN_max=0, R=np.zeros((3, 3)))
    solution = solve(fields, engine=engine)
    assert_optimal(fields, solution)
    assert abs(solution.x[-1]).max() < 1e-11


@pytest.mark.parametrize("alone", ["C", "D"])
def test_either_row_matrix_may_come_alone(alone):
    fields = {name: value for name, value in corridor(30).items() if name != alone} | dict(g_min=-0.4, g_max=0.4)
    solution = solve(fields | dict(x0=np.zeros(4)))
    assert_optimal(fields | dict(x0=np.zeros(4)), solution)
    assert solution.mu_g.any() and solution.mu_gN.shape == (0,)


@BOTH_ENGINES
@pytest.mark.parametrize("penalty", [dict(x_soft_l1=1e8), dict(x_soft_l2=1e8), dict(x_soft_l1=1e8, x_soft_l2=1e8)])
def test_huge_penalty_that_is_paid(penalty, engine):
    fields = corridor(100) | dict(x0=np.array([5, 0, 1.5, 0])) | penalty
    solution = solve(fields, engine=engine)
    assert_optimal(fields, solution)
    assert solution.x[1, 0] > 5


def test_huge_l1_penalty_is_exact():
    np.testing.assert_allclose(solve(corridor(100) | dict(x_soft_l1=1e8)).u, solve(corridor(100)).u, atol=1e-8)


def test_large_multipliers_do_not_hide_errors_elsewhere():
    """Two plants that do not interact: one pays a penalty of 1e8, and the other must not notice."""
    alone = dict(A=1, B=1, Q=1, R=1, x0=3, u_min=-0.5, x_min=0.25, horizon=20)
    both = dict(A=np.eye(2), B=np.eye(2), x0=[3, 9], x_min=[0.25, -1], x_max=[9, 1], x_soft_l1=[0, 1e8])
    np.testing.assert_allclose(solve(alone | both).u[:, 0], solve(alone).u[:, 0], atol=1e-9)


@pytest.mark.parametrize("bound", ["u", "x"])
def test_weakly_active_bounds_are_met_exactly(bound):
    free = tracking(20) | dict(u_min=-np.inf)
    optimum = solve(free)
    limit = optimum.u if bound == "u" else optimum.x[1:]
    solution = solve(free | {f"{bound}_min": limit}, method="interior_point")
    np.testing.assert_allclose(solution.u, optimum.u, atol=1e-9)


@pytest.mark.parametrize("cost", [1e-6, 1e6])
@pytest.mark.parametrize("spread", ["tiny", "huge", "mixed"])
@pytest.mark.parametrize("method", ["auto", "interior_point"])
@pytest.mark.parametrize("name", ["corridor", "tracking", "afti16"])
def test_units_do_not_matter(name, method, spread, cost):
    fields = (FAMILIES | PLANTS)[name](50)
    low, high = dict(tiny=(-4, -4), huge=(4, 4), mixed=(-4, 4))[spread]
    X, U = np.logspace(low, high, len(fields["x0"])), np.logspace(high, low, fields["B"].shape[1])
    expected, solution = solve(fields, method=method), solve(in_other_units(fields, X, U, cost), method=method)
    assert solution.status == "solved" and abs(solution.iterations - expected.iterations) <= 3
    np.testing.assert_allclose(solution.u / U, expected.u, atol=1e-7)


def test_auto_picks_and_hands_over():
    assert solve(tracking(50)).method == solve(masses(50)).method == "active_set"
    assert solve(corridor(200)).method == "interior_point"
    hard_inputs = {name: value for name, value in PLANTS["citation"](100, 3).items() if name[:2] not in ("x_", "g_")}
    assert solve(hard_inputs).iterations < solve(hard_inputs, method="active_set").iterations
