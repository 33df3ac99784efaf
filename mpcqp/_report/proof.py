"""Small proofs of infeasibility, on inequalities from which the states are eliminated."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

ROUNDING = 1e-11
"""A sum this small beside its terms counts as zero: room for the rounding of 1e5 stages."""
_NEGLIGIBLE = 1e-6  # a share that is worth trying to do without; the result is always checked
_MOST_REPAIRS = 8  # each drops inequalities or fixes inputs; more than three are rarely needed
_MOST_TRIALS = 60  # each is a few least-squares problems, and a control loop may be waiting


@dataclass(frozen=True)
class Inequalities:
    """Column k says that `slopes[:, k] @ u >= needs[k]`, for u between `lower` and `upper`.

    The sizes are the sums of the magnitudes from which slopes and needs were added up. A proof is a
    weight for each column, such that no u meets the weighted sum.
    """

    slopes: np.ndarray
    slope_sizes: np.ndarray
    needs: np.ndarray
    need_sizes: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def forces(self, weights: np.ndarray) -> np.ndarray:
        """The slopes of a weighted sum. It leans on `upper` where they are positive, and on `lower` where negative."""
        forces = self.slopes @ weights
        return np.where(np.abs(forces) <= ROUNDING * (self.slope_sizes @ weights), 0.0, forces)

    def _reach(self, forces: np.ndarray) -> np.ndarray:
        """The most that each input can add to the sum."""
        return np.where(forces == 0, 0.0, forces * np.where(forces > 0, self.upper, self.lower))

    def proves(self, weights: np.ndarray) -> bool:
        reach = self._reach(self.forces(weights))
        return bool(self.needs @ weights - reach.sum() > ROUNDING * (self.need_sizes @ weights + np.abs(reach).sum()))

    def _repaired(self, weights: np.ndarray, pinned: np.ndarray | bool = False) -> np.ndarray | None:
        """A proof near `weights`, with no force on the `pinned` inputs or towards an infinite bound."""
        for _ in range(_MOST_REPAIRS):
            forces = self.forces(weights)
            pinned = pinned | np.isinf(self._reach(forces))
            if not forces[pinned].any():
                return weights if self.proves(weights) else None
            used, sizes = weights > 0, self.slope_sizes @ weights
            rows = pinned & (sizes > 0)
            shares = self.slopes[np.ix_(rows, used)] * weights[used] / sizes[rows, None]
            if not np.isfinite(shares).all():
                break
            kept = 1 - np.linalg.lstsq(shares, shares.sum(1), rcond=ROUNDING / 100)[0]
            weights = weights.copy()
            weights[used] *= np.where(kept > _NEGLIGIBLE, kept, 0.0)
        return None

    def single_proof(self) -> np.ndarray | None:
        """The first column that is a proof by itself."""
        return next(filter(self.proves, np.eye(len(self.needs))), None)

    def small_proof(self, strengths: np.ndarray, families: np.ndarray) -> np.ndarray | None:
        """A proof from few columns, if all of them together are nearly one. It sheds whole families first."""
        # The interior-point method leaves no multiplier at zero, so try several thresholds for those that count.
        starts = (strengths >= share * strengths.max() for share in (1e-3, 1e-6, 1e-9, 0.0))
        proof = next((found for start in starts if (found := self._repaired(1.0 * start)) is not None), None)
        if proof is None:
            return None
        trials = 0
        for dropped in _parts(strengths, families):
            if trials < _MOST_TRIALS and proof[dropped].any():
                trials += 1
                smaller = self._repaired(np.where(dropped, 0.0, proof))
                proof = proof if smaller is None else smaller
        slight = np.abs(self.slopes @ proof) < _NEGLIGIBLE * (self.slope_sizes @ proof)
        cleaner = self._repaired(proof, slight)
        return proof if cleaner is None else cleaner


def _parts(strengths: np.ndarray, families: np.ndarray) -> Iterator[np.ndarray]:
    """Sets of columns to do without: each family, the weakest first; all but the earliest; then each column."""
    columns = np.arange(len(strengths))
    for family in sorted(set(families), key=lambda family: strengths[families == family].sum()):
        yield families == family
    for power in range(1, len(columns).bit_length()):
        yield columns >= 2**power
    for column in np.argsort(strengths):
        yield columns == column
