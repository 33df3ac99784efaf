"""Builds the records that a solve works on, and maps the problem's fields into them."""

import math
from functools import lru_cache

import numpy as np

from ..._jit.record import addresses, ints, zeros
from ..._jit.team import Team, new_team, scratch_for
from ..._linalg.sparse import new_pattern
from ..._methods.driver import new_work
from ..._methods.qp import ARRAYS, L1, L2, LOWER, UPPER, Qp
from ..._methods.units import Units
from ..._problem.data import new_data
from ..._problem.fields import BITS, FIELDS, Structure, bits_of
from ..._riccati.engine import new_engine
from ..._riccati.layout import Layout
from ..._riccati.rows import new_rows
from ..._riccati.stage_arrays import new_stage_array
from ..._riccati.stages import new_stages
from ..flat import Flat, flat_size
from ..job import Job, solver_task
from ..settings import MAX_ITER, METHODS, Settings, forbidden_bounds
from .planning import Plan, dual_limits

_ARRAY_FIELDS = dict(
    dynamics=("A", "B"),
    hessian=("Q", "S", "R", "QN"),
    rows=("C", "D", "CN"),
    linear=("q", "r", "qN"),
    drift=("c",),
    bounds=tuple(name for name, field in FIELDS.items() if field.kind in ("lower", "upper")),
    penalties=tuple(name for name, field in FIELDS.items() if field.kind == "penalty"),
)
_ARRAY_OF = {name: array for array, names in _ARRAY_FIELDS.items() for name in names}


@lru_cache(maxsize=256)
def _transfers(structure: Structure) -> np.ndarray:
    """The lines that `qp._transfer` reads."""
    N, nx, nu, ng, _ = structure.sizes
    nz = nx + nu
    running, following, last = (0, N), (1, N + 1), (N, N + 1)
    corners = dict.fromkeys("AcQqC", (0, 0)) | dict.fromkeys("BSrD", (0, nx)) | dict(R=(nx, nx))
    pieces = [(name, top, left, running, False) for name, (top, left) in corners.items()]
    pieces += [("S", nx, 0, running, True), ("CN", ng, 0, last, False)]
    pieces += [(name, 0, 0, last, False) for name in ("QN", "qN")]
    for prefix, left, stages in (("x", 0, following), ("u", nx, running), ("g", nz, running), ("gN", nz + ng, last)):
        for suffix, top in (("min", LOWER), ("max", UPPER), ("soft_l1", L1), ("soft_l2", L2)):
            if f"{prefix}_{suffix}" in FIELDS:
                pieces.append((f"{prefix}_{suffix}", top, left, stages, False))
    lines = []
    for name, top, left, stages, transposed in pieces:
        rows, columns = (1, *structure.sizes.of(name))[-2:]
        shape, strides = ((columns, rows), (1, columns)) if transposed else ((rows, columns), (columns, 1))
        source = structure.slices[name].start, rows * columns * (name in structure.varying), *strides
        lines.append((BITS[name], ARRAYS.index(_ARRAY_OF[name]), top, left, *stages, *shape, *source))
    return ints(lines)


def _new_qp(structure: Structure, layout: Layout, team: Team, tol: float) -> Qp:
    _, nx, nu, ng, nf = structure.sizes
    nz, rows = nx + nu, nx + nu + ng + nf
    varies = {name: not structure.varying.isdisjoint(fields) for name, fields in _ARRAY_FIELDS.items()}
    shapes = dict(linear=(1, nz), drift=(1, nx), bounds=(2, rows), penalties=(2, rows))
    vectors = {name: new_stage_array(layout, varies[name], *shape) for name, shape in shapes.items()}
    F, H = new_stage_array(layout, varies["dynamics"], nx, nz), new_stage_array(layout, varies["hessian"], nz, nz)
    stages = new_stages(layout, F, H, new_rows(layout, varies["rows"], ng, nf, nz), zeros(nx))
    arrays, transfers = vectors | dict(dynamics=F, hessian=H, rows=stages.rows.matrix), _transfers(structure)
    arrays["bounds"].values[:, LOWER], arrays["bounds"].values[:, UPPER] = -math.inf, math.inf
    return Qp(
        stages.lengths,
        team=team,
        stages=stages,
        dynamics_pattern=new_pattern(nx, nz),
        hessian_pattern=new_pattern(nz, nz),
        nothing=new_stage_array(layout, False, 1, nz),
        units=Units(stages.lengths, level=1.0),
        tol=tol,
        arrays=addresses(arrays[name] for name in ARRAYS),
        transfers=transfers,
        transfer_count=len(transfers),
        scratch=scratch_for(team, 3 * nz),
        **vectors,
    )


def new_job(structure: Structure, chosen: Plan, settings: Settings, rows: int | None = None, **numbers: int) -> Job:
    """The dual method gets room for so many `rows`, or for all."""
    layout, sizes, team = chosen.layout, structure.sizes, new_team(chosen.threads, chosen.seconds_per_iteration)
    qp = _new_qp(structure, layout, team, settings.tol)
    # The active-set method alone is given room to change every bound several times.
    max_iter = settings.max_iter or MAX_ITER + (10 * layout.count * sizes.nu if settings.method == "active_set" else 0)
    engine = new_engine(qp.stages, chosen.levels, team, chosen.longest_unrolled)
    limits = dual_limits(sizes, settings, chosen, rows)
    work = new_work(qp, engine, limits, method=METHODS.index(settings.method), max_iter=max_iter)
    flat = Flat(values=np.empty(0), size=flat_size(sizes), point=work.result)
    data = new_data(structure, bits_of(*forbidden_bounds(settings)))
    return Job(work=work, data=data, flat=flat, solver=solver_task, **numbers)
