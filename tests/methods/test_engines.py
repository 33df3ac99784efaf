"""The Newton step: tree = serial = a dense KKT solve."""

import numpy as np
import pytest
from generators import random_problem
from oracles import assert_optimal, dense_solve

import mpcqp
from benchmarks.problems import paper, pendulum, varying
from benchmarks.reference import Reference
from mpcqp._riccati.recursions import general_factor, general_solve

ENGINES = [dict(engine="serial"), dict(engine="tree")] + [
    dict(engine="tree", segment_length=length, threads=threads) for length in (2, 3, 7) for threads in (1, 2)
]


def with_pinned_inputs(fields, pinned, seed=0):
    """Equal bounds fix some inputs, and the others are free: one Newton step solves it."""
    values = np.random.default_rng(seed).normal(size=pinned.shape)
    return fields | dict(u_min=np.where(pinned, values, -np.inf), u_max=np.where(pinned, values, np.inf))


def assert_equals_dense(fields, settings):
    reference = Reference(fields)
    held = np.flatnonzero(reference.lower == reference.upper)
    expected = dense_solve(reference, held, reference.lower[held])
    solution = mpcqp.solve(mpcqp.Problem(**fields), method="active_set", **settings)
    assert (solution.status, solution.engine, solution.factorisations) == ("solved", settings["engine"], 1)
    for got, want in zip(reference.unpack(solution), expected, strict=True):
        np.testing.assert_allclose(got, want, rtol=0, atol=1e-9 * (1 + abs(want).max()))


@pytest.mark.parametrize("settings", ENGINES, ids=str)
@pytest.mark.parametrize("N", [1, 2, 3, 7, 8, 15, 16, 17, 41, 67])
def test_any_horizon(N, settings):
    pinned = np.random.default_rng(N).random((N, 3)) < 0.4
    assert_equals_dense(with_pinned_inputs(varying(N, N, 4, 3), pinned), settings)


@pytest.mark.parametrize("settings", ENGINES[:4], ids=str)
@pytest.mark.parametrize(("nx", "nu"), [(1, 1), (2, 7), (7, 1), (8, 8), (9, 2), (3, 14), (16, 1), (17, 9), (25, 23)])
def test_any_size(nx, nu, settings):
    pinned = np.random.default_rng(nx).random((11, nu)) < 0.3
    assert_equals_dense(with_pinned_inputs(varying(11, 0, nx, nu), pinned), settings)


@pytest.mark.parametrize("settings", ENGINES, ids=str)
def test_segments_with_every_input_fixed(settings):
    pinned = np.zeros((50, 5), bool)
    pinned[6:35] = pinned[42:] = True
    assert_equals_dense(with_pinned_inputs(varying(50), pinned), settings)


@pytest.mark.parametrize("seed", range(12))
def test_time_varying_costs(seed):
    fields = random_problem(seed, horizon=23, general=False, singular=False)
    pinned = np.random.default_rng(seed).random((23, fields["B"].shape[-1])) < 0.3
    assert_equals_dense(with_pinned_inputs(fields, pinned), ENGINES[seed % len(ENGINES)])


def test_unstable_mode_that_only_the_terminal_cost_sees():
    fields = dict(A=np.diag([1.3, 0.5]), B=np.ones((2, 1)), Q=np.diag([0.0, 1]), R=np.eye(1), QN=np.eye(2))
    fields |= dict(x0=np.ones(2), horizon=1000)
    solution = mpcqp.solve(mpcqp.Problem(**fields), engine="tree", segment_length=64)
    assert solution.engine == "tree"
    assert_optimal(fields, solution)


@pytest.mark.parametrize("R", [1e-9, 0.0])
def test_cheap_inputs_stay_on_the_tree(R):
    fields = paper(256) | dict(R=R * np.eye(5), S=np.zeros((7, 5)), u_min=-np.inf)
    solution = mpcqp.solve(mpcqp.Problem(**fields), engine="tree")
    assert solution.engine == "tree"
    assert_optimal(fields, solution, 1e-11)


def test_long_unstable_horizon_on_a_deep_tree():
    fields = pendulum(3000)
    solution = mpcqp.solve(mpcqp.Problem(**fields), engine="tree", segment_length=2)
    assert solution.engine == "tree"
    assert_optimal(fields, solution)


@pytest.mark.parametrize(("N", "length", "depth"), [(3, 2, 1), (63, 2, 5), (1023, 2, 9), (80, 3, 3), (4095, 8, 3)])
def test_depth_is_logarithmic(N, length, depth):
    solver = mpcqp.Solver(mpcqp.Problem(1, 1, 1, 1, horizon=N), engine="tree", segment_length=length)
    assert solver._workspace.job.work.engine.tree.depth == depth


def test_reduced_stage_is_that_of_theorem_1():
    """Eliminating a segment's inputs from its dense cost leaves ½ x'P x + λ'Â x − ½ λ'W λ."""
    length, nx, nu = 4, 3, 2
    fields = varying(16, 1, nx, nu) | dict(u_min=-np.inf, u_max=np.inf)
    solver = mpcqp.Solver(mpcqp.Problem(**fields), engine="tree", segment_length=length)
    solver.solve()
    level = solver._workspace.job.work.engine.tree.records[0]
    preliminary = np.diag(level.preliminary * level.stages.curvature[:nx])
    stage_cost = np.block([[fields["Q"], fields["S"]], [fields["S"].T, fields["R"]]])
    for segment in range(4):
        variables = np.eye(nx + length * nu)
        x, H = variables[:nx], 0
        for j in range(length):
            u, t = variables[nx + j * nu : nx + (j + 1) * nu], segment * length + j
            H = H + np.vstack([x, u]).T @ stage_cost @ np.vstack([x, u])
            x = fields["A"][t] @ x + fields["B"][t] @ u
        H = H + x.T @ preliminary @ x
        K, reach = -np.linalg.solve(H[nx:, nx:], H[nx:, :nx]), x[:, nx:]
        F_hat, H_hat = level.reduced.dynamics.values[0, ..., segment], level.reduced.hessian.values[0, ..., segment]
        np.testing.assert_allclose(F_hat[:, :nx], x[:, :nx] + reach @ K, atol=1e-12)
        np.testing.assert_allclose(F_hat[:, nx:] @ F_hat[:, nx:].T, reach @ np.linalg.solve(H[nx:, nx:], reach.T))
        np.testing.assert_allclose(H_hat[:nx, :nx] + preliminary, H[:nx, :nx] + H[:nx, nx:] @ K)
        np.testing.assert_array_equal(H_hat[nx:], np.eye(nx, 2 * nx, nx))


@pytest.mark.parametrize(("nx", "nu"), [(1, 1), (2, 3), (3, 1), (4, 4), (5, 2), (7, 5), (9, 1), (13, 4)])
@pytest.mark.parametrize("seed", range(3))
def test_the_unrolled_recursions_agree_with_the_general_ones(nx, nu, seed):
    fields = varying(9, seed, nx, nu) | dict(C=np.ones((1, nx)), D=np.ones((1, nu)), g_max=1, g_soft_l2=10)
    unrolled, general = (mpcqp.Solver(mpcqp.Problem(**fields), method="interior_point") for _ in range(2))
    serial = general._workspace.job.work.engine.serial
    assert serial.read("solve") != general_solve.address
    serial.write("factor", general_factor.address)
    serial.write("solve", general_solve.address)
    first, second = unrolled.solve(), general.solve()
    assert_optimal(fields, first)
    assert first.iterations == second.iterations
    np.testing.assert_allclose(first.u, second.u, atol=1e-10)
