"""The equality-constrained problem that both engines solve: the paper's P(N), in the lane layout.

With z = (x, u), over `count` stages and with no cost after the last:

    minimise    sum of  ½ z'(H + diag(w_z) + E' diag(w_g) E) z + gradient'z
    subject to  x_0 = start,   x_{t+1} = F z_t + defect,   F = [A B]

An input whose weight is infinite is fixed at zero: its pivot's inverse is zero, which takes its
row and column out of the recursion without changing any shape.
"""

from typing import Any

import numpy as np

from .._jit.kernel import inline
from .._jit.record import Record, shape
from .._jit.vector import LANES, Vec, lane_numbers
from .._jit.views import Floats, Ints2, Vecs2
from .layout import Layout
from .rows import Rows
from .stage_arrays import StageArray

# A pivot that cancellation has reduced to this share of its scale is singular. It is replaced by a
# larger share, which makes the step a proximal one; refinement removes the bias.
SINGULAR_PIVOT = 2e-15
REPLACEMENT_PIVOT = 1e-8
# Eliminating a heavy weight leaves P indefinite by rounding, and the dynamics would amplify that.
# Raising its diagonal by as much, a few last digits of what was there before, keeps it semidefinite.
JITTER = 1e-15


class Stages(Record):
    """Its attribute `lengths` has those of the axes that all arrays in the lane layout share."""

    count: int
    nx: int
    nu: int
    nz: int
    ng: int
    groups: int
    blocks: int
    length: int
    place: Ints2  # [stage] = block, lane
    dynamics: StageArray  # F
    hessian: StageArray  # H
    rows: Rows  # E
    curvature: Floats = shape("z")  # a typical diagonal of the cost-to-go, which sets scales
    proximal: float  # this multiple of `curvature` is added to the weight of every input
    weight: Vecs2 = shape("block", "row")
    decided_by: Vecs2 = shape("block", "u")  # 0, or 1 plus the row of E that this input must keep at zero
    any_decided: int  # only the serial engine can do that
    stale: Ints2 = shape("group", 1)  # one past its last stage whose weights changed since they were factored
    gradient: Vecs2 = shape("block", "z")
    defect: Vecs2 = shape("block", "x")
    start: Floats
    step: Vecs2 = shape("block", "row")  # the solution, with room for the rows of E
    costate: Vecs2 = shape("block", "x")  # its λ
    skips_costate: int  # for a step whose λ nobody reads


def new_stages(layout: Layout, dynamics: StageArray, hessian: StageArray, rows: Rows, start: Any) -> Stages:
    (nx, nz), ng = dynamics.values.shape[1:3], rows.pattern.rows  # type: ignore[attr-defined]
    sizes = dict(nx=nx, nu=nz - nx, nz=nz, ng=ng, count=layout.count, groups=layout.groups, blocks=layout.blocks)
    lengths = dict(x=nx, u=nz - nx, z=nz, g=ng, row=nz + ng)
    lengths |= dict(stage=layout.count, group=layout.groups, block=layout.blocks)
    data = dict(dynamics=dynamics, hessian=hessian, rows=rows, start=start, curvature=np.ones(nz))
    return Stages(lengths, lengths=lengths, length=layout.length, place=layout.places, **sizes, **data)


def with_own_weights(stages: Stages) -> Stages:
    """The same data and vectors, for a second factorisation to be kept beside the first."""
    shared = {
        name: value for name, value in vars(stages).items() if name not in ("weight", "decided_by", "stale", "address")
    }
    return Stages(stages.lengths, **shared | dict(curvature=np.ones(stages.nz)))


@inline
def blocks_of(stages: Stages, group: int) -> tuple[int, int]:
    """A group's first block, and the block after its last stage."""
    first = group * (stages.length + 1)
    return first, first + stages.length


@inline
def each_block(stages: Stages, group: int) -> range:
    return range(*blocks_of(stages, group))


@inline
def stage_numbers(stages: Stages, group: int, b: int) -> Vec:
    """The stage in each lane of a block. Those from `count` on are padding."""
    return (lane_numbers() + LANES * group) * stages.length + (b - group * (stages.length + 1))


@inline
def mark_stale(stages: Stages) -> None:
    """Forget the factorisation."""
    for group in range(stages.groups):
        stages.stale[group, 0] = stages.count


@inline
def is_stale(stages: Stages) -> bool:
    latest = 0
    for group in range(stages.groups):
        latest = max(latest, stages.stale[group, 0])
    return latest > 0
