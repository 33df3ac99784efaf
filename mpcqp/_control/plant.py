"""A plant from matrices or from another package's system object, in discrete time."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._problem.arrays import clean, matrix_size, positive_number, real_array
from .._problem.fields import Field
from .._problem.validation import plant_sizes

_STAGED, _CONSTANT = Field("matrix", ("rows", "columns")), Field("matrix", ("rows", "columns"), staged=False)


class Plant(NamedTuple):
    """x⁺ = A x + B u + E d and y = C x + D u. A, B and E may have a leading stage axis."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    E: np.ndarray
    dt: float | None

    @property
    def nx(self) -> int:
        return int(self.B.shape[-2])

    @property
    def nu(self) -> int:
        return int(self.B.shape[-1])

    @property
    def ny(self) -> int:
        return len(self.C)

    def at(self, stage: int) -> "Plant":
        A, B, E = (matrix[stage] if matrix.ndim == 3 else matrix for matrix in (self.A, self.B, self.E))
        return self._replace(A=A, B=B, E=E)


def is_system(value: Any) -> bool:
    return hasattr(value, "dt") and not hasattr(value, "dtype")


def system_options(system: Any, dt: Any) -> dict[str, Any]:
    """A, B, C, D, `continuous` and `dt` of a python-control or scipy.signal system."""
    if not hasattr(system, "A"):
        if not hasattr(system, "to_ss"):
            raise ValueError(f"A must be a matrix or a linear system, but got {type(system).__name__}")
        system = system.to_ss()
    # scipy marks continuous time by None, python-control by 0. True is an unknown sample time.
    own = None if system.dt is None or system.dt is True or system.dt == 0 else float(system.dt)
    if own and dt is not None and not math.isclose(own, positive_number("dt", dt)):
        raise ValueError(f"dt is {dt}, but the system is already discrete with dt = {own}")
    matrices = {name: getattr(system, name) for name in "ABCD"}
    return matrices | {"continuous": not system.dt, "dt": own or dt}


def _zero_order_hold(A: np.ndarray, inputs: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    from scipy.linalg import expm

    nx, width = inputs.shape[-2:]
    generator = np.zeros((*max(A.shape[:-2], inputs.shape[:-2]), nx + width, nx + width))
    generator[..., :nx, :nx], generator[..., :nx, nx:] = A, inputs
    top = expm(dt * generator)[..., :nx, :]
    return top[..., :nx], top[..., nx:]


def make_plant(options: dict[str, Any], horizon: int) -> Plant:
    """`options` holds A and B, and may hold C, D, E, `dt` and `continuous`."""
    if options.get("B") is None:
        raise ValueError("B must be given, unless A is a python-control or scipy.signal system")
    given = {name: real_array(name, options[name]) for name in "ABCDE" if options.get(name) is not None}
    nx, nu = plant_sizes(given["A"], given["B"])
    A, B = clean("A", given["A"], _STAGED, (nx, nx), horizon), clean("B", given["B"], _STAGED, (nx, nu), horizon)
    C, E = given.get("C", np.eye(nx)), given.get("E", np.eye(nx))
    C = clean("C", C, _CONSTANT, (matrix_size("C", C, -2, nx), nx), horizon)
    D = clean("D", given.get("D"), _CONSTANT, (len(C), nu), horizon)
    E = clean("E", E, _STAGED, (nx, matrix_size("E", E, -1, nx)), horizon)
    dt = None if options.get("dt") is None else positive_number("dt", options["dt"])
    continuous = options.get("continuous")
    if not isinstance(continuous, bool | np.bool_ | None):
        raise ValueError(f"continuous must be True or False, but got {continuous!r}")
    if continuous is None and dt is not None:
        raise ValueError(
            "continuous must be True or False when dt comes with matrices: are A and B in continuous time?"
        )
    if continuous:
        if dt is None:
            raise ValueError("dt, the sample time, must be given for a plant in continuous time")
        E = _zero_order_hold(A, E, dt)[1] if "E" in given else E
        A, B = _zero_order_hold(A, B, dt)
    return Plant(A.copy(), B.copy(), C.copy(), D.copy(), E.copy(), dt)
