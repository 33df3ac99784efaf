"""A status in plain words. For an infeasible problem: the bounds that conflict, and what to do about them."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .conflict import Bound

ADVICE = dict(
    solved="The KKT conditions hold to the tolerance.",
    unbounded="The cost falls without limit along the direction in x and u. Bound or weight the inputs that it moves.",
    iteration_limit="Stopped at max_iter. This is the best iterate so far, with its inputs inside their bounds.",
    time_limit="Stopped at time_limit. This is the best iterate so far, with its inputs inside their bounds.",
    inaccurate=(
        "The solver stalled with residuals above tol; this is its best iterate. Look for a state that runs away, "
        "hard bounds that can barely be met or not at all (soften them), or a tol near the precision of doubles."
    ),
)
REMEDIES = dict(
    x="soften them with x_soft_l1 or x_soft_l2",
    g="soften them with g_soft_l1 or g_soft_l2",
    gN="lengthen the horizon, or soften the terminal rows by writing them as state bounds",
)
_MOST_NAMED, _MOST_RANGES = 6, 4  # what one sentence can carry


def _stage_ranges(stages: Sequence[int]) -> str:
    runs = np.split(np.array(stages), np.flatnonzero(np.diff(stages) > 1) + 1)
    if len(runs) > _MOST_RANGES:
        return f"{len(stages)} stages from {stages[0]} to {stages[-1]}"
    parts = [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    return f"stage{'s' * (len(stages) > 1)} {', '.join(parts)}"


def _listed(bounds: Sequence[Bound]) -> str:
    names = [
        f"{prefix}_{side}[{component}]" + (f" at {_stage_ranges(stages)}" if stages else "")
        for prefix, side, component, stages in bounds
    ]
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED - 1 :] = [f"{len(names) - _MOST_NAMED + 1} more bounds"]
    return " and ".join(names)


def describe_conflict(
    conflict: Sequence[Bound], rename: Callable[[Bound], Bound] = lambda b: b, remedies: Mapping[str, str] = REMEDIES
) -> str:
    """`rename` gives each bound as its owner knows it. `remedies` go by the prefixes after renaming."""
    subject = [rename(bound) for bound in conflict if bound.prefix != "u"]
    inputs = [rename(bound) for bound in conflict if bound.prefix == "u"]
    cause = f"with {_listed(inputs)}" if inputs else "from x0, whatever the inputs"
    prefixes = {bound.prefix for bound in subject}
    advice = "".join(f", or {remedy}" for prefix, remedy in remedies.items() if prefix in prefixes)
    return f"{_listed(subject)} cannot be met {cause}. Widen these bounds{advice}."
