"""From a seed to a case. A problem is posed in four guises, and every answer is judged in its plain terms.

Set-up takes longer than a small solve, so five seeds in a row share a solver: the problem cold, three others with
another linear cost or x0, and the first again from their warm start.

To look into a seed: `case = case_of(seed)`, then `case.fields`, `case.settings`, `case.solve()` and `case.verdict()`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

import mpcqp

from ..modelling import DEFAULTS, in_other_units, moved, with_bystander
from ..problems import Fields
from .judges import Truth, judge, judge_figures
from .kinds import SHARES
from .stages import Answer, Stages, by_stage

GUISES, SERIES = ("plain", "other units", "moved", "bystander"), 5
_KINDS = [kind for kind, share in SHARES.items() for _ in range(share)]
_CHANGING = ("x0", "r")
# The default tolerance, with room for the judge's rounding. In a disguise the solver measures in other terms.
_LIMIT, _LIMIT_IN_DISGUISE = 2e-8, 1e-6


@dataclass
class Case:
    kind: str
    guise: str
    plain: Stages
    truth: Truth
    fields: Fields
    settings: dict[str, Any]
    before: Case | None = None
    """The case that the same solver solves first."""
    warm_start: Any = False
    units: tuple[Any, Any, float] = (1.0, 1.0, 1.0)
    offset: Any = 0.0

    def solver(self, previous: mpcqp.Solver | None = None) -> mpcqp.Solver:
        """A solver that is ready for this case. `previous`, which has just solved `before`, saves replaying that."""
        if self.before is None:
            needed = {"horizon", "A", "B", "QN", "C", "CN", *_CHANGING}  # checking the others would only take time
            given = {k: v for k, v in self.fields.items() if k in needed or (v != DEFAULTS[k]).any()}
            return mpcqp.Solver(mpcqp.Problem(**given), **self.settings)
        if previous is None:
            previous = self.before.solver()
            previous.solve(self.before.warm_start)
        previous.update(**{name: self.fields[name] for name in _CHANGING})
        return previous

    def solve(self) -> mpcqp.Solution:
        return self.solver().solve(self.warm_start)

    def in_plain_terms(self, solution: mpcqp.Solution) -> Answer:
        return _answer(self.plain, solution, self.units, self.offset)._replace(explanation=solution.explain())

    def verdict(self, solution: mpcqp.Solution | None = None) -> tuple[str, str | None]:
        """The status, and what is false about the answer, if anything."""
        solution = solution or self.solve()
        answer, is_plain = self.in_plain_terms(solution), self.guise == "plain"
        blur = 4 * np.spacing(np.abs(self.offset).max())  # far from the origin, a state and its bound are both rounded
        fault = judge(self.plain, self.truth, answer, _LIMIT if is_plain else _LIMIT_IN_DISGUISE, blur)
        if not fault and answer.status not in ("infeasible", "unbounded"):
            posed = self.plain if is_plain else Stages(self.fields)
            with np.errstate(all="ignore"):
                fault = judge_figures(posed, answer if is_plain else _answer(posed, solution), solution)
        return answer.status, fault


def _answer(stages: Stages, solution: mpcqp.Solution, units: Any = (1.0, 1.0, 1.0), offset: Any = 0.0) -> Answer:
    (X, U, cost), nx, status = units, stages.nx, solution.status.value
    x = solution.x[:, :nx] / X - (0 if status == "unbounded" else offset)
    forces = dict(x_mu=solution.mu_x[:, :nx] * X, u_mu=solution.mu_u * U, g_mu=solution.mu_g, gN_mu=solution.mu_gN)
    costate, mu = solution.costate[:, :nx] * X / cost, stages.table(forces, "mu") / cost
    return Answer(status, by_stage(x, solution.u / U), costate, mu)


@lru_cache(maxsize=1)
def _problem(number: int) -> tuple[str, Stages, Truth]:
    rng = np.random.default_rng([0, number])
    kind = _KINDS[rng.integers(len(_KINDS))]
    fields, truth = kind(rng)
    return kind.__name__.replace("_", " "), Stages(fields), truth


def _settings(rng: np.random.Generator, plain: Stages, guise: str) -> dict[str, Any]:
    bounded = np.isfinite(plain.lower) | np.isfinite(plain.upper)
    inputs_only = bounded.sum() == bounded[plain.places["u"]].sum() and guise != "bystander"
    method = ("auto", "interior_point", "active_set")[rng.integers(3 if inputs_only else 2)]
    engine = (
        dict(engine="tree", segment_length=int(rng.integers(2, 9))) if rng.random() < 0.5 else dict(engine="serial")
    )
    return dict(method=method, threads=1, **engine)


def _first_case(rng: np.random.Generator, number: int) -> Case:
    (kind, plain, truth), guise = _problem(number // len(GUISES)), GUISES[number % len(GUISES)]
    case = Case(kind, guise, plain, truth, plain.fields, _settings(rng, plain, guise))
    if guise == "other units":
        case.units = tuple(10 ** rng.uniform(-4, 4, size) for size in (plain.nx, plain.nu, None))
        case.fields = in_other_units(plain.fields, *case.units)
    elif guise == "moved":
        # By up to 1e4 times a state's own size, which is 1 but in the applications.
        size = np.minimum(abs(plain.drift).max(0), 1) if kind == "application" else 1
        case.offset = size * 10 ** rng.uniform(1, 4) * rng.uniform(-1, 1, plain.nx)
        case.fields = moved(plain.fields, case.offset)
    elif guise == "bystander":
        case.fields = with_bystander(plain.fields, f"l{rng.integers(1, 3)}", 1e8)
    return case


def _perturbed(rng: np.random.Generator, case: Case) -> Case:
    plain, (X, U, cost), spread = case.plain, case.units, 10 ** rng.uniform(-3, 0.5)
    x0, r = (plain.fields[name] for name in _CHANGING)
    push = spread * rng.normal(size=r.shape) * (r if case.kind == "application" else 1)
    # Where other bounds are hard, a new x0 is often infeasible, and explanations would take most of the time.
    hard = (np.isfinite(plain.lower) | np.isfinite(plain.upper)) & ~plain.soft
    free = hard.sum() == hard[plain.places["u"]].sum()
    jump = spread * rng.normal(size=plain.nx) * x0 * (free or rng.random() < 0.1)
    fields = case.fields | dict(x0=case.fields["x0"].copy(), r=case.fields["r"] + push * cost / U)
    fields["x0"][: plain.nx] += jump * X
    truth = Truth(case.truth.feasible if free or not jump.any() else None)
    return replace(case, plain=plain.changed(x0 + jump, r + push), truth=truth, fields=fields)


@lru_cache(maxsize=1)
def _series(number: int) -> list[Case]:
    rng = np.random.default_rng([1, number])
    first = _first_case(rng, number)
    cases = [first, *(_perturbed(rng, first) for _ in range(SERIES - 2)), replace(first)]
    for before, case in pairwise(cases):
        case.before, case.warm_start = before, (True, "shift", False)[rng.integers(2 if case is cases[-1] else 3)]
    return cases


def case_of(seed: int) -> Case:
    return _series(seed // SERIES)[seed % SERIES]
