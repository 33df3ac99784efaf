"""OSQP's settings. All are checked as OSQP checks them, and a few have an effect."""

import math
from collections.abc import Callable
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np

from ..._solver.settings import MAX_ITER, Settings
from ..solve.solver import Options
from .codes import OSQPException, SolverError

_Rule = tuple[Callable[[float], bool], str]
_POSITIVE: _Rule = lambda value: value > 0, "positive"
_NOT_NEGATIVE: _Rule = lambda value: value >= 0, "zero or more"
_FLAG: _Rule = lambda value: value in (0, 1), "True or False"
_NO_TIME_LIMIT = 1e10
_RULES: dict[str, tuple[Any, _Rule]] = dict(  # with the defaults, whose types are those that a setting takes
    adaptive_rho=(1, (lambda value: 0 <= value <= 3, "from 0 to 3")),
    adaptive_rho_fraction=(0.4, _POSITIVE),
    adaptive_rho_interval=(50, _NOT_NEGATIVE),
    adaptive_rho_tolerance=(5.0, (lambda value: value >= 1, "at least 1")),
    alpha=(1.6, (lambda value: 0 < value < 2, "between 0 and 2")),
    cg_max_iter=(20, _POSITIVE),
    cg_tol_fraction=(0.15, (lambda value: 0 < value < 1, "between 0 and 1")),
    cg_tol_reduction=(10, _POSITIVE),
    check_dualgap=(1, _FLAG),
    check_termination=(25, _NOT_NEGATIVE),
    delta=(1e-6, _POSITIVE),
    device=(0, (math.isfinite, "a number")),
    eps_abs=(1e-3, _NOT_NEGATIVE),
    eps_dual_inf=(1e-4, _POSITIVE),
    eps_prim_inf=(1e-4, _POSITIVE),
    eps_rel=(1e-3, _NOT_NEGATIVE),
    max_iter=(4000, _POSITIVE),
    polish_refine_iter=(3, _NOT_NEGATIVE),
    polishing=(0, _FLAG),
    rho=(0.1, _POSITIVE),
    rho_is_vec=(1, _FLAG),
    scaled_termination=(0, _FLAG),
    scaling=(10, _NOT_NEGATIVE),
    sigma=(1e-6, _POSITIVE),
    time_limit=(_NO_TIME_LIMIT, _POSITIVE),
    verbose=(1, _FLAG),
    warm_starting=(1, _FLAG),
)
_CHOICES = dict(solver_type=("direct", "indirect"), cg_preconditioner=("diagonal", None))
_OLD_NAMES = dict(polish="polishing", warm_start="warm_starting")
_solver_settings = lru_cache(maxsize=64)(Settings)  # a workspace tells by identity that they are the same


def _checked(name: str, value: Any) -> Any:
    if name in _CHOICES:
        if value not in _CHOICES[name]:
            raise AssertionError(f"{name} must be one of {_CHOICES[name]}, but got {value!r}")
        return value
    default, (is_allowed, wanted) = _RULES[name]
    is_whole, value = isinstance(default, int), value.item() if isinstance(value, np.generic | np.ndarray) else value
    if not isinstance(value, int if is_whole else Real):
        raise TypeError(f"{name} must be a {'whole ' * is_whole}number, but got {value!r}")
    if not is_allowed(float(value)):
        raise OSQPException(SolverError.OSQP_SETTINGS_VALIDATION_ERROR, f"{name} must be {wanted}, but got {value!r}")
    return type(default)(value)


class OsqpSettings:
    """They do not change. A loop that gives the same ones at each step has them checked once."""

    def __init__(self, values: dict[str, Any]) -> None:
        self.values, limit = values, values["time_limit"]
        if values["eps_abs"] == values["eps_rel"] == 0:
            raise OSQPException(SolverError.OSQP_SETTINGS_VALIDATION_ERROR, "eps_abs and eps_rel must not both be zero")
        own = dict(max_iter=min(values["max_iter"], MAX_ITER), time_limit=limit if limit < _NO_TIME_LIMIT else None)
        settings = _solver_settings(**own, verbose=bool(values["verbose"]))
        self.options = Options(settings, bool(values["warm_starting"]), values["eps_abs"], values["eps_rel"])

    def changed(self, changes: dict[str, Any]) -> "OsqpSettings":
        try:
            return _changed(self, **changes)
        except TypeError:  # the value that cannot be hashed gets a better message, or is an array of one number
            return _changed.__wrapped__(self, **changes)


@lru_cache(maxsize=64, typed=True)
def _changed(settings: OsqpSettings, /, **changes: Any) -> OsqpSettings:
    changes = {_OLD_NAMES.get(name, name): value for name, value in changes.items()}
    if unknown := [name for name in changes if name not in settings.values]:
        raise ValueError(f"Unrecognized settings {unknown}")
    values = settings.values | {name: _checked(name, value) for name, value in changes.items()}
    return settings if values == settings.values else OsqpSettings(values)


DEFAULTS = OsqpSettings({name: rule[0] for name, rule in (_RULES | _CHOICES).items()})  # type: ignore[operator]
