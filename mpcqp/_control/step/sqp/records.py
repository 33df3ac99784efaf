"""What the kernels of a nonlinear step work on.

A *plan* has a row (z, v) for each stage, in the QP's variables. The QP's *rows* are z, v, the mixed and the terminal
ones. A *constraint* is one of those, or after them the dynamics of one state.
"""

from ...._jit.kernel import inline
from ...._jit.record import Record, shape
from ...._jit.views import Floats, Floats2, Floats3, Ints
from ...plant.nonlinear.model import PlantModel
from ..records import Step
from .anderson import Anderson

NO_CAUSE, NOT_FINITE, NO_DESCENT, TOO_MANY_QPS, LEAST_VIOLATION = range(5)


class Measure(Record):
    """Of a plan, on the true model."""

    plan: Floats2 = shape("stage", "z")
    following: Floats2 = shape("stage", "x")  # the next x from each stage
    outputs: Floats2 = shape("stage", "y")
    cost: float  # with the soft limits
    violations: Floats = shape("constraint")  # of the hard ones, summed over the stages


class Progress(Record):
    iterations: int
    step: float
    violation: float
    cause: int  # of a failure, and for NOT_FINITE:
    stage: int


class ExtendedFilter(Record):
    size: int  # the states and the disturbances
    places: Ints
    process: Floats2
    variances: Floats
    estimate: Floats = shape("estimate")
    covariance: Floats2 = shape("estimate", "estimate")
    transition: Floats2 = shape("estimate", "estimate")  # scratch
    product: Floats2 = shape("estimate", "estimate")
    prior: Floats = shape("estimate")


class Sqp(Record):
    step: Step
    model: PlantModel
    filter: ExtendedFilter
    progress: Progress
    most_iterations: int  # as the caller chose, or 0
    ng: int
    nf: int
    added: Floats = shape("added")  # the estimated disturbances of each input and output
    # The outputs matter only if they have weights or limits.
    has_output_cost: int
    output_weight: Floats3  # of the first stages, the last of which holds on; and then that of stage N
    last_weight: int
    output_rows: int  # the first so many mixed rows
    output_of_row: Ints
    lead_of_row: Ints
    output_jacobian: Floats3 = shape("stage", "y", "z")
    constant: float  # of the QP's cost
    current: Measure
    trial: Measure
    target: Floats2 = shape("stage", "z")  # the last QP's solution
    anderson: Anderson
    is_measured: int  # whether `current` has its cost and violations
    weights: Floats = shape("constraint")  # of the violations, in the merit function
    least_violation: float  # at which they last fell
    scales: Floats = shape("constraint")
    damping: float
    was_damped: int
    curvature: Floats = shape("z")  # that the damping is a share of
    is_elastic: int  # whether the QP that is posed has its limits softened
    elastic_weights: Floats = shape("constraint")
    elastic_level: float
    is_paused: int  # between two QPs
    wants_review: Ints = shape(1)  # whether Python should check the Runge-Kutta rule,
    reviewed_speed: float  # which it last did at this `fastest` of the model
    scratch: Floats = shape("scratch")


@inline
def input_column(sqp: Sqp, t: int) -> int:
    """Of the input that acts at a stage. A held one is the last that the state remembers."""
    step = sqp.step
    return step.dynamics.n - (0 if step.maps.sources[t] == t else step.dynamics.nu)


@inline
def row_count(sqp: Sqp) -> int:
    return sqp.step.dynamics.n + sqp.step.dynamics.nu + sqp.ng + sqp.nf


@inline
def output_weight_at(sqp: Sqp, t: int) -> Floats2:
    return sqp.output_weight[sqp.last_weight + 1 if t == sqp.step.horizon else min(t, sqp.last_weight)]


@inline
def output_reference(sqp: Sqp, t: int) -> Floats:
    maps = sqp.step.maps
    return maps.window[min(t, maps.last_row)][sqp.step.dynamics.nx :]
