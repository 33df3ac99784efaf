"""Finds keywords that have no effect, or not the one meant. Only what `changed` is checked, so each warns once."""

import numpy as np

from ..advice import warn
from ..plant.plant import Plant
from .signals import LIMITED, Lookup, Signal, check_limits
from .tuning import WEIGHTS_OF, Tuning, moves_of, weights_of

_COSTS = ("Q", "Qy", "R", "R_rate", "QN", "u_l1", "x_soft_l1", "x_soft_l2", "y_soft_l1", "y_soft_l2")


def check_references(changed: set[str], tuning: Tuning, signal: Lookup, origins: dict[str, np.ndarray]) -> None:
    for name, weights in WEIGHTS_OF.items():
        concerned = name in changed or any(weight in changed for weight in weights)
        if concerned and not weights_of(name, tuning).any() and (signal(name).rows != origins[name]).any():
            if name in changed:
                raise ValueError(f"{name} would have no effect, because its weight {weights[0]} is zero")
            warn(f"{name} has no effect now, because its weight {weights[0]} is zero")


def check_limit_pairs(changed: set[str], tuning: Tuning, signal: Lookup, horizon: int, sample: int) -> None:
    for prefix in LIMITED:
        names = f"{prefix}_min", f"{prefix}_max"
        companions = dict(rate=("blocks", "control_horizon"), gN=("CN",)).get(prefix, ())
        if prefix in "xy":
            companions = f"{prefix}_soft_l1", f"{prefix}_soft_l2"
        if not any(name in changed for name in (*names, *companions)):
            continue
        lower, upper = map(signal, names)
        check_limits(prefix, lower, upper, sample)
        if prefix == "rate":
            if ((lower.rows > 0).any() or (upper.rows < 0).any()) and not moves_of(tuning, horizon).all():
                raise ValueError("rate_min and rate_max must allow a rate of zero, since blocking holds the input")
            continue
        limited = [*lower.finite_columns(), *upper.finite_columns()]
        removed = any(name in changed and not signal(name).given for name in names)
        for name in companions:
            acts = bool(limited) if name == "CN" else tuning[name][..., limited].any()
            if (removed or name in changed) and tuning[name].any() and not acts:
                warn(f"{name} has no effect, because neither {names[0]} nor {names[1]} sets a limit where it applies")


def check_cost(changed: set[str], tuning: Tuning, price: Signal) -> None:
    """Warn if there is no cost at all, but not for a new price that happens to be zero."""
    concerned = any(name in changed for name in _COSTS) or ("u_price" in changed and not price.given)
    weights = (tuning[name] for name in _COSTS if isinstance(tuning[name], np.ndarray))
    if concerned and not any(map(np.any, (price.rows, *weights))):
        warn("this controller has no weight and no price, so any input within the limits is optimal: give Q, Qy or R")


def check_dead_time(plant: Plant, tuning: Tuning, horizon: int) -> None:
    if not isinstance(tuning["QN"], str) and plant._depths.any():
        silent = ~plant._sampled.B[:horizon].any(tuple(range(plant._sampled.B.ndim - 1)))
        silent &= ~plant._sampled.D[: horizon + 1].any((0, 1)) & (plant._depths >= horizon)
        for j in silent.nonzero()[0]:
            warn(f"{plant.inputs[j]} has no effect within the horizon of {horizon}, which its dead time outlasts")


def check_disturbance(plant: Plant) -> None:
    """For a d that is given for the first time."""
    if plant._continuous and "E" not in plant._given:
        warn(
            "d is added to the next state as it is, although the plant is in continuous time. "
            "If it is part of dx/dt, pass E, such as E=numpy.eye(nx), which is then discretised."
        )
