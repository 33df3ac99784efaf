"""The rows that have been violated, and how a force on each moves the others.

With the Riccati factors of the free problem, the backward pass of a unit force on row i leaves a
pull on each input. Scaled by the pivots, that is the row's *response* m_i, and the force moves row j by
m_i · m_j. A Vec of rows shares one pass. All of it holds until the factors change.
"""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, shape
from ..._jit.vector import LANES, LOG_LANES
from ..._jit.views import Ints, Vecs, Vecs2
from ..._linalg.products import FULL, ROW_WIDTH, row_matmul, vecmat, vecs_for
from ..._linalg.sparse import columns_in
from ..._linalg.transpose import rows_to_lanes
from ..._riccati.factors import Serial
from ..._riccati.stage_arrays import at_block

_PASS_OVERHEAD = 60  # of one stage of a backward pass, in multiply-adds of Vecs


class Candidates(Record):
    serial: Serial
    capacity: int
    count: int
    ready: int  # how many of them have their entries in `gram`
    stage: Ints = shape("candidate")
    row: Ints = shape("candidate")
    offset: Ints = shape("candidate")  # of its double in an array [block, row]
    depth: Ints = shape("vec")  # how many inputs its candidates pull on; later ones do not reach their stages
    is_listed: Vecs2 = shape("block", "row")
    responses: Vecs2 = shape("input", "vec")
    gram: Vecs2 = shape("candidate", "vec")
    gradient: Vecs2 = shape(2, "z")  # scratch


def new_candidates(serial: Serial, capacity: int) -> Candidates:
    stages, width = serial.stages, (capacity // LANES) | 1  # an odd stride spreads over the cache
    lengths = dict(candidate=capacity, vec=width, input=capacity and stages.count * stages.nu)
    lengths = stages.lengths | lengths | dict(block=capacity and stages.blocks)
    return Candidates(lengths, serial=serial, capacity=capacity)


@inline
def place_of(candidates: Candidates, i: int) -> tuple[int, int, int]:
    """Block, row and lane."""
    place = candidates.serial.stages.place[candidates.stage[i]]
    return place[0], candidates.row[i], place[1]


@kernel
def clear_candidates(candidates: Candidates) -> None:
    for i in range(candidates.count):
        b, r, lane = place_of(candidates, i)
        candidates.is_listed.by_lane[b, r, lane] = 0.0
    candidates.count = candidates.ready = 0


@inline
def add_candidate(candidates: Candidates, stage: int, row: int) -> None:
    """New ones are kept in order of their stages, so that most Vecs of responses end early."""
    i, candidates.count = candidates.count, candidates.count + 1
    while i > candidates.ready and candidates.stage[i - 1] > stage:
        candidates.stage[i], candidates.row[i] = candidates.stage[i - 1], candidates.row[i - 1]
        i -= 1
    candidates.stage[i], candidates.row[i] = stage, row
    b, r, lane = place_of(candidates, i)
    candidates.is_listed.by_lane[b, r, lane] = 1.0


@inline
def _add_normal(candidates: Candidates, i: int, gradient: Vecs) -> None:
    stages, own_lane = candidates.serial.stages, i & (LANES - 1)
    nz, (b, r, lane) = stages.nz, place_of(candidates, i)
    if r < nz:
        gradient.by_lane[r, own_lane] += 1.0
    else:
        for j in columns_in(stages.rows.pattern, r - nz):
            gradient.by_lane[j, own_lane] += at_block(stages.rows.matrix, b).by_lane[r - nz, j, lane]


@inline
def _find_responses(candidates: Candidates, v: int) -> None:
    """For the candidates in Vec v."""
    serial, stages = candidates.serial, candidates.serial.stages
    nx, nu, first, end, last = stages.nx, stages.nu, LANES * v, min(LANES * (v + 1), candidates.count), 0
    for i in range(first, end):
        b, r, lane = place_of(candidates, i)
        candidates.offset[i], last = (b * (nx + nu + stages.ng) + r) * LANES + lane, max(last, candidates.stage[i])
    for k in range((last + 1) * nu, stages.count * nu):
        candidates.responses[k, v] = 0.0
    for i in range(nx):
        candidates.gradient[(last + 1) & 1, i] = 0.0
    for t in range(last, -1, -1):
        gradient, F = candidates.gradient[t & 1], serial.F[serial.F_slot[t]].scalars
        vecmat(gradient, None, candidates.gradient[(t + 1) & 1], F, nx + nu, nx)
        for i in range(first, end):
            if candidates.stage[i] == t:
                _add_normal(candidates, i, gradient)
        for j in range(nu - 1, -1, -1):
            pull, gains = gradient[nx + j], serial.gains[t, j].scalars
            candidates.responses[t * nu + j, v] = pull * math.sqrt(-serial.inverse_pivot[t, j])
            for i in range(nx + j):
                gradient[i] += pull * gains[i]
    candidates.depth[v] = (last + 1) * nu


@kernel
def complete_gram(candidates: Candidates) -> None:
    responses, gram, depth = candidates.responses, candidates.gram, candidates.depth
    for v in range(candidates.ready >> LOG_LANES, vecs_for(candidates.count) * (candidates.ready < candidates.count)):
        _find_responses(candidates, v)
        first, own = LANES * v, responses.scalars[:, LANES * v :].T
        for w in range(0, v + 1, ROW_WIDTH):
            width, shared = min(ROW_WIDTH, v + 1 - w), 0
            for k in range(w, w + width):
                shared = max(shared, min(depth[k], depth[v]))
            row_matmul(gram[first:, w:], None, own, responses[:, w:], LANES, width, shared, FULL)
        rows_to_lanes(gram[:, v], gram[first:], first, LANES)
    candidates.ready = candidates.count


@inline
def gram_effort(candidates: Candidates) -> int:
    """What `complete_gram` will take, in multiply-adds of Vecs."""
    stages, passes = candidates.serial.stages, 0
    for i in range(candidates.ready, candidates.count):
        passes += candidates.stage[i] + 1
    partners = candidates.ready + (candidates.count - candidates.ready) // 3  # a pair ends with its earlier row
    return (passes * (_PASS_OVERHEAD + (stages.nz) ** 2 + stages.nu * partners)) >> LOG_LANES
