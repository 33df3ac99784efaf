"""The compiled check of a problem's data, against numpy, and what an update leaves behind."""

import sys
import tracemalloc

import numpy as np
import pytest

import mpcqp


def accepts(check, *arguments, **keywords):
    try:
        check(*arguments, **keywords)
    except ValueError as error:
        assert "must be symmetric, but" in str(error) or "has the eigenvalue -" in str(error)
        return False
    return True


def is_convex_to_rounding(Q, precision):
    diagonal = abs(np.diagonal(Q, axis1=-2, axis2=-1))
    root = np.sqrt(precision * diagonal + 1e-13 * diagonal.max(-1, keepdims=True) + 1e-300)
    Q = Q / root[..., :, None] / root[..., None, :]
    return abs(Q - Q.swapaxes(-1, -2)).max() <= 10 and np.linalg.eigvalsh(Q + Q.swapaxes(-1, -2)).min() > -2


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_weight_is_refused_exactly_when_it_misses_by_more_than_rounding(dtype):
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(400):
        n, stages = rng.integers(1, 7), (3,) * rng.integers(2)
        factor = rng.normal(size=(*stages, n, rng.integers(1, n + 1)))
        Q = factor @ factor.swapaxes(-1, -2) - 10.0 ** rng.integers(-16, 0) * np.eye(n)
        Q += rng.choice([0, 1]) * 10.0 ** rng.integers(-16, -3) * np.eye(n, k=1)
        units = 10.0 ** rng.uniform(-2, 2, n) * 10.0 ** (rng.integers(-140, 140) if dtype is np.float64 else 0)
        Q = (Q * np.outer(units, units)).astype(dtype).astype(float)
        verdicts.append(accepts(mpcqp.Problem, np.eye(n), np.ones(n), Q, horizon=3))
        precision = 1e-9 if dtype is np.float64 else 1e-6
        assert is_convex_to_rounding(Q, 0.99 * precision) <= verdicts[-1] <= is_convex_to_rounding(Q, 1.01 * precision)
    assert 100 < sum(verdicts) < 300


def test_the_cross_term_is_refused_where_the_joint_matrix_has_a_negative_eigenvalue():
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(200):
        Q, R, S = np.diag(rng.uniform(1, 2, 3)), rng.uniform(1, 3, (4, 1, 1)) * np.eye(2), rng.normal(size=(3, 2)) / 2
        verdicts.append(accepts(mpcqp.Problem, np.eye(3), np.ones((3, 2)), Q, R, S=S, horizon=4))
        assert verdicts[-1] == all(np.linalg.eigvalsh(np.block([[Q, S], [S.T, own]]))[0] > 0 for own in R)
    assert 20 < sum(verdicts) < 180


@pytest.mark.parametrize(
    "bad", [dict(q=np.array([np.nan])), dict(u_min=np.array([2.0])), dict(R=[1, 2]), dict(Q=-1), dict(umax=1)], ids=str
)
def test_a_refused_update_undoes_the_fields_before_the_bad_one(bad):
    solver = mpcqp.Solver(mpcqp.Problem(1, 1, 1, 1, horizon=1, u_max=1))
    solver.update(x0=np.array([2.0]))
    with pytest.raises(ValueError):
        solver.update(x0=np.array([4.0]), B=np.array([[3.0]]), **bad)
    solution = solver.solve()
    assert solution.u[0, 0] == pytest.approx(-1) and solution.problem.x0 == 2 and solver.problem.B == 1


def test_a_solution_remembers_the_tidied_data_and_the_callers_arrays_stay():
    solver = mpcqp.Solver(mpcqp.Problem(np.eye(2), np.eye(2), 1, 1, horizon=2, x0=[1, 2]))
    R, u_max = np.array([[2, 1e-12], [0, 2]]), np.array([1e20, 1])
    solver.update(R=R, u_max=u_max)
    solution = solver.solve()
    solver.update(R=3 * R, u_max=None)
    assert solution.problem.R.tolist() == [[2, 5e-13], [5e-13, 2]] and solution.problem.u_max.tolist() == [np.inf, 1]
    assert R[1, 0] == 0 and u_max[0] == 1e20


class Subclass(np.ndarray):
    pass


FORMS = dict(
    plain=np.copy,
    fortran=np.asfortranarray,
    strided=lambda array: array.repeat(2, -1)[..., ::2],
    swapped=lambda array: array.astype(array.dtype.newbyteorder()),
    single=np.float32,
    integer=np.int64,
    subclass=lambda array: array.view(Subclass),
    unaligned=lambda array: np.ndarray(array.shape, float, b"0" + array.tobytes(), 1),
    listed=np.ndarray.tolist,
)


@pytest.mark.parametrize("form", FORMS)
def test_an_update_reads_any_array_as_numpy_does_and_keeps_no_reference(form):
    values = dict(x0=np.array([1.0, 2]), A=np.array([[1.0, 2], [0, 1]]), q=np.arange(6.0).reshape(3, 2))
    solver = mpcqp.Solver(mpcqp.Problem(np.eye(2), np.eye(2), 1, 1, horizon=3, q=np.zeros((3, 2))))
    given = {name: FORMS[form](value) for name, value in values.items()}
    counts = [sys.getrefcount(value) for value in given.values()]
    solver.update(**given)
    solution = solver.solve()
    solver.update(**{name: 0 * value for name, value in values.items()})
    assert counts == [sys.getrefcount(value) for value in given.values()]
    np.testing.assert_array_equal(solution.u, mpcqp.solve(solver.problem.replace(**values)).u)
    for name, value in values.items():
        np.testing.assert_array_equal(getattr(solution.problem, name), value)


def test_updates_leave_no_memory_behind():
    solver, q = mpcqp.Solver(mpcqp.Problem(1, 1, 1, 1, horizon=1000, q=np.zeros((1000, 1)))), np.ones((1000, 1))
    tracemalloc.start()
    for _ in range(200):
        solver.update(q=q)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 5 * q.nbytes
