"""A controller's keywords, for editors and type checkers."""

from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np

from .._problem.hints import Data
from .._solver.settings import SettingsKeywords
from .design.observer import Kalman


class SignalKeywords(TypedDict, total=False):
    x_ref: Data
    y_ref: Data
    u_ref: Data
    u_price: Data
    d: Data
    u_min: Data
    u_max: Data
    rate_min: Data
    rate_max: Data
    x_min: Data
    x_max: Data
    y_min: Data
    y_max: Data
    gN_min: Data
    gN_max: Data


class _DesignKeywords(SignalKeywords, total=False):
    D: Data
    E: Data
    dt: float | None
    continuous: bool | None
    Q: Data
    Qy: Data
    R: Data
    R_rate: Data
    QN: Data
    u_l1: Data
    x_soft_l1: Data
    x_soft_l2: Data
    y_soft_l1: Data
    y_soft_l2: Data
    CN: Data
    control_horizon: int | None
    blocks: Sequence[int] | np.ndarray | None
    observer: Kalman | None
    iterations: int | None


class ControllerKeywords(_DesignKeywords, SettingsKeywords):
    pass


class UpdateKeywords(_DesignKeywords, total=False):
    A: Any
    B: Data
    C: Data
