"""`mpcqp.osqp` takes, returns and refuses what OSQP does, which these tests run beside it."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import osqp as theirs
import pytest
import scipy.sparse as sp
from numpy import inf, nan
from stacked import set_up, styled_qp

import mpcqp.osqp as ours

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
EXACT = dict(verbose=False, eps_abs=1e-10, eps_rel=1e-10)
SMALL = dict(P=sp.csc_matrix([[4.0, 1], [1, 2]]), q=np.ones(2), A=sp.csc_matrix([[1.0, 1], [1, 0], [0, 1]]))
SMALL |= dict(l=np.array([1.0, 0, 0]), u=np.array([1, 0.7, 0.7]))


def small(library=ours, **changes):
    solver = library.OSQP()
    solver.setup(**copy.deepcopy(SMALL) | EXACT | changes)
    return solver


def assert_same(solvers):
    mine, other = (solver.solve(raise_error=True) for solver in solvers)
    np.testing.assert_allclose(np.r_[mine.x, mine.y], np.r_[other.x, other.y], atol=1e-6)
    assert mine.info.obj_val == pytest.approx(other.info.obj_val) == mine.info.dual_obj_val


@pytest.mark.parametrize(
    "changes",
    [
        {},
        dict(P=None, q=np.array([1.0, 2])),
        dict(q=None),
        dict(l=None),
        dict(A=None, l=None, u=None),
        dict(P=sp.csc_matrix([[4.0, 1], [-7, 2]])),
        dict(P=sp.csr_array([[4, 1], [0, 2]]), A=SMALL["A"].tocoo().astype(np.float32)),
        dict(A=sp.csc_matrix(([1.0, 1, 1, 1], [1, 0, 2, 0], [0, 2, 4]))),
        dict(q=np.ones((2, 1), int), u=np.array([1, 1e30, 0.7])),
        dict(polish=True, warm_start=False, rho=3, alpha=1.0, scaling=np.int64(2), solver_type="direct"),
    ],
)
def test_set_up(changes):
    assert_same([small(library, **copy.deepcopy(changes)) for library in (ours, theirs)])


@pytest.mark.parametrize(
    "changes",
    [
        dict(q=[2, 3], l=np.array([2.0, -1, -1]), u=np.array([2.0, 2.5, 2.5])),
        dict(q=np.array([0, 2], np.float32), l=None),
        dict(Px=np.array([5, 1.5, 1])),
        dict(Px=np.array([9.0]), Px_idx=np.array([2])),
        dict(Ax=np.array([1.2, 1.5, 1.1, 0.8])),
        dict(Ax=np.array([2, 0.0]), Ax_idx=np.array([2, 1]), Px=np.array([0.0]), Px_idx=np.array([1])),
    ],
)
def test_update(changes):
    solvers = [small(library) for library in (ours, theirs)]
    assert_same(solvers)
    for solver in solvers:
        solver.update(**changes)
        solver.warm_start(x=np.zeros(2), y=np.zeros(3))
        solver.update_settings(max_iter=9000)
    assert_same(solvers)


def outcome(call):
    try:
        call()
    except Exception as error:
        return type(error).__name__, error.args[0] if "OSQP" in type(error).__name__ else None


@pytest.mark.parametrize(
    "changes",
    [
        dict(l=np.array([2.0, 0, 0])),
        dict(l=np.array([inf, 0, 0]), u=np.full(3, inf)),
        dict(q=np.ones(3)),
        dict(u=np.ones(2)),
        dict(P=np.eye(2)),
        dict(A=sp.eye(3, format="csc")),
        dict(A=None),
        dict(l=None, u=None),
        dict(P=None, q=None, A=None),
        dict(P=sp.csc_matrix([[1.0, 3], [3, 1]])),
        dict(P=-sp.eye(2, format="csc")),
        dict(eps_abs=0, eps_rel=0),
        dict(foo=1),
        dict(solver_type="other"),
    ],
)
def test_bad_input_is_refused_as_by_osqp(changes):
    mine, other = (outcome(lambda: small(library, **changes)) for library in (ours, theirs))  # noqa: B023
    assert mine == other is not None


@pytest.mark.parametrize("name", sorted(vars(small().settings).keys() - {"solver_type", "cg_preconditioner"}))
def test_settings_are_checked_as_by_osqp(name):
    plain = ours.OSQP(), theirs.OSQP()
    for solver in plain:
        solver.setup(**SMALL)
    assert getattr(plain[0].settings, name) == getattr(plain[1].settings, name)
    for value in (-1, 0, 0.5, 1, True, 2, 2.0, 4, "a", None):
        mine, other = (outcome(lambda: small(library, **{name: value})) for library in (ours, theirs))  # noqa: B023
        assert mine == other, value


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (dict(q=np.array([nan, 1])), r"q\[0\] is nan"),
        (dict(q=np.zeros(2), l=np.array([1, 2.0, 0])), r"l\[1\] is 2.0 and u\[1\] is 0.7"),
        (dict(u=np.array([1, nan, 1])), r"u\[1\] is nan"),
        (dict(q=np.ones(3)), "q must have 2 entries"),
        (dict(q=np.zeros(2), Px=[1, 5, 1]), "positive semidefinite"),
        (dict(Ax=[1, 2, inf, 4]), "stored entry 2 is inf"),
        (dict(Ax=[1.0], Ax_idx=[4]), "Ax_idx must hold whole numbers from 0 to 3"),
        (dict(Ax=np.full(4, 2.0), l=np.full(3, 9.0)), "must not exceed"),
    ],
)
def test_a_refused_update_names_the_cause_and_changes_nothing(changes, words):
    solver = small()
    with pytest.raises(ours.OSQPException, match=words):
        solver.update(**changes)
    assert_same([solver, small(theirs)])


@pytest.mark.parametrize("n", [50, 500])
def test_convexity_of_a_matrix_whose_diagonal_does_not_dominate(n):
    bend = sp.diags([1.0, -2, 1], [0, 1, 2], (n - 2, n))
    ours.OSQP().setup(bend.T @ bend, np.zeros(n))
    with pytest.raises(ours.OSQPException) as caught:
        ours.OSQP().setup(bend.T @ bend - 1e-6 * sp.eye(n), np.zeros(n))
    assert caught.value == ours.SolverError.OSQP_NONCVX_ERROR


def test_results_have_osqps_fields_and_the_module_its_names():
    mine, other = (small(library).solve(raise_error=False) for library in (ours, theirs))
    assert vars(mine).keys() == vars(other).keys()
    assert vars(mine.info).keys() == {name for name in vars(other.info) if name[0] != "_"}
    for name in ("SolverStatus", "SolverError"):
        assert dict(getattr(ours, name).__members__) == dict(getattr(theirs, name).__members__)
    assert ours.constant("OSQP_INFTY") == theirs.constant("OSQP_INFTY")


@pytest.mark.parametrize(
    ("changes", "proof"),
    [(dict(u=np.array([1, 0.2, 0.2])), "prim_inf_cert"), (dict(P=None, l=None, q=np.array([1.0, 0])), "dual_inf_cert")],
)
def test_failures(changes, proof):
    mine, other = (small(library, **changes).solve(raise_error=False) for library in (ours, theirs))
    for name in ("status", "status_val", "obj_val"):
        assert getattr(mine.info, name) == getattr(other.info, name)
    assert np.isnan(mine.x).all() and getattr(mine, proof) @ getattr(other, proof) > 0
    with pytest.raises(ours.OSQPException) as caught:
        small(**changes).solve(raise_error=True)
    assert pickle.loads(pickle.dumps(caught.value)) == other.info.status_val


@pytest.mark.parametrize(
    ("limit", "status"),
    [(dict(max_iter=1), "maximum iterations reached"), (dict(time_limit=1e-9), "run time limit reached")],
)
def test_limits_bound_the_solve_until_they_are_lifted(limit, status):
    solver = set_up(styled_qp(np.random.default_rng(0), ["rate_limits"], N=40), warm_starting=False, **limit)
    results = solver.solve()
    assert (results.info.status, results.info.iter) == (status, 1) and np.isfinite(results.x).all()
    solver.update_settings(max_iter=100, time_limit=1e10)
    assert solver.solve().info.status == "solved"


def test_verbose_prints_the_stages_and_the_log(capsys):
    set_up(styled_qp(np.random.default_rng(0), [], N=9), verbose=True).solve()
    printed = capsys.readouterr().out
    assert "horizon 9, nx 3, nu 2" in printed and "objective" in printed and "status: solved" in printed


def test_the_callers_arrays_are_copied_and_a_solver_can_be():
    data = copy.deepcopy(SMALL)
    solver = ours.OSQP()
    solver.setup(**data, **EXACT)
    data["q"][:], data["A"].data[:] = 7, 7
    for twin in (solver, copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        assert_same([twin, small(theirs)])
    assert b"_stacked" not in pickle.dumps(solver)


def test_what_is_left_out_says_where_to_look():
    with pytest.raises(NotImplementedError, match=r"Solver\.export"):
        small().codegen("folder")
    with pytest.raises(NotImplementedError, match=r"Solver\.gradient"):
        small().adjoint_derivative_compute()
    with pytest.raises(ours.OSQPException, match="setup first"):
        ours.OSQP().solve()


def test_imports():
    code = """import sys, mpcqp
assert not {"cvxpy", "osqp", "mpcqp._stacked"} & sys.modules.keys()
import mpcqp.osqp
assert not {"cvxpy", "osqp"} & sys.modules.keys()"""
    subprocess.run([sys.executable, "-c", code], check=True)
