"""The real plant of a simulation."""

from typing import Any

import numpy as np

from ..controller import state_vector
from ..plant.modes import at
from ..plant.nonlinear.plant import EitherPlant, NonlinearPlant
from ..plant.systems import is_system


def _real_plant(given: Any, model: EitherPlant, observed: bool) -> EitherPlant:
    """A bare system takes the place of the model's matrices, as in `Controller.update`."""
    plant = given if isinstance(given, EitherPlant) else model._linearised()._changed(dict(A=given))
    sizes = dict(nu="inputs", ny="outputs") if observed else dict(nu="inputs", nx="states")
    for size, kind in sizes.items():
        own, wanted = getattr(plant, size), getattr(model, size)
        if own != wanted:
            raise ValueError(f"plant must have as many {kind} as the controller's model, {wanted}, but has {own}")
    if plant.dt and model.dt and not np.isclose(plant.dt, model.dt, atol=0):
        raise ValueError(f"plant must have the controller's dt, {model.dt:g}, but has {plant.dt:g}")
    return plant._for_observer(observed)


class Process:
    """It keeps the past inputs, for dead time. Unless it is a plant of its own, its outputs are the model's."""

    def __init__(self, given: Any, model: EitherPlant, u_last: np.ndarray, observed: bool) -> None:
        self.is_own, self._model = is_system(given) or isinstance(given, NonlinearPlant), model
        if not (given is None or self.is_own or callable(given)):
            raise ValueError(
                f"plant must be an mpcqp.Plant, a NonlinearPlant or a function plant(x, u, k), but got {given!r:.60}"
            )
        self.plant = _real_plant(given, model, observed) if self.is_own else model
        self._function = None if self.is_own else given
        self.inputs = [u_last]

    def names(self, prefix: str) -> tuple[str, ...]:
        """The model's, unless the plant has names of its own, or other sizes."""
        own, modelled = self.plant._names(prefix), self._model._names(prefix)
        return modelled if len(own) == len(modelled) and own[0] == f"{prefix}[0]" else own

    def _effect(self, lagged: np.ndarray, u: np.ndarray) -> Any:
        past = [u, *(self.inputs[max(-lag, -len(self.inputs))] for lag in range(1, len(lagged)))]
        return sum(at(matrix, 0) @ (value - self.plant.u_op) for matrix, value in zip(lagged, past, strict=True))

    def _point(self, x: np.ndarray, u: np.ndarray, d: np.ndarray | None) -> np.ndarray:
        if d is not None and len(d) != len(self.plant.d_op):
            raise ValueError(f"plant must have a disturbance for each of the {len(d)} entries of d")
        return np.concatenate([x, u, self.plant.d_op if d is None else d])[None]

    def output(self, x: np.ndarray, d: np.ndarray | None, u: np.ndarray | None = None) -> np.ndarray:
        """Without `u`, the last input still acts."""
        plant, u = self.plant, self.inputs[-1] if u is None else u
        if isinstance(plant, NonlinearPlant):
            return plant._outputs(self._point(x, u, d))[0]  # type: ignore[no-any-return]
        fed_through = self._effect(plant._sampled.D, u)
        return plant.C @ (x - plant.x_op) + fed_through + plant.y_op  # type: ignore[no-any-return]

    def advance(self, x: np.ndarray, u: np.ndarray, d: np.ndarray | None, sample: int) -> np.ndarray:
        plant = self.plant
        if self._function:
            following = self._function(x.copy(), u.copy(), sample)
            try:
                following = state_vector("x", following, plant.nx)
            except ValueError as error:
                raise ValueError(f"plant returned a bad state at sample {sample}: {error}") from None
        elif isinstance(plant, NonlinearPlant):
            following = plant._next_states(self._point(x, u, d))[0]
            if not np.isfinite(following).all():
                raise ValueError(
                    f"at sample {sample}, the simulated plant's next state is {following}, from x = {x} and u = {u}"
                )
        else:
            following = at(plant.A, 0) @ (x - plant.x_op) + self._effect(plant._sampled.B, u) + plant.x_op
            if d is not None:
                if len(d) != len(plant.d_op):
                    raise ValueError(f"plant must have an E with a column for each of the {len(d)} entries of d")
                following += at(plant.E, 0) @ (d - plant.d_op)
        self.inputs.append(u)
        return following  # type: ignore[no-any-return]
