"""Updates stay right whatever they change, are warm, and do not disturb other solvers."""

import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import inf
from stacked import STYLES, assert_true, qp_of, set_up, sizes_of, styled_qp, whole_number_qp

import mpcqp
from mpcqp._stacked.solve import pool

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=120)


def with_stored_zeros(matrix, rng):
    extra = rng.random(matrix.shape) < 2 / matrix.shape[1] / max(matrix.shape[0], 1)
    rows, columns = np.nonzero((matrix.toarray() != 0) | extra)
    return sp.csc_matrix((matrix.toarray()[rows, columns], (rows, columns)), matrix.shape)


def disturbed(qp, rng):
    """Entries appear and vanish, equalities open, bounds close or go, and slopes change sign."""
    (P, q, A, l, u), some = qp, lambda values: rng.random(len(values)) < rng.choice([0, 0, 2 / (len(values) + 1)])
    A, l, u = A.copy(), l.copy(), u.copy()
    A.data = np.where(some(A.data), rng.integers(-1, 2, A.nnz), A.data)
    l[some(l)], u[some(u)] = -inf, inf
    closed = some(l) & np.isfinite(u)
    l[closed] = u[closed]
    u += some(u)
    return qp._replace(P=P * rng.choice([1, 1, 2]), q=np.where(some(q), 1 - q, q), A=A, l=l, u=u)


@seeded
@given(st.integers(0, 2**32), st.none() | st.lists(st.sampled_from(STYLES), max_size=3), st.booleans())
def test_any_update_is_right(seed, styles, sets_up_again):
    rng = np.random.default_rng(seed)
    qp = whole_number_qp(rng) if styles is None else styled_qp(rng, styles, N=6)
    qp = qp._replace(A=with_stored_zeros(qp.A, rng))
    solver = set_up(qp, eps_abs=1e-9, eps_rel=0)
    for _ in range(6):
        assert_true(qp, solver.solve())
        qp = disturbed(qp, rng)
        if sets_up_again:
            solver = set_up(qp, eps_abs=1e-9, eps_rel=0)
        else:
            solver.update(q=qp.q, l=qp.l, u=qp.u, Px=sp.triu(qp.P, format="csc").data, Ax=qp.A.data)


def braking(x0, horizon=30):
    A, B = [[1, 0.1], [0, 1]], [0.005, 0.1]
    return qp_of(*mpcqp.Problem(A, B, 10, 0.1, horizon=horizon, x0=x0, u_min=-1, u_max=1, x_min=[-9, -0.9]).to_qp())


def loop(start, horizon, kept, **settings):
    """The states and the counts of iterations."""
    states, counts, solvers = [np.array([start, 0.0])], [], []
    for _ in range(12):
        qp = braking(states[-1], horizon)
        if kept and solvers:
            solvers[0].update(l=qp.l, u=qp.u)
        else:
            solvers.insert(0, set_up(qp, **settings))  # the old ones stay alive
        results = solvers[0].solve(raise_error=True)
        states.append(results.x[3:5]), counts.append(results.info.iter)
    return np.array(states), counts


@pytest.mark.parametrize("kept", [True, False])
def test_loops_are_warm_with_one_solver_or_a_new_one_at_each_step(kept):
    (cold, cold_counts), (warm, counts) = loop(2, 31, True, warm_starting=False), loop(2, 31, kept)
    np.testing.assert_allclose(warm, cold, atol=1e-9)
    assert sum(counts[1:]) < 0.6 * sum(cold_counts[1:])


def test_placeholders_at_set_up_cost_nothing():
    qp = braking([2, 0])
    ones = sp.csc_matrix((np.ones(qp.A.nnz), qp.A.indices, qp.A.indptr), qp.A.shape)
    solver = set_up(qp._replace(A=ones, l=np.zeros(len(qp.l)), u=np.zeros(len(qp.l))))
    solver.update(Ax=qp.A.data, l=qp.l, u=qp.u)
    assert_true(qp, solver.solve(raise_error=True))
    assert sizes_of(solver)[1:] == (2, 1, 0, 0)


def test_solvers_on_several_threads():
    cases = [(start, 25, kept) for start in (1, 2, -1.5, 3) for kept in (True, False)] * 3
    expected = [loop(*case)[0] for case in cases]
    with ThreadPoolExecutor(6) as threads:
        found = list(threads.map(lambda case: loop(*case)[0], cases))
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_a_solver_that_comes_back_keeps_its_plan_and_its_old_results():
    first, other = set_up(braking([2, 0], 17)), braking([-1, 0], 17)
    results = [first.solve(), first.solve()]
    plan, x = first._solver.plan, results[0].x.copy()
    second = set_up(other)
    assert_true(other, second.solve())
    assert second._solver.plan is not plan
    assert np.allclose(first.solve().x, x) and first._solver.plan is plan and (results[0].x == x).all()


def test_what_is_kept_is_bounded():
    for horizon in range(4, 44):
        set_up(braking([1, 0], horizon)).solve(raise_error=True)
    gc.collect()
    assert sum(type(item) is pool.Plan and item.owner() is None for item in gc.get_objects()) <= 16


@pytest.mark.parametrize(("miss", "status"), [(1e-13, "solved"), (1e-5, "solved"), (0.1, "primal infeasible")])
@pytest.mark.parametrize("stage", [0, 1, 2])
def test_a_bound_that_is_missed_by_less_than_the_tolerance_counts_as_met(stage, miss, status):
    """A cart that brakes as hard as it can still passes this position."""
    qp, reach = braking([0, 0.5]), [0, 0.045, 0.08][stage]
    qp = qp_of(qp.P, qp.q, sp.vstack([qp.A, np.eye(1, len(qp.q), 3 * stage)]), [*qp.l, -inf], [*qp.u, reach - miss])
    results = set_up(qp).solve()
    assert results.info.status == status
    assert_true(qp, results, limit=1e-7 + 4 * miss * (status == "solved"))
    if miss == 1e-5:
        assert 1e-7 < results.info.prim_res < 4e-5
        assert set_up(qp, eps_abs=1e-8, eps_rel=1e-8).solve().info.status == "primal infeasible"


def test_equalities_that_disagree_by_less_than_the_tolerance():
    qp = qp_of(np.eye(2), [0, 0], [[1, 1], [2, 2]], [1, 2.0001], [1, 2.0001])
    assert np.allclose(set_up(qp).solve(raise_error=True).x, 0.5, atol=1e-4)
    assert_true(qp, set_up(qp, eps_abs=1e-6, eps_rel=0).solve())
