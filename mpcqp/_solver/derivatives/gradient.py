"""What `Solver.gradient` and `feedback_gain` return."""

import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property, partial

import numpy as np

from ..._methods.codes import DEGENERATE, INACCURATE, RUNNING, SOLVED
from ..._problem.arrays import checked_values, real_array
from ..._problem.data import problem_of
from ..._problem.fields import FIELDS, Field
from ..._problem.hints import Data
from ..._problem.problem import Problem
from ..flat import rows_of
from ..job import DIFFERENTIATE, RESUME
from ..memory.workspace import Workspace
from ..solution import Status
from .degenerate import Neighbourhood
from .forms import form_of, in_full
from .terms import Sensitivity

DOUBTFUL = "may be inaccurate, or not exist: the active rows are nearly dependent, or the optimum is not unique"
_LOSS = Field("matrix", ("stage", "entry"))


def _last_solution(workspace: Workspace, asker: str) -> np.ndarray:
    """Written anew, because the caller may have written into the arrays that it got."""
    info = workspace.job.work.info
    if not info.read("iterations"):
        reason = "nothing has been solved yet"
    elif workspace.stored.is_changed:
        reason = "the problem was updated after the last solve"
    elif (status := info.read("status")) != SOLVED:
        reason = "the last solve " + ("was interrupted" if status == RUNNING else f"ended as {list(Status)[status]!r}")
    else:
        workspace.bind()(RESUME, flat := np.empty(workspace.flat_size))
        return flat
    raise RuntimeError(f"{asker} needs a solve that ended as 'solved', with no update since, but {reason}")


def _adjoints(workspace: Workspace, losses: np.ndarray) -> tuple[np.ndarray, bool]:
    """Also returns whether the solution is degenerate."""
    workspace.allow_derivatives()
    run, adjoints = workspace.bind(), losses.copy()
    statuses = [run(DIFFERENTIATE, adjoint) for adjoint in adjoints]
    if INACCURATE in statuses:
        warnings.warn(f"the derivative {DOUBTFUL}", RuntimeWarning, stacklevel=4)
    return adjoints, bool(statuses[0] & DEGENERATE)


def feedback_gain(workspace: Workspace) -> np.ndarray:
    solution, sizes = _last_solution(workspace, "feedback_gain"), workspace.sizes
    losses = np.zeros((sizes.nu, workspace.flat_size))
    rows_of(losses, sizes, "u")[:, 0] = np.eye(sizes.nu)
    adjoints, is_degenerate = _adjoints(workspace, losses)
    gain = rows_of(adjoints, sizes, "costate")[:, 0].copy()
    if is_degenerate:
        nearby = Neighbourhood(workspace.stored.snapshot(), workspace.settings, solution, losses)
        if (one_sided := nearby.gradient(form_of(sizes, "x0", (sizes.nx,)), gain)) is not None:
            return one_sided
        warnings.warn(f"the derivative {DOUBTFUL}", RuntimeWarning, stacklevel=3)
    return gain


class Gradient(Mapping[str, np.ndarray]):
    """A loss's gradient in each field that was given. It shares nothing with the solver."""

    def __init__(self, workspace: Workspace, x: Data, u: Data) -> None:
        self._solution, self._losses = _last_solution(workspace, "gradient"), np.zeros((1, workspace.flat_size))
        self._sizes, self._settings, self._version = workspace.sizes, workspace.settings, workspace.stored.version
        for name, value in dict(x=x, u=u).items():
            if value is not None:
                loss, rows = real_array(name, value), rows_of(self._losses[0], self._sizes, name)
                rows = rows[:-1] if name == "u" else rows
                if loss.shape != rows.shape:
                    raise ValueError(
                        f"{name} must have the shape of the solution's {name}, {rows.shape}, but has shape {loss.shape}"
                    )
                rows[:] = checked_values(name, _LOSS, loss)
        self._adjoints, self._is_degenerate = _adjoints(workspace, self._losses)
        self._formed: dict[str, np.ndarray] = {}

    @cached_property
    def _problem(self) -> Problem:
        return problem_of(self._version)

    @cached_property
    def _nearby(self) -> Neighbourhood:
        return Neighbourhood(self._problem, self._settings, self._solution, self._losses)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._formed:
            self._formed[name] = self._form(name)[0, ...]
        return self._formed[name]

    def _form(self, name: str) -> np.ndarray:
        if name not in self:
            hint = ", so its share is in Q" if name == "QN" else ""
            cause = f"{name} was not given{hint}" if name in FIELDS else f"{name!r} is not a field"
            raise KeyError(f"{cause}; there are gradients for {', '.join(self)}")
        problem, form = self._problem, form_of(self._sizes, name, self._problem._given_shapes()[name])
        fields, follows = partial(in_full, problem), problem._QN_follows_Q
        gradient = Sensitivity(self._sizes, fields, follows, self._solution, self._adjoints).gradient(form)
        if self._is_degenerate:
            if (one_sided := self._nearby.gradient(form, gradient)) is not None:
                return one_sided
            warnings.warn(f"the derivative in {name} {DOUBTFUL}", RuntimeWarning, stacklevel=3)
        return gradient

    def __contains__(self, name: object) -> bool:
        return name in self._problem._given_shapes()

    def __iter__(self) -> Iterator[str]:
        return (name for name in FIELDS if name in self)

    def __len__(self) -> int:
        return len(self._problem._given_shapes())

    def __repr__(self) -> str:
        return f"<Gradient in {', '.join(self)}>"

    def __reduce__(self) -> tuple[type, tuple[dict[str, np.ndarray]]]:
        return dict, (dict(self),)
