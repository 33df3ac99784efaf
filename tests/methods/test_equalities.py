"""Equalities that decide an input are eliminated exactly in the dual method. Others keep their penalty."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_optimal

import mpcqp
from benchmarks.problems import tracking
from benchmarks.published import PUBLISHED


def planted_equalities(seed):
    """Whole-number rows, so that some repeat, vanish or share their last input. One trajectory meets them all."""
    rng = np.random.default_rng(seed)
    N, nx, nu, ng = (int(rng.integers(1, most)) for most in (12, 5, 5, 4))
    fields = tracking(N, seed, nx, nu) | dict(C=rng.integers(-1, 2, (N, ng, nx)), D=rng.integers(-1, 2, (N, ng, nu)))
    u, x, g = rng.integers(0, 3, (N, nu)), fields["x0"], np.zeros((N, ng))
    for t in range(N):
        g[t], x = fields["C"][t] @ x + fields["D"][t] @ u[t], fields["A"] @ x + fields["B"] @ u[t]
    room, is_pinned = rng.choice([0, 0, 1], (N, ng)), rng.random((N, nu)) < 0.15
    bounds = dict(g_min=g - room, g_max=g + room, u_min=np.where(is_pinned, u, -1), u_max=np.where(is_pinned, u, 3))
    return fields | bounds, rng


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_the_optimum_is_found_as_equalities_come_and_go(seed):
    fields, rng = planted_equalities(seed)
    solver = mpcqp.Solver(mpcqp.Problem(**fields))
    assert_optimal(fields, solver.solve())
    for change in (dict(r=rng.normal(size=fields["u_min"].shape)), dict(g_max=fields["g_max"] + 1), fields):
        solver.update(**change)
        assert_optimal(solver.problem._arguments(), solver.solve("shift"))


@pytest.mark.parametrize("horizon", [10, 100])
def test_a_long_run_of_blocked_moves_needs_one_factorisation_for_a_whole_loop(horizon):
    fields = PUBLISHED["spacecraft"]()
    blocked = {name: fields[name][np.minimum(np.arange(horizon), 9)] for name in ("g_min", "g_max")}
    fields |= blocked | dict(horizon=horizon)
    solver, factorisations = mpcqp.Solver(mpcqp.Problem(**fields)), 0
    for _ in range(10):
        solution = solver.solve("shift")
        assert_optimal(fields, solution, 1e-10)
        factorisations, fields["x0"] = factorisations + solution.factorisations, solution.x[1]
        solver.update(x0=fields["x0"])
    assert factorisations == 1
