"""The keywords of `solve` and `Solver`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, TypedDict

import numpy as np

from .._problem.arrays import positive_number, whole_number
from .._problem.fields import BOUND_PAIRS
from .._problem.keywords import refuse_unknown
from .._problem.problem import Problem

METHODS = ("auto", "active_set", "interior_point")
ENGINES = ("serial", "tree", "auto")
MAX_ITER = 300


class SettingsKeywords(TypedDict, total=False):
    method: Literal["auto", "active_set", "interior_point"]
    engine: Literal["auto", "tree", "serial"]
    segment_length: int | None
    threads: int | None
    tol: float
    max_iter: int | None
    time_limit: float | None
    verbose: bool


@dataclass(frozen=True)
class Settings:
    method: Literal["auto", "active_set", "interior_point"] = "auto"
    engine: Literal["auto", "tree", "serial"] = "auto"
    segment_length: int | None = None
    threads: int | None = None
    tol: float = 1e-8
    max_iter: int | None = None
    time_limit: float | None = None
    verbose: bool = False

    @property
    def is_watched(self) -> bool:
        """Whether Python must look at each iteration."""
        return self.verbose or self.time_limit is not None

    def chosen(self) -> list[str]:
        """Those that are not the defaults, as keywords."""
        return [f"{name}={value!r}" for name, value in vars(self).items() if value != getattr(Settings, name)]


_DEFAULTS = Settings()
NAMES = [field.name for field in fields(Settings)]


def _checked(name: str, value: Any) -> Any:
    if name in ("method", "engine"):
        choices = METHODS if name == "method" else ENGINES
        if not isinstance(value, str) or value not in choices:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, sorted(choices)))}, but got {value!r}")
        return value
    if name == "verbose":
        if not isinstance(value, int | np.bool_ | np.integer):
            raise ValueError(f"verbose must be True or False, but got {value!r}")
        return bool(value)
    if name == "tol":
        return positive_number(name, value, below=1.0)
    if value is None or (name == "time_limit" and isinstance(value, float) and value == math.inf):
        return None
    if name == "time_limit":
        return positive_number(name, value)
    return min(whole_number(name, value, 2 if name == "segment_length" else 1), 2**62)


def check_settings(given: Mapping[str, Any]) -> Settings:
    if not given:
        return _DEFAULTS
    refuse_unknown(given, NAMES, "setting")
    return Settings(**{name: _checked(name, value) for name, value in given.items()})


def forbidden_bounds(settings: Settings) -> list[str]:
    """The fields that must stay infinite."""
    return [name for pair in BOUND_PAIRS[1:] for name in pair] if settings.method == "active_set" else []


def check_problem(problem: Problem, settings: Settings) -> None:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be an mpcqp.Problem, but got {type(problem).__name__}")
    for name in forbidden_bounds(settings):
        if np.isfinite(getattr(problem, name)).any():
            raise ValueError(
                f'method "active_set" takes input bounds only, but {name} is finite: use "auto" or "interior_point"'
            )
