"""A model predictive controller: one call for each sample."""

from __future__ import annotations

import os
import threading
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy import ndarray  # looking it up in numpy takes as long as a small copy

from .._problem.arrays import clean, is_finite, real_array, whole_number
from .._problem.fields import FIELDS
from .._problem.hints import Data
from .._problem.keywords import refuse_unknown
from .._problem.problem import Problem, from_parts
from .._report.explanation import REMEDIES, describe_conflict
from .._report.plots import plot_simulation
from .._solver.settings import NAMES as SETTINGS
from .._solver.settings import check_settings
from .._solver.solution import Solution, Status
from .._solver.solver import Solver
from .advice import warn
from .design.design import KEYWORDS, Design, redesign
from .design.signals import CHANNELS, SIGNALS, Signal, may_cross
from .design.tuning import WEIGHTS_OF, weights_of
from .formulation.augmented import augment
from .formulation.formulation import Formulation
from .hints import ControllerKeywords, SignalKeywords, UpdateKeywords
from .old_pickles import upgraded
from .plant.naming import naming
from .plant.plant import Plant
from .step.building import Runner, carry_over, new_memory
from .step.records import FIRST_SAMPLE, NO_PLAN, PLAN_AGE, SAMPLE
from .step.step import CROSSED, FALL_BACK, FOLLOW, MISSED, PREPARE, PREPARE_WITH_LAST_INPUT, act

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from typing_extensions import Unpack

_FLOAT, _SOLVED = np.dtype(np.float64), Status.SOLVED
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

    `A` may be a `Plant`, or a python-control or scipy.signal system. C defaults to the identity.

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
        u_last: the input before the first step; the operating point's by default.
        on_failure: "raise" a ControlError, or "fallback": warn, and go on with the last plan.
        Any setting of `Solver`.
    """

    _design: Design
    _runner: Runner
    _solver: Solver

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
        given: dict[str, Any] = {
            name: value for name, value in {"B": B, "C": C, **options}.items() if value is not None
        }
        self._horizon, self._on_failure = whole_number("horizon", horizon, 1), on_failure
        self._settings = check_settings({name: value for name, value in options.items() if name in SETTINGS})
        changes = {name: value for name, value in given.items() if name not in SETTINGS} | {"A": A}
        changes.setdefault("Q", None)  # so that it is noticed if there is no cost at all
        design, signals = redesign(None, self._signal, changes, self._horizon, 0)
        self._first_u_last = None if u_last is None else state_vector("u_last", u_last, design.plant.nu).copy()
        self._first_estimate: np.ndarray | None = None
        self._begin(design, signals)

    def _begin(self, design: Design, signals: dict[str, Signal]) -> None:
        self._lock = threading.Lock()
        self._solution: Solution | None = None
        self._plan: tuple[Solution, Runner] | Prediction | None = None
        self._was_simulated = False
        self._build(design, signals, None)

    def _start(self, plant: Plant) -> tuple[np.ndarray, np.ndarray]:
        x, u = self._first_estimate, self._first_u_last
        return plant.x_op if x is None else x, plant.u_op if u is None else u

    def _build(self, design: Design, signals: dict[str, Signal], old: Runner | None) -> None:
        """Nothing is assigned until all is known to be valid."""
        formulation = Formulation(design, self._horizon, self._settings)
        problem = formulation.problem()
        self._keep_solution()
        if old and problem._structure.sizes == self._solver._structure.sizes:
            known = self._solver.problem
            changed = [name for name in FIELDS if (getattr(problem, name) != getattr(known, name)).any()]
            changed += problem._structure.varying - known._structure.varying
            if changed:
                self._solver.update(**{name: getattr(problem, name) for name in changed})
            self._solver._data[:] = self._solver.problem._data  # without what the kernels wrote
            self._solver._changed |= old.everything
        else:
            self._solver = Solver(problem, **vars(self._settings))
        memory = new_memory(formulation, *self._start(design.plant))
        if old and old.memory.clock[SAMPLE]:
            kept = len(formulation.places) * (formulation.places == old.formulation.places)
            carry_over(vars(old.memory), memory, design.plant.nx + kept)
        self._runner = Runner(formulation, design.filter, signals, memory, self._solver._structure, self._solver._data)
        self._act, self._input = partial(act(), self._runner.step.address), memory.past[0]
        self._measured = np.zeros(design.plant.ny if design.filter else design.plant.nx)
        self._warm_start: Any = True if formulation.blocked else "shift"  # blocks stay where they are
        self._start_from: Any = self._warm_start if memory.clock[SAMPLE] else False
        self._adopt(design)

    def _adopt(self, design: Design) -> None:
        """Find the keywords whose new values, if finite and of the old shape, can simply overwrite the old."""
        self._design, self._overwritten, self._slots, runner = design, set[str](), {}, self._runner
        for name in runner.given.intersection(SIGNALS):
            if name not in WEIGHTS_OF or weights_of(name, design.tuning).any():
                rows = runner.signal(name).rows
                view, entry = (rows[0], None) if len(rows) == 1 else (rows, runner.entries[name])
                self._slots[name] = view, view.shape, runner.touches[name], entry
        plant = design.plant
        if runner.formulation.takes_any_dynamics and not (
            plant._continuous or plant._depths.any() or plant._is_transfer
        ):
            for name in "AB":
                self._slots[name] = runner.matrix(name, plant), getattr(plant, name).shape, runner.touches["A"], None

    def _signal(self, name: str) -> Signal:
        return self._runner.signal(name)

    def _in_force(self, sample: int, stages: Any = 0) -> dict[str, np.ndarray]:
        """The signals and limits that were given, so many `stages` after a sample. An unweighted reference is NaN."""
        found = {}
        for name in self._runner.given:
            rows, first, advances, _ = self._signal(name)
            found[name] = rows.take(stages + (sample - first) * advances, 0, mode="clip")
            # A stage's row limits the next state or output, but the present output where D feeds through.
            if not advances and name[0] in "xy":
                is_now = name[0] == "y" and self._runner.formulation.feeds_through
                found[name] = np.where(is_now, found[name], rows.take(stages - 1, 0, mode="clip"))
            if name in WEIGHTS_OF:
                found[name][..., ~weights_of(name, self._design.tuning)] = np.nan
        return found

    def _current_design(self) -> Design:
        plant = self._design.plant
        if self._overwritten.intersection("AB"):
            matrices = {name: self._runner.matrix(name, plant) for name in "AB"}
            matrices = {name: new[0] if new.ndim > getattr(plant, name).ndim else new for name, new in matrices.items()}
            self._design, self._overwritten = self._design._replace(plant=plant._changed(matrices)), set()
        return self._design

    def _overwrite(self, changes: Mapping[str, Any]) -> bool:
        slots = self._slots
        for name, value in changes.items():
            if not (
                name in slots
                and type(value) is ndarray
                and value.dtype is _FLOAT
                and value.shape == slots[name][1]
                and is_finite(value)
            ):
                return False
        runner = self._runner
        for name, value in changes.items():
            view, _, touches, entry = slots[name]
            view[...] = value
            runner.stale |= touches
            if entry is not None:
                entry[FIRST_SAMPLE] = runner.memory.clock[SAMPLE]
        self._overwritten.update(changes)
        return True

    def _change(self, changes: Mapping[str, Any]) -> None:
        """Redo only what the changes touch."""
        old, runner = self._current_design(), self._runner
        design, signals = redesign(old, self._signal, changes, self._horizon, int(runner.memory.clock[SAMPLE]))
        formulation, plant = runner.formulation, design.plant
        fits = design.tuning is old.tuning and design.traits == old.traits
        fits = fits and all(runner.has_room(*item) for item in signals.items())
        if fits and plant is not old.plant and (fits := formulation.takes(plant)):
            runner.step.dynamics.matrices[...] = augment(plant, formulation.remembers_last, ()).dynamics
            runner.stale |= runner.touches["A"] | runner.touches["E"]
        if not fits:
            self._build(design, runner.signals() | signals, runner)
            return
        for name, signal in signals.items():
            runner.put(name, signal)
            runner.stale |= runner.touches[name]
        self._adopt(design)

    def update(self, **changes: Unpack[UpdateKeywords]) -> None:
        """Change the model, tuning, limits or signals. None restores a default. A refused change alters nothing.

        New matrices are in continuous time if the old ones were. `A` may be a system or a `Plant` again.
        """
        if not self._lock.acquire(False):
            raise RuntimeError(_BUSY)
        try:
            if not self._overwrite(changes):
                refuse_unknown(changes, KEYWORDS, "keyword")
                self._change(changes)
        finally:
            self._lock.release()

    def reset(self, x: Data = None) -> None:
        """Go back to before the first step: forget the plan and the past inputs, and rewind previews.

        `x` is the observer's first estimate, also for `simulate`; by default the operating point.
        """
        if x is not None and not self._design.filter:
            raise ValueError("x is the first estimate of an observer, and this controller has none")
        self._first_estimate = None if x is None else state_vector("x", x, self._design.plant.nx).copy()
        self._runner.rewind(*self._start(self._design.plant))
        self._solution = self._plan = None
        self._start_from = self._was_simulated = False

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
            measured, other = (y, x) if self._design.filter else (x, y)
            if not (
                other is None
                and type(measured) is ndarray
                and measured.dtype is _FLOAT
                and measured.shape == self._measured.shape
                and (not signals or is_finite(measured))
            ):
                measured = self._checked_measurement(x, y)
            if u_last is not None:
                u_last = state_vector("u_last", u_last, len(self._input))
            if self._was_simulated:
                self._warn_of_the_run(u_last is not None)
            if signals and ("A" in signals or "B" in signals or not self._overwrite(signals)):
                refuse_unknown(signals, (*CHANNELS, "y", "u_last"), "keyword")
                self._change(signals)
            runner, solver, command = self._runner, self._solver, PREPARE
            self._measured[...] = measured
            if u_last is not None:
                runner.before[...], command = u_last, PREPARE_WITH_LAST_INPUT
            written = self._act(command, runner.stale, self._measured)
            if not 0 < written < MISSED:
                written = self._heed(written, x, y)
            solver._changed |= written
            runner.stale = 0
            self._solution = solution = solver.solve(self._start_from)
            if solution.status is _SOLVED:
                self._plan = solution, runner
                self._act(FOLLOW, 0, solution._flat)
            else:
                self._report_failure(solution)
                self._act(FALL_BACK, 0, solution._flat)
            self._start_from = self._warm_start
            return self._input.copy()  # type: ignore[no-any-return]
        finally:
            self._lock.release()

    def _checked_measurement(self, x: Data, y: Data) -> np.ndarray:
        plant = self._design.plant
        if not self._design.filter:
            if y is not None:
                raise ValueError(
                    "y needs an observer: pass observer=mpcqp.Kalman() to the Controller, or call it with x"
                )
            with naming(plant):
                return state_vector("x", x, plant.nx)
        if x is not None or y is None:
            raise ValueError("a controller with an observer takes the measured outputs by keyword: controller(y=...)")
        measured = real_array("y", y)
        with naming(plant):
            known = state_vector("y", np.where(np.isnan(measured), 0.0, measured), plant.ny)
        return np.where(np.isnan(measured).ravel(), np.nan, known)

    def _heed(self, outcome: int, x: Data, y: Data) -> int:
        """Raise or warn for what the kernel found. Returns the fields that it wrote."""
        sample = self._runner.memory.clock[SAMPLE]
        if outcome == CROSSED:
            self._solution = None
            pairs = " or ".join(f"{name}_min exceeds {name}_max" for name in may_cross(self._runner.signals()))
            raise ValueError(f"sample {sample}: {pairs} within the horizon, now that the Preview has advanced")
        missed = np.isnan(self._checked_measurement(x, y)).nonzero()[0]
        self._solver._changed |= outcome - MISSED  # also if the warning is an error
        names = ", ".join(self._design.plant.outputs[i] for i in missed)
        warn(f"sample {sample}: y is NaN for {names}. Going on from the model there.", ControlWarning)
        return outcome - MISSED

    def _warn_of_the_run(self, has_last_input: bool) -> None:
        formulation, self._was_simulated = self._runner.formulation, False
        advanced = any(signal.advances and len(signal.rows) > 1 for signal in self._runner.signals().values())
        on_last_input = not has_last_input and (formulation.remembers_last or self._on_failure == "fallback")
        if self._design.filter or formulation.plant._depths.any() or advanced or on_last_input:
            warn(
                "this step goes on from the end of the simulation, with its last input, estimate and place in "
                "previews. Call controller.reset() first to start afresh."
            )

    def _report_failure(self, solution: Solution) -> None:
        self._keep_solution()
        clock = self._runner.memory.clock
        if solution.status is Status.INFEASIBLE:
            reason = describe_conflict(solution._conflict(), self._runner.formulation.as_given, _REMEDIES)
        else:
            reason = solution.explain()
        message = f"sample {clock[SAMPLE]}: {solution.status}. {reason}"
        if self._on_failure == "raise":
            error = ControlError(message)
            error.solution = solution
            raise error
        remedy = "Holding the last input" if clock[PLAN_AGE] == NO_PLAN else "Going on with the last plan"
        warn(f"{message} {remedy}.", ControlWarning)

    def _keep_solution(self) -> None:
        """The kernels write the solver's data directly, so a solution needs a copy before anyone sees it."""
        if self._solution is not None and not isinstance(self._solution._source, Problem):
            self._solution._source = from_parts(self._solver._structure, self._solver._data.copy(), False)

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
        solution, runner = self._plan
        return Prediction(*runner.formulation.trajectory(solution.x, solution.u, runner.step.planned_window))

    @property
    def estimate(self) -> np.ndarray:
        """The plant's state at the last step, given its measurement. Before any step, the first estimate."""
        return self._runner.memory.estimate[: self._design.plant.nx].copy()  # type: ignore[no-any-return]

    @property
    def disturbance(self) -> dict[str, dict[str, float]]:
        """The observer's estimates of what is added to the "inputs" and "outputs" that have an integrator, by name."""
        plant, runner = self._design.plant, self._runner
        found = dict(zip(runner.formulation.places, runner.memory.estimate[plant.nx :].tolist(), strict=True))
        return {
            kind: {name: found[place] for place, name in enumerate(getattr(plant, kind), first) if place in found}
            for kind, first in dict(inputs=0, outputs=plant.nu).items()
        }

    def plot(self) -> Figure:
        """Draw `prediction` with the references, limits and prices that are in force. Needs matplotlib."""
        plan, plant, clock = self.prediction, self._design.plant, self._runner.memory.clock
        samples = np.arange(self._horizon + 1)
        drawn = self._in_force(clock[SAMPLE] - 1 - clock[PLAN_AGE], samples)
        drawn = {name: rows if name[0] in "xy" else rows[:-1] for name, rows in drawn.items()}
        drawn["rate"] = np.diff(plan.u, axis=0, prepend=np.nan)  # the input before the plan is not kept
        names, solved = {prefix: plant._names(prefix) for prefix in "xyu"}, [True] * self._horizon
        return plot_simulation(samples * (plant.dt or 1.0), plan._asdict(), names, solved, drawn, bool(plant.dt))

    def feedback_gain(self) -> np.ndarray:
        """du/dx at the last step, (nu, nx), for as long as the same limits stay active."""
        return self._solver.feedback_gain()[:, : self._design.plant.nx]

    def export(
        self, folder: str | os.PathLike[str], name: str = "mpc", target: str | None = None, *, cpu: str | None = None
    ) -> None:
        """Write this controller, as it is after a reset, as a C header `name.h` and an object file `name.o`.

        In C, `name_step` is a call of the controller. The arguments are those of `Solver.export`.
        """
        from .._solver.export.writing import export
        from .step.export import Snapshot

        design, falls_back = self._current_design(), self._on_failure == "fallback"
        start = self._start(design.plant)
        snapshot = Snapshot(design, self._runner.signals(), start, self._horizon, self._settings, falls_back)
        export(snapshot.problem(), self._settings, folder, name, target, cpu, snapshot.interface)

    def __repr__(self) -> str:
        design, runner = self._design, self._runner
        parts = [f"horizon {self._horizon}"]
        moves = int(runner.formulation.moves.sum())
        parts += [f"{moves} move{'s' * (moves > 1)}"] * runner.formulation.blocked
        used = [name for name, value in design.tuning.items() if isinstance(value, ndarray) and value.any()]
        used += ['QN="lqr"'] * isinstance(design.tuning["QN"], str) + [
            name for name in CHANNELS if name in runner.given
        ]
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
            design=self._current_design().plain(),
            signals={name: tuple(signal) for name, signal in self._runner.signals().items()},
            memory={name: value for name, value in vars(self._runner.memory).items() if isinstance(value, ndarray)},
            prediction=self._plan and tuple(self.prediction),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded(state) if "_options" in state else state
        attributes, settings = {name: value for name, value in state.items() if name[0] == "_"}, state["_settings"]
        attributes["_settings"] = check_settings(settings if isinstance(settings, dict) else vars(settings))
        vars(self).update(attributes)
        self._begin(Design.from_plain(state["design"]), {name: Signal(*own) for name, own in state["signals"].items()})
        vars(self).update(attributes, _plan=state["prediction"] and Prediction(*state["prediction"]))
        carry_over(state["memory"], self._runner.memory, len(state["memory"]["prior"]))
