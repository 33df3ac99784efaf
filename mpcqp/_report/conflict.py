"""From a dense certificate of infeasibility to a few bounds that cannot be met together."""

from itertools import product
from typing import NamedTuple

import numpy as np

from .._problem.problem import Problem
from .proof import Inequalities

_EARLIEST = 40  # rows tried alone before the whole horizon is swept: most conflicts are at its start
_MOST_COLUMNS, _LEAST_COLUMNS = 240, 8  # least squares on more takes over 10 ms; fewer leave nothing to choose
_MOST_ENTRIES = 4_000_000  # of one array over all stages and columns: 32 MB


class Bound(NamedTuple):
    """`{prefix}_{side}[component]` at some stages: those of the variables, so from 1 for x, and none for gN."""

    prefix: str
    side: str
    component: int
    stages: tuple[int, ...]


class _Rows:
    """The certificate's rows other than input bounds, in order of time. A stage has those of x, g and gN in turn."""

    def __init__(self, problem: Problem, multipliers: dict[str, np.ndarray], x: np.ndarray, u: np.ndarray) -> None:
        self.problem = problem
        self.labels = [(prefix, i) for prefix in ("x", "g", "gN") for i in range(multipliers[prefix].shape[-1])]
        mu = self._table(multipliers["x"], multipliers["g"], multipliers["gN"])
        lower = self._table(problem.x_min, problem.g_min, problem.gN_min)
        upper = self._table(problem.x_max, problem.g_max, problem.gN_max)
        self.stage, self.row = np.nonzero(mu)
        self.mu, self.bound = mu[mu != 0], np.where(mu > 0, lower, upper)[mu != 0]
        self.family = 2 * self.row + (self.mu < 0)
        # A multiplier times the size of its row is a cost, so it can be compared across units.
        x, u = np.abs(x).max(0), np.abs(u).max(0)
        mixed = np.atleast_2d(np.abs(problem.C) @ x + np.abs(problem.D) @ u).max(0)
        size = np.abs(self.bound) + np.r_[x, mixed, np.abs(problem.CN) @ x][self.row]
        self.strength = np.abs(self.mu) * np.where(size > 0, size, 1.0)

    def _table(self, x: np.ndarray, g: np.ndarray, gN: np.ndarray) -> np.ndarray:
        table = np.zeros((self.problem.horizon + 1, len(self.labels)))
        nx, terminal = self.problem.nx, len(self.labels) - len(gN)
        table[1:, :nx], table[:-1, nx:terminal], table[-1, terminal:] = x, g, gN
        return table

    def columns(self) -> np.ndarray:
        """A column for each row. The strongest have their own, and the rest share one for each family."""
        entries = (self.stage[-1] + 1) * (len(self.labels) + self.problem.nu)
        room = int(np.clip(_MOST_ENTRIES // entries, _LEAST_COLUMNS, _MOST_COLUMNS))
        by_strength = np.argsort(-np.bincount(self.family, self.strength))
        shared = min(len(by_strength), room // 2)
        keys = len(self.mu) + np.minimum(np.argsort(by_strength)[self.family], shared - 1)
        own = np.argsort(-self.strength)[: room - shared]
        keys[own] = own
        return np.unique(keys, return_inverse=True)[1]

    def eliminate_states(self, columns: np.ndarray) -> Inequalities:
        """The first `len(columns)` rows, times their multipliers, and summed into these columns."""
        problem, chosen, count = self.problem, slice(len(columns)), columns.max() + 1
        end = min(self.stage[chosen][-1] + 1, problem.horizon)
        A, B, C, D, c = (problem._stagewise(name)[:end] for name in ("A", "B", "C", "D", "c"))
        mu = np.zeros((end + 1, len(self.labels), count))
        mu[self.stage[chosen], self.row[chosen], columns] = self.mu[chosen]
        costate, mixed, terminal = np.split(mu, np.cumsum([problem.nx, C.shape[1]]), axis=1)
        costate[-1] += problem.CN.T @ terminal[-1]
        costate[:-1] += C.swapaxes(1, 2) @ mixed[:-1]
        for t in reversed(range(end)):
            costate[t] += A[t].T @ costate[t + 1]
        B, D, drift = B.swapaxes(1, 2), D.swapaxes(1, 2), np.r_[problem.x0[None], c]
        slopes = B @ costate[1:] + D @ mixed[:-1]
        slope_sizes = np.abs(B) @ np.abs(costate[1:]) + np.abs(D) @ np.abs(mixed[:-1])
        terms = (self.mu * self.bound)[chosen]
        needs = np.bincount(columns, terms) - np.einsum("ti,tik->k", drift, costate)
        need_sizes = np.bincount(columns, np.abs(terms)) + np.einsum("ti,tik->k", np.abs(drift), np.abs(costate))
        lower, upper = (problem._stagewise(name)[:end].ravel() for name in ("u_min", "u_max"))
        return Inequalities(slopes.reshape(-1, count), slope_sizes.reshape(-1, count), needs, need_sizes, lower, upper)

    def bounds(self, used: np.ndarray) -> list[Bound]:
        bounds = []
        for family in np.unique(self.family[used]):
            prefix, i = self.labels[family // 2]
            stages = () if prefix == "gN" else tuple(self.stage[used[self.family[used] == family]].tolist())
            bounds.append(Bound(prefix, ("min", "max")[family % 2], i, stages))
        return bounds


def _marked(prefix: str, side: str, marks: np.ndarray) -> list[Bound]:
    """A bound for each column of `marks` that is true at some stage."""
    stages = [tuple((np.flatnonzero(column) + (prefix == "x")).tolist()) for column in marks.T]
    return [Bound(prefix, side, i, () if prefix == "gN" else own) for i, own in enumerate(stages) if own]


def _all_hard_bounds(problem: Problem) -> list[Bound]:
    bounds = []
    for prefix, side in product(("x", "g", "gN", "u"), ("min", "max")):
        name = f"{prefix}_{side}"
        is_hard = np.isfinite(getattr(problem, name)[None] if prefix == "gN" else problem._stagewise(name))
        if prefix in ("x", "g"):
            is_hard &= problem._stagewise(f"{prefix}_soft_l1") + problem._stagewise(f"{prefix}_soft_l2") == 0
        bounds += _marked(prefix, side, is_hard)
    return bounds


def find_conflict(problem: Problem, multipliers: dict[str, np.ndarray], x: np.ndarray, u: np.ndarray) -> list[Bound]:
    """Bounds that no trajectory meets, even with all others removed.

    `multipliers` is a certificate, by the prefix of the bounds' names; `x` and `u` give the variables' sizes.
    If no exact proof passes the check, they are all hard bounds: the certificate's alone might be met by huge inputs.
    """
    with np.errstate(all="ignore"):  # an unstable plant may overflow, and then no check passes
        rows = _Rows(problem, multipliers, x, u)
        columns = np.arange(min(len(rows.mu), _EARLIEST))
        inequalities = rows.eliminate_states(columns)
        proof = inequalities.single_proof()
        if proof is None:
            columns = rows.columns()
            inequalities = rows.eliminate_states(columns)
            proof = inequalities.single_proof()
        if proof is None:
            families = rows.family[np.unique(columns, return_index=True)[1]]
            proof = inequalities.small_proof(np.nan_to_num(np.bincount(columns, rows.strength)), families)
        if proof is None:
            return _all_hard_bounds(problem)
        forces = inequalities.forces(proof).reshape(-1, problem.nu)
        inputs = _marked("u", "min", forces < 0) + _marked("u", "max", forces > 0)
        return rows.bounds(np.flatnonzero(proof[columns])) + sorted(inputs, key=lambda bound: bound.component)
