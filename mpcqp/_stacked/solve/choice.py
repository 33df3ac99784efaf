"""Runs the analysis, in more than one way if its first stages are wide, and takes the cheapest."""

import math
from typing import Any

from ..._problem.fields import Sizes
from ..qp import StackedQp
from ..recognise.findings import AS_ONE_STAGE, WITH_SUMS, WITHOUT_SUMS, new_analysis
from .step import run_analysis

WIDEST_STAGE, MOST_ROWS = 1000, 4000  # states and inputs, and mixed rows: beyond these a solve takes minutes
_FEW_SUMS = 8  # so many more states cost less than a second analysis


class TooLargeError(ValueError):
    def __init__(self, qp: StackedQp) -> None:
        super().__init__(
            f"this QP of {qp.n} variables and {qp.m} rows has no narrow stages, and mpcqp solves a dense stage of up "
            f"to {WIDEST_STAGE} variables and {MOST_ROWS} rows: a general sparse solver, such as OSQP, suits it better"
        )


def sizes_of(analysis: Any) -> Sizes:
    return Sizes(*map(analysis.read, Sizes._fields))


def _analysed(qp: StackedQp, earlier: Any, way: int) -> tuple[float, Any]:
    """With the rough count of operations in a factorisation, which is infinite if the stages are too wide."""
    entries = len(qp.matrices.entries) + qp.matrices.in_P + (earlier.read("entries") if earlier else 0)
    analysis = new_analysis(qp.n, qp.m, entries)
    analysis.write("way", way)
    is_narrow = run_analysis()(analysis.address, (earlier or analysis.terms).address, qp.matrices.address, qp.address)
    N, nx, nu, ng, nf = sizes_of(analysis)
    if not is_narrow or nx + nu > WIDEST_STAGE + 1 or max(ng, nf) > MOST_ROWS:
        return math.inf, analysis
    return (N + 1) * (nx + nu) ** 2 * (1.5 * nx + nu / 6 + ng / 2), analysis


def best_analysis(qp: StackedQp, earlier: Any) -> Any:
    """It also covers the `earlier` graph, if there is one."""
    found = [_analysed(qp, earlier, WITH_SUMS)]
    if found[0][1].read("sums") > _FEW_SUMS:  # long rows may be a dense block, or join many plants at each stage
        found.append(_analysed(qp, earlier, WITHOUT_SUMS))
        if found[0][1].read("core") <= 2 * WIDEST_STAGE:
            found.append(_analysed(qp, earlier, AS_ONE_STAGE))
    effort, analysis = min(found, key=lambda pair: pair[0])
    if effort == math.inf:
        raise TooLargeError(qp)
    return analysis
