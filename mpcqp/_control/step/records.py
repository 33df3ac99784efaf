"""What the kernels of a step work on. `formulation.py` explains z, v and the row of signals s."""

from ..._jit.kernel import inline
from ..._jit.record import Record
from ..._jit.views import Floats, Floats2, Floats3, Ints, Ints2
from ..._problem.data import ProblemData
from ..._solver.job import Job

SAMPLE, PLAN_AGE = range(2)
NO_PLAN = -1
OFFSET, WIDTH, ROOM, COUNT, FIRST_SAMPLE, ADVANCES, TOUCHES = range(7)  # the last: which QP fields depend on it
SIGNAL_COUNT = 5  # the channels after these are limits


class Memory(Record):
    """What lasts from sample to sample, in the plant's own units."""

    clock: Ints  # SAMPLE, PLAN_AGE
    past: Floats2  # inputs, the latest first
    depth: int
    plan: Floats2  # the inputs of the last step that was solved
    estimate: Floats  # x and the disturbances at the last step
    prior: Floats  # and their prediction for the coming one
    # Only for a nonlinear plant:
    guess: Floats  # rows of x and u: the last iterate,
    guess_sample: Ints  # [0]: and the sample that it starts at, or NO_PLAN
    covariance: Floats  # of the estimate
    last_d: Floats


class Dynamics(Record):
    nx: int
    nu: int
    ny: int
    n: int  # of z
    known: int  # disturbances
    estimated: int
    matrices: Floats3  # as in `AugmentedPlant`, in the plant's own states
    outputs: Floats2
    remembered: Ints2
    x_op: Floats
    u_op: Floats
    y_op: Floats
    point: Floats  # the present (z, u, d, estimated disturbances)


class Observer(Record):
    active: int
    gain: Floats2
    covariance: Floats2
    innovation: Floats
    scratch: Floats2  # (ny + 1, ny)


class Steady(Record):
    """The limited components of the steady target, where it has freedom to meet their limits."""

    count: int
    free: int
    of_signals: Floats2
    limits: Ints2  # channel and column
    origins: Floats
    multipliers: Floats


class Maps(Record):
    """From the signals to the QP's flat data."""

    stages: int
    is_rotated: int
    x_to_z: Floats2
    matrices: Floats3  # in the QP's states. Unless those are rotated, it is the array of `Dynamics`.
    last_matrix: int
    next_rows: Floats2
    sources: Ints  # for each stage of the horizon, the one at which its input is decided
    window: Floats2  # rows s
    last_row: int
    columns: int
    origins: Floats  # of the signals' columns
    pull: Floats3
    last_stage_pull: int
    terminal_pull: Floats3
    links: Ints2  # `load.LOWER_FIELD` ... `load.ROW` for each `Link`
    link_count: int
    link_origins: Floats
    applies: Ints2  # by link and stage
    row_offsets: Floats2
    scratch: Floats
    estimate_fields: int  # those that depend on the estimated disturbances, as bits


class Step(Record):
    job: Job
    data: ProblemData  # what the signals are written into: the job's own, unless the plant is nonlinear
    warm_start: int
    horizon: int
    memory: Memory
    channels: Ints2  # OFFSET ... TOUCHES for each signal and limit, in the order of `signals.CHANNELS`
    values: Floats  # their rows
    dynamics: Dynamics
    observer: Observer
    steady: Steady
    maps: Maps
    measured: Floats  # the caller writes these three
    before: Floats  # the input applied last
    stale: Ints  # [0]: the fields of the QP whose sources have changed, as bits
    planned_window: Floats2
    inputs_at: int  # in a flat solution


@inline
def value_of(step: Step, channel: int, column: int, stage: int, lead: int) -> float:
    """The value of a signal or limit at a stage. A preview is read `lead` samples later."""
    entry, row = step.channels[channel], stage
    if entry[ADVANCES]:
        row += lead + step.memory.clock[SAMPLE] - entry[FIRST_SAMPLE]
    return step.values[entry[OFFSET] + min(row, entry[COUNT] - 1) * entry[WIDTH] + column]


@inline
def dot(left: Floats, right: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += left[i] * right[i]
    return total
