"""Modes that nothing drives, or nothing sees."""

import numpy as np

_LASTING = 1 - 1e-5  # rounding moves a repeated pole at 1 by nearly this much
_NEGLIGIBLE = 1e-8


def spectral_radius(A: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))


def balancing_units(A: np.ndarray) -> np.ndarray:
    """A power of two for each state. In these units, each row of A is about as large as its column."""
    from scipy.linalg import matrix_balance

    with np.errstate(invalid="ignore"):  # scipy also casts the units to integers, which it does not use
        return matrix_balance(A, permute=False, separate=True)[1][0]  # type: ignore[no-any-return]


def complement(basis: np.ndarray) -> np.ndarray:
    """An orthonormal basis of all that is perpendicular to these independent columns."""
    return np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]


def _reach(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """A unit for each state: roughly how far the inputs move it."""
    reach, coupling = np.abs(B).max(1, initial=0.0), np.abs(A - np.diag(np.diag(A)))
    for _ in A:
        reach = np.where(reach > 0, reach, coupling @ reach)
    return np.where(reach > 0, reach, 1.0)


def hidden_modes(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Orthonormal columns W such that W'x neither dies away nor feels the inputs of x⁺ = A x + B u.

    For (A', C') they span the lasting motions that the outputs do not show.
    """
    from scipy.linalg import schur

    B = B[:, B.any(0)]
    unit = _reach(A, B / np.abs(B).max(0))
    A, B = A * unit / unit[:, None], B / unit[:, None]
    T, Z, count = schur(A.T, sort=lambda real, imaginary: np.hypot(real, imaginary) > _LASTING)
    lasting = Z[:, :count]
    # A − I reaches what A does, and keeps the digits that a short sample time would bury under the identity.
    motion = T[:count, :count].T - np.eye(count)
    motion /= max(np.abs(motion).max(initial=0.0), 1 - _LASTING)
    reached, new = np.zeros((count, 0)), lasting.T @ (B / np.linalg.norm(B, axis=0))
    while new.size:
        left, sizes, _ = np.linalg.svd(new - reached @ (reached.T @ new), full_matrices=False)
        new = left[:, sizes > _NEGLIGIBLE]
        reached, new = np.c_[reached, new], motion @ new
    return np.linalg.qr(lasting @ complement(reached) / unit[:, None])[0]
