"""Builds the records that a solve works on, and maps the problem's fields into them."""

import math
from functools import lru_cache

import numpy as np

from .._jit.record import addresses, ints, vecs, zeros
from .._jit.team import new_team, scratch_for
from .._methods import state
from .._methods.model import L1, L2, LOWER, POOLS, UPPER, Model
from .._methods.units import Units
from .._problem.fields import BITS, FIELDS, Structure
from .._riccati.engine import new_engine
from .._riccati.layout import Layout
from .._riccati.stages import Stages, new_pool, new_stages
from .planning import Plan
from .settings import METHODS, Settings

_POOL_FIELDS = dict(
    dynamics=("A", "B"),
    hessian=("Q", "S", "R", "QN"),
    rows=("C", "D", "CN"),
    linear=("q", "r", "qN"),
    drift=("c",),
    bounds=tuple(name for name, field in FIELDS.items() if field.kind in ("lower", "upper")),
    penalties=tuple(name for name, field in FIELDS.items() if field.kind == "penalty"),
)
_POOL_OF = {name: pool for pool, names in _POOL_FIELDS.items() for name in names}
POOL_BITS = {pool: sum(BITS[name] for name in names) for pool, names in _POOL_FIELDS.items()}


@lru_cache(maxsize=256)
def _transfers(structure: Structure) -> np.ndarray:
    """The lines that `model._transfer` reads."""
    N, nx, nu = structure.sizes[:3]
    nz = nx + nu
    running, following, last = (0, N), (1, N + 1), (N, N + 1)
    corners = dict(
        A=(0, 0), B=(0, nx), c=(0, 0), Q=(0, 0), S=(0, nx), R=(nx, nx), q=(0, 0), r=(0, nx), C=(0, 0), D=(0, nx)
    )
    pieces = [(name, *corner, running, False) for name, corner in corners.items()]
    pieces += [("S", nx, 0, running, True)] + [(name, 0, 0, last, False) for name in ("QN", "qN", "CN")]
    for prefix, left, stages in (("x", 0, following), ("u", nx, running), ("g", nz, running), ("gN", nz, last)):
        for suffix, top in (("min", LOWER), ("max", UPPER), ("soft_l1", L1), ("soft_l2", L2)):
            if f"{prefix}_{suffix}" in FIELDS:
                pieces.append((f"{prefix}_{suffix}", top, left, stages, False))
    lines = []
    for name, top, left, stages, transposed in pieces:
        rows, columns = (1, *structure.sizes.of(name))[-2:]
        shape, strides = ((columns, rows), (1, columns)) if transposed else ((rows, columns), (columns, 1))
        source = structure.slices[name].start, rows * columns * (name in structure.varying), *strides
        lines.append((BITS[name], POOLS.index(_POOL_OF[name]), top, left, *stages, *shape, *source))
    return ints(lines)


def _new_model(structure: Structure, layout: Layout) -> Model:
    _, nx, nu, ng, nf = structure.sizes
    nz = nx + nu
    rows = nz + max(ng, nf)
    shapes = (nx, nz), (nz, nz), (rows - nz, nz), (1, nz), (1, nx), (2, rows), (2, rows)
    pools = {
        name: new_pool(layout, not structure.varying.isdisjoint(_POOL_FIELDS[name]), *shape)
        for name, shape in zip(POOLS, shapes, strict=True)
    }
    bounds = pools["bounds"].values
    bounds[:, LOWER], bounds[:, UPPER] = -math.inf, math.inf
    row_count = np.full(layout.blocks, ng, np.int64)
    row_count[layout.places[-1, 0]] = rows - nz
    transfers = _transfers(structure)
    return Model(
        stages=new_stages(layout, (pools["dynamics"], pools["hessian"], pools["rows"]), row_count, zeros(nx)),
        x0=zeros(nx),
        pools=addresses(pools.values()),
        transfers=transfers,
        transfer_count=len(transfers),
        bounded=np.zeros(rows, np.int64),
        is_soft=np.zeros(rows, np.int64),
        **{name: pools[name] for name in ("linear", "drift", "bounds", "penalties")},
    )


def _new_units(structure: Structure, layout: Layout, stages: Stages) -> Units:
    nz = stages.nx + stages.nu
    unit = new_pool(layout, not structure.varying.isdisjoint(_POOL_FIELDS["rows"]), 1, nz + stages.ng)
    vectors = {name: np.zeros(nz) for name in ("energy", "stiffness", "compliance")}
    return Units(unit=unit, coupling=np.zeros((stages.nx, nz)), level=1.0, **vectors)


def new_work(structure: Structure, chosen: Plan, settings: Settings) -> state.Work:
    layout = chosen.layout
    model, team = _new_model(structure, layout), new_team(chosen.threads, chosen.seconds_per_iteration)
    stages, blocks = model.stages, layout.blocks
    nx, nz, rows = stages.nx, stages.nx + stages.nu, stages.nx + stages.nu + stages.ng
    points = {
        name: state.Point(value=vecs(blocks, rows), mu=vecs(blocks, rows), costate=vecs(blocks, nx))
        for name in ("exact", "interior", "best", "farkas", "ray")
    }
    statuses = {name: vecs(blocks, rows) for name in ("status", "proposal", "anchor_proposal", "anchor_mu", "centre")}
    sides = {name: vecs(2 * rows * blocks) for name in state.SIDE_ARRAYS}
    # The active-set method alone is given room to change every bound several times.
    max_iter = settings.max_iter or 300 + (10 * layout.count * stages.nu if settings.method == "active_set" else 0)
    return state.Work(
        settings=state.Settings(method=METHODS.index(settings.method), tol=settings.tol, max_iter=max_iter),
        team=team,
        engine=new_engine(stages, chosen.levels, team),
        stages=stages,
        model=model,
        units=_new_units(structure, layout, stages),
        working_set=state.WorkingSet(history=zeros(rows, 2, layout.count), **statuses),
        barrier=state.Barrier(side_row=np.zeros(2 * rows, np.int64), side_sign=np.zeros(2 * rows, np.int64), **sides),
        errors=state.Errors(),
        progress=state.Progress(),
        point=points["exact"],
        dual_level=vecs(blocks),
        effort=zeros(1, dtype=np.int64),
        tally=zeros(layout.groups, state.TALLY_SLOTS),
        scratch=scratch_for(team, 2 * nz),
        **points,
    )
