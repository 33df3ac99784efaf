"""The states of a transfer function, and of a transfer matrix that may have a dead time on each path."""

import numpy as np
import scipy

from .modes import LASTING, balancing_units, complement, hidden_modes, mixable_units
from .sampling import Sampled, sample

Paths = list[list[tuple[np.ndarray, np.ndarray]]]
"""By output and input: a numerator and a denominator, with the highest power first."""

_ROUNDING = 1e-13  # of a polynomial's coefficients, after the sums and products that built it


def is_gain(paths: Paths) -> bool:
    return all(len(top) == len(bottom) == 1 for row in paths for top, bottom in row)


def is_companion(A: np.ndarray, B: np.ndarray) -> bool:
    """Whether the first row of A is a denominator, negated, and the rows of C are therefore numerators."""
    return np.array_equal(B, np.eye(len(A), 1)) and np.array_equal(A[1:], np.eye(len(A))[:-1])


def without_cancelled_modes(model: Sampled, dt: float | None) -> np.ndarray:
    """A projection that rids a companion form's state of the lasting modes that a zero cancels. No output changes."""
    polynomials, common = [np.r_[1, -model.A[0]], *model.C], np.ones(1)

    def misfit(root: complex) -> float:
        return float(max(abs(np.polyval(p, root)) / (np.polyval(abs(p), abs(root)) or 1.0) for p in polynomials))

    while len(common) < len(model.A):
        roots = np.concatenate([np.roots(p) for p in polynomials])
        lasting = roots.real * dt > np.log(LASTING) if dt else np.abs(roots) > LASTING
        if (root := min(roots[lasting], key=misfit, default=None)) is None or misfit(root) > _ROUNDING:
            break
        polynomials, common = [np.polydiv(p, [1, -root])[0] for p in polynomials], np.polymul(common, [1, -root])
    # These rows give the states of the cancelled fraction. The first states alone can take their values.
    kept = np.array([np.convolve(common.real, row) for row in np.eye(len(model.A) + 1 - len(common))])
    return np.eye(len(model.A), len(kept)) @ np.linalg.solve(kept[:, : len(kept)], kept)


def _fractions(row: list[tuple[np.ndarray, np.ndarray]], output: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """One output's distinct monic denominators, each with a column of numerator for every input."""
    groups: list[tuple[np.ndarray, np.ndarray]] = []
    for j, path in enumerate(row):
        top, bottom = (np.trim_zeros(part, "f") for part in path)
        if not (np.isfinite(top).all() and np.isfinite(bottom).all() and len(top) <= len(bottom) > 0):
            raise ValueError(f"the transfer function from input {j} to output {output} must be finite and proper")
        if len(top):
            top, bottom = top / bottom[0], bottom / bottom[0]
            same = (g for g in groups if len(g[0]) == len(bottom) and np.allclose(g[0], bottom, _ROUNDING, 0))
            if (group := next(same, None)) is None:
                groups.append(group := (bottom, np.zeros((len(bottom), len(row)))))
            group[1][-len(top) :, j] = top
    return groups


def _observer_forms(paths: Paths, dt: float | None) -> tuple[Sampled, np.ndarray]:
    """A model, and the output to which each state belongs. Outputs share no state, so dead times may differ by path."""
    D, blocks = np.zeros((len(paths), len(paths[0]))), []
    for output, row in enumerate(paths):
        for bottom, tops in _fractions(row, output):
            D[output] += tops[0]
            if order := len(bottom) - 1:
                A, B = np.c_[-bottom[1:], np.eye(order, order - 1)], tops[1:] - np.outer(bottom[1:], tops[0])
                unit, C = balancing_units(A), np.eye(len(D))[:, [output]] * np.eye(1, order)
                blocks.append((A * unit / unit[:, None], B * unit[0] / unit[:, None], C, output))
    if not blocks:  # gains and dead times alone: a plant still needs a state, which dies away in a few samples
        blocks = [(np.array([[-0.5 / (dt or 1.0)]]), 0 * D[:1], 0 * D[:, :1], 0)]
    As, Bs, Cs, outputs = zip(*blocks, strict=True)
    owners = np.repeat(outputs, [len(A) for A in As])
    return Sampled(scipy.linalg.block_diag(*As), np.vstack(Bs), np.hstack(Cs), D), owners


def _without_unseen(model: Sampled) -> Sampled:
    A, B, C, D = model
    kept = complement(hidden_modes(A.T, C.T))
    return Sampled(kept.T @ A @ kept, kept.T @ B, C @ kept, D) if 0 < kept.shape[1] < len(A) else model


def _without_undriven(model: Sampled) -> Sampled:
    """Drop the lasting modes that no input drives. From rest, they are a sum of the inputs still in the dead time."""
    A, B, C, D = model
    arrived = B[0]
    for later in B[1:]:
        arrived = A @ arrived + later
    hidden = hidden_modes(A, arrived)
    if not 0 < hidden.shape[1] < len(A):
        return model
    kept, motion = complement(hidden), hidden.T @ A @ hidden
    share = np.zeros((len(B) + 1, *B.shape[1:]))  # the dropped part of x is −Σ share[k] u(t − k)
    for lag in range(len(B) - 1, 0, -1):
        share[lag] = hidden @ np.linalg.solve(motion, hidden.T @ (B[lag] + share[lag + 1]))
    return Sampled(kept.T @ A @ kept, kept.T @ (B - A @ share[:-1]), C @ kept, D - C @ share[:-1])


def realise(paths: Paths, lags: np.ndarray, dt: float | None) -> Sampled:
    """`lags` and `dt` are as for `sample`.

    A pole that several paths share would appear several times. That is harmless if it is stable. If it is not, no
    observer or controller could tell the copies apart, so all but one are removed.
    """
    model, owners = _observer_forms(paths, dt)
    A, B, C, D = sampled = sample(model, lags[owners], lags, dt)
    scale = mixable_units(A.T, C.T @ C, 0 * A)[:, None]
    reduced = _without_undriven(_without_unseen(Sampled(A * scale / scale.T, B * scale, C / scale.T, D)))
    return reduced if len(reduced.A) < len(A) else sampled
