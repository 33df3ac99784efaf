"""A loss's gradient in x and u, as the solver takes it: in a flat solution, and with a largest entry of one.

The solver's tolerances have floors and caps in absolute terms. This keeps the size of the loss out of them.
"""

from functools import lru_cache

from ..._jit.kernel import kernel
from ..._jit.record import Record
from ..._jit.views import Floats
from ..._problem.fields import Sizes
from .terms import series_of

_LEAST_SCALE = 1e-300  # for a loss whose gradient is zero


class LossPlaces(Record):
    x_start: int
    x_size: int
    u_start: int
    u_size: int
    nu: int


@lru_cache(maxsize=256)
def places_of(sizes: Sizes) -> LossPlaces:
    N, nx, nu, _, _ = sizes
    x, u = series_of(sizes, "x"), series_of(sizes, "u")
    return LossPlaces(x_start=x.start, x_size=(N + 1) * nx, u_start=u.start, u_size=N * nu, nu=nu)


@kernel
def pose_loss(places: LossPlaces, x: Floats, u: Floats, flat: Floats) -> float:
    """Returns what the loss was divided by."""
    largest = _LEAST_SCALE
    for values, size in ((x, places.x_size), (u, places.u_size)):
        for i in range(size):
            largest = max(largest, abs(values[i]))
    for values, start, size in ((x, places.x_start, places.x_size), (u, places.u_start, places.u_size)):
        for i in range(size):
            flat[start + i] = values[i] / largest
    for j in range(places.nu):  # the last stage's inputs are dummies
        flat[places.u_start + places.u_size + j] = 0.0
    return largest
