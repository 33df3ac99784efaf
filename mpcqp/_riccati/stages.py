"""The equality-constrained problem that both engines solve: the paper's P(N), in the lane layout.

With z = (x, u), over `count` stages and with no cost after the last:

    minimise    sum of  ½ z'(H + diag(w_z) + E' diag(w_g) E) z + gradient'z
    subject to  x_0 = start,   x_{t+1} = F z_t + defect,   F = [A B]

An input whose weight is infinite is fixed at zero: its pivot's inverse is zero, which takes its
row and column out of the recursion without changing any shape.
"""

import numpy as np

from .._jit.kernel import inline
from .._jit.record import Record, vecs, zeros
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
    count: int
    nx: int
    nu: int
    ng: int
    groups: int
    length: int
    place: Ints2  # [stage] = block, lane
    dynamics: StageArray  # F
    hessian: StageArray  # H
    rows: Rows  # E
    curvature: Floats  # [z]: a typical diagonal of the cost-to-go, which sets scales
    proximal: float  # this multiple of `curvature` is added to the weight of every input
    weight: Vecs2  # [block, z then rows of E]
    stale: Ints2  # [group, 0]: one past its last stage whose weights changed since they were factored
    gradient: Vecs2  # [block, z]
    defect: Vecs2  # [block, x]
    start: Floats
    step: Vecs2  # [block, z]: the solution, with room for the rows of E
    costate: Vecs2  # [block, x]: its λ
    skips_costate: int  # for a step whose λ nobody reads


def _weights(blocks: int, groups: int, nz: int, ng: int) -> dict[str, np.ndarray]:
    return dict(curvature=np.ones(nz), weight=vecs(blocks, nz + ng), stale=zeros(groups, 8, dtype=np.int64))


def new_stages(
    layout: Layout, dynamics: StageArray, hessian: StageArray, rows: Rows, start: Floats | np.ndarray
) -> Stages:
    nx, nz = dynamics.values.shape[1:3]  # type: ignore[attr-defined]
    ng, blocks = rows.pattern.rows, layout.blocks
    return Stages(
        count=layout.count,
        nx=nx,
        nu=nz - nx,
        ng=ng,
        groups=layout.groups,
        length=layout.length,
        place=layout.places,
        dynamics=dynamics,
        hessian=hessian,
        rows=rows,
        gradient=vecs(blocks, nz),
        defect=vecs(blocks, nx),
        start=start,
        step=vecs(blocks, nz + ng),
        costate=vecs(blocks, nx),
        **_weights(blocks, layout.groups, nz, ng),
    )


def with_own_weights(stages: Stages) -> Stages:
    """The same data and vectors, for a second factorisation to be kept beside the first."""
    shared = {name: getattr(stages, name, 0) for name in Stages._type.fields}
    return Stages(**shared | _weights(block_count(stages), stages.groups, stages.nx + stages.nu, stages.ng))


def block_count(stages: Stages) -> int:
    return stages.groups * (stages.length + 1)


blocks_in = inline(block_count)


@inline
def blocks_of(stages: Stages, group: int) -> tuple[int, int]:
    """A group's first block, and the block after its last stage."""
    first = group * (stages.length + 1)
    return first, first + stages.length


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
