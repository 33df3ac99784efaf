"""Allocates everything that a solve touches, and maps the problem's fields into it."""

import math
from functools import lru_cache
from time import perf_counter
from typing import Any

import numpy as np

from .._jit.record import ints, vecs, zeros
from .._jit.team import new_team, scratch_for
from .._methods import state
from .._methods.entry import run_team, submit
from .._methods.model import L1, L2, LOWER, POOLS, UPPER, Model
from .._methods.requests import Request, solution_size
from .._methods.units import Units
from .._problem.fields import BITS, FIELDS, Structure
from .._riccati.engine import new_engine
from .._riccati.layout import Layout
from .._riccati.stages import Stages, new_pool, new_stages
from . import pool
from .planning import Plan, plan
from .settings import METHODS, Settings

BATCH_SIZE = 1024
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
_POOL_BITS = {pool: sum(BITS[name] for name in names) for pool, names in _POOL_FIELDS.items()}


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
        pools=ints([pool.address for pool in pools.values()]),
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


def _new_work(structure: Structure, settings: Settings, chosen: Plan) -> state.Work:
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


class Workspace:
    """For one thread at a time. `data` is read when a solve starts."""

    def __init__(self, structure: Structure, data: np.ndarray, settings: Settings, chosen: Plan | None = None) -> None:
        self.plan = chosen or plan(structure.sizes, settings)
        self.work = _new_work(structure, settings, self.plan)
        stages = self.work.stages
        self.solution_size = solution_size(stages.count, stages.nx, stages.nu, stages.ng)
        self.request = Request(
            work=self.work,
            data=data,
            data_size=data.size,
            solution_size=self.solution_size,
            matrix_fields=_POOL_BITS["dynamics"] | _POOL_BITS["hessian"] | _POOL_BITS["rows"],
            bound_fields=_POOL_BITS["bounds"] | _POOL_BITS["penalties"],
            linear_fields=_POOL_BITS["linear"],
            batch=np.empty(BATCH_SIZE, np.int64),
            out=np.empty(0),
        )
        self._address, self._submit = self.request.address, submit()
        self._run_team: Any = None
        if self.plan.threads > 1:
            pool.start_pool()
            self._run_team = run_team()
            self._pace = pool.Pace(0.5 * self.plan.seconds_per_iteration * self.plan.threads)
            self._may_rest = settings.engine == "auto" and settings.threads is None

    def run(self, command: int, start: int, changed: int, budget: int, out: np.ndarray) -> None:
        if self._run_team is None:
            self._submit(self._address, command, start, changed, budget, out, True)
            return
        began, effort, threads = perf_counter(), self.work.effort, self.plan.threads
        threaded = self._pace.wants_threads(began) and pool.try_acquire_pool()
        try:
            effort[0] = 0
            task = self._submit(self._address, command, start, changed, budget, out, not threaded)
            if threaded:
                pool.run_on(threads, self._run_team, self.work.team.address, threads, task, self._address)
        finally:
            if threaded:
                pool.pool_lock.release()
        if self._may_rest and effort[0]:
            now = perf_counter()
            self._pace.record(threaded, now, now - began, int(effort[0]))

    def inherit_warm_start(self, other: "Workspace") -> None:
        """`other` has the same plan."""
        self.work.working_set.status[...] = other.work.working_set.status[...]
        self.work.exact.mu[...] = other.work.exact.mu[...]
        self.work.progress.write("warm", other.work.progress.read("warm"))
