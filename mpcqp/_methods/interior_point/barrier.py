"""The interior-point method's slacks and multipliers.

A *side* is the lower or the upper bound of a row. With sign σ it asks for σ(value − bound) + excess = slack,
with the slack and its dual positive. The excess is zero on a hard side. On a soft one it has
l1 + l2·excess = dual + excess_dual, and is kept positive by excess_dual where l1 > 0.
"""

import math

from ..._jit.kernel import inline
from ..._jit.record import Record, shape
from ..._jit.tally import tallies_of, tally_in
from ..._jit.vector import Vec, any_lane, splat
from ..._jit.views import Floats, Floats2, Ints, Vecs
from ..._riccati.engine import Engine
from ..._riccati.stage_arrays import at_block
from ..._riccati.stages import Stages
from ..optimality.iterate import Iterate, new_iterate
from ..qp import LOWER, UPPER, Qp, bounded_rows, has_last_stage

EQUALITY, ABSENT = 0.0, -1.0
"""The slacks of sides that have none. An absent side's dual is zero."""


class BarrierTally(Record):
    pairs: int
    products: float  # of slacks and duals, summed
    primal_slope: float  # the products' derivatives along a step
    dual_slope: float
    curvature: float
    primal_shortening: float  # the inverse of the longest step
    dual_shortening: float
    lag: float  # how far rows are from their slacks, relatively
    penalty: float  # the most that one violation costs


barrier_tally_of = tally_in(BarrierTally)


class Barrier(Record):
    point: Iterate
    qp: Qp
    engine: Engine
    stages: Stages
    sides: int
    running_sides: int  # ... without those of the terminal rows
    side_row: Ints = shape("side")
    side_sign: Floats = shape("side")
    least_cap: Floats = shape("row")  # on a weight, for a multiplier of zero,
    cap_per_dual: Floats = shape("row")  # and its growth with the multiplier, which lets a dual ray show
    heaviest: Floats = shape("row")  # the most that its weight was in the last step
    relaxation: Floats = shape("row")  # how far its bounds are widened, if they cannot quite be met
    slack: Vecs = shape("block_side")
    dual: Vecs = shape("block_side")
    slack_step: Vecs = shape("block_side")
    dual_step: Vecs = shape("block_side")
    weight: Vecs = shape("block_side")
    excess: Vecs = shape("block_side")
    excess_dual: Vecs = shape("block_side")
    excess_step: Vecs = shape("block_side")
    excess_dual_step: Vecs = shape("block_side")
    tallies: Floats2 = tallies_of(BarrierTally)
    widths: Floats2 = shape("group", "row")  # peaks of the room between two bounds,
    violations: Floats2 = shape("group", "row")  # of what a point breaks them by,
    distances: Floats2 = shape("group", "row")  # of how far it is from them,
    moves: Floats2 = shape("group", "row")  # and of the last step
    extent: Floats = shape("row")  # how far it may have to move
    cost_scale: float  # what that may cost at one stage
    pairs: int
    gap: float  # the mean of the products
    target: float  # what the corrector aims it at
    trust: float  # the share of the predictor's second-order terms that the corrector takes
    primal_length: float
    dual_length: float
    stiffening: float  # the cap on a weight, beside the row's typical curvature
    lag: float
    residual: Floats = shape("row")  # the peaks of stationarity before the last step


def new_barrier(qp: Qp, engine: Engine) -> Barrier:
    stages, sides = qp.stages, 2 * qp.stages.lengths["row"]
    lengths = stages.lengths | dict(side=sides, block_side=stages.blocks * sides)
    return Barrier(lengths, point=new_iterate(qp), qp=qp, engine=engine, stages=stages)


@inline
def list_sides(barrier: Barrier) -> None:
    qp = barrier.qp
    barrier.sides = barrier.running_sides = 0
    for r in bounded_rows(qp):
        for side in range(LOWER, UPPER + 1):
            finite = splat(0.0) > 0.0
            for slot in range(qp.bounds.slots):
                finite = finite | (abs(qp.bounds.values[slot, side, r]) < math.inf)
            if any_lane(finite):
                barrier.side_row[barrier.sides], barrier.side_sign[barrier.sides] = r, 1.0 if side == LOWER else -1.0
                barrier.sides += 1
                barrier.running_sides += r < qp.stages.nz + qp.stages.rows.running


@inline
def sides_in(barrier: Barrier, b: int) -> int:
    return barrier.sides if has_last_stage(barrier.qp, b) else barrier.running_sides


@inline
def side_at(barrier: Barrier, b: int, k: int) -> tuple[int, int, float]:
    """A side's place in the arrays, its row and its sign."""
    return b * barrier.sides + k, barrier.side_row[k], barrier.side_sign[k]


@inline
def distance_of(barrier: Barrier, b: int, r: int, sign: float) -> Vec:
    """From the bound, inwards. It is infinite where there is no bound."""
    bound = at_block(barrier.qp.bounds, b)[LOWER if sign > 0.0 else UPPER, r]
    return sign * (barrier.point.value[b, r] - bound) + barrier.relaxation[r]
