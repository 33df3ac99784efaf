"""Closed loops."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._problem.arrays import whole_number
from ..._problem.hints import Data
from ..._problem.keywords import refuse_unknown
from ..._report.plots import plot_simulation
from ..._report.progress import ProgressBar
from ..._report.tables import simulation_frame
from ..._solver.solution import Status
from ..controller import ControlError, Controller, state_vector
from ..design.observer import deviation
from ..design.signals import CHANNELS
from ..hints import SignalKeywords
from ..plant.nonlinear.plant import EitherPlant
from .process import Process

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from typing_extensions import Unpack


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A run of `steps` samples. `t`, `x` and `y` have a row more than the rest: the final state."""

    t: np.ndarray
    """In the unit of the controller's sample time if it has one, else in samples."""
    x: np.ndarray
    y: np.ndarray
    u: np.ndarray
    statuses: list[Status]
    solve_times: np.ndarray
    _drawn: dict[str, np.ndarray] = field(default_factory=dict)  # signals, limits and estimates at each sample
    _timed: bool = False
    _names: dict[str, tuple[str, ...]] = field(default_factory=dict)  # by "x", "y" and "u"
    estimate: np.ndarray | None = None
    """With an observer, `controller.estimate` at each step."""

    def plot(self) -> Figure:
        """Draw the outputs and inputs with their limits, references, prices and estimates. Needs matplotlib."""
        solved = [status is Status.SOLVED for status in self.statuses]
        return plot_simulation(self.t, self._series(), self._names, solved, self._timed)

    def to_frame(self) -> DataFrame:
        """A table by time of the outputs, inputs and states, and the signals that were given. Needs pandas.

        In the last row, which has the final state, the inputs and signals are NaN.
        """
        return simulation_frame(self.t, self._series(), self._names, self._timed)

    def _series(self) -> dict[str, np.ndarray]:
        return self._drawn | dict(x=self.x, y=self.y, u=self.u)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_names" not in state:  # pickled by version 0.1.0, which did not keep the first rate either
            vars(self).update(_names={}, _drawn=self._drawn | dict(rate=np.diff(self.u, axis=0, prepend=np.nan)))

    def __repr__(self) -> str:
        failed = sum(status is not Status.SOLVED for status in self.statuses)
        times = 1e6 * self.solve_times
        timing = f"; solve time mean {times.mean():.0f} µs, worst {times.max():.0f} µs" if len(times) else ""
        return f"<Simulation: {len(self.u)} steps, {failed} failed{timing}>"


@contextmanager
def _restarted(controller: Controller, signals: Mapping[str, Any]) -> Iterator[None]:
    """Reset the controller, and give it these signals until the run ends."""
    own = {name: deepcopy(controller._step.signal(name))._replace(first_sample=0) for name in signals}
    controller.update(**signals)
    controller.reset(controller._first_estimate if controller._step.design.filter else None)
    try:
        yield
    finally:
        controller._change(own)
        controller._was_simulated = True


def _stacked(samples: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """One array for each name. It is NaN at the samples that lack the name."""
    blanks = {name: np.full_like(row, np.nan) for sample in samples for name, row in sample.items()}
    return {name: np.array([sample.get(name, blank) for sample in samples]) for name, blank in blanks.items()}


def simulate(
    controller: Controller,
    x0: Data,
    steps: int,
    *,
    plant: EitherPlant | Callable[[np.ndarray, np.ndarray, int], Data] | None = None,
    process_noise: Data = None,
    measurement_noise: Data = None,
    seed: int | np.random.Generator | None = None,
    progress: bool | None = None,
    **signals: Unpack[SignalKeywords],
) -> Simulation:
    """Reset `controller` and run it for `steps` samples from `x0`, or from the operating point if that is None.

    `plant` is the real one: a `Plant`, a `NonlinearPlant`, or a function `plant(x, u, k)` that returns the next state.
    By default it is the controller's model. The noises are Gaussian standard deviations: one number, or one for each
    state and each measurement. Signals and limits replace the controller's own for this run. `progress` is shown on a
    terminal unless it is False. A ControlError carries the run so far as `simulation`.

    The controller is left at the end of the run: reset it before it controls anything else.
    """
    if not isinstance(controller, Controller):
        raise ValueError(f"controller must be an mpcqp.Controller, but got {type(controller).__name__}")
    refuse_unknown(signals, (*CHANNELS, "plant", "process_noise", "measurement_noise", "seed", "progress"), "keyword")
    steps, rng = whole_number("steps", steps, 1), np.random.default_rng(seed)
    model, observed = controller._step.design.plant, bool(controller._step.design.filter)
    process = Process(plant, model, controller._start(model)[1], observed)
    real = process.plant
    noise = deviation("process_noise", process_noise, real.nx)
    error = deviation("measurement_noise", measurement_noise, real.ny if observed else real.nx)
    states = [real.x_op if x0 is None else state_vector("x0", x0, real.nx).copy()]
    rows: list[dict[str, np.ndarray]] = []
    statuses: list[Status] = []
    times: list[float] = []

    def result() -> Simulation:
        drawn, last_d = _stacked(rows), controller._step.in_force(len(rows)).get("d")
        u, y = drawn.pop("u", np.zeros((0, real.nu))), [*drawn.pop("y", ()), process.output(states[-1], last_d)]
        estimate = drawn.get("x_estimate")
        if real.nx != model.nx:
            drawn = {name: line for name, line in drawn.items() if not name.startswith("x_")}
        elif model._has_arbitrary_states:
            drawn.pop("x_estimate", None)
        t, names = np.arange(len(states)) * (model.dt or 1.0), {prefix: process.names(prefix) for prefix in "xyu"}
        x, timed = np.array(states), bool(model.dt)
        return Simulation(t, x, np.array(y), u, statuses, np.array(times), drawn, timed, names, estimate)

    with _restarted(controller, signals), ProgressBar("simulating", steps, progress) as bar:
        for k in range(steps):
            x, row = states[-1], controller._step.in_force(k)
            if not process.is_own:  # a plant function may have updated the controller
                process.plant = controller._step.design.plant
            measured = (process.output(x, row.get("d")) if observed else x) + error * rng.standard_normal(len(error))
            try:
                u = controller(y=measured) if observed else controller(measured)
            except ControlError as failure:
                failure.simulation = result()
                raise
            assert controller._solution is not None
            statuses.append(controller._solution.status)
            times.append(controller._solution.solve_time)
            row |= dict(u=u, rate=u - process.inputs[-1], y=process.output(x, row.get("d"), u))
            if observed:
                row |= dict(x_estimate=controller.estimate, y_estimate=controller._step.estimated_output())
                row |= dict(y_measured=measured) if error.any() else {}
            rows.append(row)
            states.append(process.advance(x, u, row.get("d"), k) + noise * rng.standard_normal(real.nx))
            bar.advance()
        return result()
