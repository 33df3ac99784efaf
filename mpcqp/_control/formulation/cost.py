"""The QP's cost: its Hessians, and how its linear terms follow from the signals."""

from typing import NamedTuple

import numpy as np

from ..plant.modes import at, lqr, steady_state


class Term(NamedTuple):
    """½|picker · variables − reference · signals|² under a weight. The first two may have a stage axis."""

    picker: np.ndarray
    weight: np.ndarray
    reference: np.ndarray


class Cost(NamedTuple):
    """½ w' hessian w + s' pull w, for variables w and signals s. So the pull gives the linear terms."""

    hessian: np.ndarray
    pull: np.ndarray


def total(terms: list[Term], prices: np.ndarray) -> Cost:
    hessian, pull = np.zeros((prices.shape[-1],) * 2), prices
    for picker, weight, reference in terms:
        if weight.any():
            weighted = weight @ picker
            hessian, pull = hessian + picker.swapaxes(-1, -2) @ weighted, pull - reference.T @ weighted
    return Cost((hessian + hessian.swapaxes(-1, -2)) / 2, pull)


def infinite_horizon(stage: Cost, dynamics: np.ndarray, drift: np.ndarray) -> Cost:
    """The cost from a state on, if the stage and its signals last for ever and there are no limits."""
    n, H = len(dynamics), stage.hessian
    A, B, S, R = dynamics[:, :n], dynamics[:, n:], H[:n, n:], H[n:, n:]
    try:
        P, K = lqr(A, B, H[:n, :n], R, S)
    except ValueError:
        raise ValueError(
            'QN="lqr" needs a stabilising LQR: every mode that is not stable must be reachable by the inputs '
            "and seen by the weights"
        ) from None
    # The linear term solves p = q − K'r + (A − BK)'(p + P c).
    closed = A - B @ K
    once = stage.pull @ np.vstack([np.eye(n), -K]) + drift.T @ P @ closed
    return Cost(P, steady_state(closed.T, once.T).T)


def folded(last: Cost, stage: Cost, dynamics: np.ndarray, drift: np.ndarray, stages: range) -> Cost:
    """The terminal cost `last`, plus that of earlier stages in which the input is held. Each keeps its own pull."""
    P, n = last.hessian, len(last.hessian)
    pulls = [last.pull]
    for t in reversed(stages):
        A = at(dynamics, t)[:, :n]
        pulls.append(at(stage.pull, t)[:, :n] + at(drift, t).T @ P @ A)
        P = at(stage.hessian, t)[:n, :n] + A.T @ P @ A
    pulls, onward = pulls[::-1], np.eye(n)
    for i, t in enumerate(stages, 1):
        onward = at(dynamics, t)[:, :n] @ onward
        pulls[i] = pulls[i] @ onward
    return Cost((P + P.T) / 2, np.array(pulls))
