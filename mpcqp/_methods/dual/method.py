"""The dual method's outer loop: solve the small QP, apply its forces to the horizon, look for new violations.

The free problem, with only its equalities held, is factored once and kept in an engine of its own. So a
step of a closed loop costs two or three solves, however its active set changes. The small QP works on
the true values of its rows, which makes each pass a refinement of the last.
"""

import math

from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, shape
from ..._jit.vector import (
    LANES,
    Mask,
    Vec,
    any_lane,
    count_lanes,
    lane_max,
    lane_numbers,
    maximum,
    minimum,
    splat,
    where,
)
from ..._jit.views import Vecs, vecs_from
from ..._linalg.ldl import new_ldl
from ..._linalg.products import vecs_for
from ..._riccati.engine import Engine, new_engine, newton_step
from ..._riccati.rows import extend_to_rows
from ..._riccati.stages import blocks_of, each_block, is_stale, mark_stale, stage_numbers, with_own_weights
from ..active_set.working_set import WorkingSet, take_next_set, tidy_and_judge
from ..codes import CONVERGED, DECLINED, INACCURATE, RUNNING
from ..equality.newton import (
    EqualityQp,
    assess_group,
    judge_equality_qp,
    move_group,
    new_equality_qp,
    pose_group,
    pull_rows,
    set_curvature,
    use_natural_penalties,
)
from ..equality.refinement import remainder
from ..optimality.acceptance import HARMLESS, aim_of, error_of
from ..optimality.iterate import Iterate, aim_start, clear_rows, push_row
from ..optimality.scales import ROUNDING
from ..qp import Qp, bounded_in, bounds_of, is_input, limits_at
from .candidates import (
    Candidates,
    add_candidate,
    clear_candidates,
    complete_gram,
    gram_effort,
    new_candidates,
    place_of,
)
from .equalities import hold_equalities
from .small_qp import (
    SmallQp,
    compliance_of,
    cost_of_gaps,
    effort_to_take_in,
    force_limits,
    gap_of,
    interval_of,
    let_go,
    make_basic,
    solve_small_qp,
)

# Of the effort. Forces push other rows out of bounds, so a solve can cost several times what the first ones suggest.
_GAMBLE = 1 / 8
_PASSES = 25  # take as long as the interior-point method
_LASTING_EFFORT = 2  # times as much may go into a Gram matrix that later solves will use
_MOST_IDLE_PASSES = 4  # without a change of the set; each gains six digits or so, unless the Gram matrix lacks them
_TIED = 1e-4  # far more than the equalities give way. A row that was not tied after all is listed in the next pass.
_SNAP = 0.1  # of the aim: a held input this near its bound is put on it, and the residuals can bear that


class DualMethod(Record):
    working: WorkingSet  # holds the point, and the set from one solve to the next
    qp: Qp
    free: EqualityQp  # the equalities
    candidates: Candidates
    small: SmallQp
    effort: int  # about what the interior-point method would spend on a solve
    is_new: int  # whether the matrices are: then what this solve works out may serve no other
    has_new_bounds: int  # since it last read them
    resolution: Vecs = shape("vec")  # the scales of its row
    primal: Vecs = shape("vec")
    passes: int
    idle_passes: int
    remainder: float  # what the last pass left to refine
    worst_fault: float  # relative: the largest violation of a row that is not basic,
    worst_gap: float  # and the largest distance of a basic one from its bound


def new_dual_method(working: WorkingSet, capacity: int, effort: int) -> DualMethod:
    qp, main = working.qp, working.eqp.engine
    unused = Engine(stages=main.stages, serial=main.serial, tree=main.tree)  # it takes no memory
    engine = (
        new_engine(with_own_weights(qp.stages), [], qp.team, main.longest_unrolled, may_decide=True)
        if capacity
        else unused
    )
    free = new_equality_qp(working.point, engine)
    candidates = new_candidates(free.engine.serial, capacity)
    lengths = dict(candidate=capacity, vec=capacity // LANES)
    small = SmallQp(lengths, gram=candidates.gram, ldl=new_ldl(capacity))
    return DualMethod(lengths, working=working, qp=qp, free=free, candidates=candidates, small=small, effort=effort)


@kernel
def _forget_candidates(dual: DualMethod) -> None:
    clear_candidates(dual.candidates)
    dual.small.count = dual.small.ldl.size = 0


@inline
def _is_tied(qp: Qp, point: Iterate, b: int, r: int, violation: Vec) -> Mask:
    """Whether the stage before has the same violation, as where equalities hold an input. Then that row serves both."""
    if not qp.has_equalities or b % (qp.stages.length + 1) == 0:
        return violation != violation
    (lower, upper), value = bounds_of(qp, b - 1, r), point.value[b - 1, r]
    return abs(maximum(lower - value, value - upper) - violation) < _TIED * violation


@kernel
def _list_rows(dual: DualMethod, violated_too: bool) -> int:
    """Make candidates of the rows that have a status, or are violated. Returns how many found no room."""
    qp, candidates, point, missing = dual.qp, dual.candidates, dual.working.point, 0
    aim = aim_of(qp.tol)
    for group in range(qp.stages.groups):
        for b in each_block(qp.stages, group):
            for r in bounded_in(qp, b):
                wanted = dual.working.status[b, r] != 0.0
                if violated_too:
                    lower, upper = bounds_of(qp, b, r)
                    value = point.value[b, r]
                    margin = aim * minimum(1.0 + abs(value), point.scales.resolution[r])
                    violation = maximum(lower - value, value - upper)
                    if any_lane(violation > margin):
                        wanted = wanted | ((violation > margin) & ~_is_tied(qp, point, b, r, violation))
                if not any_lane(wanted):
                    continue
                wanted = wanted & (candidates.is_listed[b, r] == 0.0) & (dual.free.status[b, r] == 0.0)
                if candidates.count + count_lanes(wanted) > candidates.capacity:
                    missing += count_lanes(wanted)
                elif any_lane(wanted):
                    stages = where(wanted, stage_numbers(qp.stages, group, b), -1.0)
                    for _ in range(count_lanes(wanted)):
                        t = lane_max(stages)
                        add_candidate(candidates, int(t), r)
                        stages = where(stages == t, -1.0, stages)
    return missing


@inline
def _fill_with_neighbours(dual: DualMethod) -> None:
    """A contact tends to spread along the horizon, by a stage in each pass. Spare lanes can look ahead for free."""
    candidates, stages = dual.candidates, dual.qp.stages
    stage, row = candidates.stage[candidates.count - 1], candidates.row[candidates.count - 1]
    for k in range(2, 2 * LANES):
        t = stage + (k >> 1) * (1 - 2 * (k & 1))
        if candidates.count & (LANES - 1) and 0 <= t < stages.count:
            b, lane = stages.place[t, 0], stages.place[t, 1]
            lower, upper, _, _ = limits_at(dual.qp, b, row, lane)
            is_inequality = (lower > -math.inf or upper < math.inf) and lower < upper
            if is_inequality and not candidates.is_listed.by_lane[b, row, lane]:
                add_candidate(candidates, t, row)


@inline
def _read_candidate(dual: DualMethod, i: int) -> None:
    """Take its limits from the model, and its status and multiplier from the working set."""
    small, offset = dual.small, dual.candidates.offset[i]
    if i >= small.count or dual.has_new_bounds:
        b, r, lane = place_of(dual.candidates, i)
        small.lower[i], small.upper[i], small.l1[i], small.l2[i] = limits_at(dual.qp, b, r, lane)
    if i >= small.count:
        small.is_basic[i], small.urgency.scalars[i] = 0, 1.0 / math.sqrt(small.gram.scalars[i, i])
    small.status[i], small.margin[i] = dual.working.status.scalars[0, offset], -1.0  # no margin yet
    small.mu[i] = small.settled_mu[i] = dual.working.point.mu.scalars[0, offset]
    if small.status[i] != 0:
        side, (least, most) = 1.0 if small.status[i] > 0 else -1.0, force_limits(small, i)
        small.mu[i] = side * min(max(side * small.mu[i], least), most)


@inline
def _should_be_basic(small: SmallQp, i: int) -> bool:
    return abs(small.status[i]) == 1 or (small.status[i] != 0 and small.l2[i] > 0.0)


@kernel
def _adopt_candidates(dual: DualMethod, first: int) -> None:
    """Bring the small QP in line with the working set, from candidate `first` on."""
    small, count = dual.small, dual.candidates.count
    small.effort -= gram_effort(dual.candidates)
    complete_gram(dual.candidates)
    for i in range(first, count):
        _read_candidate(dual, i)
    small.count, dual.has_new_bounds = count, 0
    for k in range(small.ldl.size - 1, -1, -1):
        if not _should_be_basic(small, small.basic[k]) or small.compliance[k] != compliance_of(small, small.basic[k]):
            let_go(small, k)
    for i in range(first, count):
        if _should_be_basic(small, i) and not small.is_basic[i] and make_basic(small, i):
            let_go(small, small.ldl.size - 1)
            small.status[i], small.mu[i] = 0, 0.0


@kernel
def _review(dual: DualMethod) -> None:
    """Read the candidates' values at the point, and find the worst fault among them."""
    small, candidates, point, tol = dual.small, dual.candidates, dual.working.point, dual.qp.tol
    for i in range(small.count):
        small.value.scalars[i], r = point.value.scalars[0, candidates.offset[i]], candidates.row[i]
        dual.resolution.scalars[i], dual.primal.scalars[i] = point.scales.resolution[r], point.scales.primal[r]
    margins, harmless, worst = vecs_from(small.margin), vecs_from(small.harmless), splat(0.0)
    for v in range(vecs_for(small.count)):
        value, (floor, ceiling) = small.value[v], interval_of(small, v)
        resolution, is_borne = minimum(1.0 + abs(value), dual.resolution[v]), margins[v] == harmless[v]
        dual.resolution[v], harmless[v] = resolution, HARMLESS * tol * minimum(1.0 + abs(value), dual.primal[v])
        margins[v] = where(is_borne, harmless[v], aim_of(tol) * resolution)
        fault = where(vecs_from(small.is_basic)[v] != 0.0, 0.0, maximum(floor - value, value - ceiling))
        fault = where(fault > margins[v], fault / resolution, 0.0)
        fault = where(vecs_from(small.mu)[v] != vecs_from(small.settled_mu)[v], 1.0, fault)
        worst = maximum(where(lane_numbers() < small.count - LANES * v, fault, 0.0), worst)
    dual.worst_fault, dual.worst_gap = lane_max(worst), 0.0
    for k in range(small.ldl.size):
        i = small.basic[k]
        small.gap[k] = gap_of(small, i)
        dual.worst_gap = max(dual.worst_gap, abs(small.gap[k]) / dual.resolution.scalars[i])


@kernel
def _trust_group(free: EqualityQp, group: int) -> None:
    """In place of `assess_group`: take a step's residuals to be zero."""
    stages = free.stages
    first, end = blocks_of(stages, group)
    clear_rows(stages.gradient, first, end, stages.nz)
    clear_rows(stages.defect, first, end, stages.nx)
    for b in range(first, end):
        extend_to_rows(stages.rows, b, free.point.value[b])


@kernel
def _take_step(dual: DualMethod, is_judged: bool) -> None:
    free, small, point = dual.free, dual.small, dual.working.point
    free.refinements = dual.passes
    aim_start(point, dual.passes == 0)
    newton_step(free.engine)
    for group in range(free.stages.groups):
        move_group(free, group)
    for k in range(small.ldl.size if dual.passes > 0 else 0):
        i = small.basic[k]
        b, r, lane = place_of(dual.candidates, i)
        bound = small.lower[i] if small.status[i] > 0 else small.upper[i]
        if is_input(dual.qp, r) and abs(point.value.by_lane[b, r, lane] - bound) <= _SNAP * small.margin[i]:
            point.value.by_lane[b, r, lane] = bound
    for group in range(free.stages.groups):
        if is_judged:
            assess_group(free, group)
        else:
            _trust_group(free, group)
    if is_judged:
        judge_equality_qp(free)


@kernel
def _is_worth_going_on(dual: DualMethod) -> bool:
    """With the candidates that are new, of which about two in three end up held. If not, all are forgotten."""
    count, left = dual.candidates.count, dual.small.effort
    expected = gram_effort(dual.candidates) + effort_to_take_in(dual.small, 2 * (count - dual.small.count) // 3, count)
    if expected <= (_GAMBLE * left if dual.is_new and dual.passes == 0 else left):
        return True
    _forget_candidates(dual)
    return False


@inline
def _start(dual: DualMethod) -> bool:
    """Pose the free problem under the working set's multipliers. Returns whether the method can go on from there."""
    free, working, serial, groups = dual.free, dual.working, dual.free.engine.serial, dual.free.stages.groups
    dual.small.effort = dual.effort if dual.is_new else _LASTING_EFFORT * dual.effort
    use_natural_penalties(free)
    set_curvature(free, 0.0)
    if dual.has_new_bounds or dual.is_new:
        free.stages.any_decided = 0
        for group in range(groups):
            hold_equalities(free, group)
    for group in range(groups):
        take_next_set(working, group)
        pose_group(free, group)
    if is_stale(free.stages):
        _forget_candidates(dual)
        mark_stale(free.stages)
        serial.singular = 0
    has_too_many = dual.is_new and (_list_rows(dual, False) > 0 or not _is_worth_going_on(dual))
    return not (has_too_many or serial.singular)


@kernel
def _apply_forces(dual: DualMethod) -> None:
    """Give the working set the small QP's statuses and multipliers, and pose what that changes."""
    small, point, stages = dual.small, dual.working.point, dual.free.stages
    for i in range(small.count):
        offset = dual.candidates.offset[i]
        change = small.mu[i] - point.mu.scalars[0, offset]
        dual.working.status.scalars[0, offset], point.mu.scalars[0, offset] = small.status[i], small.mu[i]
        if change != 0.0:
            b, r, lane = place_of(dual.candidates, i)
            push_row(stages, b, r, where(lane_numbers() == lane, change, 0.0))
    for group in range(stages.groups * dual.qp.has_equalities):
        pull_rows(dual.free, group)


@inline
def _look_for_violations(dual: DualMethod, first: int) -> bool:
    """Returns whether there is room and time for all of them, if need be in place of the candidates that are free."""
    if _list_rows(dual, True) > 0:
        _forget_candidates(dual)
        first = 0
        if _list_rows(dual, True) > 0:
            return False
    if dual.passes > 0 and dual.candidates.ready < dual.candidates.count:
        _fill_with_neighbours(dual)
    if not _is_worth_going_on(dual):
        return False
    if first < dual.candidates.count:
        _adopt_candidates(dual, first)
    _review(dual)
    return True


@inline
def _gaps_matter(dual: DualMethod) -> bool:
    """Whether closing them might move an input by `tol`. Nearly dependent rows turn small gaps into a large move."""
    small, scales, stages, least_cost = dual.small, dual.working.point.scales, dual.qp.stages, math.inf
    if dual.worst_gap <= ROUNDING:
        return False
    for j in range(stages.nx, stages.nz):
        least_cost = min(least_cost, scales.force[j] * scales.motion[j])
    return not cost_of_gaps(small) <= dual.qp.tol * dual.qp.tol * least_cost


@inline
def _verdict(dual: DualMethod) -> int:
    """Passes go on until the result would be accepted, or until they stop gaining."""
    free, aim = dual.free, aim_of(dual.qp.tol)
    left, before = max(remainder(free), dual.worst_gap), dual.remainder
    is_stalled = dual.idle_passes >= _MOST_IDLE_PASSES or (dual.idle_passes > 0 and left > 0.5 * before)
    dual.remainder, miss = left, max(max(free.gap, dual.worst_gap), dual.worst_fault)
    if miss <= aim and (is_stalled or not _gaps_matter(dual)):
        tidy_and_judge(dual.working)
        if is_stalled or error_of(dual.working.point) <= dual.qp.tol:
            return CONVERGED
    return RUNNING if free.error < math.inf and dual.idle_passes < _MOST_IDLE_PASSES else INACCURATE


@kernel
def prepare_for_loop(dual: DualMethod) -> None:
    """After another method's solution: work out now what the next step, which has less time, would have to."""
    dual.small.effort, dual.passes = _LASTING_EFFORT * dual.effort, 1
    if not dual.free.engine.serial.singular and _list_rows(dual, False) == 0 and _is_worth_going_on(dual):
        _adopt_candidates(dual, 0)


@inline
def start_dual_method(dual: DualMethod) -> None:
    """After `start_active_set`."""
    dual.passes, dual.idle_passes, dual.remainder, dual.free.from_zero = 0, 0, math.inf, 1


@kernel
def dual_iteration(dual: DualMethod) -> int:
    """DECLINED means that too many rows are wrong, or that the cost is not strictly convex."""
    small = dual.small
    if dual.passes == 0:
        if not _start(dual):
            return DECLINED
        may_be_last = small.ldl.size == 0  # else rows were held last time, and their forces will have changed
        _take_step(dual, may_be_last)
        if dual.free.engine.serial.singular or not _look_for_violations(dual, 0):
            return DECLINED
        outcome = _verdict(dual) if may_be_last else RUNNING
        if outcome != RUNNING:
            return outcome
    small.effort -= dual.effort // _PASSES
    steps = solve_small_qp(small)
    if steps < 0:
        return INACCURATE
    dual.passes, dual.idle_passes = dual.passes + 1, 0 if steps else dual.idle_passes + 1
    # The equalities give way a little, and a second step brings them back. Were that left to the next pass,
    # it would move the rows behind the back of the small QP.
    for _ in range(2):
        _apply_forces(dual)
        _take_step(dual, True)
        if dual.free.gap <= aim_of(dual.qp.tol):
            break
    return _verdict(dual) if _look_for_violations(dual, small.count) else INACCURATE
