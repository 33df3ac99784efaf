"""The plant as the QP sees it: in deviations, with past inputs appended to its state."""

from typing import NamedTuple

import numpy as np

from ..design.observer import disturbance_model
from ..plant.plant import Plant


class AugmentedPlant(NamedTuple):
    """Matrices on (z, u, d, estimated disturbances), where z is x and then the remembered inputs."""

    remembered: list[tuple[int, int]]  # (lag, input), the oldest first
    dynamics: np.ndarray  # gives the next x; it may have a stage axis
    outputs: np.ndarray

    def shift(self) -> np.ndarray:
        """The entries of (z, u) that become the next remembered inputs."""
        nx = self.dynamics.shape[-2]
        place = {entry: nx + i for i, entry in enumerate(self.remembered)}
        return np.array([place.get((lag - 1, j), nx + len(place) + j) for lag, j in self.remembered], int)

    def in_states(self, to_new: np.ndarray, to_old: np.ndarray) -> "AugmentedPlant":
        """The same plant with `to_new @ x` in place of x."""
        change = np.eye(self.outputs.shape[1], dtype=to_old.dtype)
        change[: len(to_old), : len(to_old)] = to_old
        dynamics, outputs = to_new @ self.dynamics @ change, self.outputs @ change
        return AugmentedPlant(self.remembered, dynamics.astype(float), outputs.astype(float))


def side_by_side(*parts: np.ndarray, axis: int = -1, dimensions: int = 2) -> np.ndarray:
    """Concatenate, giving all parts a stage axis if one has it."""
    stages = max(part.shape[:-dimensions] for part in parts)
    if stages:
        parts = tuple(np.broadcast_to(part, stages + part.shape[-dimensions:]) for part in parts)
    return np.concatenate(parts, axis)


def augment(plant: Plant, remember_last: bool, places: tuple[int, ...]) -> AugmentedPlant:
    """`places` are those of the estimated disturbances."""
    depths = np.maximum(plant._depths, remember_last).tolist()
    remembered = [(lag, j) for lag in range(max(depths), 0, -1) for j in range(plant.nu) if lag <= depths[j]]
    A, B, C, D = plant._sampled

    def past(lagged: np.ndarray) -> list[np.ndarray]:
        return [lagged[lag, ..., j : j + 1] if lag < len(lagged) else 0 * lagged[0, ..., :1] for lag, j in remembered]

    on_state, on_output = disturbance_model(plant, places)
    outputs = side_by_side(C, *past(D), D[0], np.zeros((plant.ny, plant.E.shape[-1])), on_output)
    return AugmentedPlant(remembered, side_by_side(A, *past(B), B[0], plant.E, on_state), outputs)
