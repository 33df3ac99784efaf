"""A problem as plain arrays by stage, with what the judges compute on it."""

from copy import copy
from typing import NamedTuple

import numpy as np

from ..modelling import DEFAULTS, in_full, sizes_of
from ..problems import Fields


class Answer(NamedTuple):
    """z and mu have a row for each t = 0..N: z of (x, u), mu of the rows (x, u, g, gN). What a stage lacks is zero."""

    status: str
    z: np.ndarray
    costate: np.ndarray
    mu: np.ndarray
    explanation: str = ""


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def by_stage(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    z = np.zeros((len(x), x.shape[1] + u.shape[1]))
    z[:, : x.shape[1]], z[:-1, x.shape[1] :] = x, u
    return z


class Stages:
    """Minimise the sum of ½ z'H z + h'z, with x_{t+1} = F z_t + c and lower ≤ G z ≤ upper at each t = 0..N."""

    def __init__(self, fields: Fields) -> None:
        self.fields = full = in_full(fields)
        N, (nx, nu, ng, nf) = full["horizon"], sizes_of(full).values()
        self.N, self.nx, self.nu, self.ng, self.nf = N, nx, nu, ng, nf
        nz = nx + nu
        x, u = slice(nx), slice(nx, nz)
        self.F, self.H = F, H = np.empty((N, nx, nz)), np.zeros((N + 1, nz, nz))
        self.G, self.h = G, h = np.zeros((N + 1, nz + ng + nf, nz)), np.zeros((N + 1, nz))
        F[..., x], F[..., u], H[:N, x, x], H[:N, u, u], H[N, x, x] = (full[name] for name in ("A", "B", "Q", "R", "QN"))
        H[:N, x, u], H[:N, u, x] = full["S"], full["S"].swapaxes(-1, -2)
        h[:N, x], h[:N, u], h[N, x] = full["q"], full["r"], full["qN"]
        G[:, :nz], G[N, nz + ng :, x] = np.eye(nz), full["CN"]
        G[:N, nz : nz + ng, x], G[:N, nz : nz + ng, u] = full["C"], full["D"]
        self.drift = np.empty((N + 1, nx))
        self.drift[0], self.drift[1:] = full["x0"], full["c"]
        self.places = dict(x=np.s_[1:, x], u=np.s_[:N, u], g=np.s_[:N, nz : nz + ng], gN=np.s_[N, nz + ng :])
        self.lower, self.upper, self.l1, self.l2 = (
            self.table(full, end) for end in ("min", "max", "soft_l1", "soft_l2")
        )
        self.soft = self.l1 + self.l2 > 0

    def changed(self, x0: np.ndarray, r: np.ndarray) -> "Stages":
        new = copy(self)
        new.fields, new.drift, new.h = self.fields | dict(x0=x0, r=r), self.drift.copy(), self.h.copy()
        new.drift[0], new.h[self.places["u"]] = x0, r
        return new

    def table(self, fields: Fields, suffix: str) -> np.ndarray:
        """The fields x_suffix, u_suffix and so on, laid out like mu."""
        table = np.full(self.G.shape[:2], DEFAULTS.get(f"x_{suffix}", 0.0))
        for prefix, place in self.places.items():
            if (name := f"{prefix}_{suffix}") in fields:
                table[place] = fields[name]
        return table

    def defects(self, z: np.ndarray) -> np.ndarray:
        """x_t − F z_{t−1}, which the dynamics set to `drift`."""
        defects = z[:, : self.nx].copy()
        defects[1:] -= times(self.F, z[:-1])
        return defects

    def reactions(self, costate: np.ndarray, mu: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What the dynamics, the bounds on z and the mixed rows each take from the cost's gradient."""
        dynamics, nz = np.zeros(self.h.shape), self.nx + self.nu
        dynamics[:, : self.nx] = costate
        dynamics[:-1] -= times(self.F.swapaxes(1, 2), costate[1:])
        return dynamics, mu[:, :nz], times(self.G[:, nz:].swapaxes(1, 2), mu[:, nz:])
