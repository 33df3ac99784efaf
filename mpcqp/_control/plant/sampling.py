"""Dead time and the zero-order hold: a plant as it is seen from one sample to the next."""

from typing import NamedTuple

import numpy as np
import scipy

from ..advice import warn
from .modes import balancing_units

_MOST_GROWTH = 2.0**52  # in one sample. Beyond it, the state's rounding error outgrows the state.
_DOUBTFUL_GROWTH = 1e3  # a 10-bit sensor's smallest step then fills its range before the controller can act
_UNIT_HINT = "Is dt in the plant's own unit of time?"


class Sampled(NamedTuple):
    """x⁺ = A x + Σ B[k] u(t − k) and y = C x + Σ D[k] u(t − k). A and each B[k] may have a stage axis."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


def _growth(A: np.ndarray) -> float:
    """The spectral radius, or a cheaper bound on it where that is harmless."""
    bound = np.abs(A).sum(-1).max()
    return float(bound if bound <= _DOUBTFUL_GROWTH else np.abs(np.linalg.eigvals(A)).max())


def zero_order_hold(A: np.ndarray, inputs: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    nx, size = inputs.shape[-2], sum(inputs.shape[-2:])
    generator = np.zeros((*max(A.shape[:-2], inputs.shape[:-2]), size, size))
    with np.errstate(all="ignore"):
        generator[..., :nx, :nx], generator[..., :nx, nx:] = dt * A, dt * inputs
        if np.isfinite(generator).all():
            # expm is accurate only beside the largest entry, so the units must not set the entries' sizes.
            # The identity lets balancing also shrink a coupling that runs one way only, as into an integrator.
            coupling = np.abs(generator).reshape(-1, size, size).max(0) + np.eye(size)
            unit = balancing_units(coupling)
            generator = scipy.linalg.expm(generator * unit / unit[:, None]) * unit[:, None] / unit
            generator *= np.linalg.matrix_power(coupling > 0, size)  # a state that nothing drives gets no rounding
    top = generator[..., :nx, :]
    A = top[..., :nx]
    if not np.isfinite(top).all() or _growth(A) > _MOST_GROWTH:
        reason = "within one sample its state grows beyond what doubles can follow"
        raise ValueError(f"dt is too long for this plant: {reason}. {_UNIT_HINT}")
    return A, top[..., nx:]


def _by_lag(matrix: np.ndarray, lags: np.ndarray, depth: int) -> np.ndarray:
    return np.array([np.where(lags == lag, matrix, 0.0) for lag in range(depth + 1)])


def sample(model: Sampled, state_lags: np.ndarray, output_lags: np.ndarray, dt: float | None) -> Sampled:
    """Delay the entries of B and D, which have no axis of lags yet, by so many samples.

    With `dt`, the model is in continuous time and the lags need not be whole.
    """
    A, B, C, D = model
    depth = int(np.ceil(output_lags.max(initial=state_lags.max())))
    D = _by_lag(D, np.ceil(output_lags), depth)
    if dt is None:
        return Sampled(A, _by_lag(B, state_lags, depth), C, D)
    whole, fractions = np.divmod(state_lags, 1)
    sampled_A, undivided = zero_order_hold(A, np.where(fractions == 0, B, 0.0), dt)
    if (growth := _growth(sampled_A)) > _DOUBTFUL_GROWTH:
        warn(f"dt = {dt:g} is long for this plant: its state grows {growth:.0e} times in one sample. {_UNIT_HINT}")
    lagged = _by_lag(undivided, whole, depth)
    for fraction in np.unique(fractions[fractions > 0]):
        # For this fraction of a sample an older input still acts, and then the newer one takes over.
        part = np.where(fractions == fraction, B, 0.0)
        onward, newer = zero_order_hold(A, part, (1 - fraction) * dt)
        older = onward @ zero_order_hold(A, part, fraction * dt)[1]
        lagged += _by_lag(newer, whole, depth) + _by_lag(older, whole + 1, depth)
    return Sampled(sampled_A, lagged, C, D)
