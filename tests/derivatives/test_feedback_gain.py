"""`feedback_gain` is the derivative on the final active set."""

import numpy as np
import pytest
from generators import random_problem

import mpcqp
from benchmarks.reference import Reference

SCALAR = dict(A=1, Q=1, R=1)
KNOWN = {
    "heavy l2 penalties": (
        SCALAR | dict(A=np.eye(2), B=[[1], [1]], horizon=1, x0=[3, -3], x_min=-1, x_max=1, x_soft_l2=[1e8, 1e7]),
        [-10 / 11, -1 / 11],
    ),
    "nearly parallel rows": (
        SCALAR | dict(B=[[1, 1]], horizon=1, x0=1, C=[[0], [1e-3]], D=[[0, 1], [1e-3, 1]], g_min=0, g_max=0),
        [-1],
    ),
    "at rest on a soft equality": (SCALAR | dict(B=1, horizon=2, x0=0, x_min=0, x_max=0, x_soft_l1=10), [-1]),
    "one hard row": (
        dict(A=[[0.76, 0.15, 1.93], [-1.07, 0.98, 1.49], [-3.18, 0.72, -3.16]], x0=[7.63, 1.03, -2.44], horizon=7)
        | dict(B=[[0.23, 0.62, 0.71], [0.42, 3.78, -0.61], [0.54, 0.58, 1.54]], R=1)
        | dict(C=[[-0.85, -0.13, 1]], D=[[0, 0.11, 1.03]], g_min=-2.58),
        [1.2609, -0.5198, 3.9349],
    ),
}


@pytest.mark.parametrize("engine", ["serial", "tree"])
@pytest.mark.parametrize("name", KNOWN)
def test_known_gains(name, engine):
    fields, first_row = KNOWN[name]
    solver = mpcqp.Solver(mpcqp.Problem(**fields), engine=engine)
    solver.solve()
    np.testing.assert_allclose(solver.feedback_gain()[0], first_row, atol=1e-4)


def dense_gain(qp, solution):
    """None where there is no one derivative: the rows at their bounds are dependent, or one is held by no force."""
    z, _, mu = qp.unpack(solution)
    G = qp.G.toarray()
    touching = np.minimum(abs(G @ z - qp.lower), abs(G @ z - qp.upper)) < 1e-7
    rows = np.r_[qp.E.toarray(), G[touching]]
    room = np.where(qp.soft, np.minimum(abs(mu), qp.l1 - abs(mu)), abs(mu))
    if (room[touching] < 1e-6).any() or np.linalg.matrix_rank(rows, 1e-5) < len(rows):
        return None
    hessian = qp.P.toarray() + G.T * (qp.l2 * (qp.excess(z) > 0) * ~touching) @ G
    matrix = np.block([[hessian, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    return np.linalg.solve(matrix, np.eye(len(matrix), qp.nx, k=-len(z)))[qp.nx : qp.nx + qp.nu]


@pytest.mark.parametrize("engine", ["serial", "tree"])
def test_gains_equal_those_of_a_dense_kkt_solve(engine):
    compared = 0
    for seed in range(250):
        fields = random_problem(seed, horizon=1 + seed % 8, singular=False)
        solver = mpcqp.Solver(mpcqp.Problem(**fields), engine=engine)
        solution = solver.solve()
        assert solution.status == "solved", seed
        expected = dense_gain(Reference(fields), solution)
        if expected is not None:
            compared += 1
            assert abs(solver.feedback_gain() - expected).max() <= 1e-6 * (1 + abs(expected).max()), seed
    assert compared > 120
