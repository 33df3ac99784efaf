"""The user's problem in the lane layout, in the user's own units.

The terminal cost and rows are stage N, whose inputs are dummies and whose dynamics are zero.
Every constraint is a bound on a *row*: the states, the inputs, the rows of [C D], then those of CN.
"""

import math

from .._jit.kernel import inline, kernel
from .._jit.record import Record, record_at
from .._jit.team import Team, share_of
from .._jit.vector import LANES, Mask, Vec, any_lane, splat
from .._jit.views import Floats, Ints, Ints2, Vecs, Vecs2
from .._linalg.sparse import Pattern, find_pattern
from .._riccati.pools import Pool, at_block
from .._riccati.rows import survey_rows
from .._riccati.stages import Stages
from .units import Units

LOWER, UPPER = range(2)
L1, L2 = range(2)
POOLS = ("dynamics", "hessian", "rows", "linear", "drift", "bounds", "penalties")


class Model(Record):
    team: Team
    stages: Stages  # holds the matrices
    dynamics_pattern: Pattern
    hessian_pattern: Pattern
    linear: Pool  # [0, z]: q and r
    drift: Pool  # [0, x]: c
    nothing: Pool  # zeros, to stand in for either
    bounds: Pool  # [LOWER or UPPER, row]
    penalties: Pool  # [L1 or L2, row]
    x0: Floats
    units: Units
    tol: float
    pools: Ints  # the addresses of POOLS
    transfers: Ints2  # one line for each piece of a field: see `_transfer`
    transfer_count: int
    bounded: Ints  # the rows that have a finite bound at some stage, in order
    bounded_count: int
    running_count: int  # ... without the terminal rows
    is_soft: Ints  # [row]: whether it is soft at some stage
    any_soft: int
    inputs_only: int
    has_equalities: int  # among the state and mixed rows
    scratch: Vecs2  # [share]: three vectors in z


_pool_at = record_at(Pool)


@kernel
def _transfer(model: Model, line: Ints, data: Floats) -> None:
    """Copy a matrix for each stage of a range from the flat `data` into a corner of a pool."""
    pool, top, left = _pool_at(model.pools[line[1]]), line[2], line[3]
    first, end, rows, columns = line[4], line[5], line[6], line[7]
    offset, stage_stride, row_stride, column_stride = line[8], line[9], line[10], line[11]
    length = model.stages.length
    for slot in range(pool.slots):
        target = pool.values.by_lane[slot, top:, left:]
        for lane in range(LANES):
            t = pool.first_stage[slot] + lane * length
            if first <= t < end:
                source = data[offset + (t - first) * stage_stride :]
                for i in range(rows):
                    for j in range(columns):
                        target[i, j, lane] = source[i * row_stride + j * column_stride]


@inline
def load_fields(model: Model, data: Floats, changed: int) -> None:
    """Take over the fields whose bits are set in `changed`. `data` starts with x0."""
    for i in range(model.stages.nx):
        model.x0[i] = data[i]
    for i in range(model.transfer_count):
        if model.transfers[i, 0] & changed:
            _transfer(model, model.transfers[i], data)


@inline
def survey_matrices(model: Model) -> None:
    stages = model.stages
    find_pattern(model.dynamics_pattern, stages.dynamics.values, stages.dynamics.slots, stages.nx)
    find_pattern(model.hessian_pattern, stages.hessian.values, stages.hessian.slots, stages.nx + stages.nu)
    survey_rows(stages.rows)


@inline
def survey_bounds(model: Model) -> None:
    """List the rows that the methods have to look at."""
    stages = model.stages
    model.bounded_count = model.running_count = model.any_soft = model.has_equalities = 0
    model.inputs_only = 1
    for r in range(row_total(model)):
        bounded = soft = equal = splat(0.0) > 0.0
        for slot in range(model.bounds.slots):
            bounds = model.bounds.values[slot]
            bounded = bounded | (bounds[LOWER, r] > -math.inf) | (bounds[UPPER, r] < math.inf)
            equal = equal | (bounds[LOWER, r] == bounds[UPPER, r])
        for slot in range(model.penalties.slots):
            soft = soft | (model.penalties.values[slot, L1, r] + model.penalties.values[slot, L2, r] > 0.0)
        model.is_soft[r] = any_lane(soft)
        if any_lane(bounded):
            model.bounded[model.bounded_count] = r
            model.bounded_count += 1
            model.running_count += r < stages.nx + stages.nu + stages.rows.running
            model.inputs_only &= is_input(model, r)
            model.any_soft |= model.is_soft[r]
            model.has_equalities |= any_lane(equal) and not is_input(model, r)


@inline
def row_total(model: Model) -> int:
    return model.stages.nx + model.stages.nu + model.stages.ng


@inline
def is_input(model: Model, row: int) -> bool:
    return model.stages.nx <= row < model.stages.nx + model.stages.nu


@inline
def has_last_stage(model: Model, block: int) -> bool:
    return block == model.stages.place[model.stages.count - 1, 0]


@inline
def bounded_in(model: Model, block: int) -> int:
    """How many of the bounded rows a block has."""
    return model.bounded_count if has_last_stage(model, block) else model.running_count


@inline
def bounds_of(model: Model, block: int, row: int) -> tuple[Vec, Vec]:
    bounds = at_block(model.bounds, block)
    return bounds[LOWER, row], bounds[UPPER, row]


@inline
def penalties_of(model: Model, block: int, row: int) -> tuple[Vec, Vec, Mask]:
    """l1, l2, and where the row is soft."""
    l1 = l2 = splat(0.0)
    if model.is_soft[row]:
        penalties = at_block(model.penalties, block)
        l1, l2 = penalties[L1, row], penalties[L2, row]
    return l1, l2, l1 + l2 > 0.0


@inline
def limits_at(model: Model, block: int, row: int, lane: int) -> tuple[float, float, float, float]:
    """The lower bound, upper bound, l1 and l2 of a row at one stage."""
    bounds, penalties = at_block(model.bounds, block).by_lane, at_block(model.penalties, block).by_lane
    return bounds[LOWER, row, lane], bounds[UPPER, row, lane], penalties[L1, row, lane], penalties[L2, row, lane]


@inline
def scratch_of(model: Model, group: int) -> Vecs:
    return model.scratch[share_of(model.team, group, model.stages.groups)]
