"""Many solves in one call."""

import pickle
import pickletools
import threading
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from itertools import count
from multiprocessing import get_context

import numpy as np
import pytest
from generators import random_problem

import mpcqp
from benchmarks.problems import masses

PROBLEM = mpcqp.Problem(**masses(15))
STARTS = np.random.default_rng(0).normal(size=(90, 12)) * np.tile([0.3, 1, 10], 30)[:, None]


def assert_same_as_loop(solutions, problems):
    assert len(solutions) == len(problems)
    for solution, problem in zip(solutions, problems, strict=True):
        expected = mpcqp.solve(problem, threads=1)
        assert solution.status == expected.status
        np.testing.assert_array_equal(solution.u, expected.u)
        np.testing.assert_array_equal(solution.problem.x0, problem.x0)
    assert {"solved", "infeasible"} <= {solution.status for solution in solutions}


def assert_starts_solved(**options):
    assert_same_as_loop(mpcqp.solve_batch(PROBLEM, x0=STARTS, **options), [PROBLEM.replace(x0=x0) for x0 in STARTS])


@pytest.mark.parametrize(
    "options", [{}, dict(threads=1), dict(chunk_size=7), dict(chunk_size=10**6), dict(time_limit=60)], ids=str
)
def test_many_initial_states(options):
    assert_starts_solved(**options)


def test_many_problems_of_mixed_structure():
    problems = [mpcqp.Problem(**random_problem(seed % 20, feasible=False)) for seed in range(40)]
    problems += [PROBLEM.replace(x0=x0, R=1 + i, x_max=None if i % 2 else 4) for i, x0 in enumerate(STARTS[:40])]
    assert_same_as_loop(mpcqp.solve_batch(iter(problems)), problems)


def test_process_pool():
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as pool:
        assert_starts_solved(executor=pool)


def test_dask():
    distributed = pytest.importorskip("distributed")
    local = dict(host="127.0.0.1", dashboard_address=None, scheduler_kwargs=dict(dashboard_address="127.0.0.1:0"))
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_starts_solved(executor=client.get_executor())


def test_a_chunk_that_the_executor_loses_is_solved_here():
    class Lossy(ThreadPoolExecutor):
        def submit(self, function, *args):
            return super().submit(function, *args[next(calls) == 2 :])

    calls = count()

    with Lossy(1) as pool, pytest.warns(UserWarning, match="solved here instead"):
        assert_starts_solved(executor=pool, chunk_size=10)


def test_a_pool_that_breaks_loses_nothing():
    class Breaking(ThreadPoolExecutor):
        def submit(self, function, *args):
            if next(calls) >= 4:
                raise BrokenExecutor("a worker died")
            return super().submit(function, *args)

    calls = count()
    with Breaking(1) as pool, pytest.warns(UserWarning, match="solved here instead.*a worker died") as caught:
        assert_starts_solved(executor=pool, chunk_size=10)
    assert len(caught) == 5


@pytest.mark.parametrize("delay", [0, 0.1])
def test_a_cancelled_chunk_is_solved_here(delay):
    class Cancelling(Executor):
        def submit(self, function, *args):
            future = Future()
            threading.Timer(delay, future.cancel).start()
            return future

    caller = threading.Thread(target=lambda: done.append(assert_starts_solved(executor=Cancelling())), daemon=True)
    done = []
    with pytest.warns(UserWarning, match="solved here instead.*Cancelled"):
        caller.start()
        caller.join(60)
    assert done


def test_an_executor_is_sent_a_few_arrays_and_no_objects():
    class Inspecting(ThreadPoolExecutor):
        def submit(self, function, *args):
            sent.append(pickle.dumps(args))
            return super().submit(function, *pickle.loads(sent[-1]))

    sent, problems = [], [PROBLEM.replace(x0=x0, q=np.full((15, 12), 0.1)) for x0 in STARTS]
    with Inspecting(1) as pool:
        assert_same_as_loop(mpcqp.solve_batch(problems, executor=pool, chunk_size=90), problems)
    (message,) = sent
    assert b"mpcqp" not in message and len(list(pickletools.genops(message))) < 200


def test_progress(capsys):
    mpcqp.solve_batch(PROBLEM, x0=STARTS)
    assert capsys.readouterr().err == ""
    mpcqp.solve_batch(PROBLEM, x0=STARTS, progress=True)
    assert "90/90" in capsys.readouterr().err


def test_empty_and_bad_input():
    assert mpcqp.solve_batch([]) == mpcqp.solve_batch(PROBLEM, x0=[]) == []
    for arguments, words in [
        (dict(problems=PROBLEM), "together with x0"),
        (dict(problems=[PROBLEM, None]), r"problems\[1\]"),
        (dict(problems=PROBLEM, x0=STARTS.T), "transpose"),
        (dict(problems=PROBLEM, x0=np.r_[STARTS, np.full((1, 12), np.nan)]), "row 90"),
        (dict(problems=[PROBLEM], executor=2), "executor"),
        (dict(problems=[PROBLEM], chunksize=2), "chunksize"),
    ]:
        with pytest.raises(ValueError, match=words):
            mpcqp.solve_batch(**arguments)
