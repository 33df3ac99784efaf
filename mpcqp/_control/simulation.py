"""Closed loops."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from .._problem.arrays import clean, whole_number
from .._problem.fields import Field
from .._problem.keywords import refuse_unknown
from .._problem.problem import Data
from .._report.plots import plot_simulation
from .._report.progress import Progress
from .._solver.solution import Status
from .controller import ControlError, Controller, state_vector
from .signals import SIGNALS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A run of `steps` samples. `t`, `x` and `y` have a row more than the rest: the final state."""

    t: np.ndarray
    """Seconds if the controller has a sample time, else samples."""
    x: np.ndarray
    y: np.ndarray
    u: np.ndarray
    statuses: list[Status]
    solve_times: np.ndarray
    _drawn: dict[str, np.ndarray] = field(default_factory=dict)  # limits and references at each sample
    _timed: bool = False

    def plot(self) -> Figure:
        """Draw the outputs and inputs with their limits and references. Needs matplotlib."""
        solved = [status is Status.SOLVED for status in self.statuses]
        return plot_simulation(self.t, self.x, self.y, self.u, solved, self._drawn, self._timed)

    def __repr__(self) -> str:
        failed = sum(status is not Status.SOLVED for status in self.statuses)
        times = 1e6 * self.solve_times
        timing = f"; solve time mean {times.mean():.0f} µs, worst {times.max():.0f} µs" if len(times) else ""
        return f"<Simulation: {len(self.u)} steps, {failed} failed{timing}>"


def _deviation(name: str, value: Data, size: int) -> np.ndarray:
    deviation = (
        clean(name, value, Field("lower", ("n",), staged=False), (size,), 1) if value is not None else np.zeros(size)
    )
    if (deviation < 0).any():
        raise ValueError(f"{name} is a standard deviation and must not be negative, but got {value!r:.60}")
    return deviation


def _next_state(value: Data, sample: int, nx: int) -> np.ndarray:
    try:
        return state_vector("x", value, nx)
    except ValueError as error:
        raise ValueError(f"plant returned a bad state at sample {sample}: {error}") from None


@contextmanager
def _restarted(controller: Controller, signals: dict[str, Data]) -> Iterator[None]:
    """Reset the controller, and lend it the signals for one run."""
    own = {name: signal._replace(first_sample=0) for name, signal in controller._signals.items() if name in signals}
    controller.update(**signals)
    controller.reset()
    try:
        yield
    finally:
        controller.update(**dict.fromkeys(signals))
        controller._signals |= own


def simulate(
    controller: Controller,
    x0: Data,
    steps: int,
    *,
    plant: Callable[[np.ndarray, np.ndarray, int], Data] | None = None,
    process_noise: Data = None,
    measurement_noise: Data = None,
    seed: int | np.random.Generator | None = None,
    progress: bool | None = None,
    **signals: Data,
) -> Simulation:
    """Reset `controller` and run it for `steps` samples from `x0`.

    `plant(x, u, k)` returns the next state; by default it is the controller's own model with its
    known disturbance. The noises are Gaussian standard deviations, one for all states or one for
    each. `x_ref`, `y_ref`, `u_ref` and `d` replace the controller's own for this run. `progress` is shown on a
    terminal unless it is False. A ControlError carries the run so far as `simulation`.
    """
    if not isinstance(controller, Controller):
        raise ValueError(f"controller must be an mpcqp.Controller, but got {type(controller).__name__}")
    refuse_unknown(signals, (*SIGNALS, "plant", "process_noise", "measurement_noise", "seed", "progress"), "keyword")
    nx, steps = controller._formulation.plant.nx, whole_number("steps", steps, 1)
    process, measurement = (
        _deviation("process_noise", process_noise, nx),
        _deviation("measurement_noise", measurement_noise, nx),
    )
    states, rng = [state_vector("x0", x0, nx).copy()], np.random.default_rng(seed)
    inputs: list[np.ndarray] = []
    outputs: list[np.ndarray] = []
    statuses: list[Status] = []
    times: list[float] = []
    drawn: list[dict[str, np.ndarray]] = []

    def result() -> Simulation:
        model = controller._formulation.plant
        u = np.reshape(inputs, (len(inputs), model.nu))
        last = model.C @ states[-1] + model.D @ (u[-1] if len(u) else np.zeros(model.nu))
        names = {name for sample in drawn for name in sample}
        shapes = {name: next(sample[name] for sample in drawn if name in sample) for name in names}
        lines = {name: np.array([sample.get(name, np.nan * like) for sample in drawn]) for name, like in shapes.items()}
        t = np.arange(len(states)) * (model.dt or 1.0)
        return Simulation(
            t, np.array(states), np.array([*outputs, last]), u, statuses, np.array(times), lines, bool(model.dt)
        )

    with _restarted(controller, signals), Progress("simulating", steps, progress) as bar:
        for k in range(steps):
            x, formulation = states[-1], controller._formulation
            now = {name: window[0] for name, window in controller._windows(1).items()}
            try:
                u = controller(x + measurement * rng.standard_normal(nx))
            except ControlError as error:
                error.simulation = result()
                raise
            model, solution = formulation.plant.at(0), controller.solution
            assert solution is not None
            if plant is None:
                following = model.A @ x + model.B @ u + (model.E @ now["d"] if "d" in now else 0.0)
            else:
                following = _next_state(plant(x.copy(), u.copy(), k), k, nx)
            states.append(following + process * rng.standard_normal(nx))
            inputs.append(u)
            outputs.append(model.C @ x + model.D @ u)
            statuses.append(solution.status)
            times.append(solution.solve_time)
            drawn.append(now | formulation.present_limits)
            bar.advance()
    return result()
