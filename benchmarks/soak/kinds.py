"""Kinds of problem, each with what its construction makes certain."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from ..applications import APPLICATIONS
from ..generators import around_trajectory
from ..modelling import enlarged, in_full
from ..problems import Fields
from .judges import Truth
from .stages import Stages, by_stage, times

Known = tuple[Fields, Truth]
_HORIZONS = (1, 2, 2, 3, 3, 4, 5, 5, 6, 7, 9, 9, 12, 17, 25, 40)


def _drawn(rng: Generator, **features: bool) -> tuple[Fields, np.ndarray, np.ndarray]:
    horizon = 150 if rng.random() < 0.01 else _HORIZONS[rng.integers(len(_HORIZONS))]
    return around_trajectory(rng, horizon, **features)


def _boxed(fields: Fields, u: np.ndarray) -> Fields:
    return fields | dict(
        u_min=np.maximum(fields["u_min"], u.min(0) - 1), u_max=np.minimum(fields["u_max"], u.max(0) + 1)
    )


def singular(rng: Generator) -> Known:
    return _drawn(rng)[0], Truth(feasible=True)


def inputs_only(rng: Generator) -> Known:
    return _drawn(rng, general=False)[0], Truth(feasible=True)


def planted(rng: Generator, last_weight: float = 0.0) -> Known:
    """Strictly convex, with the linear cost that makes a chosen trajectory optimal. Some multipliers are zero."""
    fields, x, u = _drawn(rng, singular=False, general=rng.random() < 0.8)
    fields = in_full(fields)
    stages, z = Stages(fields | dict(QN=fields["QN"] + last_weight * np.eye(x.shape[1]))), by_stage(x, u)
    rows = times(stages.G, z)
    chosen, side, size, beyond, weak = rng.random((5, *rows.shape))
    side = np.where(side < 0.5, 1.0, -1.0)  # 1 is the lower bound
    active = (chosen < rng.uniform(0, 0.5)) & np.isfinite(np.where(side > 0, stages.lower, stages.upper))
    excess = np.where(stages.soft & (beyond < 0.5), size, 0)
    force = np.where(
        excess > 0, stages.l1 + stages.l2 * excess, np.where(stages.soft, stages.l1, 3) * size * (weak > 0.1)
    )
    lower = np.where(active & (side > 0), rows + excess, stages.lower)
    upper = np.where(active & (side < 0), rows - excess, stages.upper)
    lower, upper = (
        np.where(side < 0, np.minimum(lower, upper), lower),
        np.where(side > 0, np.maximum(lower, upper), upper),
    )
    h = sum(stages.reactions(rng.normal(size=x.shape), active * side * force)) - times(stages.H, z)
    fields = stages.fields | dict(q=h[:-1, : stages.nx], r=h[:-1, stages.nx :], qN=h[-1, : stages.nx])
    for prefix, place in stages.places.items():
        fields |= {f"{prefix}_min": lower[place], f"{prefix}_max": upper[place]}
    return fields, Truth(True, True, u)


def heavy_last_weight(rng: Generator) -> Known:
    return planted(rng, 10 ** rng.uniform(4, 8))


def displaced_bounds(rng: Generator) -> Known:
    """Often infeasible."""
    return _drawn(rng, feasible=False)[0], Truth()


def softened(rng: Generator) -> Known:
    """Displaced bounds, of which only the inputs' are hard."""
    fields, _, u = _drawn(rng, feasible=False, soft=False)
    fields = {name: value for name, value in _boxed(fields, u).items() if name not in ("CN", "gN_min", "gN_max")}
    prefixes = "xg" if "C" in fields else "x"
    penalties = {f"{prefix}_soft_l{rng.integers(1, 3)}": 10 ** rng.uniform(-2, 8) for prefix in 2 * prefixes}
    return fields | penalties, Truth(True, True)


def _at_the_edge(rng: Generator, sign: int) -> Known:
    """A terminal row asks for a little more, or less, than the most that the inputs can give."""
    fields, x, u = _drawn(rng, general=False)
    stages, row = Stages(_boxed(fields, u)), rng.normal(size=x.shape[1])
    lower, upper = (side[stages.places["u"]] for side in (stages.lower, stages.upper))
    costate, terms = row, []
    for t in reversed(range(stages.N)):
        terms.append(costate @ stages.drift[t + 1])
        costate, slopes = np.split(costate @ stages.F[t], [stages.nx])
        terms.append(slopes @ np.where(slopes > 0, upper[t], lower[t]))
    terms.append(costate @ x[0])
    limit = sum(terms) + sign * 10 ** rng.uniform(-7, -2) * (1 + np.abs(terms).sum())
    return stages.fields | dict(CN=row[None], gN_min=limit, gN_max=np.inf), Truth(sign < 0, True)


def barely_feasible(rng: Generator) -> Known:
    return _at_the_edge(rng, -1)


def barely_infeasible(rng: Generator) -> Known:
    return _at_the_edge(rng, 1)


def unbounded(rng: Generator) -> Known:
    """Two more inputs, whose effects on the plant cancel. Raising both earns money."""
    fields = enlarged(_drawn(rng, general=rng.random() < 0.7)[0], u=2)
    fields["B"][..., -2:] = np.outer(rng.normal(size=len(fields["x0"])), [1, -1])
    fields["r"][..., -2:], fields["u_min"][..., -2:] = [1, -1 - 10 ** rng.uniform(-3, 1)], 0
    return fields, Truth(True, False)


def application(rng: Generator) -> Known:
    return APPLICATIONS[rng.choice(list(APPLICATIONS))](rng), Truth(bounded=True)


# In parts of 200. An application takes as long as twenty of the others, and an explanation as five.
SHARES: dict[Callable[[Generator], Known], int] = {
    singular: 40,
    inputs_only: 30,
    planted: 50,
    heavy_last_weight: 15,
    displaced_bounds: 16,
    softened: 20,
    barely_feasible: 12,
    barely_infeasible: 8,
    unbounded: 8,
    application: 1,
}
