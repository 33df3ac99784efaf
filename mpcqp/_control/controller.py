"""A model predictive controller: one call for each sample."""

from __future__ import annotations

import os
import threading
from time import perf_counter
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy import empty, ndarray  # looking these up in numpy takes as long as a small copy

from .._problem.arrays import clean, is_finite, real_array, whole_number
from .._problem.fields import FIELDS
from .._problem.hints import Data
from .._problem.keywords import refuse_unknown
from .._problem.rules import CROSSED_BOUNDS
from .._report.explanation import REMEDIES, describe_conflict
from .._report.plots import plot_simulation
from .._solver.derivatives.gradient import feedback_gain
from .._solver.memory.workspace import Workspace
from .._solver.settings import NAMES as SETTINGS
from .._solver.settings import check_settings
from .._solver.solution import Solution, Status
from .._solver.verbose import print_outcome
from .advice import warn
from .design.design import KEYWORDS, Changes, Design, redesign
from .design.signals import CHANNELS, Signal, Signals, may_cross
from .hints import ControllerKeywords, SignalKeywords, UpdateKeywords
from .old_pickles import upgraded
from .plant.base import AnyPlant
from .step.building import carry_over, new_memory
from .step.compiled import CompiledStep
from .step.kinds import compile_step, formulate
from .step.records import NO_PLAN, PLAN_AGE, SAMPLE
from .step.step import BEGIN, FALL_BACK, HAS_LAST_INPUT, MAY_MISS

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from typing_extensions import Unpack

_FLOAT = np.dtype(np.float64)
_BUSY = "this Controller is in use by another thread: give each thread its own"
_REMEDIES = dict(x=REMEDIES["x"], y="soften them with y_soft_l1 or y_soft_l2", gN="lengthen the horizon")


class ControlError(RuntimeError):
    """A controller's problem was not solved. `solution` says why."""

    solution: Solution
    simulation: Any = None
    """The run up to the failed step, if this came from `simulate`."""


class ControlWarning(RuntimeWarning):
    """A controller went on without something: its problem was not solved, or a measurement was missing."""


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
    """MPC for x⁺ = A x + B u + E d, y = C x + D u. Call it with the state, or the outputs, to get the input.

    Over the horizon it minimises the sum of

        ½|x − x_ref|²_Q + ½|y − y_ref|²_Qy + ½|u − u_ref|²_R + ½|u − u_before|²_R_rate
        + u_price'u + u_l1'|u − u_ref|.

    `A` may be a `Plant`, a `NonlinearPlant`, or a python-control or scipy.signal system. C defaults to the identity.

    Keywords, all optional but `horizon`:
        D, E, dt, continuous: as for `Plant`.
        Q, Qy, R, R_rate, u_l1: weights, constant or for each stage; zero if left out.
        QN: the weight on the last state in place of Q, or "lqr" for the infinite-horizon cost.
        x_ref, y_ref, u_ref, u_price, d: one row, or a preview with a row for each sample, starting now.
        u_min, u_max, rate_min, rate_max, x_min, x_max, y_min, y_max: limits; constant, with a row for each
            stage, or a `Preview`. A rate is per sample.
        x_soft_l1, x_soft_l2, y_soft_l1, y_soft_l2: penalties that make limits soft.
        CN, gN_min, gN_max: a terminal set, gN_min ≤ CN x ≤ gN_max.
        control_horizon: the input may change at so many stages. Or else blocks: it holds for so many samples each.
        observer: a `Kalman` filter. Then call `controller(y=...)`.
        iterations: for a nonlinear plant, the most QPs in a step; by default as many as it needs to converge.
        u_last: the input before the first step; the operating point's by default.
        on_failure: "raise" a ControlError, or "fallback": warn, and go on with the last plan.
        Any setting of `Solver`.
    """

    _step: CompiledStep
    _workspace: Workspace

    def __init__(
        self,
        A: Any,
        B: Data = None,
        C: Data = None,
        *,
        horizon: int,
        u_last: Data = None,
        on_failure: Literal["raise", "fallback"] = "raise",
        **options: Unpack[ControllerKeywords],
    ) -> None:
        refuse_unknown(options, (*KEYWORDS, *SETTINGS, "horizon", "u_last", "on_failure"), "keyword")
        if on_failure not in ("raise", "fallback"):
            raise ValueError(f'on_failure must be "raise" or "fallback", but got {on_failure!r}')
        self._horizon, self._on_failure = whole_number("horizon", horizon, 1), on_failure
        self._settings = check_settings({name: value for name, value in options.items() if name in SETTINGS})
        given = {name: value for name, value in {"B": B, "C": C, **options}.items() if value is not None}
        changes: dict[str, Any] = {"A": A, "Q": None} | given  # naming Q has the cost checked, even if none is given
        design, signals = redesign(None, changes.__getitem__, changes, self._horizon, 0)
        self._first_u_last = None if u_last is None else state_vector("u_last", u_last, design.plant.nu).copy()
        self._first_estimate: np.ndarray | None = None
        self._begin(design, signals)

    def _begin(self, design: Design, signals: Signals) -> None:
        self._lock = threading.Lock()
        self._solution: Solution | None = None
        self._plan: tuple[Solution, CompiledStep] | Prediction | None = None
        self._was_simulated = False
        self._build(design, signals, None)

    def _start(self, plant: AnyPlant) -> tuple[np.ndarray, np.ndarray]:
        x, u = self._first_estimate, self._first_u_last
        return plant.x_op if x is None else x, plant.u_op if u is None else u

    def _build(self, design: Design, signals: Signals, old: CompiledStep | None) -> None:
        """Formulate the QP, and carry the old memory over. Nothing is assigned before the checks have passed."""
        formulation = formulate(design, self._horizon, self._settings)
        problem = formulation.problem()
        self._keep_solution()
        fits = old and problem._structure.sizes == self._workspace.sizes
        self._workspace = workspace = self._workspace.holding(problem) if fits else Workspace(problem, self._settings)
        memory = new_memory(formulation, *self._start(design.plant))
        if old and old.memory.clock[SAMPLE]:
            kept = len(formulation.places) * (formulation.places == old.formulation.places)
            carry_over(vars(old.memory), memory, design.plant.nx + kept)
        self._step = step = compile_step(formulation, signals, memory, workspace.job)
        self._run, self._is_observed = workspace.bind(step.task.address, step.subject.address), bool(design.filter)
        self._measured, self._input = step.record.measured, memory.past[0]

    def _change(self, changes: Changes) -> None:
        """Redo only what the changes touch."""
        step = self._step
        design, signals = redesign(step.design, step.signal, changes, self._horizon, int(step.memory.clock[SAMPLE]))
        if not step.take(design, signals):
            self._build(design, step.signals() | signals, step)

    def update(self, **changes: Unpack[UpdateKeywords]) -> None:
        """Change the model, tuning, limits or signals. None restores a default. A refused change alters nothing.

        New matrices are in continuous time if the old ones were. `A` may be a system or a plant again.
        """
        if not self._lock.acquire(False):
            raise RuntimeError(_BUSY)
        try:
            if not self._step.overwrite(changes):
                refuse_unknown(changes, KEYWORDS, "keyword")
                self._change(changes)
        finally:
            self._lock.release()

    def reset(self, x: Data = None) -> None:
        """Go back to before the first step: forget the plan and the past inputs, and rewind previews.

        `x` is the observer's first estimate, also for `simulate`; by default the operating point.
        """
        if x is not None and not self._step.design.filter:
            raise ValueError("x is the first estimate of an observer, and this controller has none")
        self._first_estimate = None if x is None else state_vector("x", x, self._step.design.plant.nx).copy()
        self._step.rewind(*self._start(self._step.design.plant))
        self._solution = self._plan = None
        self._was_simulated = False

    def __call__(
        self, x: Data = None, *, y: Data = None, u_last: Data = None, **signals: Unpack[SignalKeywords]
    ) -> np.ndarray:
        """The input for the state `x`, or with an observer for the measured outputs `y`, where NaN is a missed one.

        Pass `u_last` if the input really applied last was not the one returned last. Signals and
        limits given here stay in force. A step that raises does not count as a sample.
        """
        if not self._lock.acquire(False):
            raise RuntimeError(_BUSY)
        try:
            measured, other = (y, x) if self._is_observed else (x, y)
            is_array = other is None and type(measured) is ndarray and measured.dtype is _FLOAT
            if not (is_array and measured.shape == self._measured.shape and (not signals or is_finite(measured))):
                measured = self._checked_measurement(x, y)
            if u_last is not None:
                u_last = state_vector("u_last", u_last, len(self._input))
            if self._was_simulated:
                self._warn_of_the_run(u_last is not None)
            if signals and ("A" in signals or "B" in signals or not self._step.overwrite(signals)):
                refuse_unknown(signals, (*CHANNELS, "y", "u_last"), "keyword")
                self._change(signals)
            command, flat, began = BEGIN, empty(self._workspace.flat_size), perf_counter()
            self._measured[...] = measured
            if u_last is not None:
                self._step.record.before[...], command = u_last, BEGIN | HAS_LAST_INPUT
            while (status := self._run(command, flat)) < 0:
                self._refuse_or_warn(status, x, y)
                command |= MAY_MISS
            if status or self._settings.verbose:
                self._solution = None  # in case it is interrupted
                status = self._workspace.finish(self._run, flat, began)
            self._solution = solution = Solution(flat, self._workspace.sizes, None, perf_counter() - began)
            if self._settings.verbose:
                print_outcome(self._workspace.job.work, solution)
            if status:
                self._report_failure(solution)
                self._run(FALL_BACK, flat)
            else:
                self._plan = solution, self._step
                if self._step.wants_review[0]:
                    self._step.review(has_failed=False)
            return self._input.copy()  # type: ignore[no-any-return]
        finally:
            self._lock.release()

    def _checked_measurement(self, x: Data, y: Data) -> np.ndarray:
        plant = self._step.design.plant
        if self._is_observed and (x is not None or y is None):
            raise ValueError("a controller with an observer takes the measured outputs by keyword: controller(y=...)")
        if not self._is_observed and y is not None:
            raise ValueError("y needs an observer: pass observer=mpcqp.Kalman() to the Controller, or call it with x")
        with plant._naming():
            if y is None:
                return state_vector("x", x, plant.nx)
            measured = real_array("y", y)
            known = state_vector("y", np.where(np.isnan(measured), 0.0, measured), plant.ny)
        return np.where(np.isnan(measured).ravel(), np.nan, known)

    def _refuse_or_warn(self, refusal: int, x: Data, y: Data) -> None:
        """Raise for what the step refused, or only warn if that was a missed measurement."""
        sample = self._step.memory.clock[SAMPLE]
        if refusal == CROSSED_BOUNDS:
            self._solution = None
            pairs = " or ".join(f"{name}_min exceeds {name}_max" for name in may_cross(self._step.signals()))
            raise ValueError(f"sample {sample}: {pairs} within the horizon, now that the Preview has advanced")
        missed = np.isnan(self._checked_measurement(x, y)).nonzero()[0]
        names = ", ".join(self._step.design.plant.outputs[i] for i in missed)
        warn(f"sample {sample}: y is NaN for {names}. Going on from the model there.", ControlWarning)

    def _warn_of_the_run(self, has_last_input: bool) -> None:
        formulation, self._was_simulated = self._step.formulation, False
        advanced = any(signal.advances and len(signal.rows) > 1 for signal in self._step.signals().values())
        on_last_input = not has_last_input and (formulation.remembers_last or self._on_failure == "fallback")
        if self._step.design.filter or formulation.plant._depths.any() or advanced or on_last_input:
            warn(
                "this step goes on from the end of the simulation, with its last input, estimate and place in "
                "previews. Call controller.reset() first to start afresh."
            )

    def _report_failure(self, solution: Solution) -> None:
        self._keep_solution()
        clock, reason = self._step.memory.clock, self._step.review(has_failed=True)
        if solution.status is Status.INFEASIBLE:
            conflict = describe_conflict(solution._conflict(), self._step.formulation.as_given, _REMEDIES)
            reason = f"{conflict} {reason}".rstrip()
        reason = reason or solution.explain()
        message = f"sample {clock[SAMPLE]}: {solution.status}. {reason}"
        if self._on_failure == "raise":
            error = ControlError(message)
            error.solution = solution
            raise error
        remedy = "Holding the last input" if clock[PLAN_AGE] == NO_PLAN else "Going on with the last plan"
        warn(f"{message} {remedy}.", ControlWarning)

    def _keep_solution(self) -> None:
        """The next step overwrites the QP's data, so a solution needs a copy of it before anyone sees it."""
        if self._solution is not None and self._solution._source is None:
            self._solution._source = self._workspace.stored.snapshot()

    @property
    def horizon(self) -> int:
        """The number of samples that each plan looks ahead."""
        return self._horizon

    @property
    def solution(self) -> Solution | None:
        """That of the last step's QP, failed or not. It is in deviations, and its states end in past inputs."""
        self._keep_solution()
        return self._solution

    @property
    def prediction(self) -> Prediction:
        """The plan of the last step that was solved."""
        if self._plan is None:
            raise RuntimeError("there is no prediction until a step has been solved")
        if isinstance(self._plan, Prediction):  # this controller is a copy
            return Prediction(*map(np.copy, self._plan))
        solution, step = self._plan
        return Prediction(*step.formulation.trajectory(solution.x, solution.u, step.record.planned_window))

    @property
    def convergence(self) -> dict[str, float]:
        """Of a nonlinear plant's last step: its "iterations", and how far its plan is from a local optimum.

        "step" is the change that the last QP asked for, and "violation" what the plan misses of the true dynamics and
        the hard limits. Both are relative to how far each signal moves.
        """
        if self._solution is None:
            raise RuntimeError("there is no convergence before the first step")
        with self._lock:
            return self._step.convergence(self._run)

    @property
    def estimate(self) -> np.ndarray:
        """The plant's state at the last step, given its measurement. Before any step, the first estimate."""
        return self._step.memory.estimate[: self._step.design.plant.nx].copy()  # type: ignore[no-any-return]

    @property
    def disturbance(self) -> dict[str, dict[str, float]]:
        """The observer's estimates of what is added to the "inputs" and "outputs" that have an integrator, by name."""
        plant, step = self._step.design.plant, self._step
        found = dict(zip(step.formulation.places, step.memory.estimate[plant.nx :].tolist(), strict=True))
        inputs = {name: found[place] for place, name in enumerate(plant.inputs) if place in found}
        outputs = {name: found[place] for place, name in enumerate(plant.outputs, plant.nu) if place in found}
        return dict(inputs=inputs, outputs=outputs)

    def plot(self) -> Figure:
        """Draw `prediction` with the references, limits and prices that are in force. Needs matplotlib."""
        plan, plant, clock = self.prediction, self._step.design.plant, self._step.memory.clock
        samples = np.arange(self._horizon + 1)
        drawn = self._step.in_force(clock[SAMPLE] - 1 - clock[PLAN_AGE], samples)
        drawn = {name: rows if name[0] in "xy" else rows[:-1] for name, rows in drawn.items()}
        drawn["rate"] = np.diff(plan.u, axis=0, prepend=np.nan)  # the input before the plan is not kept
        names, solved = {prefix: plant._names(prefix) for prefix in "xyu"}, [True] * self._horizon
        return plot_simulation(samples * (plant.dt or 1.0), drawn | plan._asdict(), names, solved, bool(plant.dt))

    def feedback_gain(self) -> np.ndarray:
        """du/dx at the last step, (nu, nx), for as long as the same limits stay active."""
        if not self._step.formulation.is_linear:
            raise RuntimeError("feedback_gain needs a linear plant: a nonlinear step's QP lacks the model's curvature")
        x_to_z = self._step.formulation.x_to_z
        return feedback_gain(self._workspace)[:, : len(x_to_z)] @ x_to_z  # type: ignore[no-any-return]

    def export(
        self, folder: str | os.PathLike[str], name: str = "mpc", target: str | None = None, *, cpu: str | None = None
    ) -> None:
        """Write this controller, as it is after a reset, as a C header `name.h` and an object file `name.o`.

        In C, `name_step` is a call of the controller. The arguments are those of `Solver.export`.
        """
        from .._solver.export.writing import export
        from .step.export import Snapshot

        design, falls_back = self._step.design, self._on_failure == "fallback"
        start = self._start(design.plant)
        snapshot = Snapshot(design, self._step.signals(), start, self._horizon, self._settings, falls_back)
        export(snapshot.problem(), self._settings, folder, name, target, cpu, snapshot.interface)

    def __repr__(self) -> str:
        design, step = self._step.design, self._step
        moves = int(step.formulation.moves.sum())
        parts = [f"horizon {self._horizon}"] + [f"{moves} move{'s' * (moves > 1)}"] * step.formulation.blocked
        used = [name for name, value in design.tuning.items() if isinstance(value, ndarray) and value.any()]
        used += ['QN="lqr"'] * isinstance(design.tuning["QN"], str) + [name for name in CHANNELS if name in step.given]
        lines = [", ".join(parts + used), f"plant: {design.plant._summary()}"]
        if design.filter:
            names = [(*design.plant.inputs, *design.plant.outputs)[place] for place in design.filter.places]
            lines.append(f"observer: Kalman, {'integrators on ' + ', '.join(names) if names else 'no integrators'}")
        return "<Controller: " + "\n  ".join(lines) + ">"

    def __getstate__(self) -> dict[str, Any]:
        """A copy goes on from the same sample, with a cold start."""
        kept = ("_horizon", "_on_failure", "_first_u_last", "_first_estimate", "_was_simulated")
        return {name: getattr(self, name) for name in kept} | dict(
            _settings=vars(self._settings),
            _solution=self.solution,
            design=self._step.design.plain(),
            signals={name: tuple(signal) for name, signal in self._step.signals().items()},
            memory={name: value for name, value in vars(self._step.memory).items() if isinstance(value, ndarray)},
            prediction=self._plan and tuple(self.prediction),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded(state) if "_options" in state else state
        attributes, settings = {name: value for name, value in state.items() if name[0] == "_"}, state["_settings"]
        attributes["_settings"] = check_settings(settings if isinstance(settings, dict) else vars(settings))
        vars(self).update(attributes)
        self._begin(Design.from_plain(state["design"]), {name: Signal(*own) for name, own in state["signals"].items()})
        vars(self).update(attributes, _plan=state["prediction"] and Prediction(*state["prediction"]))
        carry_over(state["memory"], self._step.memory, len(state["memory"]["prior"]))
