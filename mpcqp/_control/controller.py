"""A model predictive controller: one call for each sample."""

from __future__ import annotations

import warnings
from copy import deepcopy
from typing import Any, Literal, NamedTuple

import numpy as np

from .._problem.arrays import clean, whole_number
from .._problem.fields import FIELDS
from .._problem.keywords import refuse_unknown
from .._problem.problem import Data, Problem
from .._solver.settings import NAMES as SETTINGS
from .._solver.solution import Solution, Status
from .._solver.solver import Solver
from .formulation import LIMITS, PENALTIES, WEIGHTS, Formulation
from .plant import is_system, make_plant, system_options
from .signals import SIGNALS, Signal, make_signal, signal_size

_OPTIONS = ("A", "B", "C", "D", "E", "dt", "continuous", "QN", *WEIGHTS, *LIMITS, *PENALTIES)


class ControlError(RuntimeError):
    """A controller's problem was not solved. `solution` says why."""

    solution: Solution
    simulation: Any = None
    """The run up to the failed step, if this came from `simulate`."""


class ControlWarning(RuntimeWarning):
    """A controller's problem was not solved, and it returned a fall-back input."""


class Prediction(NamedTuple):
    """From now on: states (N+1, nx), inputs (N, nu) and outputs (N+1, ny)."""

    x: np.ndarray
    u: np.ndarray
    y: np.ndarray


def state_vector(name: str, value: Data, size: int) -> np.ndarray:
    if value is None:
        raise ValueError(f"{name} must have shape ({size},), but got None")
    return clean(name, value, FIELDS["x0"], (size,), 1)


class Controller:
    """MPC for x⁺ = A x + B u + E d, y = C x + D u. Call it with the state to get the input.

    Over the horizon it minimises the sum of

        ½|x − x_ref|²_Q + ½|y − y_ref|²_Qy + ½|u − u_ref|²_R + ½|u − u_before|²_R_rate.

    `A` may be a python-control or scipy.signal system. C defaults to the identity.
    Without E, d is added to the next state as it is, also for a plant in continuous time.

    Keywords, all optional but `horizon`:
        D, E: the other matrices. A, B and E may have one matrix for each stage.
        dt, continuous: the sample time, and whether matrices are in continuous time.
        Q, Qy, R, R_rate: weights; zero if left out.
        QN: the weight on the last state in place of Q, or "lqr" for the infinite-horizon cost.
        u_min, u_max, rate_min, rate_max, x_min, x_max, y_min, y_max: limits. A rate is per sample.
        x_soft_l1, x_soft_l2, y_soft_l1, y_soft_l2: penalties that make limits soft.
        x_ref, y_ref, u_ref, d: one row, or a preview with a row for each sample, starting now.
        u_last: the input before the first step; zero by default.
        on_failure: "raise" a ControlError, or "fallback": warn, and go on with the last plan.
        Any setting of `Solver`.
    """

    def __init__(
        self,
        A: Any,
        B: Data = None,
        C: Data = None,
        *,
        horizon: int,
        u_last: Data = None,
        on_failure: Literal["raise", "fallback"] = "raise",
        **options: Any,
    ) -> None:
        refuse_unknown(options, (*_OPTIONS, *SIGNALS, *SETTINGS, "horizon", "u_last", "on_failure"), "keyword")
        if on_failure not in ("raise", "fallback"):
            raise ValueError(f'on_failure must be "raise" or "fallback", but got {on_failure!r}')
        self._horizon, self._on_failure = whole_number("horizon", horizon, 1), on_failure
        self._settings = {name: options.pop(name) for name in SETTINGS if name in options}
        self._options: dict[str, Any] = {}
        self._signals: dict[str, Signal] = {}
        self._sample = 0
        self._configure(
            {name: value for name, value in dict(B=B, C=C).items() if value is not None} | options | {"A": A}
        )
        nu = self._formulation.plant.nu
        self._first_u_last = np.zeros(nu) if u_last is None else state_vector("u_last", u_last, nu).copy()
        self.reset()

    def _configure(self, changes: dict[str, Any]) -> None:
        """Nothing is assigned until all is known to be valid."""
        signals = {name: changes.pop(name) for name in SIGNALS if name in changes}
        if is_system(changes.get("A")):
            if clash := [name for name in ("B", "C", "D", "continuous") if name in changes]:
                raise ValueError(f"{clash[0]} must be left out when A is a system, which has its own")
            changes |= system_options(changes["A"], changes.get("dt", self._options.get("dt")))
        options = self._options | changes
        plant = make_plant(options, self._horizon)
        old: Formulation | None = getattr(self, "_formulation", None)
        if old and (plant.nx, plant.nu, plant.ny) != (old.plant.nx, old.plant.nu, old.plant.ny):
            raise ValueError("A, B and C must keep their sizes: another plant needs a new Controller")
        if old and old.plant.dt not in (None, plant.dt) and not options.get("continuous") and "A" not in changes:
            raise ValueError(f"dt must stay {old.plant.dt} unless A and B change too: the plant is in discrete time")
        if "d" in self._signals and "d" not in signals and self._signals["d"].rows.shape[1] != signal_size("d", plant):
            raise ValueError("E must keep its number of columns, unless d changes with it")
        formulation = Formulation(plant, options, self._horizon)
        all_signals = self._with_signals(signals, formulation)
        if old and old.fields["C"].shape[-2:] == formulation.fields["C"].shape[-2:]:
            changed = {name for name, new in formulation.fields.items() if not np.array_equal(new, old.fields[name])}
            changed |= {"g_min", "g_max"} if "d" in self._signals else set()  # the solver holds them shifted
            self._solver.update(**{name: formulation.fields[name] for name in changed})
        else:
            self._solver: Solver = Solver(Problem(horizon=self._horizon, **formulation.fields), **self._settings)
        self._options = self._options | deepcopy(changes)  # they are read again at each update
        self._formulation: Formulation = formulation
        self._signals, self._signals_changed = all_signals, True

    def _with_signals(self, values: dict[str, Any], formulation: Formulation) -> dict[str, Signal]:
        signals = dict(self._signals)
        for name, value in values.items():
            signals[name] = make_signal(name, 0.0 if value is None else value, formulation.plant, self._sample)
            weight = dict(x_ref="Q", y_ref="Qy", u_ref="R").get(name)
            if weight and signals[name].rows.any() and not formulation.is_weighted(name):
                raise ValueError(f"{name} would have no effect, because its weight {weight} is zero")
        return signals

    def update(self, **changes: Any) -> None:
        """Change the model, weights, limits or references. A refused change alters nothing.

        New matrices are in continuous time if the old ones were. `A` may be a system again.
        """
        refuse_unknown(changes, (*_OPTIONS, *SIGNALS), "keyword")
        if changes.keys() <= set(SIGNALS):
            self._signals, self._signals_changed = self._with_signals(changes, self._formulation), True
        else:
            self._configure(changes)

    def reset(self) -> None:
        """Go back to before the first step: forget the plan and the last input, and rewind previews."""
        self._signals = {name: signal._replace(first_sample=0) for name, signal in self._signals.items()}
        self._sample, self._signals_changed, self._u_last = 0, True, self._first_u_last
        self._solution: Solution | None = None
        self._plan: Solution | None = None
        self._plan_age = 0

    def __call__(self, x: Data, *, u_last: Data = None, **signals: Data) -> np.ndarray:
        """The input for state `x`.

        Pass `u_last` if the input really applied last was not the one returned last. References
        and `d` given here stay in force. A step that raises does not count as a sample.
        """
        formulation, plant = self._formulation, self._formulation.plant
        x = state_vector("x", x, plant.nx)
        before = self._u_last if u_last is None else state_vector("u_last", u_last, plant.nu)
        if signals:
            refuse_unknown(signals, SIGNALS, "keyword")
            self.update(**signals)
        changes = {"x0": np.concatenate([x, before]) if formulation.memory else x}
        if self._signals_changed:
            changes |= formulation.signal_fields(self._windows(self._horizon + 1))
        self._solver.update(**changes)
        self._solution = solution = self._solver.solve("shift" if self._sample else False)
        if solution.status is Status.SOLVED:
            self._plan, self._plan_age, u = solution, 0, solution.u[0].copy()
            self._planned_for = plant
            u = self._within_limits(u, before) if len(formulation.rate_rows) else u
        else:
            u = self._within_limits(self._fall_back(solution, before), before)
        self._signals_changed = any(signal.changes_after(self._sample) for signal in self._signals.values())
        self._sample, self._u_last = self._sample + 1, u.copy()
        return u

    def _windows(self, count: int) -> dict[str, np.ndarray]:
        return {name: signal.window(self._sample, count) for name, signal in self._signals.items()}

    def _within_limits(self, u: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Where the two conflict, the input limits win."""
        limits = self._formulation.present_limits
        for prefix, origin in (("rate", before), ("u", 0.0)):
            u = np.minimum(np.maximum(u, origin + limits[f"{prefix}_min"]), origin + limits[f"{prefix}_max"])
        return u

    def _fall_back(self, solution: Solution, before: np.ndarray) -> np.ndarray:
        message = f"sample {self._sample}: {solution.status}. {self._formulation.translate(solution.explain())}"
        if self._on_failure == "raise":
            error = ControlError(message)
            error.solution = solution
            raise error
        remedy = "Holding the last input" if self._plan is None else "Going on with the last plan"
        warnings.warn(f"{message} {remedy}.", ControlWarning, stacklevel=3)
        self._plan_age += 1
        return before if self._plan is None else self._plan.u[min(self._plan_age, self._horizon - 1)]

    @property
    def solution(self) -> Solution | None:
        """That of the last step, failed or not. With a rate term, its states end in the previous input."""
        return self._solution

    @property
    def prediction(self) -> Prediction:
        """The plan of the last step that was solved."""
        if self._plan is None:
            raise RuntimeError("there is no prediction until a step has been solved")
        plant, u = self._planned_for, self._plan.u.copy()
        x = self._plan.x[:, : plant.nx].copy()
        return Prediction(x, u, x @ plant.C.T + np.vstack([u, u[-1]]) @ plant.D.T)

    def feedback_gain(self) -> np.ndarray:
        """du/dx at the last step, (nu, nx), for as long as the same limits stay active."""
        return self._solver.feedback_gain()[:, : self._formulation.plant.nx]
