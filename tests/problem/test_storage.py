"""Files and pickles."""

import os
import pickle
from pathlib import Path

import numpy as np
import pytest
from generators import random_problem

import mpcqp
from mpcqp._problem.fields import FIELDS

DATA = Path(__file__).parents[1] / "data"


def assert_same(a, b):
    assert a.horizon == b.horizon
    for name in FIELDS:
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name), strict=True)


@pytest.fixture
def saved(tmp_path):
    mpcqp.Problem(**random_problem(3)).save(tmp_path / "step")
    return tmp_path / "step"


@pytest.mark.parametrize("seed", range(25))
def test_round_trips(seed, tmp_path):
    problem = mpcqp.Problem(**random_problem(seed))
    problem.save(tmp_path / "problem.npz")
    for copy in (mpcqp.Problem.load(tmp_path / "problem.npz"), pickle.loads(pickle.dumps(problem))):
        assert_same(copy, problem)
        assert_same(copy.replace(Q=2 * problem.Q), problem.replace(Q=2 * problem.Q))


def test_version_1_file():
    problem = mpcqp.Problem.load(DATA / "version_1.npz")
    assert (problem.horizon, problem.nx, problem.nu) == (3, 2, 1)
    np.testing.assert_array_equal(problem.q, [[1, 0], [2, 0], [3, 0]])
    np.testing.assert_array_equal(problem.x_max, [np.inf, 0.5])
    np.testing.assert_array_equal(problem.QN, problem.Q)
    assert (problem.g_soft_l1, problem.gN_min) == (4, -2)
    assert mpcqp.solve(problem).objective == pytest.approx(17.1875)


def test_version_1_pickle():
    solution = pickle.loads((DATA / "version_1_solution.pickle").read_bytes())
    assert_same(solution.problem, mpcqp.Problem.load(DATA / "version_1.npz"))
    np.testing.assert_allclose(solution.u, mpcqp.solve(solution.problem).u, atol=1e-9)
    assert solution.status == "solved"


@pytest.mark.parametrize("seed", range(8))
def test_solutions_and_solvers_pickle(seed):
    solver = mpcqp.Solver(mpcqp.Problem(**random_problem(seed, feasible=False)), engine="tree")
    solver.update(x0=np.ones(solver.problem.nx))
    solution = solver.solve()
    for copy in (pickle.loads(pickle.dumps(solution)), pickle.loads(pickle.dumps(solver)).solve()):
        for name in ("status", "engine", "objective", "x", "u", "costate", "mu_u", "mu_x", "mu_g", "mu_gN"):
            np.testing.assert_array_equal(getattr(copy, name), getattr(solution, name))
        assert copy.explain() == solution.explain()


def test_damage_is_refused_or_harmless(saved):
    whole, original, refused = saved.read_bytes(), mpcqp.Problem.load(saved), 0
    for place in range(0, len(whole), 61):
        for spoilt in (whole[:place], whole[:place] + bytes([whole[place] ^ 0x5A]) + whole[place + 1 :]):
            saved.write_bytes(spoilt)
            try:
                assert_same(mpcqp.Problem.load(saved), original)
            except ValueError as error:
                refused += "step is" in str(error)
    assert refused > len(whole) // 61


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (dict(mpcqp_format=2), "from a newer mpcqp"),
        (dict(mpcqp_format=None), "not a saved mpcqp problem"),
        (dict(u_min=None), "damaged.*u_min"),
        (dict(x0=np.array([print], object)), "damaged"),
        (dict(x0=np.zeros(99)), "does not hold a valid problem: x0"),
    ],
)
def test_foreign_and_newer_files(saved, change, words):
    with np.load(saved) as archive:
        arrays = {name: value for name, value in (dict(archive) | change).items() if value is not None}
    np.savez(saved.with_suffix(".npz"), **arrays)
    with pytest.raises(ValueError, match=words):
        mpcqp.Problem.load(saved.with_suffix(".npz"))


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def run_out_of_space(_):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", run_out_of_space)
    with pytest.raises(OSError, match=r"No space.*step"):
        mpcqp.Problem(1, 1, horizon=1).save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_again_keeps_the_mode(saved, mode):
    saved.chmod(mode)
    mpcqp.Problem(1, 1, horizon=7).save(saved)
    assert saved.stat().st_mode & 0o777 == mode and mpcqp.Problem.load(saved).horizon == 7


@pytest.mark.skipif(os.name != "posix", reason="needs a FIFO")
def test_saving_into_a_pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        mpcqp.Problem(1, 1, horizon=7).save(tmp_path / "pipe")
        (tmp_path / "copy").write_bytes(reader.read())
    assert (tmp_path / "pipe").is_fifo() and mpcqp.Problem.load(tmp_path / "copy").horizon == 7


def test_a_name_as_long_as_the_system_allows(tmp_path):
    path = tmp_path / ("制" * 85)  # 255 bytes
    mpcqp.Problem(1, 1, horizon=7).save(path)
    assert mpcqp.Problem.load(path).horizon == 7 and list(tmp_path.iterdir()) == [path]
