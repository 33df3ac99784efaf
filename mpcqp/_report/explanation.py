"""A status in plain words. For an infeasible problem: which constraints its certificate combines."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._problem.problem import Problem

_ADVICE = dict(
    solved="The KKT conditions hold to the tolerance.",
    unbounded="The cost falls without limit along the direction in x and u. Bound or weight the inputs that it moves.",
    iteration_limit="Stopped at max_iter. This is the best iterate so far, with its inputs inside their bounds.",
    time_limit="Stopped at time_limit. This is the best iterate so far, with its inputs inside their bounds.",
    inaccurate=(
        "The solver stalled with residuals above tol; this is its best iterate. Look for a state that runs away, "
        "hard bounds that can barely be met or not at all (soften them), or a tol near the precision of doubles."
    ),
)
_MOST_NAMED, _MOST_TRIED = 6, 40
Multipliers = dict[str, np.ndarray]
"""By the prefix of the bounds' names, each with a time axis."""


def _bounds(problem: Problem, prefix: str) -> tuple[np.ndarray, np.ndarray]:
    if prefix == "gN":
        return problem.gN_min[None], problem.gN_max[None]
    return problem._stagewise(f"{prefix}_min"), problem._stagewise(f"{prefix}_max")


def _completed(problem: Problem, rows: Multipliers) -> Multipliers | None:
    """`rows` with the input multipliers that go with them, if together they prove infeasibility."""
    A, B, C, D, c = (problem._stagewise(name) for name in ("A", "B", "C", "D", "c"))
    used = np.flatnonzero(rows["x"].any(1) | rows["g"].any(1))
    end = problem.horizon if rows["gN"].any() else used[-1] + 1
    mu_u, costate, terms = np.zeros((problem.horizon, problem.nu)), -problem.CN.T @ rows["gN"][0], []
    for t in reversed(range(end)):
        costate = costate - rows["x"][t]
        terms.append(costate @ c[t])
        mu_u[t] = B[t].T @ costate - D[t].T @ rows["g"][t]
        costate = A[t].T @ costate - C[t].T @ rows["g"][t]
    terms.append(costate @ problem.x0)
    completed = rows | {"u": mu_u}
    for prefix, mu in completed.items():
        terms.extend(mu[mu != 0] * np.where(mu > 0, *_bounds(problem, prefix))[mu != 0])
    return completed if np.sum(terms) > 1e-11 * np.abs(terms).sum() else None


def _simpler(rows: Multipliers) -> Iterator[Multipliers]:
    """Each of the earliest rows alone, then all rows up to each of them."""
    entries = [
        (len(rows["x"]) if prefix == "gN" else t + 0.5 * (prefix == "x"), prefix, t, i)
        for prefix, mu in rows.items()
        for t, i in np.argwhere(mu)[:_MOST_TRIED]
    ]
    entries = sorted(entries)[:_MOST_TRIED]
    for chosen in [[entry] for entry in entries] + [entries[:count] for count in range(2, len(entries) + 1)]:
        subset = {prefix: np.zeros_like(mu) for prefix, mu in rows.items()}
        for _, prefix, t, i in chosen:
            subset[prefix][t, i] = rows[prefix][t, i]
        yield subset


def _stage_ranges(stages: np.ndarray) -> str:
    runs = np.split(stages, np.flatnonzero(np.diff(stages) > 1) + 1)
    parts = [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    if len(parts) > 4:
        return f"{len(stages)} stages from {stages[0]} to {stages[-1]}"
    return f"stage{'s' * (len(stages) > 1)} {', '.join(parts)}"


def _name_bounds(multipliers: Multipliers, prefixes: tuple[str, ...]) -> str:
    names = []
    for prefix in prefixes:
        for i, column in enumerate(multipliers[prefix].T):
            for side, stages in (("min", np.flatnonzero(column > 0)), ("max", np.flatnonzero(column < 0))):
                if len(stages):
                    when = "" if prefix == "gN" else f" at {_stage_ranges(stages + (prefix == 'x'))}"
                    names.append(f"{prefix}_{side}[{i}]{when}")
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED - 1 :] = [f"{len(names) - _MOST_NAMED + 1} more bounds"]
    return " and ".join(names)


def _significant(mu: np.ndarray, effect: np.ndarray, largest: float) -> np.ndarray:
    return np.where(effect > 1e-7 * largest, mu, 0.0)


def _conflict(problem: Problem, found: Multipliers, values: dict[str, np.ndarray]) -> str:
    # A multiplier times the size of its row is a cost, so it can be compared across units.
    effects = {}
    for prefix, mu in found.items():
        size = np.abs(np.nan_to_num(np.where(mu > 0, *_bounds(problem, prefix)), posinf=0, neginf=0))
        size = size + (np.abs(values[prefix]).max(0) if prefix in values else size == 0)
        effects[prefix] = np.abs(mu) * np.where(size > 0, size, 1.0)
    largest = max(effect.max(initial=0.0) for effect in effects.values())
    found = {prefix: _significant(mu, effects[prefix], largest) for prefix, mu in found.items()}
    with np.errstate(all="ignore"):
        rows = {prefix: found[prefix] for prefix in ("x", "g", "gN")}
        found = next(filter(None, (_completed(problem, subset) for subset in _simpler(rows))), found)

    inputs = _name_bounds(found, ("u",))
    cause = f"with {inputs}" if inputs else "from x0, whatever the inputs"
    remedies = [f"soften them with {p}_soft_l1 or {p}_soft_l2" for p in ("x", "g") if found[p].any()]
    remedies += ["lengthen the horizon, or soften the terminal rows by writing them as state bounds"] * bool(
        found["gN"].any()
    )
    advice = "".join(f", or {remedy}" for remedy in remedies)
    return f"{_name_bounds(found, ('x', 'g', 'gN'))} cannot be met {cause}. Widen these bounds{advice}."


def explain(status: str, problem: Problem, multipliers: Multipliers, values: dict[str, np.ndarray]) -> str:
    return _conflict(problem, multipliers, values) if status == "infeasible" else _ADVICE[status]
