"""A plant: its model, dead time, operating point and names."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._problem.arrays import clean, matrix_size, positive_number, real_array
from ..._problem.fields import Field
from ..._problem.hints import Data, NoKeywords
from ..._problem.keywords import refuse_unknown
from ..._problem.validation import plant_sizes
from .base import AnyPlant, checked_names
from .sampling import Sampled, sample, zero_order_hold
from .systems import default_names, is_system, read_system
from .transfer import is_companion, realise, without_cancelled_modes

if TYPE_CHECKING:
    from typing_extensions import Unpack

MODEL = ("A", "B", "C", "D", "E", "dt", "continuous")
_KEYWORDS = (*MODEL, "delay", "x_op", "u_op", "y_op", "d_op", "inputs", "outputs", "states")
_STAGED, _CONSTANT = Field("matrix", ("rows", "columns")), Field("matrix", ("rows", "columns"), staged=False)
POINT = Field("vector", ("n",), staged=False)
_LONGEST_DELAY = 10_000  # samples. Each is a state, and the solver's matrices are dense.


class Plant(AnyPlant):
    """x⁺ = A x + B u + E d and y = C x + D u, in deviations from a steady operating point.

    `A` may be a python-control or scipy.signal system, with B, C and D left out. C defaults to the identity.
    Without E, d is added to the next state as it is. A, B and E may have one matrix for each stage.

    Keywords:
        dt, continuous: the sample time, and whether matrices are in continuous time.
        delay: dead time; one number, one for each input, or ny × nu for a transfer matrix. In samples for a
            discrete plant, and in units of time for a continuous one.
        x_op, u_op, y_op, d_op: the operating point. Zero by default, but y_op follows from a given x_op.
        inputs, outputs, states: names, for messages, plots and tables. By default a system's own.

    A plant does not change. Its matrices read back in discrete time, without the dead time.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    E: np.ndarray
    # To `_given`, a transfer function adds "realised", or "paths" if we choose its states.
    _sampled: Sampled

    def __init__(
        self,
        A: Any,
        B: Data = None,
        C: Data = None,
        *,
        D: Data = None,
        E: Data = None,
        dt: float | None = None,
        continuous: bool | None = None,
        delay: Data = None,
        x_op: Data = None,
        u_op: Data = None,
        y_op: Data = None,
        d_op: Data = None,
        inputs: str | Sequence[str] | None = None,
        outputs: str | Sequence[str] | None = None,
        states: str | Sequence[str] | None = None,
        **unknown: Unpack[NoKeywords],
    ) -> None:
        given = {name: value for name, value in locals().items() if name in _KEYWORDS and value is not None}
        refuse_unknown(unknown, _KEYWORDS, "keyword")
        self.__setstate__(_merged({}, given))

    def _changed(self, changes: dict[str, Any]) -> Plant:
        """A plant with these keywords in place of its own. What is kept keeps its meaning."""
        given = _merged(self._given, changes)
        if bool(given.get("continuous")) != self._continuous or isinstance(changes.get("A"), Plant):
            if "E" in self._given and "E" not in changes and "E" not in getattr(changes.get("A"), "_given", ()):
                given |= dict(E=self.E, E_is_sampled=True)
            if "delay" in given and "delay" not in changes and not isinstance(changes.get("A"), Plant):
                dt = self.dt or positive_number("dt", given.get("dt"))
                given["delay"] = real_array("delay", given["delay"]) * (1 / dt if self._continuous else dt)
        plant = Plant.__new__(Plant)
        plant.__setstate__(given)
        if self.dt not in (None, plant.dt) and not plant._continuous and "A" not in changes:
            raise ValueError(f"dt must stay {self.dt} unless A and B change too: the plant is in discrete time")
        return plant

    def _linearised(self) -> Plant:
        return self

    def _for_observer(self, observed: bool) -> Plant:
        """In 1/s + 1/(s² + s), a zero cancels a pole. No observer can follow that mode, so with one it is left out."""
        unchanged = "realised" not in self._given or observed == self._given.get("observed", False)
        return self if unchanged else self._changed(dict(observed=observed))

    @property
    def _has_arbitrary_states(self) -> bool:
        """The states of a transfer function mean nothing to the user, unless they were given names."""
        return ("paths" in self._given or "realised" in self._given) and "states" not in self._given

    def __getstate__(self) -> dict[str, Any]:
        return self._given

    def __setstate__(self, given: dict[str, Any]) -> None:
        dt = positive_number("dt", given["dt"]) if "dt" in given else None
        hold = dt if _is_continuous(given) else None
        if "paths" in given:
            if "E" in given:
                raise ValueError("E must be left out for a transfer matrix, whose states are not given")
            lags = _lags(given, len(given["paths"]), len(given["paths"][0]), hold)
            sampled = realise(given["paths"], lags, hold)
            E = np.eye(len(sampled.A))
        else:
            model, E = _matrices(given)
            lags = _lags(given, len(model.C), model.B.shape[-1], hold)
            if (lags != lags[0]).any():
                raise ValueError("delay may differ from output to output only in a transfer matrix")
            sampled = sample(model, lags[:1], lags, hold)
            if given.get("observed") and "realised" in given and is_companion(model.A, model.B):
                sampled = sampled._replace(A=sampled.A @ without_cancelled_modes(model, hold))
            if hold and "E" in given and not given.get("E_is_sampled"):
                E = zero_order_hold(model.A, E, hold)[1]
        A, B, C, D = sampled.A, sampled.B.sum(0), sampled.C, sampled.D.sum(0)
        arrays = dict(A=A, B=B, C=C, D=D, E=E) | _operating_point(given, C, D, E)
        for name, array in arrays.items():
            arrays[name] = array.copy()
            arrays[name].flags.writeable = False
        sizes = dict(nx=A.shape[-1], nu=D.shape[1], ny=len(C))
        self.__dict__.update(arrays, **sizes, **_all_names(given, **sizes), dt=dt, _given=given, _sampled=sampled)
        self.__dict__.update(_continuous=bool(hold), _depths=np.ceil(lags.max(0)).astype(int))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Plant does not change: use Plant(plant, {name}=...) or Controller.update")


def _merged(old: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """The keywords that are given in the end, with a system replaced by those that it stands for."""
    changes, source = dict(changes), changes.get("A")
    if "E" in changes:
        changes["E_is_sampled"] = None
    if not is_system(source):
        if "paths" in old and not changes.keys().isdisjoint("ABCD"):
            raise ValueError("A must be a system again: a transfer matrix changes as a whole")
        return {name: value for name, value in (old | deepcopy(changes)).items() if value is not None}
    if clash := [name for name in "BCD" if changes.get(name) is not None]:
        raise ValueError(f"{clash[0]} must be left out when A is a system, which has its own")
    del changes["A"]
    if isinstance(source, Plant):
        if changes.pop("continuous", None) is not None:
            raise ValueError("continuous must be left out when A is a Plant, which has its own")
        given = _merged(source._given, changes)
        if source.dt and not source._continuous and given.get("dt") != source.dt:
            raise ValueError(f"dt is {given.get('dt')}, but the plant is already discrete with dt = {source.dt}")
        return given | ({"continuous": False} if "continuous" not in given else {})
    rest = _merged({name: value for name, value in old.items() if name not in (*"ABCD", "paths", "realised")}, changes)
    delay = np.atleast_2d(real_array("delay", rest.get("delay", 0)))
    own = read_system(source, rest.get("dt"), changes.get("continuous"), delay)
    return _merged(rest, own | {name: changes[name] for name in ("inputs", "outputs", "states") if name in changes})


def _is_continuous(given: dict[str, Any]) -> bool:
    continuous = given.get("continuous")
    if not isinstance(continuous, bool | np.bool_ | None):
        raise ValueError(f"continuous must be True or False, but got {continuous!r}")
    if continuous is None and "dt" in given:
        question = "are A and B in continuous time?"
        raise ValueError(f"continuous must be True or False when dt comes with matrices: {question}")
    if continuous and "dt" not in given:
        raise ValueError("dt, the sample time, must be given for a plant in continuous time")
    return bool(continuous)


def _matrices(given: dict[str, Any]) -> tuple[Sampled, np.ndarray]:
    if "A" not in given:
        raise ValueError("A must be a matrix or a linear system, but got None")
    if "B" not in given:
        raise ValueError("B must be given, unless A is a python-control or scipy.signal system")
    arrays = {name: real_array(name, given[name]) for name in "ABCDE" if name in given}
    nx, nu = plant_sizes(arrays["A"], arrays["B"])
    stages = next((len(arrays[name]) for name in "ABE" if name in arrays and arrays[name].ndim == 3), 1)
    A, B = clean("A", arrays["A"], _STAGED, (nx, nx), stages), clean("B", arrays["B"], _STAGED, (nx, nu), stages)
    C, E = arrays.get("C", np.eye(nx)), arrays.get("E", np.eye(nx))
    C = clean("C", C, _CONSTANT, (max(1, matrix_size("C", C, -2, nx)), nx), stages)
    D = clean("D", arrays.get("D"), _CONSTANT, (len(C), nu), stages)
    E = clean("E", E, _STAGED, (nx, 1 if E.shape == (1, nx) else matrix_size("E", E, -1, nx)), stages)
    return Sampled(A, B, C, D), E


def _lags(given: dict[str, Any], ny: int, nu: int, hold: float | None) -> np.ndarray:
    """The dead time of each path, in samples."""
    if "delay" not in given:
        return np.zeros((ny, nu))
    delay = real_array("delay", given["delay"])
    if delay.shape not in ((), (1,), (1, 1), (nu,), (1, nu), (ny, nu)):
        wanted = f"one number, one for each of the {nu} inputs, or {ny} × {nu} for a transfer matrix"
        raise ValueError(f"delay must be {wanted}, but has shape {delay.shape}")
    lags = np.broadcast_to(delay / (hold or 1.0), (ny, nu))
    if not ((lags >= 0) & (lags <= _LONGEST_DELAY)).all():
        raise ValueError(f"delay must be between 0 and {_LONGEST_DELAY:,} samples, but got {delay.tolist()}")
    lags = np.where(np.abs(lags - lags.round()) < 1e-9, lags.round(), lags)  # 0.3 / 0.1 is not quite 3
    if not hold and (lags % 1).any():
        raise ValueError(f"delay counts whole samples for a plant in discrete time, but is {delay.tolist()}")
    return lags


def _operating_point(given: dict[str, Any], C: np.ndarray, D: np.ndarray, E: np.ndarray) -> dict[str, np.ndarray]:
    point = {}
    for name, size in dict(x_op=C.shape[1], u_op=D.shape[1], y_op=len(C), d_op=E.shape[-1]).items():
        value = real_array(name, given.get(name, 0.0))
        point[name] = clean(name, np.full(size, value) if value.ndim == 0 else value, POINT, (size,), 1)
    if "x_op" in given and "y_op" not in given:
        point["y_op"] = C @ point["x_op"] + D @ point["u_op"]
    if "x_op" not in given and "C" not in given and "paths" not in given:
        point["x_op"] = point["y_op"]
    return point


def _all_names(given: dict[str, Any], nx: int, nu: int, ny: int) -> dict[str, tuple[str, ...]]:
    sizes = dict(states=nx, inputs=nu, outputs=ny)
    names = {kind: checked_names(kind, given[kind], size) for kind, size in sizes.items() if kind in given}
    if "C" not in given and "paths" not in given and (either := names.get("states") or names.get("outputs")):
        names = dict(states=either, outputs=either) | names
    return {kind: default_names(kind, size) for kind, size in sizes.items()} | names
