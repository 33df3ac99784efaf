"""Input as people bring it, good and bad."""

import io
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import mpcqp

N = 6
CLEAN = dict(
    A=np.array([[1.0, 1, 0], [0, 1, 1], [0, 0, 1]]),
    B=np.array([[0.0, 1], [0, 0], [1, 0]]),
    Q=np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 1]]),
    R=2 * np.eye(2),
    x0=np.array([4.0, -1, 1]),
    q=np.arange(3.0 * N).reshape(N, 3) % 4,
    u_min=np.array([-1.0, -1]),
    u_max=np.array([1.0, 2]),
    x_min=np.array([-9.0, -1, -9]),
    C=np.array([[1.0, 1, 0]]),
    g_max=np.array([3.0]),
)


def solve(**changes):
    return mpcqp.solve(mpcqp.Problem(**dict(horizon=N) | CLEAN | changes))


def each(convert, names=CLEAN):
    return {name: convert(CLEAN[name]) for name in names}


def read_only(array):
    view = array.view()
    view.flags.writeable = False
    return view


def through_matlab(fields, oned_as="column"):
    file = io.BytesIO()
    scipy.io.savemat(file, fields, oned_as=oned_as)
    return {name: value for name, value in scipy.io.loadmat(file).items() if name in fields}


FORMS = {
    "lists": each(np.ndarray.tolist),
    "integers": each(lambda a: a.astype(np.int8)),
    "float32": each(np.float32),
    "big endian": each(lambda a: a.astype(">f8")),
    "objects": each(lambda a: a.astype(object)),
    "fortran": each(np.asfortranarray),
    "strided": each(lambda a: np.repeat(a[..., ::-1], 2, -1)[..., ::-2]),
    "read only": each(read_only),
    "matrix": each(lambda a: np.atleast_2d(a).view(np.matrix)),
    "sparse": each(sp.csc_matrix, "ABQRCq"),
    "sparse array": each(sp.coo_array, "ABQRC"),
    "per stage": each(lambda a: [a] * N, ["A", "B", "Q", "R", "C", "u_min", "g_max"]),
    "per stage sparse": each(lambda a: [sp.csr_matrix(a)] * N, "ABQ"),
    "per stage columns": each(lambda a: [a[:, None]] * N, ["u_max"]),
    "loadmat": through_matlab(CLEAN | dict(horizon=N, R=2, u_min=-1)),
    "loadmat diagonal": through_matlab(dict(R=[2, 2])),
    "loadmat rows": through_matlab(CLEAN | dict(R=[2, 2]), "row"),
    "scalars": dict(R=2, u_min=-1, g_max=3, S=0, D=0, c=0),
    "diagonal": dict(R=[2, 2]),
    "one row": dict(C=[1, 1, 0]),
    "float horizon": dict(horizon=6.0),
    "huge for infinite": dict(x_max=[1e20, 1e30, np.inf], g_min=-1e20),
    "idle bounds": dict(x_max=[1e9, 1e12, 1e19], g_min=-1e15),
    "rounded asymmetry": dict(Q=CLEAN["Q"] + 1e-14 * np.eye(3, k=1)),
    "no rows": dict(CN=np.zeros((0, 3)), gN_min=[]),
}


@pytest.mark.parametrize("form", FORMS)
def test_same_answer_as_clean_input(form):
    expected = solve()
    solver = mpcqp.Solver(mpcqp.Problem(horizon=N, **CLEAN))
    solver.update(**FORMS[form])
    for solution in (solve(**FORMS[form]), solver.solve()):
        assert solution.status == "solved"
        np.testing.assert_allclose(solution.u, expected.u, atol=1e-9)
    assert expected.mu_u.any()


def test_one_input_and_one_state():
    column = mpcqp.solve(
        mpcqp.Problem(CLEAN["A"], [[0], [0], [1]], 1, 1, horizon=3, x0=CLEAN["x0"], u_min=[[-1], [-2], [0]])
    )
    flat = mpcqp.solve(mpcqp.Problem(CLEAN["A"], [0, 0, 1], 1, 1, horizon=3, x0=CLEAN["x0"], u_min=[-1, -2, 0]))
    np.testing.assert_array_equal(flat.u, column.u)
    assert mpcqp.solve(mpcqp.Problem(1, 1, 1, 1, horizon=1, x0=2)).u[0, 0] == pytest.approx(-1)


@pytest.mark.parametrize(
    "vectors",
    [
        dict(A=CLEAN["A"], B=[0, 0, 1], Q=[1, 2, 3], R=1, S=[0.1, 0, 0], C=np.eye(2, 3), D=[1, 2], g_max=[1, 2]),
        dict(A=1, B=[1, 2], R=[1, 2], S=[0.1, 0], Q=1, C=[1, 2, 3], CN=[1, 2], c=np.arange(N)),
        dict(A=1, B=1, D=[1, 2], u_max=np.arange(N)),
    ],
)
def test_row_vectors_mean_what_flat_ones_do(vectors):
    flat, rows = (mpcqp.Problem(horizon=N, **fields) for fields in (vectors, through_matlab(vectors, "row")))
    for name in vectors:
        np.testing.assert_array_equal(getattr(rows, name), getattr(flat, name), strict=True)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("seed", range(10))
def test_weights_indefinite_by_rounding(seed, dtype):
    output = np.random.default_rng(seed).normal(size=(1, 3)) * [1, 1e3, 1e-3]
    exact = solve(Q=output.T @ output)
    np.testing.assert_allclose(solve(Q=output.T.astype(dtype) @ output.astype(dtype)).u, exact.u, atol=1e-2)


def at_stage(name, stage, value):
    spoilt = np.array([CLEAN[name]] * N)
    spoilt[stage] = value
    return {name: spoilt}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (dict(x0=[1, np.nan, 0]), "x0 must be finite, but x0[1] is NaN"),
        (at_stage("A", 4, np.inf), "A[0, 0] at stage 4 is inf"),
        (at_stage("u_max", 2, np.nan), "u_max[0] at stage 2 is NaN"),
        (dict(u_min=np.inf, u_max=None), "u_min must be a number or -inf"),
        (dict(B=CLEAN["B"] * 1j), "B must be real"),
        (dict(q="text"), "q must hold real numbers"),
        (dict(u_min=[None, 0]), "u_min must hold real numbers"),
        (dict(x0=np.ma.array([1, 2, 3], mask=[0, 1, 0])), "x0 must hold numbers, but has masked"),
        (dict(A=None), "A must be a matrix"),
        (dict(A=np.ones((3, 2))), "A must have shape (nx, nx)"),
        (dict(A=[CLEAN["A"], np.eye(2)]), "A must be rectangular, but stage or row 1 has shape (2, 2)"),
        (
            dict(A=[CLEAN["A"]] * 4),
            "A must have shape (3, 3), or (6, 3, 3) with one for each stage, but has shape (4, 3, 3)",
        ),
        (
            dict(B=CLEAN["B"].T),
            "B must have shape (3, nu), a row for each row of A, but has shape (2, 3); its transpose",
        ),
        (dict(B=np.zeros((3, 0))), "B must have at least one column"),
        (
            dict(S=np.zeros((2, 3))),
            "S must have shape (3, 2), or (6, 3, 2) with one for each stage, but has shape (2, 3); its tr",
        ),
        (dict(C=CLEAN["C"].T), "its transpose would fit"),
        (dict(q=CLEAN["q"].T), "its transpose would fit"),
        (dict(Q=np.zeros((3, 3, N))), "the stage must be the first axis"),
        (dict(x_min=np.zeros((N + 1, 3))), "N+1 = 7 rows for N = 6 stages (row t bounds x_{t+1}"),
        (dict(Q=np.ones((N, 3))), "a 2-D weight is one matrix"),
        (dict(x0=1), "x0 must have shape (3,), but has shape ()"),
        (dict(gN_min=0), "the problem has no rows of CN"),
        (
            dict(Q=np.triu(CLEAN["Q"])),
            "Q must be symmetric, but Q[0, 1] is 1 and its mirror image is 0; give the whole",
        ),
        (
            dict(R=[1, -1e-6]),
            "R must be positive semidefinite for the cost to be convex, but has the eigenvalue -1e-06",
        ),
        (at_stage("Q", 3, -np.eye(3)), "eigenvalue -1 at stage 3"),
        (dict(QN=[[1e6, 2, 0], [2, 1e-6, 0], [0, 0, 1]]), "QN must be positive semidefinite"),
        (dict(S=np.full((3, 2), 2)), "S is too large for Q and R"),
        (at_stage("u_min", 5, 1.5), "u_min must not exceed u_max, but u_min[0] at stage 5 is 1.5 and u_max is 1"),
        (dict(x_soft_l1=-1), "x_soft_l1 must be finite and not negative"),
        (dict(horizon=0), "horizon must be at least 1"),
        (dict(horizon=2.5), "horizon must be a whole number"),
        (dict(horizon=True), "horizon must be a whole number"),
        (dict(horizon=np.nan), "horizon must be a whole number"),
        (dict(horizon=10**12), "GiB of memory, and the limit is"),
        (dict(umin=0), "unknown field 'umin': did you mean 'u_min'?"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_bad_data(changes, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        solve(**changes)


@pytest.mark.parametrize(
    "setting",
    [
        *({name: "fast"} for name in ("method", "engine", "threads", "tol", "verbose")),
        *({name: 0} for name in ("threads", "tol", "max_iter", "time_limit")),
        dict(segment_length=1),
        dict(tol=np.nan),
        dict(tol=None),
        dict(max_iter=1.5),
        dict(maxiter=5),
    ],
    ids=str,
)
def test_bad_settings(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        mpcqp.solve(mpcqp.Problem(horizon=N, **CLEAN), **setting)


def test_bad_arguments():
    with pytest.raises(ValueError, match="warm_start"):
        mpcqp.Solver(mpcqp.Problem(horizon=N, **CLEAN)).solve("shifted")
    with pytest.raises(ValueError, match="problem must be"):
        mpcqp.solve(CLEAN)


def test_extreme_but_valid_settings():
    problem = mpcqp.Problem(horizon=N, **CLEAN)
    solution = mpcqp.solve(
        problem, engine="tree", segment_length=10**30, threads=999, max_iter=10**30, time_limit=np.inf
    )
    np.testing.assert_allclose(solution.u, solve().u, atol=1e-9)
