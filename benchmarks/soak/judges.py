"""Is an answer true? Each judge returns what is wrong with it, or None. An LP solver decides only what sums cannot."""

from typing import NamedTuple

import numpy as np

import mpcqp

from ..reference import least_violation
from .named_bounds import only_named
from .stages import Answer, Stages, times

TOL = 1e-8  # the solver's default
_FIRST_INPUT_LIMIT = 100 * TOL  # as docs/statuses.md promises
_LATER_INPUT_LIMIT = 1e-4  # where active rows are nearly dependent, the rounding of planted data moves them by 1e-5
_ROUNDING = 1e-12  # of its terms: what the judge's own sums may be off by
_RAY_LIMIT = 1e-6  # the residual of a certificate, beside its size
_REACH = 1e8  # a proof must rule out trajectories this many times larger than x0, the drift and all bounds
_LP_NOISE = 1e-10  # the tolerance that the LP solver is given


class Truth(NamedTuple):
    """What is known by construction. None stands for unknown."""

    feasible: bool | None = None
    bounded: bool | None = None
    u: np.ndarray | None = None


def kkt_residuals(stages: Stages, answer: Answer, blur: float = 0.0) -> np.ndarray:
    """The relative primal and dual residuals and complementarity, if states are known only to within `blur`."""
    z, mu, rows = answer.z, answer.mu, times(stages.G, answer.z)
    terms = np.array([times(stages.H, z), stages.h, *stages.reactions(answer.costate, mu)])
    dual, primal, size = 1 + abs(terms).max(), 1 + abs(rows), 1 + abs(z[:, : stages.nx])
    size[1:] += times(abs(stages.F), abs(z[:-1]))
    below, above = stages.lower - rows, rows - stages.upper
    excess = np.maximum(np.maximum(below, above), 0)
    violation = max(
        (abs(stages.defects(z) - stages.drift) / size).max(), np.where(stages.soft, 0, excess / primal).max()
    )
    stationarity = abs(terms[0] + terms[1] - terms[2:].sum(0)) - blur * abs(stages.H).sum(2)
    row_blur = blur * abs(stages.G).sum(2)
    complementarity = np.minimum((np.where(mu > 0, -below, -above) - row_blur) / primal, 1) * abs(mu) / dual
    if stages.soft.any():  # a multiplier is at most the penalty's slope, and equals it beyond the bound
        slope = stages.l1 + stages.l2 * excess
        short = slope - np.where(excess > 0, np.sign(below) * mu, abs(mu))
        mismatch = np.maximum(-short, short * np.minimum(excess / primal, 1)) - row_blur * stages.l2
        complementarity = np.maximum(complementarity, stages.soft * mismatch / (dual + slope + stages.l2 * primal))
    return np.array([violation, stationarity.max() / dual, complementarity.max()])


def judge_figures(stages: Stages, answer: Answer, solution: mpcqp.Solution) -> str | None:
    """Whether the objective and the residuals that come with an iterate are its own. All is in the user's terms."""
    z, rows = answer.z, times(stages.G, answer.z)
    excess = np.maximum(np.maximum(stages.lower - rows, rows - stages.upper), 0)
    slope = stages.l1 + stages.l2 * excess / 2
    objective = (z * (times(stages.H, z) / 2 + stages.h)).sum() + (slope * excess).sum()
    size = (abs(z) * (times(abs(stages.H), abs(z)) + abs(stages.h))).sum()
    size += (slope * (times(abs(stages.G), abs(z)) + excess)).sum()
    if not abs(solution.objective - objective) <= _ROUNDING * size:
        return "another objective than its trajectory's"
    reported = np.array([solution.primal_residual, solution.dual_residual, solution.complementarity])
    if answer.status == "solved" and not reported.max() <= TOL:
        return "solved, but with residuals above tol"
    # The solver divides by these scales or by smaller ones, so it may report more, but never less.
    # A row whose terms cancel, as far down a ray, is known to either of us only to their rounding.
    doubt = (2 * len(z[0]) * np.spacing(times(abs(stages.G), abs(z))) / (1 + abs(rows))).max()
    if not (kkt_residuals(stages, answer) <= 2 * reported + TOL + doubt).all():
        return "smaller residuals than its trajectory's"
    return None


def _judge_solved(stages: Stages, truth: Truth, answer: Answer, limit: float, blur: float) -> str | None:
    if truth.bounded is False:
        return "solved, but unbounded by construction"
    if not kkt_residuals(stages, answer, blur).max() <= limit:
        return "solved, but not by the KKT conditions"
    if truth.u is not None:
        errors = abs(answer.z[:-1, stages.nx :] - truth.u) / (1 + abs(truth.u).max())
        if errors[0].max() > _FIRST_INPUT_LIMIT or errors.max() > _LATER_INPUT_LIMIT:
            return "solved, but not with the planted inputs"
    return None


def _rules_out(stages: Stages, mu: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> bool:
    """Whether those of `mu` that these hard bounds allow prove them infeasible, with a costate found afresh."""
    nx, inputs = stages.nx, stages.places["u"]
    mu = np.where(np.isfinite(np.where(mu > 0, lower, upper)) & ~stages.soft, mu, 0)
    mu[inputs] = 0
    pull = -times(stages.G.swapaxes(1, 2), mu)
    for t in reversed(range(stages.N)):
        pull[t] += pull[t + 1, :nx] @ stages.F[t]
    mu[inputs] = pull[:-1, nx:]
    bound = np.where(mu > 0, lower, upper)
    held = np.isfinite(bound)
    terms = np.concatenate([mu[held] * bound[held], (pull[:, :nx] * stages.drift).ravel()])
    size = max(abs(bound[held]).max(initial=1.0), abs(stages.drift).max())
    return bool(terms.sum() > 1e-12 * abs(terms).sum() + _REACH * size * abs(mu[~held]).sum())


def _judge_infeasible(stages: Stages, truth: Truth, answer: Answer) -> str | None:
    if truth.feasible:
        return "infeasible, but feasible by construction"
    mu, used = answer.mu, answer.mu != 0
    reactions = np.array(stages.reactions(answer.costate, mu))
    margin = (answer.costate * stages.drift).sum() + mu[used] @ np.where(mu > 0, stages.lower, stages.upper)[used]
    exact = abs(reactions.sum(0)).max() <= _RAY_LIMIT * max(abs(reactions).max(), abs(mu).max())
    if not (exact and margin > 0) or stages.soft[used].any():
        return "infeasible, with no certificate"
    try:
        named = only_named(stages.fields, answer.explanation)
    except ValueError:
        return "an explanation with no subject"
    # Named bounds that are infeasible prove the status too.
    if _rules_out(stages, mu, stages.table(named, "min"), stages.table(named, "max")):
        return None
    violation = least_violation(named)
    if violation > _LP_NOISE:
        return None
    if np.isnan(violation):
        return "an explanation that the LP solver cannot check"
    if _rules_out(stages, mu, stages.lower, stages.upper) or least_violation(stages.fields) > _LP_NOISE:
        return "an explanation whose bounds can be met"
    return "infeasible, but not by an LP solver"


def _judge_unbounded(stages: Stages, truth: Truth, answer: Answer) -> str | None:
    if truth.bounded:
        return "unbounded, but bounded by construction"
    ray = answer.z / abs(answer.z).max()
    rows = times(stages.G, ray)
    outwards = abs(rows) * np.isfinite(np.where(rows < 0, stages.lower, stages.upper))
    blocked = outwards * (~stages.soft | (stages.l2 > 0))
    curvature = abs(times(stages.H, ray)).max() / (abs(stages.H).max() or 1)
    slope = (stages.h * ray).sum() + (stages.l1 * outwards).sum()
    if not (max(curvature, abs(stages.defects(ray)).max(), blocked.max()) <= _RAY_LIMIT and slope < 0):
        return "unbounded, with no ray"
    if truth.feasible is False or not (truth.feasible or least_violation(stages.fields) <= _RAY_LIMIT):
        return "unbounded, but infeasible"
    return None


def judge(stages: Stages, truth: Truth, answer: Answer, limit: float, blur: float = 0.0) -> str | None:
    """`limit` is the KKT error that "solved" may have. The other statuses promise only a finite iterate in bounds."""
    with np.errstate(all="ignore"):  # NaN fails every test
        if answer.status == "solved":
            return _judge_solved(stages, truth, answer, limit, blur)
        if answer.status == "infeasible":
            return _judge_infeasible(stages, truth, answer)
        if answer.status == "unbounded":
            return _judge_unbounded(stages, truth, answer)
        inputs = stages.places["u"]
        u = answer.z[inputs]
        inside = (abs(np.clip(u, stages.lower[inputs], stages.upper[inputs]) - u) <= 1e-12 * abs(u)).all()
        return None if inside and np.isfinite(answer.z).all() else "an iterate that is not finite, or out of bounds"
