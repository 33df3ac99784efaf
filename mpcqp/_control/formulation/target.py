"""The steady state that meets the references, given the disturbances. It is linear in both."""

from typing import NamedTuple

import numpy as np

from ..plant.modes import at, hidden_modes, ones_for_zeros, state_units
from ..plant.plant import Plant

Matrices = dict[str, np.ndarray]  # by "x", "y" and "u"
_RANK = 1e-10  # of equilibrated equations: what is smaller is rounding
_TIE_BREAK = 1e-9  # the weight on what R does not weigh, beside R's own


class Target(NamedTuple):
    """The steady (x, u) is `of_signals` times the signals. Any mix of the columns of `freedom` may be added.

    A mix with coefficients a costs |a|², and changes nothing that is tracked.
    """

    of_signals: np.ndarray
    freedom: np.ndarray


def _root(weight: np.ndarray) -> np.ndarray:
    """Rows whose squares sum to the weight."""
    unit = np.sqrt(ones_for_zeros(np.diag(weight)))
    values, vectors = np.linalg.eigh(weight / np.outer(unit, unit))
    return (vectors * np.sqrt(np.abs(values)))[:, values > _RANK].T * unit


def _units(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factors for the rows and columns, after which the largest entry of each is near 1."""
    rows, columns = np.ones(len(matrix)), np.ones(matrix.shape[1])
    for _ in range(20):
        scaled = np.abs(matrix) * np.outer(rows, columns)
        rows, columns = rows / ones_for_zeros(scaled.max(1)) ** 0.5, columns / ones_for_zeros(scaled.max(0)) ** 0.5
    return rows, columns


def _narrowed(target: Target, rows: np.ndarray, wanted: np.ndarray) -> Target:
    """Spend freedom on bringing `rows` times the unknowns as near as can be to `wanted` times the signals."""
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    _, strengths, right = np.linalg.svd(rows / ones_for_zeros(sizes) @ target.freedom)
    spent, kept = np.split(target.freedom @ right.T, [np.count_nonzero(strengths > _RANK)], axis=1)
    basis, triangle = np.linalg.qr(rows @ spent)
    step = np.linalg.solve(triangle, basis.T @ (wanted - rows @ target.of_signals))
    return Target(target.of_signals + spent @ step, kept)


def steady_target(plant: Plant, drift: np.ndarray, weights: Matrices, references: Matrices) -> Target:
    """`drift` and the `references` are matrices on the signals.

    Being steady comes first, then the references for x and y, and then an input near its own.
    """
    nx, nu, A, B = plant.nx, plant.nu, at(plant.A, -1), at(plant.B, -1)
    x, u = np.eye(nx, nx + nu), np.eye(nu, nx + nu, nx)
    roots = {name: _root(weight) for name, weight in weights.items()}
    tracked = np.vstack([roots["x"] @ x, roots["y"] @ np.c_[plant.C, plant.D]])
    # The ranks below are judged by size, so first take the states in units in which their sizes are alike.
    x_unit = state_units(A, B @ B.T, tracked[:, :nx].T @ tracked[:, :nx])[:, None]
    xu_unit = np.r_[x_unit, np.ones((nu, 1))]
    A, B, drift, tracked = A * x_unit.T / x_unit, B / x_unit, drift / x_unit, tracked * xu_unit.T
    steady = np.c_[np.eye(nx) - A, -B]
    # What is not tracked may run on, as a position does under speed control.
    running = hidden_modes(A.T, tracked[:, :nx].T)
    steady, drift = (matrix - running @ (running.T @ matrix) for matrix in (steady, drift))
    steady[np.abs(steady) < 1e-14 * np.abs(np.c_[A, B]).max(0)] = 0.0  # rounding, which scaling would magnify
    rows, unit = _units(np.vstack([steady, tracked]))

    target = Target(np.zeros((nx + nu, drift.shape[1])), np.eye(nx + nu))
    target = _narrowed(target, rows[:nx, None] * steady * unit, rows[:nx, None] * drift)
    target = _narrowed(target, tracked * unit, np.vstack([roots[name] @ references[name] for name in "xy"]))
    effort, free = roots["u"] @ u * unit, target.freedom
    metric = effort.T @ effort + _TIE_BREAK * ((effort**2).max(initial=0.0) or 1.0) * np.eye(nx + nu)
    free = np.linalg.solve(np.linalg.cholesky(free.T @ metric @ free), free.T).T
    nearest = np.vstack([references["x"], references["u"]]) / xu_unit / unit[:, None]
    of_signals = target.of_signals + free @ free.T @ metric @ (nearest - target.of_signals)
    free[np.abs(free) < _RANK * np.abs(free).max(0)] = 0.0  # rounding, or a fixed component would seem free to move
    return Target(xu_unit * unit[:, None] * of_signals, xu_unit * unit[:, None] * free)
