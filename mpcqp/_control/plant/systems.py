"""Reads the system objects of python-control and scipy.signal, without importing python-control."""

import math
from contextlib import suppress
from typing import Any
from warnings import catch_warnings, filterwarnings

import numpy as np
import scipy

from ..._problem.arrays import positive_number, real_array
from ..advice import warn
from .modes import spectral_radius
from .transfer import Paths, is_companion, is_gain

_SYMBOLS = dict(states="x", inputs="u", outputs="y")


def is_system(value: Any) -> bool:
    return hasattr(value, "dt") and not hasattr(value, "dtype")


def default_names(kind: str, size: int) -> tuple[str, ...]:
    """Ours and python-control's."""
    return tuple(f"{_SYMBOLS[kind]}[{i}]" for i in range(size))


def _time_base(system: Any, dt: Any, continuous: Any, matters: bool) -> dict[str, Any]:
    """scipy marks continuous time by None, and python-control by 0. True is an unknown sample time."""
    families = {kind.__name__ for kind in type(system).__mro__}
    if system.dt is None and "lti" not in families:
        if continuous is None:
            continuous = "dlti" not in families
            if matters:
                warn(
                    f"the system has dt=None, which leaves open whether it is in continuous time, and is taken as "
                    f"{'continuous' if continuous else 'discrete'}. Pass continuous=True or False to say which."
                )
        return dict(continuous=continuous, dt=dt)
    if continuous is not None:
        raise ValueError("continuous must be left out when A is a system, which has its own")
    own = None if system.dt is None or system.dt is True or system.dt == 0 else float(system.dt)
    if own and dt is not None and not math.isclose(own, positive_number("dt", dt)):
        raise ValueError(f"dt is {dt}, but the system is already discrete with dt = {own}")
    return dict(continuous=not system.dt, dt=own or dt)


def _paths(system: Any) -> Paths:
    if hasattr(system, "num"):
        tops, bottoms = system.num, system.den
    else:  # the system's own to_tf drops small leading coefficients
        tops, bottoms = scipy.signal.zpk2tf(system.zeros, system.poles, system.gain)
    if isinstance(bottoms, np.ndarray) and bottoms.dtype != object:  # scipy's: one input, and one denominator
        tops = np.atleast_2d(tops)[:, None]
        bottoms = [[bottoms]] * len(tops)
    rows = (zip(*row, strict=True) for row in zip(tops, bottoms, strict=True))
    return [[(real_array("A", top).copy(), real_array("A", bottom).copy()) for top, bottom in row] for row in rows]


def _own_states(system: Any, paths: Paths) -> dict[str, Any]:
    """The matrices in the states that its own package gives a transfer function, so that a user can supply x."""
    with catch_warnings():
        filterwarnings("ignore", "Badly conditioned filter coefficients")
        realised = system.to_ss()
    A, B, C, D = (getattr(realised, name) for name in "ABCD")
    if len(A) and is_companion(A, B):
        # scipy made this form. It drops leading coefficients below 1e-14, which a slow plant needs.
        tops = np.array([np.r_[np.zeros(len(A) + 1 - len(top)), top] / bottom[0] for [(top, bottom)] in paths])
        C, D = tops[:, 1:] + tops[:, :1] * A[0], tops[:, :1]
    else:  # Slycot may drop them too. Then the response differs at the plant's highest frequency, and we choose states.
        s = (1 + 1j) * (spectral_radius(A) or 1.0)
        exact = np.array([[np.polyval(top, s) / np.polyval(bottom, s) for top, bottom in row] for row in paths])
        error = C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D - exact
        if not (len(A) and abs(error).max() <= 1e-6 * abs(exact).max()):  # rounding stays far below this
            return dict(paths=paths)
    return dict(A=A, B=B, C=C, D=D, realised=True)


def _model(system: Any, delay_by_path: bool) -> dict[str, Any]:
    if hasattr(system, "A"):
        if np.size(system.A) > 1 or any(np.any(getattr(system, name)) for name in "ABC"):
            return {name: getattr(system, name) for name in "ABCD"}
        # A gain has no state, or from scipy an integrator that is connected to nothing.
        return dict(paths=[[(np.array([gain]), np.ones(1)) for gain in row] for row in real_array("D", system.D)])
    if not (hasattr(system, "to_ss") and (hasattr(system, "num") or hasattr(system, "gain"))):
        raise ValueError(f"A must be a matrix or a linear system, but got {type(system).__name__}")
    paths = _paths(system)
    if not (delay_by_path or is_gain(paths)):
        with suppress(NotImplementedError, ValueError):  # if a path is at fault, `realise` names it
            return _own_states(system, paths)
    return dict(paths=paths)


def _has_lost_digits(bottom: np.ndarray) -> bool:
    """Whether rounding a discrete denominator's coefficients moves its steady gain by more than a thousandth."""
    about_one, sizes = (np.poly1d(p)(np.poly1d([1, 1])).coeffs[::-1] for p in (bottom, abs(bottom)))
    # In powers of z − 1, each integrator leaves a coefficient that is all rounding. The next one sets the gain.
    above_rounding = abs(about_one) / (np.finfo(float).eps * sizes)
    return bool(next(iter(above_rounding[above_rounding > 10]), np.inf) < 1000)


def read_system(system: Any, dt: Any, continuous: Any, delay: np.ndarray) -> dict[str, Any]:
    """The keywords of `Plant` that a system stands for, with `paths` in place of matrices if we must realise it."""
    model = _model(system, delay_by_path=bool((delay != delay[0]).any()))
    is_timeless = "paths" in model and is_gain(model["paths"]) and not delay.any()
    model |= _time_base(system, dt, continuous, matters=not is_timeless)
    is_in_z = not (model["continuous"] or hasattr(system, "A"))
    if is_in_z and any(_has_lost_digits(bottom) for row in _paths(system) for _, bottom in row):
        warn(
            "the transfer function's poles lie so near to 1 that doubles cannot hold its coefficients: rounding "
            "changes its gain by 0.1% or more. Give the plant in continuous time, or sample its state-space form."
        )
    labels = {kind: tuple(getattr(system, f"{kind[:-1]}_labels", None) or ()) for kind in _SYMBOLS}
    return model | {kind: own for kind, own in labels.items() if own != default_names(kind, len(own))}
