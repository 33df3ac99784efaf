"""The table of iterations."""

from .._methods.driver import Work, route_of
from .._problem.fields import Sizes
from .._riccati.layout import Layout


def print_heading(sizes: Sizes, levels: list[Layout], threads: int) -> None:
    engine = "serial engine"
    if levels:
        engine = f"tree engine (depth {len(levels)}, segments of {levels[0].length}, threads {threads})"
    print(f"mpcqp: horizon {sizes.horizon}, nx {sizes.nx}, nu {sizes.nu}; {engine}")
    print(f"{'iter':>4}  {'phase':15} {'objective':>15} {'primal':>8} {'dual':>8} {'compl.':>8}  step")


def print_iteration(work: Work) -> None:
    phase, barrier = route_of(work)[-1], work.interior.barrier
    error = (barrier if phase in ("interior point", "feasibility") else work.working).point.errors.read
    if phase in ("interior point", "feasibility"):
        step = f"lengths {barrier.read('primal_length'):.3f}, {barrier.read('dual_length'):.3f}"
    elif phase == "dual active set":
        step = f"{work.dual.small.ldl.read('size')} of {work.dual.small.read('count')} candidates held"
    else:
        step = f"{work.working.read('changes')} changes, {work.working.eqp.read('refinements')} refinements"
    print(
        f"{work.info.read('iterations'):4}  {phase:15} {error('objective'):15.8e}",
        f"{max(error('dynamics'), error('violation')):8.1e}",
        f"{error('stationarity'):8.1e} {error('complementarity'):8.1e} ",
        step,
    )


def print_outcome(work: Work, solution: object) -> None:
    print(f"route: {' -> '.join(route_of(work))}\n{solution}")
