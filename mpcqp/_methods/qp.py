"""The user's problem in the lane layout, in the user's own units.

The terminal cost and rows are stage N, whose inputs are dummies and whose dynamics are zero.
Every constraint is a bound on a *row*: the states, the inputs, the rows of [C D], then those of CN.
"""

import math
from typing import Any

from .._jit.iteration import leading
from .._jit.kernel import inline, kernel
from .._jit.record import Record, record_at, shape
from .._jit.team import Team, share_of
from .._jit.vector import LANES, Mask, Vec, any_lane, splat
from .._jit.views import Floats, Ints, Ints2, Vecs, Vecs2
from .._linalg.sparse import Pattern, find_pattern
from .._riccati.rows import survey_rows
from .._riccati.stage_arrays import StageArray, at_block
from .._riccati.stages import Stages
from .units import Units

LOWER, UPPER = range(2)
L1, L2 = range(2)
ARRAYS = ("dynamics", "hessian", "rows", "linear", "drift", "bounds", "penalties")
MATRICES, LINEAR_COST, LIMITS = (sum(1 << i for i in indices) for indices in ((0, 1, 2), (3,), (5, 6)))


class Qp(Record):
    team: Team
    stages: Stages  # holds the matrices
    dynamics_pattern: Pattern
    hessian_pattern: Pattern
    linear: StageArray  # [0, z]: q and r
    drift: StageArray  # [0, x]: c
    nothing: StageArray  # zeros, to stand in for either
    bounds: StageArray  # [LOWER or UPPER, row]
    penalties: StageArray  # [L1 or L2, row]
    x0: Floats = shape("x")
    units: Units
    tol: float
    arrays: Ints  # the addresses of ARRAYS
    transfers: Ints2  # one line for each piece of a field: see `_transfer`
    transfer_count: int
    bounded: Ints = shape("row")  # the rows that have a finite bound at some stage, in order
    bounded_count: int
    running_count: int  # ... without the terminal rows
    is_soft: Ints = shape("row")  # whether it is soft at some stage
    any_soft: int
    inputs_only: int
    has_equalities: int  # among the state and mixed rows
    scratch: Vecs2  # [share]: three vectors in z


_array_at = record_at(StageArray)


@kernel
def _transfer(qp: Qp, line: Ints, data: Floats) -> None:
    """Copy a matrix for each stage of a range from the flat `data` into a corner of one of the ARRAYS."""
    array, top, left = _array_at(qp.arrays[line[1]]), line[2], line[3]
    first, end, rows, columns = line[4], line[5], line[6], line[7]
    offset, stage_stride, row_stride, column_stride = line[8], line[9], line[10], line[11]
    length = qp.stages.length
    for slot in range(array.slots):
        target = array.values.by_lane[slot, top:, left:]
        for lane in range(LANES):
            t = array.first_stage[slot] + lane * length
            if first <= t < end:
                source = data[offset + (t - first) * stage_stride :]
                for i in range(rows):
                    for j in range(columns):
                        target[i, j, lane] = source[i * row_stride + j * column_stride]


@inline
def load_fields(qp: Qp, data: Floats, changed: int) -> int:
    """Take over the fields whose bits are set in `changed`, and x0. Returns the ARRAYS that changed, as bits."""
    arrays = 0
    for i in range(qp.stages.nx):
        qp.x0[i] = data[i]
    for i in range(qp.transfer_count if changed > 1 else 0):
        if qp.transfers[i, 0] & changed:
            _transfer(qp, qp.transfers[i], data)
            arrays |= 1 << qp.transfers[i, 1]
    return arrays


@inline
def survey_matrices(qp: Qp) -> None:
    stages = qp.stages
    find_pattern(qp.dynamics_pattern, stages.dynamics.values, stages.dynamics.slots, stages.nx)
    find_pattern(qp.hessian_pattern, stages.hessian.values, stages.hessian.slots, stages.nz)
    survey_rows(stages.rows)


@inline
def survey_bounds(qp: Qp) -> None:
    """List the rows that the methods have to look at."""
    stages = qp.stages
    qp.bounded_count = qp.running_count = qp.any_soft = qp.has_equalities = 0
    qp.inputs_only = 1
    for r in range(row_total(qp)):
        bounded = soft = equal = splat(0.0) > 0.0
        for slot in range(qp.bounds.slots):
            bounds = qp.bounds.values[slot]
            bounded = bounded | (bounds[LOWER, r] > -math.inf) | (bounds[UPPER, r] < math.inf)
            equal = equal | (bounds[LOWER, r] == bounds[UPPER, r])
        for slot in range(qp.penalties.slots):
            soft = soft | (qp.penalties.values[slot, L1, r] + qp.penalties.values[slot, L2, r] > 0.0)
        qp.is_soft[r] = any_lane(soft)
        if any_lane(bounded):
            qp.bounded[qp.bounded_count] = r
            qp.bounded_count += 1
            qp.running_count += r < stages.nz + stages.rows.running
            qp.inputs_only &= is_input(qp, r)
            qp.any_soft |= qp.is_soft[r]
            qp.has_equalities |= any_lane(equal) and not is_input(qp, r)


@inline
def row_total(qp: Qp) -> int:
    return qp.stages.nz + qp.stages.ng


@inline
def is_input(qp: Qp, row: int) -> bool:
    return qp.stages.nx <= row < qp.stages.nz


@inline
def has_last_stage(qp: Qp, block: int) -> bool:
    return block == qp.stages.place[qp.stages.count - 1, 0]


@inline
def bounded_rows(qp: Qp) -> Any:
    return leading(qp.bounded, qp.bounded_count)


@inline
def bounded_in(qp: Qp, block: int) -> Any:
    """Only the last stage's block has the terminal rows."""
    return leading(qp.bounded, qp.bounded_count if has_last_stage(qp, block) else qp.running_count)


@inline
def bounds_of(qp: Qp, block: int, row: int) -> tuple[Vec, Vec]:
    bounds = at_block(qp.bounds, block)
    return bounds[LOWER, row], bounds[UPPER, row]


@inline
def penalties_of(qp: Qp, block: int, row: int) -> tuple[Vec, Vec, Mask]:
    """l1, l2, and where the row is soft."""
    l1 = l2 = splat(0.0)
    if qp.is_soft[row]:
        penalties = at_block(qp.penalties, block)
        l1, l2 = penalties[L1, row], penalties[L2, row]
    return l1, l2, l1 + l2 > 0.0


@inline
def limits_at(qp: Qp, block: int, row: int, lane: int) -> tuple[float, float, float, float]:
    """The lower bound, upper bound, l1 and l2 of a row at one stage."""
    bounds, penalties = at_block(qp.bounds, block).by_lane, at_block(qp.penalties, block).by_lane
    return bounds[LOWER, row, lane], bounds[UPPER, row, lane], penalties[L1, row, lane], penalties[L2, row, lane]


@inline
def scratch_of(qp: Qp, group: int) -> Vecs:
    return qp.scratch[share_of(qp.team, group, qp.stages.groups)]
