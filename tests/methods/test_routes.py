"""Each hand-over between the methods, as `verbose` shows it. Whatever the route, the answer is the optimum."""

import numpy as np
import pytest
from oracles import assert_optimal

import mpcqp
from benchmarks.problems import boxed, corridor, masses, paper, tracking

DUAL, ACTIVE, INTERIOR, FINISH = "dual active set", "active set", "interior point", "exact finish"
CART = dict(A=np.array([[1, 0.1], [0, 1]]), B=np.array([[0.0], [0.1]]), horizon=10, x0=np.array([1.0, 0]))
# Two inputs do the same and cost nothing, so the cost is flat along their difference.
FLAT = CART | dict(B=np.tile(CART["B"], 2), Q=np.eye(2), R=np.zeros((2, 2)), x_min=np.array([-9.0, -90]))
LINEAR = CART | dict(q=np.ones(2), u_min=-np.ones(1), u_max=np.ones(1))


def route_of(solver, capsys, warm_start=False):
    solution = solver.solve(warm_start)
    route = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("route: "))[7:].split(" -> ")
    assert solution.method == ("active_set" if route[-1] in (DUAL, ACTIVE) else "interior_point")
    return solution, route


@pytest.mark.parametrize(
    ("fields", "settings", "expected"),
    [
        pytest.param(tracking(8), {}, [ACTIVE], id="input bounds"),
        pytest.param(paper(128, 3), dict(engine="tree"), [ACTIVE], id="a tail of inputs that are clipped"),
        pytest.param(masses(8), {}, [DUAL], id="few rows"),
        pytest.param(FLAT, {}, [DUAL, ACTIVE], id="a flat cost"),
        pytest.param(boxed(200), {}, [DUAL, INTERIOR, FINISH], id="many rows"),
        pytest.param(corridor(32), dict(engine="tree"), [ACTIVE, INTERIOR, FINISH], id="many rows on the tree"),
        pytest.param(LINEAR, {}, [INTERIOR, FINISH], id="a linear cost"),
        pytest.param(tracking(8), dict(method="interior_point"), [INTERIOR, FINISH], id="on request"),
    ],
)
def test_a_cold_solve(fields, settings, expected, capsys):
    solution, route = route_of(mpcqp.Solver(mpcqp.Problem(**fields), verbose=True, **settings), capsys)
    assert_optimal(fields, solution)
    assert route == expected


def test_a_finish_that_fails_hands_back(capsys):
    """At rest on a stop line, more rows lie on their bounds than there are inputs."""
    fields = dict(A=np.eye(3) + 0.1 * np.eye(3, k=1), B=0.1 * np.eye(3, 1, -2), Q=np.eye(3), R=np.eye(1), horizon=40)
    fields |= dict(
        q=-np.ones(3), x_min=np.array([-9.0, 0, -6]), x_max=np.array([0.0, 9, 2]), x0=np.array([-0.3, 0.5, 0])
    )
    solution, route = route_of(mpcqp.Solver(mpcqp.Problem(**fields), method="interior_point", verbose=True), capsys)
    assert_optimal(fields, solution)
    assert route[:3] == [INTERIOR, FINISH, INTERIOR]


def test_the_dual_method_leaves_the_proof_of_infeasibility_to_the_interior_point_method(capsys):
    solver = mpcqp.Solver(mpcqp.Problem(1, 1, 1, 1, horizon=3, x0=2, u_min=-1, x_max=2), verbose=True)
    assert route_of(solver, capsys)[1] == [DUAL]
    solver.update(x0=5)
    solution, route = route_of(solver, capsys, True)
    assert solution.status == "infeasible" and route == [DUAL, INTERIOR]


def test_a_ray_is_followed_by_the_search_for_a_feasible_point(capsys):
    solution, route = route_of(mpcqp.Solver(mpcqp.Problem(1, 1, r=-1, horizon=3, x_min=1), verbose=True), capsys)
    assert solution.status == "unbounded" and route == [INTERIOR, "feasibility"]


def test_a_warm_solve_reports_the_method_that_ran(capsys):
    solver = mpcqp.Solver(mpcqp.Problem(**tracking(8)), method="interior_point", verbose=True)
    route_of(solver, capsys)
    assert route_of(solver, capsys, True)[1] == [ACTIVE]
