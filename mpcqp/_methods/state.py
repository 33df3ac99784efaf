"""The records that a solve works on."""

from .._jit.kernel import inline, kernel
from .._jit.record import Record, record_at
from .._jit.team import Team, share_of
from .._jit.views import Floats2, Floats3, Ints, Vecs, Vecs2
from .._riccati.engine import Engine
from .._riccati.stages import Stages, at_block
from .model import Model
from .units import Units

AUTO, ACTIVE_SET, INTERIOR_POINT = range(3)
SOLVED, INFEASIBLE, UNBOUNDED, ITERATION_LIMIT, TIME_LIMIT, INACCURATE, RUNNING, NEARLY_SOLVED = range(8)

TALLY_SLOTS = 16
"""A job leaves up to this many sums or maxima for each group."""


class Point(Record):
    value: Vecs2  # [block, row]
    mu: Vecs2  # [block, row]
    costate: Vecs2  # [block, x]


class Errors(Record):
    """What `kkt` found at the current point. Residuals are relative."""

    objective: float
    primal_level: float  # its size, in natural units
    cost_level: float  # the size of the cost's gradient, in natural units
    user_level: float  # 1 + the largest term of the stationarity condition, in the user's units
    dynamics: float
    stationarity: float
    violation: float
    complementarity: float
    worst: float  # infinite if anything is not finite


class WorkingSet(Record):
    """A row's status is 0 if it is free, ±1 if it is held at a bound, ±2 beyond a soft one. Lower is +."""

    status: Vecs2  # [block, row]
    proposal: Vecs2  # the status that the last solution asks for
    anchor_proposal: Vecs2  # the safeguard's best set, with its violated bounds added
    anchor_mu: Vecs2
    anchor_cost: float
    history: Floats3  # [row, 0 or 1, stage]: the last two sets that were shifted
    centre: Vecs2  # [block, z]: that of the proximal term, if there is one
    move: int  # how the next iteration gets its set
    ratio: float
    least_drift: float
    mode: int
    fewest_changes: float
    patience: int
    penalty: float  # on held rows that are not inputs, in natural units
    threshold: float  # the relative violation or wrong sign that counts
    keep_mu: int  # whether the multipliers are worth starting from
    refinements: int
    changes: float
    general_changes: float
    equation_error: float


class Barrier(Record):
    """A side is the lower or upper bound of a row. The arrays are [block * sides + side]."""

    sides: int
    side_row: Ints
    side_sign: Ints
    kind: Vecs
    offset: Vecs  # sign * bound
    slack: Vecs
    dual: Vecs
    slack_step: Vecs
    dual_step: Vecs
    weight: Vecs
    force: Vecs
    excess: Vecs  # this and what follows serve soft sides: the violation,
    excess_dual: Vecs  # and the multiplier that keeps it positive
    excess_step: Vecs
    excess_dual_step: Vecs
    pairs: float
    gap: float  # the mean complementarity product
    target: float
    length: float
    size: float  # of the starting point, in natural units
    proximal: float
    weight_cap: float  # relative to the typical curvature
    regularisation: float
    least_error: float
    least_gap: float
    least_primal: float
    elastic: float  # the penalty on hard rows in elastic mode, in natural units; else 0
    stalls: int
    short_steps: int


SIDE_ARRAYS = [name for name, hint in Barrier.__annotations__.items() if hint is Vecs]


class Progress(Record):
    status: int
    phase: int
    last_phase: int
    started: int  # COLD, WARM or SHIFTED
    retried: int  # whether the interior-point method has failed once
    last_resort: int  # whether the active-set method has nothing to hand over to
    method: int  # the one to report
    iterations: int
    factorisations: int
    allowance: int  # iterations left to the active-set method in this phase
    finish_below: float  # the error at which to try the exact finish
    recent_level: float  # the size of the last few solutions, whose rounding errors x0 carries; 0 if cold
    least_error: float  # that of `Work.best`
    warm: int  # whether the working set is worth starting from


class Settings(Record):
    method: int
    tol: float
    max_iter: int


class Work(Record):
    settings: Settings
    team: Team
    engine: Engine
    stages: Stages
    model: Model
    units: Units
    working_set: WorkingSet
    barrier: Barrier
    errors: Errors
    progress: Progress
    exact: Point  # the active-set method's iterate
    interior: Point  # the interior-point method's
    best: Point
    farkas: Point  # the candidate certificates
    ray: Point
    point: Point  # the one of these that jobs work on
    dual_level: Vecs  # [block]: the size of its stationarity terms, in natural units
    effort: Ints  # [0]: solves plus factorisations, for the caller to read and reset
    tally: Floats2  # [group, slot]
    scratch: Vecs2  # [share]: two vectors in z


work_at = record_at(Work)


@inline
def units_at(work: Work, block: int) -> Vecs:
    return at_block(work.units.unit, block)[0]


@inline
def scratch_of(work: Work, group: int) -> Vecs:
    return work.scratch[share_of(work.team, group, work.stages.groups)]


@kernel
def total(work: Work, slot: int) -> float:
    result = 0.0
    for group in range(work.stages.groups):
        result += work.tally[group, slot]
    return result


@kernel
def largest(work: Work, slot: int) -> float:
    result = 0.0
    for group in range(work.stages.groups):
        result = max(result, work.tally[group, slot])
    return result
