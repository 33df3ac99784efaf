"""The real plant of a simulation."""

from typing import Any

import numpy as np

from ..controller import state_vector
from ..formulation.cost import at
from ..plant.plant import Plant
from ..plant.systems import is_system


def _real_plant(given: Any, model: Plant, observed: bool) -> Plant:
    """A bare system takes the place of the model's matrices, as in `Controller.update`."""
    plant = given if isinstance(given, Plant) else model._changed(dict(A=given))
    sizes = dict(nu="inputs", ny="outputs") if observed else dict(nu="inputs", nx="states")
    for size, kind in sizes.items():
        if getattr(plant, size) != getattr(model, size):
            raise ValueError(
                f"plant must have as many {kind} as the controller's model, {getattr(model, size)}, "
                f"but has {getattr(plant, size)}"
            )
    if plant.dt and model.dt and not np.isclose(plant.dt, model.dt, atol=0):
        raise ValueError(f"plant must have the controller's dt, {model.dt:g}, but has {plant.dt:g}")
    return plant._for_observer(observed)


class Process:
    """It remembers the inputs that are under way. Unless it is a plant of its own, its outputs are the model's."""

    def __init__(self, given: Any, model: Plant, u_last: np.ndarray, observed: bool) -> None:
        self._is_own, self._model = is_system(given), model
        if not (given is None or self._is_own or callable(given)):
            raise ValueError(f"plant must be an mpcqp.Plant or a function plant(x, u, k), but got {given!r:.60}")
        self.plant = _real_plant(given, model, observed) if self._is_own else model
        self._function = None if self._is_own else given
        self._inputs = [u_last]

    def follow(self, model: Plant) -> None:
        """A plant function may update the controller."""
        self.plant = self.plant if self._is_own else model

    def names(self) -> dict[str, tuple[str, ...]]:
        """The model's, unless the plant has names of its own, or other sizes."""
        pairs = {prefix: (self.plant._names(prefix), self._model._names(prefix)) for prefix in "xyu"}
        return {
            p: model if len(own) == len(model) and own[0] == f"{p}[0]" else own for p, (own, model) in pairs.items()
        }

    @property
    def last_input(self) -> np.ndarray:
        return self._inputs[-1]

    def _effect(self, lagged: np.ndarray, u: np.ndarray) -> Any:
        past = [u, *(self._inputs[max(-lag, -len(self._inputs))] for lag in range(1, len(lagged)))]
        return sum(at(matrix, 0) @ (value - self.plant.u_op) for matrix, value in zip(lagged, past, strict=True))

    def output(self, x: np.ndarray, u: np.ndarray | None = None) -> np.ndarray:
        """Without `u`, the last input still acts."""
        plant = self.plant
        fed_through = self._effect(plant._sampled.D, self.last_input if u is None else u)
        return plant.C @ (x - plant.x_op) + fed_through + plant.y_op  # type: ignore[no-any-return]

    def advance(self, x: np.ndarray, u: np.ndarray, d: np.ndarray | None, sample: int) -> np.ndarray:
        plant = self.plant
        if self._function:
            following = self._function(x.copy(), u.copy(), sample)
            try:
                following = state_vector("x", following, plant.nx)
            except ValueError as error:
                raise ValueError(f"plant returned a bad state at sample {sample}: {error}") from None
        else:
            following = at(plant.A, 0) @ (x - plant.x_op) + self._effect(plant._sampled.B, u) + plant.x_op
            if d is not None:
                if len(d) != len(plant.d_op):
                    raise ValueError(f"plant must have an E with a column for each of the {len(d)} entries of d")
                following += at(plant.E, 0) @ (d - plant.d_op)
        self._inputs.append(u)
        return following  # type: ignore[no-any-return]
