"""Over random sizes, scalings and bound patterns, every claim of the solver holds up."""

import numpy as np
from generators import in_other_units, random_problem
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_descent_ray, assert_farkas, assert_optimal, least_violation

import mpcqp

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=250)
seeds = st.integers(0, 2**32)
solver_settings = st.fixed_dictionaries(
    dict(
        method=st.sampled_from(["auto", "interior_point"]),
        engine=st.sampled_from(["auto", "tree", "serial"]),
        segment_length=st.sampled_from([None, 2, 3, 10]),
        threads=st.sampled_from([1, 2]),
    )
)


@seeded
@given(seeds, solver_settings, st.floats(0, 4), st.floats(-6, 6))
def test_feasible_problems_are_solved_in_any_units(seed, options, spread, cost):
    fields, rng = random_problem(seed, singular=False), np.random.default_rng(seed)
    X, U = (10 ** rng.uniform(-spread, spread, size) for size in fields["B"].shape[-2:])
    scaled = in_other_units(fields, X, U, 10**cost)
    solution = mpcqp.solve(mpcqp.Problem(**scaled), **options)
    assert_optimal(scaled, solution)
    expected = mpcqp.solve(mpcqp.Problem(**fields)).u
    np.testing.assert_allclose(solution.u / U, expected, atol=1e-5 * (1 + abs(expected).max()))


@seeded
@given(seeds, solver_settings, st.booleans())
def test_every_status_is_true(seed, options, singular):
    fields = random_problem(seed, singular=singular, feasible=False)
    solution = mpcqp.solve(mpcqp.Problem(**fields), **options)
    assert np.isfinite(solution.x).all() and np.isfinite(solution.u).all()
    if solution.status == "solved":
        assert_optimal(fields, solution)
    elif solution.status == "infeasible":
        assert_farkas(fields, solution)
        assert least_violation(fields) > 0
        assert "cannot be met" in solution.explain()
    elif solution.status == "unbounded":
        assert_descent_ray(fields, solution)
        assert least_violation(fields) < 1e-7
    else:
        assert singular or least_violation(fields) > 0


@seeded
@given(seeds, solver_settings, st.lists(st.sampled_from([True, "shift"]), min_size=1, max_size=3))
def test_any_warm_start_gives_the_optimum(seed, options, starts):
    fields, rng = random_problem(seed, singular=False), np.random.default_rng(seed)
    solver = mpcqp.Solver(mpcqp.Problem(**fields), **options)
    solver.solve()
    for start in starts:
        changes = dict(r=rng.normal(size=fields["u_min"].shape), u_max=fields["u_max"] + rng.choice([0, 0.1, np.inf]))
        solver.update(**changes)
        assert_optimal(fields | changes, solver.solve(start))


@seeded
@given(seeds, solver_settings, st.sampled_from([0.0, 1e-320, 1e-200, 1e-120, 1e-30, 1e-12]), st.booleans())
def test_an_optimum_at_or_near_zero_with_bounds_through_zero(seed, options, size, warm):
    fields = random_problem(seed, singular=False)
    fields = {name: value for name, value in fields.items() if name not in ("c", "q", "r", "qN")}
    for prefix in ("u", "x", "g", "gN"):
        if f"{prefix}_min" in fields:
            fields[f"{prefix}_min"] = np.minimum(fields[f"{prefix}_min"], 0)
            fields[f"{prefix}_max"] = np.maximum(fields[f"{prefix}_max"], 0)
    solver = mpcqp.Solver(mpcqp.Problem(**fields), **options)
    solver.solve()
    solver.update(x0=size * fields["x0"])
    solution = solver.solve(warm)
    if size == 0 or solution.status != "infeasible":  # from any other x0 it may truly be
        assert_optimal(fields | dict(x0=size * fields["x0"]), solution)
        assert abs(solution.u).max() < 1e-6


def test_zero_cost_from_a_state_that_the_cost_does_not_see():
    fields = dict(A=np.eye(2), B=np.eye(2), Q=np.diag([1.0, 0]), R=np.eye(2), x0=[0, 3], x_max=[0, 5], horizon=40)
    for method in ("auto", "interior_point"):
        for engine in ("serial", "tree"):
            assert_optimal(fields, mpcqp.solve(mpcqp.Problem(**fields), method=method, engine=engine))
