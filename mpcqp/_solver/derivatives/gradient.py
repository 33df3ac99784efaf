"""What `Solver.gradient` takes and returns."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..._jit.cache import entry_point
from ..._jit.record import address_of, record_at
from ..._jit.views import floats_at
from ..._problem.arrays import checked_values, real_array
from ..._problem.fields import FIELDS, Field, Sizes
from ..._problem.hints import Data
from ..solution import Solution
from .loss import LossPlaces, places_of, pose_loss
from .terms import GradientRecipe, find_gradients, recipe_for

ROUGH = "may be inaccurate: the active rows are nearly dependent, or the optimum is not unique"
_LOSS = Field("matrix", ("stage", "entry"))
_recipe_at, _places_at = record_at(GradientRecipe), record_at(LossPlaces)


def _checked_loss(name: str, value: Data, shape: tuple[int, ...]) -> np.ndarray:
    if value is None:
        return np.zeros(shape)
    array = real_array(name, value)
    if array.shape != shape:
        raise ValueError(f"{name} must have the shape of the solution's {name}, {shape}, but has shape {array.shape}")
    return np.require(checked_values(name, _LOSS, array), requirements=["C", "A"])


@entry_point("float64(int64, int64, int64, int64, int64)", _nrt=False)
def write_loss(address: int, x: int, u: int, flat: int, size: int) -> float:
    places = _places_at(address)
    return pose_loss(places, floats_at(x, places.x_size), floats_at(u, places.u_size), floats_at(flat, size))


def pose_adjoint(sizes: Sizes, x: Data, u: Data, flat: np.ndarray) -> float:
    """Check a loss's gradient and write it into `flat`. Returns what it was divided by."""
    x, u = _checked_loss("x", x, (sizes.horizon + 1, sizes.nx)), _checked_loss("u", u, (sizes.horizon, sizes.nu))
    return float(write_loss()(places_of(sizes).address, address_of(x), address_of(u), address_of(flat), flat.size))


@entry_point("void(int64, int64, int64, int64, int64, float64, int64)", _nrt=False)
def form_gradient(address: int, data: int, solution: int, adjoint: int, size: int, scale: float, result: int) -> None:
    recipe = _recipe_at(address)
    find_gradients(
        recipe,
        floats_at(data, recipe.rules.data_size),
        floats_at(solution, size),
        floats_at(adjoint, size),
        scale,
        floats_at(result, recipe.size),
    )


class Gradient(Mapping[str, np.ndarray]):
    """A loss's gradient in each field that was given. It shares nothing with the solver."""

    def __init__(self, solution: Solution, adjoint: np.ndarray, scale: float) -> None:
        self._solution, self._adjoint, self._scale = solution, adjoint, scale
        self._formed: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._formed:
            self._formed[name] = self._form(name)
        return self._formed[name]

    def _form(self, name: str) -> np.ndarray:
        problem, flat = self._solution.problem, self._solution._flat
        if name not in self:
            hint = ", so its share is in Q" if name == "QN" else ""
            cause = f"{name} was not given{hint}" if name in FIELDS else f"{name!r} is not a field"
            raise KeyError(f"{cause}; there are gradients for {', '.join(self)}")
        shape = problem._given_shapes()[name]
        recipe, result = recipe_for(problem._structure, ((name, shape),), problem._QN_follows_Q), np.zeros(shape)
        solution, adjoint = address_of(flat), address_of(self._adjoint)
        form_gradient()(recipe.address, problem._address, solution, adjoint, flat.size, self._scale, address_of(result))
        return result

    def __contains__(self, name: object) -> bool:
        return name in self._solution.problem._given_shapes()

    def __iter__(self) -> Iterator[str]:
        return (name for name in FIELDS if name in self)

    def __len__(self) -> int:
        return len(self._solution.problem._given_shapes())

    def __repr__(self) -> str:
        return f"<Gradient in {', '.join(self)}>"

    def __reduce__(self) -> tuple[type, tuple[dict[str, np.ndarray]]]:
        return dict, (dict(self),)
