"""The QP of a nonlinear plant. It is the linear one without its dynamics and outputs, which each iteration fills in.

The steady target is that of the linearisation at the operating point. What the true model adds to that at the present
estimate counts as a disturbance of the next state and of the outputs, so the target is exact once the loop is at rest.
"""

from typing import Any

import numpy as np

from ..._problem.problem import Problem, widened
from ..._solver.settings import Settings
from ..design.design import Design
from ..plant.plant import Plant
from .augmented import AugmentedPlant, augment
from .formulation import Formulation


class NonlinearFormulation(Formulation):
    """With an observer, the estimated signals are those two, and then the filter's on each input and output."""

    is_linear = False

    def __init__(self, design: Design, horizon: int, settings: Settings) -> None:
        self.true_plant: Any = design.plant
        super().__init__(design, horizon, settings)
        self.output_links = [link for link in self.links if link.limit == "y"]
        self.row_offsets[: len(self.output_links)] = 0.0

    def _linear_plant(self) -> Plant:
        return self.true_plant._linearised(must_be_finite=False)  # type: ignore[no-any-return]

    def _augmented(self) -> AugmentedPlant:
        model, nx, ny = augment(self.plant, self.remembers_last, ()), self.plant.nx, self.plant.ny
        added = np.eye(nx + ny, (nx + ny + self.plant.nu + ny) * bool(self.design.filter))
        return model._replace(dynamics=np.c_[model.dynamics, added[:nx]], outputs=np.c_[model.outputs, added[nx:]])

    def _feeds_through(self) -> Any:
        return self.true_plant._feeds_through()

    def _output_weight(self) -> Any:
        return 0 * self.tuning["Qy"]

    def problem(self) -> Problem:
        varying = {
            *"ABcqr",
            *"QSR" * bool(self.tuning["Qy"].any()),
            *("C", "D", "g_min", "g_max") * bool(self.output_links),
        }
        return widened(super().problem(), frozenset(varying))

    def known_disturbances(self, signals: np.ndarray) -> np.ndarray:
        """At each stage, from the rows s."""
        end = self.columns - self.free - self.estimated
        return signals.take(range(self.horizon + 1), 0, mode="clip")[:, end - len(self.plant.d_op) : end]

    def trajectory(self, z: np.ndarray, v: np.ndarray, signals: np.ndarray) -> tuple[np.ndarray, ...]:
        plant, (x, u, _) = self.plant, super().trajectory(z, v, signals)
        end, d = self.columns - self.free, self.known_disturbances(signals)
        added = signals[0, end - plant.nu - plant.ny : end] if self.estimated else np.zeros(plant.nu + plant.ny)
        y = self.true_plant._outputs(np.c_[x, np.vstack([u, u[-1]]) + added[: plant.nu], d])
        return x, u, y + added[plant.nu :]
