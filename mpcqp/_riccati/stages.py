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
from .._jit.views import Floats, Ints, Ints2, Vecs2, Vecs3
from .layout import Layout

# A pivot that cancellation has reduced to this share of its scale is singular. It is replaced by a
# larger share, which makes the step a proximal one; refinement removes the bias.
SINGULAR_PIVOT = 2e-15
REPLACEMENT_PIVOT = 1e-8


class Pool(Record):
    """One matrix for each stage. Blocks with equal data share a slot."""

    values: Vecs3  # [slot, row, column]
    slot: Ints  # of each block
    first_stage: Ints  # of each slot
    slots: int
    row_slot: Ints  # LANES * slot + lane of each stage


def new_pool(layout: Layout, varies: bool, rows: int, columns: int) -> Pool:
    slot, first_stage = layout.own_slots if varies else layout.shared_slots
    row_slot = layout.own_rows if varies else layout.shared_rows
    slots = len(first_stage)
    return Pool(values=vecs(slots, rows, columns), slot=slot, first_stage=first_stage, slots=slots, row_slot=row_slot)


@inline
def at_block(pool: Pool, block: int) -> Vecs2:
    return pool.values[pool.slot[block]]


class Stages(Record):
    count: int
    nx: int
    nu: int
    ng: int
    groups: int
    length: int
    place: Ints2  # [stage] = block, lane
    dynamics: Pool  # F
    hessian: Pool  # H
    rows: Pool  # E
    row_count: Ints  # [block]: the rows of E in use
    curvature: Floats  # [z]: a typical diagonal of the cost-to-go, which sets scales
    proximal: float  # this multiple of `curvature` is added to the weight of every input
    weight: Vecs2  # [block, z then rows of E]
    stale: Ints2  # [group, 0]: one past its last stage whose weights changed since they were factored
    gradient: Vecs2  # [block, z]
    defect: Vecs2  # [block, x]
    start: Floats
    step: Vecs2  # [block, z]: the solution, with room for the rows of E
    costate: Vecs2  # [block, x]: its λ


def new_stages(
    layout: Layout, pools: tuple[Pool, Pool, Pool], row_count: np.ndarray, start: Floats | np.ndarray
) -> Stages:
    dynamics, hessian, rows = pools
    nx, nz = dynamics.values.shape[1:3]  # type: ignore[attr-defined]
    ng, blocks = rows.values.shape[1], layout.blocks  # type: ignore[attr-defined]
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
        row_count=row_count,
        curvature=np.ones(nz),
        weight=vecs(blocks, nz + ng),
        stale=zeros(layout.groups, 8, dtype=np.int64),
        gradient=vecs(blocks, nz),
        defect=vecs(blocks, nx),
        start=start,
        step=vecs(blocks, nz + ng),
        costate=vecs(blocks, nx),
    )


@inline
def blocks_of(stages: Stages, group: int) -> tuple[int, int]:
    """A group's first block, and the block after its last stage."""
    first = group * (stages.length + 1)
    return first, first + stages.length


@inline
def mark_stale(stages: Stages) -> None:
    """Forget the factorisation."""
    for group in range(stages.groups):
        stages.stale[group, 0] = stages.count
