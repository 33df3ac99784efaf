"""What test_processes.py runs in fresh processes: python scenarios.py NAME"""

import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from numba.core import event
from oracles import assert_optimal

import mpcqp
from benchmarks.problems import boxed, tracking, varying


def parallel_solve(_=None):
    solver = mpcqp.Solver(mpcqp.Problem(**boxed(3000)), engine="tree", threads=2)
    assert solver._workspace.plan.threads == 2
    solution = solver.solve()
    assert solution.status == "solved"
    return solution.u.tobytes()


def threads():
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(parallel_solve, range(24)))) == 1
    return numba.threading_layer()


def in_processes(start_method):
    expected = parallel_solve()
    with multiprocessing.get_context(start_method).Pool(2) as pool:
        assert pool.map_async(parallel_solve, range(2)).get(120) == [expected] * 2
    assert parallel_solve() == expected
    return numba.threading_layer()


def fork():
    return in_processes("fork")


def spawn():
    return in_processes("spawn")


def interrupt():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell ignores it for jobs in the background
    solver = mpcqp.Solver(mpcqp.Problem(**boxed(60_000)))
    expected, progress = solver.solve(False), solver._workspace.job.work.info

    def interrupt_early():
        while progress.read("iterations") > 2:
            pass
        os.kill(os.getpid(), signal.SIGINT)

    try:
        threading.Thread(target=interrupt_early).start()
        solver.solve(False)
        raise AssertionError("not interrupted")
    except KeyboardInterrupt:
        assert progress.read("iterations") < expected.iterations
    assert np.array_equal(solver.solve().u, expected.u)
    return numba.threading_layer()


def global_state():
    @numba.njit(parallel=True)
    def halve(values):
        for i in numba.prange(len(values)):
            values[i] /= 2

    before, tiny = (numba.get_num_threads(), dict(os.environ), np.geterr()), np.full(3, 3e-308)
    parallel_solve()
    mpcqp.solve(mpcqp.Problem(**tracking(5)))
    halve(tiny)
    assert (tiny.view(np.int64) > 0).all() and float.fromhex("0x1p-1022") / len(tiny) > 0
    assert before == (numba.get_num_threads(), dict(os.environ), np.geterr())
    return numba.threading_layer()


def start_method_stays_open():
    mpcqp.precompile()
    parallel_solve()
    multiprocessing.set_start_method("spawn")
    mpcqp.precompile()
    return multiprocessing.get_start_method()


def batch_gradients():
    """Both passes of a layer in every field, with no framework."""
    from generators import random_problem

    from mpcqp._solver.batch.layer import LayerCore

    for seed in range(20):
        problem = mpcqp.Problem(**(fields := random_problem(seed, singular=False)))
        core, given = LayerCore(problem, "raise", {}), tuple(problem._given_shapes().items())
        arrays = [np.array([fields[name]] * (3 if name == "x0" else 1)) for name, _ in given]
        x, u, tape = core.forward(given, arrays)
        solver = mpcqp.Solver(problem)
        solver.solve()
        expected = solver.gradient(x[2], u[2])
        wanted = tuple(field for field in given if field[0] not in ("C", "D", "CN"))  # these part dependent equalities
        for (name, _), got in zip(wanted, core.backward(given, wanted, arrays, tape, x, u), strict=True):
            np.testing.assert_allclose(got[2], expected[name], 1e-6, 1e-6)


def count_compilations():
    with event.install_recorder("numba:compile") as recorder:
        parallel_solve()
        mpcqp.solve(mpcqp.Problem(**{k: np.float32(v) for k, v in varying(9, 0, 13, 2).items()}))
        mpcqp.solve_batch(mpcqp.Problem(1, 1, 1, 1, horizon=2), x0=[1, 2])
        batch_gradients()
    return len(recorder.buffer)


def first_input():
    return round(mpcqp.solve(mpcqp.Problem(1, 1, 1, 1, horizon=1, x0=2)).u.item(), 9)


def without_extras():
    assert not {"matplotlib", "control", "osqp", "dask", "torch", "jax"} & sys.modules.keys()
    sys.modules.update(dict.fromkeys(["matplotlib", "control"]))
    try:
        mpcqp.simulate(mpcqp.Controller(1, 1, horizon=3, Q=1, R=1), 1, 2).plot()
    except ImportError as error:
        return error


def random_problems():
    from mpcqp._jit.vector import LANES

    for nx, nu in ((1, 1), (4, 2), (7, 5), (13, 9)):
        for engine in ("serial", "tree"):
            for fields in (varying(37, 0, nx, nu), boxed(37, 0, nx, nu)):
                assert_optimal(fields, mpcqp.solve(mpcqp.Problem(**fields), engine=engine, segment_length=3))
    parallel_solve()
    batch_gradients()
    return LANES


def properties():
    import test_batch
    import test_properties
    import test_recognition
    import test_steps
    import test_updates

    test_recognition.test_styles_in_any_combination()
    test_updates.test_any_update_is_right()
    test_steps.test_a_linear_plant_in_disguise_gets_the_linear_controllers_inputs()
    test_properties.test_feasible_problems_are_solved_in_any_units()
    test_properties.test_every_status_is_true()
    test_properties.test_any_warm_start_gives_the_optimum()
    test_batch.test_many_initial_states({})
    random_problems()
    batch_gradients()
    return "passed"


def overrun():
    solver = mpcqp.Solver(mpcqp.Problem(**tracking(20)))
    solver._workspace.job.work.qp.stages.write("nx", 9)
    solver.solve()


if __name__ == "__main__":
    print(globals()[sys.argv[1]]())
