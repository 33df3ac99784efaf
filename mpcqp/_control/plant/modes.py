"""Linear algebra on a plant's states that does not depend on their units."""

import numpy as np
import scipy  # it loads scipy.linalg on first use

LASTING = 1 - 1e-5  # rounding moves a repeated pole at 1 by nearly this much
_STABLE = 1 - 1e-10  # a pole nearer to 1 is an integrator that rounding has moved
_NEGLIGIBLE = 1e-8  # of a coupling beside the strongest: half the digits of a double
_MOST_CANCELLATION = 1e6  # beyond it, a QP in the plant's own states loses over half its digits
_WIDEST_SPREAD = 1e5  # of the states' sizes. Adding states up magnifies rounding by its square.


def at(matrix: np.ndarray, stage: int | slice) -> np.ndarray:
    """The matrix of a stage, whether or not there is one for each."""
    return matrix[stage] if matrix.ndim == 3 else matrix


def ones_for_zeros(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, 1.0)


def spectral_radius(A: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))


def powers_cancel(A: np.ndarray, samples: int) -> bool:
    """Whether the powers of A are small differences of huge terms, as for a finely sampled transfer function."""
    with np.errstate(all="ignore"):  # an unstable plant may overflow
        for _ in range(samples.bit_length()):
            terms, A = A * A.T, A @ A  # the terms of the square's trace, which no change of units alters
            if np.abs(terms).sum() > _MOST_CANCELLATION * (abs(terms.sum()) + len(A)):
                return True
    return False


def schur_coordinates(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrices to and from states in which A is triangular, so that its powers do not cancel."""
    unit = balancing_units(A)[:, None]
    rotation = scipy.linalg.schur(A * unit.T / unit)[1].astype(np.longdouble)  # rounding would move clustered poles
    inverse = 2 * rotation.T - rotation.T @ rotation @ rotation.T  # a Newton step, to the same precision
    return inverse / unit.T, unit * rotation


def balancing_units(A: np.ndarray) -> np.ndarray:
    """A power of two for each state. In these units, each row of A is about as large as its column."""
    with np.errstate(invalid="ignore"):  # scipy also casts the units to integers, which it does not use
        return scipy.linalg.matrix_balance(A, permute=False, separate=True)[1][0]  # type: ignore[no-any-return]


def steady_state(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Solves x = A x + B. It balances first, or the states' units would choose the pivots."""
    unit = balancing_units(np.eye(len(A)) - A)[:, None]
    return unit * np.linalg.solve(np.eye(len(A)) - A * unit.T / unit, B / unit)  # type: ignore[no-any-return]


def _spread(A: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The standard deviation of each state, once noise of this covariance has had the time to reach them all."""
    A = A / max(1.0, spectral_radius(A))
    for _ in range(len(A).bit_length()):  # each pass doubles the number of samples
        covariance, A = covariance + A @ covariance @ A.T, A @ A
    return np.sqrt(np.abs(np.diag(covariance)))


def state_units(A: np.ndarray, noise: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """A unit for each state: at least its spread under this noise, but not so large that it dominates the cost."""
    moved, seen = _spread(A, noise), _spread(A.T, weight)
    main = np.argmax(moved * seen)
    largest = (moved[main] * seen[main] or 1.0) / ones_for_zeros(seen)
    # The two differ widely if a coupling is only rounding. Between them, stay near the units that were given.
    return np.select([moved == 0, seen == 0], [largest, moved], np.clip(moved[main], moved, largest))


def mixable_units(A: np.ndarray, noise: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Units in which the states may be added to each other: their own, unless those lie too far apart."""
    unit = state_units(A, noise, weight)
    return unit if unit.max() > _WIDEST_SPREAD * unit.min() else np.ones(len(A))


def lqr(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray, S: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cost matrix P, and the gain K that makes A − B K stable. Raises ValueError if there is none."""
    # Three changes of coordinates keep the digits. First, each state and each input is to cost about the same.
    scale = state_units(A.T, Q, B @ B.T)[:, None]
    effort = np.sqrt(np.diag(R) + ((scale * B) ** 2).sum(0)).clip(np.finfo(float).tiny)
    B, R, S = B / effort, R / effort / effort[:, None], S / effort
    # The Schur form separates states that are nearly equal, as those of a finely sampled transfer function are.
    A, rotation = scipy.linalg.schur(A * scale / scale.T)
    to_new, to_old = (scale * rotation).T, rotation / scale
    # Then balance the loop from the inputs to the cost. Unlike scipy's, this leaves rounding small beside A − I.
    driven, seen = np.abs(to_new @ B).max(1), np.sqrt(np.abs(np.diag(to_old.T @ Q @ to_old)))
    unit = balancing_units(np.block([[A - np.eye(len(A)), driven[:, None]], [seen, 0]]))
    unit = unit[:-1, None] / unit[-1]
    A, to_new, to_old = A * unit.T / unit, to_new / unit, to_old * unit.T
    B, Q, S = to_new @ B, to_old.T @ Q @ to_old, to_old.T @ S
    P = scipy.linalg.solve_discrete_are(A, B, (Q + Q.T) / 2, R, s=S, balanced=False)
    K = np.linalg.solve(R + B.T @ P @ B, S.T + B.T @ P @ A)
    if spectral_radius(A - B @ K) > _STABLE:
        raise ValueError("the closed loop is not stable")
    values, vectors = np.linalg.eigh(P)
    root = to_new.T @ vectors * np.sqrt(values.clip(0))  # or rounding may leave a cost below zero
    return root @ root.T, K @ to_new / effort[:, None]


def complement(basis: np.ndarray) -> np.ndarray:
    """An orthonormal basis of all that is perpendicular to these independent columns."""
    return np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]


def _reach(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """A unit for each state: roughly how far the inputs move it."""
    reach, coupling = np.abs(B).max(1, initial=0.0), np.abs(A - np.diag(np.diag(A)))
    for _ in A:
        reach = np.where(reach > 0, reach, coupling @ reach)
    spread = _spread(A, B @ B.T)
    # The shortest path to a state may be only rounding.
    return ones_for_zeros(np.where(reach > _NEGLIGIBLE * spread, reach, spread))


def hidden_modes(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Orthonormal columns W such that W'x neither dies away nor feels the inputs of x⁺ = A x + B u.

    For (A', C') they span the lasting motions that the outputs do not show.
    """
    B = B[:, B.any(0)]
    unit = _reach(A, B / np.abs(B).max(0))
    A, B = A * unit / unit[:, None], B / unit[:, None]
    T, Z, count = scipy.linalg.schur(A.T, sort=lambda real, imaginary: np.hypot(real, imaginary) > LASTING)
    lasting = Z[:, :count]
    # A − I reaches what A does, and keeps the digits that a short sample time would bury under the identity.
    motion = T[:count, :count].T - np.eye(count)
    motion /= max(np.abs(motion).max(initial=0.0), 1 - LASTING)
    reached, new = np.zeros((count, 0)), lasting.T @ (B / np.linalg.norm(B, axis=0))
    while new.size and reached.shape[1] < count:
        left, sizes, _ = np.linalg.svd(new - reached @ (reached.T @ new), full_matrices=False)
        new = left[:, sizes > _NEGLIGIBLE]
        reached, new = np.c_[reached, new], motion @ new
    return np.linalg.qr(lasting @ complement(reached) / unit[:, None])[0]
