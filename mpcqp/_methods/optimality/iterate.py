"""A primal and dual point with what is known about it, and what the methods do to one."""

from typing import Any

from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, shape
from ..._jit.tally import tallies_of, tally_in
from ..._jit.vector import Vec
from ..._jit.views import Floats, Floats2, Vecs2
from ..._linalg.sparse import columns_in
from ..._riccati.stage_arrays import StageArray, at_block
from ..._riccati.stages import Stages, blocks_of
from ..qp import Qp, row_total
from .scales import LEAST_SIZE, Peaks, Scales


class Errors(Record):
    """All are relative. `acceptance.py` decides from them whether a point is a solution."""

    dynamics: float
    stationarity: float
    violation: float
    complementarity: float
    residual: float  # the largest of those four; infinite if anything is not finite
    imbalance: float  # how far the residuals of the equations could move a row, beside its motion
    slackness: float  # the same for multipliers of rows that are not on their bounds
    equality_drift: float  # the square of how far missed equalities could move a row
    step: float  # the error in u by the last Newton step; infinite if there was none to judge by
    objective: float


class KktTally(Record):
    cost: float
    checksum: float
    gradient_level: float  # of the cost, in natural units
    slope_level: float  # ... and of its linear part
    pull_level: float
    largest_term: float
    dynamics: float
    violation: float
    complementarity: float
    slackness: float
    gain: float  # what the cost gains from equalities that are missed
    tidied: int


tally_of = tally_in(KktTally)


class Iterate(Record):
    qp: Qp
    stages: Stages
    linear: StageArray  # these three are the model's, unless another problem with its matrices is being solved
    drift: StageArray
    x0: Floats
    value: Vecs2 = shape("block", "row")
    mu: Vecs2 = shape("block", "row")
    costate: Vecs2 = shape("block", "x")
    peaks: Peaks
    scales: Scales
    errors: Errors
    tallies: Floats2 = tallies_of(KktTally)


def new_iterate(qp: Qp, least_size: float = LEAST_SIZE, **given: Any) -> Iterate:
    lengths, problem = qp.stages.lengths, dict(linear=qp.linear, drift=qp.drift, x0=qp.x0) | given
    measures = dict(peaks=Peaks(lengths), scales=Scales(lengths, least_size=least_size), errors=Errors())
    return Iterate(lengths, qp=qp, stages=qp.stages, **measures, **problem)


@kernel
def copy_rows(target: Vecs2, source: Vecs2, first: int, end: int, rows: int) -> None:
    for b in range(first, end):
        for r in range(rows):
            target[b, r] = source[b, r]


@kernel
def clear_rows(target: Vecs2, first: int, end: int, rows: int) -> None:
    for b in range(first, end):
        for r in range(rows):
            target[b, r] = 0.0


@kernel
def clear_group(point: Iterate, group: int) -> None:
    first, end = blocks_of(point.stages, group)
    clear_rows(point.value, first, end + 1, row_total(point.qp))
    clear_rows(point.mu, first, end, row_total(point.qp))
    clear_rows(point.costate, first, end + 1, point.stages.nx)


@kernel
def copy_group(target: Iterate, source: Iterate, group: int) -> None:
    first, end = blocks_of(source.stages, group)
    copy_rows(target.value, source.value, first, end + 1, row_total(source.qp))
    copy_rows(target.mu, source.mu, first, end, row_total(source.qp))
    copy_rows(target.costate, source.costate, first, end + 1, source.stages.nx)


@kernel
def add_step(point: Iterate, group: int, primal_length: float, dual_length: float) -> None:
    """Move z and λ along the engine's step."""
    stages = point.stages
    first, end = blocks_of(stages, group)
    for b in range(first, end + 1):
        z, step = point.value[b], stages.step[b]
        for i in range(stages.nz if b < end else stages.nx):
            z[i] += primal_length * step[i]
        for i in range(stages.nx):
            point.costate[b, i] += dual_length * stages.costate[b, i]


@inline
def push_row(stages: Stages, b: int, r: int, force: Vec) -> None:
    """Subtract `force` times the normal of row r from the engine's gradient."""
    nz, gradient = stages.nz, stages.gradient[b]
    if r < nz:
        gradient[r] -= force
    else:
        normal = at_block(stages.rows.matrix, b)[r - nz]
        for i in columns_in(stages.rows.pattern, r - nz):
            gradient[i] -= force * normal[i]


@inline
def aim_start(point: Iterate, from_zero: bool) -> None:
    """A step from zero has to reach x0; a later one must leave it alone."""
    for i in range(point.stages.nx):
        point.stages.start[i] = point.x0[i] if from_zero else 0.0
