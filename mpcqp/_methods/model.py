"""The user's problem in the lane layout, in the user's own units.

The terminal cost and rows are stage N, whose inputs are dummies and whose dynamics are zero.
Every constraint is a bound on a *row*: the states, then the inputs, then the rows of E = [C D].
"""

import math

from .._jit.kernel import inline, kernel
from .._jit.record import Record, record_at
from .._jit.vector import LANES, Mask, Vec, any_lane, splat
from .._jit.views import Floats, Ints, Ints2
from .._riccati.stages import Pool, Stages, at_block

LOWER, UPPER = range(2)
L1, L2 = range(2)
POOLS = ("dynamics", "hessian", "rows", "linear", "drift", "bounds", "penalties")


class Model(Record):
    stages: Stages  # holds the matrices
    linear: Pool  # [0, z]: q and r
    drift: Pool  # [0, x]: c
    bounds: Pool  # [LOWER or UPPER, row]
    penalties: Pool  # [L1 or L2, row]
    x0: Floats
    pools: Ints  # the addresses of POOLS
    transfers: Ints2  # one line for each piece of a field: see `_transfer`
    transfer_count: int
    bounded: Ints  # the rows that have a finite bound at some stage, in order
    bounded_count: int
    is_soft: Ints  # [row]: whether it is soft at some stage
    inputs_only: int
    linear_factor: float  # 1, or 0 while only feasibility is in question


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
def survey_bounds(model: Model) -> None:
    """List the rows that the methods have to look at."""
    stages = model.stages
    nx, nz = stages.nx, stages.nx + stages.nu
    model.bounded_count, model.inputs_only = 0, 1
    for r in range(nz + stages.ng):
        bounded = soft = splat(0.0) > 0.0
        for slot in range(model.bounds.slots):
            bounds = model.bounds.values[slot]
            bounded = bounded | (bounds[LOWER, r] > -math.inf) | (bounds[UPPER, r] < math.inf)
        for slot in range(model.penalties.slots):
            soft = soft | (model.penalties.values[slot, L1, r] + model.penalties.values[slot, L2, r] > 0.0)
        model.is_soft[r] = any_lane(soft)
        if any_lane(bounded):
            model.bounded[model.bounded_count] = r
            model.bounded_count += 1
            if not nx <= r < nz:
                model.inputs_only = 0


@inline
def is_input(model: Model, row: int) -> bool:
    return model.stages.nx <= row < model.stages.nx + model.stages.nu


@inline
def bounded_in(model: Model, block: int) -> int:
    """How many of the bounded rows a block has: only the last stage has the terminal rows."""
    stages, count = model.stages, model.bounded_count
    rows = stages.nx + stages.nu + stages.row_count[block]
    while count > 0 and model.bounded[count - 1] >= rows:
        count -= 1
    return count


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
