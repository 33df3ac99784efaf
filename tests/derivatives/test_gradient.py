"""`Solver.gradient`, against a dense KKT solve and finite differences."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
from generators import random_problem

import mpcqp
from benchmarks.problems import corridor, masses, pendulum, tracking
from benchmarks.reference import Reference

WEIGHTS = ("Q", "R", "QN")
SCALAR = dict(A=1, B=1, Q=1, R=1)
ENGINES = pytest.mark.parametrize("engine", ["serial", "tree"])


def solved(fields, seed=0, **settings):
    """A solver, its solution, and a random loss's gradient in x and u."""
    solver, rng = mpcqp.Solver(mpcqp.Problem(**fields), **settings), np.random.default_rng(seed)
    solution = solver.solve()
    assert solution.status == "solved"
    return solver, solution, dict(x=rng.normal(size=solution.x.shape), u=rng.normal(size=solution.u.shape))


def direction_in(name, value, rng):
    direction = rng.normal(size=np.shape(value))
    if name in WEIGHTS and direction.ndim > 1 and direction.shape[-1] == direction.shape[-2]:
        return direction + direction.swapaxes(-1, -2)
    return direction * (np.asarray(value) > 0) if "soft" in name else direction


def dense_slope(fields, solution, loss, directions):
    """Forwards, by differentiating the KKT conditions. None at a kink, or if the active rows are dependent."""
    qp, moved = Reference(fields), Reference(fields | {name: fields[name] + directions[name] for name in directions})
    z, costate, mu = qp.unpack(solution)
    P, E, G = qp.P.toarray(), qp.E.toarray(), qp.G.toarray()
    dP, dE, dG = moved.P.toarray() - P, moved.E.toarray() - E, moved.G.toarray() - G
    held = np.minimum(abs(G @ z - qp.lower), abs(G @ z - qp.upper)) < 1e-7
    beyond, rows = (qp.excess(z) > 0) & ~held, np.r_[E, G[held]]
    room = np.where(qp.soft, np.minimum(abs(mu), qp.l1 - abs(mu)), abs(mu))
    if (room[held] < 1e-6).any() or np.linalg.matrix_rank(rows, 1e-4) < len(rows):
        return None
    bound, moved_bound = (np.where(held | beyond, np.where(mu > 0, p.lower, p.upper), 0) for p in (qp, moved))
    shift = moved_bound - bound - dG @ z
    pull = beyond * (np.sign(mu) * (moved.l1 - qp.l1 + (moved.l2 - qp.l2) * qp.excess(z)) + qp.l2 * shift)
    force = dE.T @ costate + dG.T @ mu + G.T @ pull - dP @ z - (moved.q - qp.q)
    matrix = np.block([[P + G.T * (qp.l2 * beyond) @ G, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    dz = np.linalg.solve(matrix, np.r_[force, moved.e - qp.e - dE @ z, shift[held]])[: len(z)]
    return dz[~qp.is_input] @ loss["x"].ravel() + dz[qp.is_input] @ loss["u"].ravel()


def one_sided_slopes(fields, solution, loss, name, direction, step=1e-6):
    def slope(length):
        moved = mpcqp.solve(mpcqp.Problem(**fields | {name: fields[name] + length * direction}), tol=1e-11)
        change = np.vdot(loss["x"], moved.x - solution.x) + np.vdot(loss["u"], moved.u - solution.u)
        return change / length if moved.status == "solved" else np.nan

    return slope(step), slope(-step)


@ENGINES
@pytest.mark.parametrize("method", ["auto", "interior_point", "active_set"])
def test_all_fields_agree_with_a_dense_kkt_solve(engine, method):
    compared = 0
    for seed in range(60):
        fields = random_problem(seed, horizon=1 + seed % 7, singular=False, general=method != "active_set")
        solver, solution, loss = solved(fields, seed, engine=engine, method=method)
        gradient, rng = solver.gradient(**loss), np.random.default_rng(seed)
        assert gradient.keys() == fields.keys() - {"horizon"}
        directions = {name: direction_in(name, fields[name], rng) for name in gradient}
        expected = dense_slope(fields, solution, loss, directions)
        if expected is not None:
            compared += 1
            shares = [np.vdot(gradient[name], direction) for name, direction in directions.items()]
            assert abs(sum(shares) - expected) <= 1e-7 * (1 + np.abs(shares).max()), seed
        assert all((gradient[name] == gradient[name].swapaxes(-1, -2)).all() for name in WEIGHTS if name in gradient)
    assert compared > 25


def degenerate_problems():
    rows = dict(C=np.array([[0, 0, 0.5, 0.5], [0, 0, 1, 1]]), D=np.array([[1.0, 1], [2, 2]]))
    yield corridor(12) | rows | dict(g_min=np.array([-2.5, -5]), g_max=np.array([2.5, 5]))  # one row twice
    yield masses(8) | dict(D=np.eye(3), g_min=-0.5, g_max=0.5)  # the input bounds again
    yield tracking(6) | dict(CN=np.eye(7)[[0, 1, 0]], gN_min=np.zeros(3), gN_max=np.zeros(3))  # an equality twice
    yield corridor(30)  # from rest, an input's bound and the speed's tie


@ENGINES
@pytest.mark.parametrize("fields", list(degenerate_problems()))
def test_with_dependent_rows_it_is_the_derivative_wherever_there_is_one(fields, engine):
    solver, solution, loss = solved(fields, engine=engine)
    gradient, rng, compared = solver.gradient(**loss), np.random.default_rng(0), 0
    assert dense_slope(fields, solution, loss, {}) is None
    assert all(np.isfinite(value).all() for value in gradient.values())
    for name in sorted(gradient.keys() - {"gN_min", "gN_max"}):
        direction = direction_in(name, fields[name], rng)
        direction = fields[name] @ direction @ fields[name] / 100 if name in WEIGHTS else direction
        ahead, behind = one_sided_slopes(fields, solution, loss, name, direction)
        if abs(ahead - behind) < 1e-3 * (1 + abs(ahead)):
            compared += 1
            assert np.vdot(gradient[name], direction) == pytest.approx((ahead + behind) / 2, rel=1e-3, abs=1e-3), name
    assert compared >= 4


@ENGINES
def test_at_a_kink_the_row_stays_on_its_bound(engine):
    """Without the bound, u would be -x0 / 2."""
    solver, _, _ = solved(SCALAR | dict(horizon=1, x0=2, u_min=-1, u_max=1), engine=engine)
    gradient = solver.gradient(u=[[1]])
    assert [gradient[name] for name in ("x0", "u_min", "u_max")] == pytest.approx([0, 1, 0], abs=1e-12)


@ENGINES
def test_copies_of_a_bound_share_its_gradient(engine):
    fields = SCALAR | dict(horizon=1, x0=4, D=[[1], [1]], g_min=[-1, -1])
    shares = solved(fields, engine=engine)[0].gradient(u=[[1]])["g_min"]
    assert shares.sum() == pytest.approx(1) and shares.min() >= 0
    gradient = solved(fields | dict(u_min=-1), engine=engine)[0].gradient(u=[[1]])
    assert [gradient["u_min"], *gradient["g_min"]] == pytest.approx([1, 0, 0], abs=1e-9)


def test_of_equal_bounds_the_one_that_presses_has_the_gradient():
    for x0, expected in ((2, [1, 0]), (-2, [0, 1])):
        gradient = solved(SCALAR | dict(horizon=1, x0=x0, u_min=0, u_max=0))[0].gradient(u=[[1]])
        assert [gradient["u_min"], gradient["u_max"]] == pytest.approx(expected)


def test_an_optimum_that_is_not_unique_warns():
    solver, _, _ = solved(dict(A=1, B=[[1, 1]], Q=1, horizon=1, x0=1))
    with pytest.warns(RuntimeWarning, match="not unique"):
        assert np.isfinite(solver.gradient(u=[[1, 0]])["x0"])


SHORT_FORMS = dict(
    Q=[2.0, np.array([10, 1, 50, 1.0]), np.ones((4, 1)), np.eye(4), np.tile(np.eye(4), (9, 1, 1))],
    R=[0.1, np.array([0.1])],
    B=[np.array([0, 0.02, 0, -0.04])],
    u_max=[4.0, np.full(9, 4.0), np.full((9, 1, 1), 4.0)],
    x_max=[0.25, np.full((1, 4), 0.25)],
    x_soft_l2=[3.0, np.full((9, 4), 3.0)],
    x0=[np.array([[0.1], [0], [0.3], [0]])],
)


@pytest.mark.parametrize("name", SHORT_FORMS)
def test_the_shape_is_the_one_last_given(name):
    fields = pendulum(9) | dict(x_max=0.3, x_soft_l2=np.full(4, 5.0))
    updated, _, loss = solved(fields)
    for value in SHORT_FORMS[name] * 2:  # the second time, the solver has room for all stages
        updated.update(**{name: value})
        direction = direction_in(name, value, np.random.default_rng(1))
        fresh, solution, _ = solved(fields | {name: value})
        expected = np.mean(one_sided_slopes(fields | {name: value}, solution, loss, name, direction))
        for solver in (fresh, updated, pickle.loads(pickle.dumps(updated))):
            solver.solve()
            gradient = solver.gradient(**loss)[name]
            assert gradient.shape == np.shape(value) and abs(expected) > 1e-4
            assert np.vdot(gradient, direction) == pytest.approx(expected, rel=1e-4)


def test_it_has_the_fields_that_were_given():
    solver, _, loss = solved(SCALAR | dict(horizon=3, x0=1, u_min=-0.1))
    tied = solver.gradient(**loss)
    with pytest.raises(KeyError, match="QN was not given, so its share is in Q"):
        tied["QN"]
    solver.update(QN=1, u_max=1)
    solver.update(R=[1], x0=[1], u_min=-0.1, c=None)
    solver.solve()
    apart = solver.gradient(**loss)
    assert list(apart) == ["x0", "A", "B", "Q", "R", "QN", "u_min", "u_max"] and len(apart) == 8
    assert tied["Q"] == pytest.approx(apart["Q"] + apart["QN"])
    solver.update(u_min=None)
    solver.solve()
    assert "u_min" not in solver.gradient(**loss)


def test_it_outlives_updates_and_writes_into_the_solution():
    solver, solution, loss = solved(corridor(10))
    expected = copy.deepcopy(solver.gradient(**loss))
    solution.x[:] = solution.mu_g[:] = np.nan
    gradient = solver.gradient(**loss)
    solver.update(C=[[1, 0, 0, 0]], Q=1, x0=np.zeros(4))
    solver.solve()
    np.testing.assert_equal(dict(gradient), expected)


def test_it_is_linear_in_the_loss_whatever_its_size():
    solver, _, loss = solved(corridor(40) | dict(x0=[0.3, -0.2, 0.037, -0.061]))
    parts = solver.gradient(x=loss["x"])["A"] + solver.gradient(u=loss["u"])["A"]
    for size in (1e-100, 1e-12, 1, 1e12, 1e100):
        np.testing.assert_allclose(solver.gradient(size * loss["x"], size * loss["u"])["A"] / size, parts, rtol=1e-7)
    assert not solver.gradient()["A"].any()


@ENGINES
@pytest.mark.parametrize("family", [tracking, masses, corridor, pendulum])
def test_the_next_warm_start_is_undisturbed(family, engine):
    (asked, solution, loss), (alone, _, _) = (solved(family(25), engine=engine) for _ in range(2))
    for start in (True, "shift", "shift", True, "shift"):
        asked.gradient(**loss)
        for solver in (asked, alone):
            solver.update(x0=solution.x[1])
        solution, expected = asked.solve(start), alone.solve(start)
        assert solution.status == "solved" and solution.iterations == expected.iterations
        np.testing.assert_allclose(solution.u, expected.u, atol=1e-9)


def test_memory_is_linear_in_the_horizon_and_fields_wait_until_asked_for():
    fields = tracking(2000, nx=30, nu=2)
    solver, solution, loss = solved(fields | dict(A=np.tile(fields["A"], (2000, 1, 1))))
    solver.gradient(**loss)  # the first one allocates the adjoint
    tracemalloc.start()
    gradient = solver.gradient(**loss)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * solution.x.nbytes < gradient["A"].nbytes


def test_errors_say_what_is_wrong():
    solver = mpcqp.Solver(mpcqp.Problem(**SCALAR, horizon=2, x0=1, u_min=-1))
    with pytest.raises(RuntimeError, match="nothing has been solved yet"):
        solver.gradient(u=np.ones((2, 1)))
    solver.solve()
    with pytest.raises(ValueError, match=r"x must have the shape .* \(3, 1\), but has shape \(2, 1\)"):
        solver.gradient(x=np.ones((2, 1)))
    with pytest.raises(ValueError, match=r"u must be finite, but u\[1, 0\] is NaN"):
        solver.gradient(u=[[0], [np.nan]])
    assert solver.gradient(u=[[1], [0]])["x0"] == pytest.approx(-0.6)
    for change in (dict(x0=2), dict(q=[[1], [2]])):
        solver.update(**change)
        with pytest.raises(RuntimeError, match="updated after the last solve"):
            solver.gradient()
        solver.solve()
    solver.update(x_max=-5)
    solver.solve()
    with pytest.raises(RuntimeError, match="ended as 'infeasible'"):
        solver.gradient()
