"""Weights, penalties, the terminal set's rows and the moves: checked, and in one form each."""

from typing import Any

import numpy as np

from ..._problem.arrays import clean, matrix_size, real_array, whole_number
from ..._problem.fields import Field
from ..._problem.validation import checked_weight
from ..plant.base import AnyPlant
from ..plant.plant import Plant
from .observer import Kalman

_WEIGHTS = dict(Q="nx", Qy="ny", R="nu", R_rate="nu")
_PENALTIES = dict(x_soft_l1="nx", x_soft_l2="nx", y_soft_l1="ny", y_soft_l2="ny", u_l1="nu")
TUNING = (*_WEIGHTS, "QN", *_PENALTIES, "CN", "control_horizon", "blocks", "observer", "iterations")
WEIGHTS_OF = dict(x_ref=("Q", "QN"), y_ref=("Qy",), u_ref=("R", "u_l1"))
Tuning = dict[str, Any]


def _weight(name: str, value: Any, size: int, horizon: int | None) -> np.ndarray:
    """With a `horizon`, it may have a matrix, a diagonal or a number for each stage."""
    if value is not None and horizon is not None:
        value = real_array(name, value)
        by_stage = [(horizon, size), (horizon, 1), (horizon, 1, 1)] + [(horizon,), (1, horizon)] * (size == 1)
        if value.shape in by_stage and value.shape not in ((size, size), (size, 1), (1, size), (1, 1), (size,)):
            value, diagonals = np.zeros((horizon, size, size)), value.reshape(horizon, -1)
            value[:, range(size), range(size)] = diagonals
    field = Field("weight", ("n", "n"), staged=horizon is not None)
    matrix = clean(name, value, field, (size, size), horizon or 1)
    return matrix if value is None else checked_weight(name, matrix)


def _blocks(value: Any, horizon: int) -> tuple[int, ...]:
    array = real_array("blocks", value)
    if array.size == 0 or array.size != max(array.shape, default=1):
        raise ValueError(f"blocks must be a list of lengths, but got {value!r:.60}")
    lengths = tuple(whole_number("each of blocks", length, 1) for length in array.ravel().tolist())
    if sum(lengths[:-1]) >= horizon:
        raise ValueError(f"blocks must all start within the horizon of {horizon}, but they sum to {sum(lengths)}")
    return lengths


def clean_tuning(name: str, value: Any, plant: AnyPlant, horizon: int) -> Any:
    if name in _WEIGHTS:
        return _weight(name, value, getattr(plant, _WEIGHTS[name]), horizon)
    if name == "u_l1" and value is not None and (real_array(name, value) < 0).any():
        raise ValueError(f"u_l1 is a weight and must not be negative, but got {value!r:.60}")
    if name in _PENALTIES:
        return clean(name, value, Field("penalty", ("n",)), (getattr(plant, _PENALTIES[name]),), horizon).copy()
    if name == "CN":
        rows = np.zeros((0, plant.nx)) if value is None else real_array(name, value)
        shape = matrix_size(name, rows, -2, plant.nx), plant.nx
        return clean(name, rows, Field("matrix", ("rows", "columns"), staged=False), shape, horizon).copy()
    if value is None:
        return None
    if name == "QN":
        if isinstance(value, str) and value != "lqr":
            raise ValueError(f'QN must be a weight or "lqr", but got {value!r}')
        if isinstance(value, str) and not isinstance(plant, Plant):
            raise ValueError(
                'QN="lqr" needs a linear plant: give the weight itself, as that of an LQR at the reference'
            )
        return value if isinstance(value, str) else _weight(name, value, plant.nx, None)
    if name == "iterations":
        if isinstance(plant, Plant):
            raise ValueError("iterations counts the QPs of a NonlinearPlant's step: a linear plant needs only one")
        return whole_number(name, value, 1)
    if name == "blocks":
        return _blocks(value, horizon)
    if name == "control_horizon":
        if (count := whole_number(name, value, 1)) > horizon:
            raise ValueError(f"control_horizon must not exceed the horizon of {horizon}, but got {count}")
        return count
    if not isinstance(value, Kalman):
        raise ValueError(f"observer must be mpcqp.Kalman(...), but got {value!r:.60}")
    return value


def moves_of(tuning: Tuning, horizon: int) -> np.ndarray:
    """Whether the input may change, at each stage."""
    count, blocks = tuning["control_horizon"], tuning["blocks"]
    if count and blocks:
        raise ValueError("control_horizon and blocks say the same thing in two ways: give one, and None for the other")
    stages = np.arange(horizon)
    return np.isin(stages, np.cumsum((0, *blocks[:-1]))) if blocks else stages < (count or horizon)


def weights_of(reference: str, tuning: Tuning) -> np.ndarray:
    """Which components of a reference have any effect."""
    arrays = [tuning[name] for name in WEIGHTS_OF[reference] if isinstance(tuning[name], np.ndarray)]
    return np.any([array.reshape(-1, array.shape[-1]).any(0) for array in arrays], 0)
