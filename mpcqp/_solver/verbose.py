"""The table of iterations."""

from .._methods.driver import PHASES
from .._methods.state import Work
from .._problem.fields import Sizes
from .planning import Plan


def print_heading(sizes: Sizes, plan: Plan) -> None:
    engine = "serial engine"
    if plan.levels:
        engine = f"tree engine (depth {len(plan.levels)}, segments of {plan.layout.length}, threads {plan.threads})"
    print(f"mpcqp: horizon {sizes.horizon}, nx {sizes.nx}, nu {sizes.nu}; {engine}")
    print(f"{'iter':>4}  {'phase':14} {'objective':>15} {'primal':>8} {'dual':>8} {'compl.':>8}  step")


def print_iteration(work: Work) -> None:
    error, phase = work.errors.read, PHASES[work.progress.read("last_phase")]
    if phase == "interior point":
        step = f"length {work.barrier.read('length'):.3f}"
    else:
        step = f"{work.working_set.read('changes'):.0f} changes, {work.working_set.read('refinements')} refinements"
    print(
        f"{work.progress.read('iterations'):4}  {phase:14} {error('objective'):15.8e}",
        f"{max(error('dynamics'), error('violation')):8.1e}",
        f"{error('stationarity'):8.1e} {error('complementarity'):8.1e} ",
        step,
    )
