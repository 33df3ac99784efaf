"""A plant that is given as a function. What it needs beyond this file is imported when one is made."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ...._problem.arrays import clean, positive_number, real_array, whole_number
from ...._problem.hints import Data, NoKeywords
from ...._problem.keywords import refuse_unknown
from ..base import AnyPlant, checked_names
from ..plant import POINT, Plant
from ..systems import default_names

if TYPE_CHECKING:
    from typing_extensions import Unpack

_KEYWORDS = ("states", "inputs", "disturbances", "continuous", "dt", "substeps", "output", "outputs", "x_op", "u_op")
_AGREEMENT = 1e-6  # relative: far above rounding, also where a solve amplifies it
_TRIAL_SPREADS = (0.0, 1e-3, 0.1, 0.1, 1.0, 1.0, 3.0, 10.0)  # of the points at which a trace is checked, about x_op


def _names(keyword: str, value: Any, least: int = 1) -> tuple[str, ...]:
    if isinstance(value, str) or np.ndim(value) > 0:
        return checked_names(keyword, value, max(np.size(value), least))
    count = whole_number(keyword, value, least)
    return tuple(f"d[{i}]" for i in range(count)) if keyword == "disturbances" else default_names(keyword, count)


def _point(name: str, value: Data, size: int) -> np.ndarray:
    array = real_array(name, 0.0 if value is None else value)
    return clean(name, np.full(size, array) if array.ndim == 0 else array, POINT, (size,), 1).copy()


def _check_trace(name: str, function: Any, arguments: list[np.ndarray], traced: np.ndarray, floor: np.ndarray) -> None:
    with np.errstate(all="ignore"):
        try:
            expected = np.asarray(function(*map(np.copy, arguments)), float).ravel()
        except (ArithmeticError, ValueError):  # the point is outside its domain
            return
        if expected.shape == traced.shape:
            is_close = abs(traced - expected) <= _AGREEMENT * (abs(expected) + floor)
            if is_close[np.isfinite(expected)].all():
                return
    raise ValueError(
        f"{name} gives {expected} at {[each.tolist() for each in arguments]}, but its trace gives {traced}: "
        "it must depend on its arguments alone, and treat traced ones as it treats numbers"
    )


class NonlinearPlant(AnyPlant):
    """dx/dt = f(x, u) and y = output(x, u), in plain numpy on vectors, or as `casadi.Function`s. Needs CasADi.

    Keywords:
        states, inputs, disturbances: a count, or names. With disturbances, both functions take (x, u, d).
        dt, substeps: the sample time, and the steps of the classical Runge-Kutta rule within it.
        continuous: if False, `f` returns the next state.
        output, outputs: the function, by default the state itself, and names for its entries.
        x_op, u_op: the default references, the input before the first step, and an observer's first estimate.

    The functions are traced once, here. A plant does not change, even if variables that they read do.
    """

    disturbances: tuple[str, ...]
    _has_arbitrary_states = False

    def __init__(
        self,
        f: Callable[..., Any],
        *,
        states: int | str | Sequence[str],
        inputs: int | str | Sequence[str],
        disturbances: int | str | Sequence[str] = 0,
        continuous: bool = True,
        dt: float | None = None,
        substeps: int = 1,
        output: Callable[..., Any] | None = None,
        outputs: int | str | Sequence[str] | None = None,
        x_op: Data = None,
        u_op: Data = None,
        **unknown: Unpack[NoKeywords],
    ) -> None:
        from .tracing import trace

        refuse_unknown(unknown, _KEYWORDS, "keyword")
        if not isinstance(continuous, bool | np.bool_):
            raise ValueError(f"continuous must be True or False, but got {continuous!r}")
        if continuous and dt is None:
            raise ValueError("dt, the sample time, must be given, unless f returns the next state and continuous=False")
        if whole_number("substeps", substeps, 1) > 1 and not continuous:
            raise ValueError("substeps has no meaning with continuous=False, where f returns the next state")
        given: dict[str, Any] = dict(states=_names("states", states), inputs=_names("inputs", inputs))
        given |= dict(disturbances=_names("disturbances", disturbances, 0), substeps=int(substeps) * bool(continuous))
        sizes = [len(given[kind]) for kind in ("states", "inputs", "disturbances") if given[kind]]
        given |= dict(x_op=_point("x_op", x_op, sizes[0]), u_op=_point("u_op", u_op, sizes[1]))
        given["dt"] = None if dt is None else positive_number("dt", dt)
        functions = dict(f=f, output=(lambda x, *_: x) if output is None else output)
        tapes = {name: trace(name, function, sizes) for name, function in functions.items()}
        if (count := len(tapes["f"].values)) != sizes[0]:
            raise ValueError(f"f must return one entry for each of the {sizes[0]} states, but returns {count}")
        count, is_named = len(tapes["output"].values), output is None and given["states"][0] != "x[0]"
        given["outputs"] = _names("outputs", (given["states"] if is_named else count) if outputs is None else outputs)
        if len(given["outputs"]) != count:
            raise ValueError(f"outputs must count or name the {count} entries of the output, but got {outputs!r:.60}")
        self.__setstate__(given | {name: tuple(tape) for name, tape in tapes.items()})
        self._check_traces(functions, sizes)

    def __getstate__(self) -> dict[str, Any]:
        """The traces stand for the functions, which pickle might not find again."""
        return self._given

    def __setstate__(self, given: dict[str, Any]) -> None:
        own = {name: given[name] for name in ("states", "inputs", "outputs", "disturbances", "dt")}
        own |= dict(nx=len(own["states"]), nu=len(own["inputs"]), ny=len(own["outputs"]), _given=given)
        vars(self).update(own, _continuous=bool(given["substeps"]), _depths=np.zeros(own["nu"], int))
        points = dict(x_op=given["x_op"].copy(), u_op=given["u_op"].copy(), d_op=np.zeros(len(own["disturbances"])))
        y_op = self._outputs(np.concatenate([*points.values()])[None])[0]
        for name, point in (points | dict(y_op=np.where(np.isfinite(y_op), y_op, 0.0))).items():
            vars(self)[name], point.flags.writeable = point, False

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a NonlinearPlant does not change: make a new one, and pass it to Controller.update as A")

    def _new_model(self) -> Any:
        from .model import new_model
        from .tape import Tape

        f, output, substeps = Tape(*self._given["f"]), Tape(*self._given["output"]), self._given["substeps"]
        return new_model(f, output, self.nu, len(self.disturbances), substeps, self.dt or 1.0)

    @cached_property
    def _evaluator(self) -> Any:
        from .model import Evaluator

        return Evaluator(self._new_model())

    def _next_states(self, points: np.ndarray) -> np.ndarray:
        """At rows of (x, u, d)."""
        return self._evaluator.next_state(points)[0]  # type: ignore[no-any-return]

    def _outputs(self, points: np.ndarray) -> np.ndarray:
        return self._evaluator.output(points)[0]  # type: ignore[no-any-return]

    def _check_traces(self, functions: dict[str, Any], sizes: list[int]) -> None:
        centre, rng = np.concatenate([self.x_op, self.u_op, self.d_op]), np.random.default_rng(0)
        steps = rng.normal(size=(len(_TRIAL_SPREADS), len(centre)))
        steps[::2] = abs(steps[::2])  # many models are defined only for positive states
        points = centre + np.array(_TRIAL_SPREADS)[:, None] * steps * np.where(centre, 0.1 * abs(centre), 1.0)
        for name, traced in dict(f=self._evaluator.rate(points)[0], output=self._outputs(points)).items():
            floor = _AGREEMENT * abs(np.nan_to_num(traced, posinf=0, neginf=0)).max(0)  # for values that cancel
            for point, own in zip(points, traced, strict=True):
                _check_trace(name, functions[name], np.split(point, np.cumsum(sizes[:-1])), own, floor)

    def _feeds_through(self) -> np.ndarray:
        """For each output, whether it depends on the input."""
        return np.isin(range(self.ny), [row for row, column in self._given["output"][-1] if column >= self.nx])

    def _for_observer(self, _: bool) -> NonlinearPlant:
        return self

    def _linearised(self, must_be_finite: bool = True) -> Plant:
        """At the operating point, which need not be steady. It leaves out the disturbances."""
        point, nx = np.concatenate([self.x_op, self.u_op, self.d_op])[None], self.nx
        F, Y = self._evaluator.next_state(point)[1][0], self._evaluator.output(point)[1][0]
        if not (np.isfinite(F).all() and np.isfinite(Y).all()):
            if must_be_finite:
                raise ValueError(
                    "the model has no finite derivative at x_op and u_op, where an observer is designed: give others"
                )
            F, Y = np.zeros_like(F), np.zeros_like(Y)
        kept = {name: getattr(self, name) for name in ("x_op", "u_op", "y_op", "states", "inputs", "outputs", "dt")}
        return Plant(
            F[:, :nx], F[:, nx:], Y[:, :nx], D=Y[:, nx:], E=np.zeros((nx, len(self.d_op))), continuous=False, **kept
        )


EitherPlant = Plant | NonlinearPlant
