"""References and known disturbances: a constant, or a preview that advances by a row each sample."""

from typing import Any, NamedTuple

import numpy as np

from .._problem.arrays import clean, real_array
from .._problem.fields import Field
from .plant import Plant

SIGNALS = ("x_ref", "y_ref", "u_ref", "d")


class Signal(NamedTuple):
    rows: np.ndarray
    first_sample: int

    def window(self, sample: int, count: int) -> np.ndarray:
        """`count` rows from `sample` on. The last row holds for ever."""
        start = sample - self.first_sample
        return self.rows.take(np.arange(start, start + count), axis=0, mode="clip")

    def changes_after(self, sample: int) -> bool:
        return sample - self.first_sample < len(self.rows) - 1


def signal_size(name: str, plant: Plant) -> int:
    return dict(x_ref=plant.nx, y_ref=plant.ny, u_ref=plant.nu, d=plant.E.shape[-1])[name]


def make_signal(name: str, value: Any, plant: Plant, sample: int) -> Signal:
    array, size = real_array(name, value), signal_size(name, plant)
    if array.ndim == 0:
        array = np.full(size, array)
    elif array.size == size or size == 1 == array.ndim:
        array = array.reshape(-1, size)
    rows = np.atleast_2d(array)
    if rows.ndim != 2 or rows.shape[1] != size or len(rows) == 0:
        hint = "; its transpose would fit" if rows.ndim == 2 and len(rows) == size else ""
        raise ValueError(
            f"{name} must have shape ({size},), or (samples, {size}) as a preview, but has shape {array.shape}{hint}"
        )
    return Signal(clean(name, rows, Field("vector", ("n",)), (size,), len(rows)).copy(), sample)
