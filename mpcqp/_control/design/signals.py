"""What changes in time: references, prices, known disturbances and limits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._problem.arrays import clean, real_array
from ..._problem.fields import Field
from ..._problem.hints import Data
from ..._problem.validation import check_order
from ..plant.base import AnyPlant

SIGNALS = ("x_ref", "y_ref", "u_ref", "u_price", "d")
LIMITED = ("u", "rate", "x", "y", "gN")
LIMITS = tuple(f"{prefix}_{side}" for prefix in LIMITED for side in ("min", "max"))
CHANNELS = (*SIGNALS, *LIMITS)
_FIELDS = dict(min=Field("lower", ("n",)), max=Field("upper", ("n",)))
_VECTOR = Field("vector", ("n",))


class Preview:
    """A limit that advances like a reference.

    Row 0 belongs to the sample at which it is given, row k to k samples later, and the last row holds for ever.
    """

    def __init__(self, rows: Data) -> None:
        self.rows = real_array("Preview", rows).copy()

    def __repr__(self) -> str:
        return f"<Preview: shape {self.rows.shape}>"


class Signal(NamedTuple):
    """Rows in the plant's own units. Unless it advances, they belong to the stages of the horizon."""

    rows: np.ndarray
    first_sample: int = 0
    advances: bool = True
    given: bool = True

    def rows_from(self, sample: int) -> np.ndarray:
        return self.rows[min(sample - self.first_sample, len(self.rows) - 1) if self.advances else 0 :]

    def finite_columns(self) -> tuple[int, ...]:
        return tuple(np.isfinite(self.rows).any(0).nonzero()[0].tolist())


Signals = dict[str, Signal]  # by keyword
Lookup = Callable[[str], Signal]


def origins(plant: AnyPlant, CN: np.ndarray) -> dict[str, np.ndarray]:
    """Each channel's value at the operating point."""
    values = dict(x=plant.x_op, y=plant.y_op, u=plant.u_op, d=plant.d_op, rate=0 * plant.u_op, gN=CN @ plant.x_op)
    return {name: values["rate" if name == "u_price" else name.split("_")[0]] for name in CHANNELS}


def _preview_rows(name: str, value: Any, size: int, field: Field) -> np.ndarray:
    array = real_array(name, value.rows if isinstance(value, Preview) else value)
    is_vector = array.ndim <= 2 and array.size == max(array.shape, default=1) > 0
    if is_vector and array.size == size:
        rows = array.reshape(1, size)
    elif is_vector and (1 in (size, array.size) or (isinstance(value, Preview) and array.shape[1:] in ((), (1,)))):
        rows = array.reshape(-1, 1).repeat(size, 1)
    else:
        rows = array
    if rows.ndim != 2 or rows.shape[1] != size or len(rows) == 0:
        hint = "; its transpose would fit" if rows.ndim == 2 and len(rows) == size else ""
        wanted = f"({size},), or (samples, {size}) as a preview"
        raise ValueError(f"{name} must have shape {wanted}, but has shape {array.shape}{hint}")
    return clean(name, rows, field, (size,), len(rows))


def make_signal(name: str, value: Any, origin: np.ndarray, horizon: int, sample: int) -> Signal:
    field, size = _FIELDS.get(name[-3:], _VECTOR), len(origin)
    if value is None:
        return Signal((origin if field is _VECTOR else np.full(size, field.default))[None], given=False)
    if name.startswith("gN") and size == 0:
        raise ValueError(f"{name} needs CN, the rows that it bounds")
    if name == "d" and size == 0:
        raise ValueError("d needs a plant that has disturbances: give NonlinearPlant their number, and f(x, u, d)")
    if field is _VECTOR or isinstance(value, Preview):
        return Signal(_preview_rows(name, value, size, field), sample)
    try:
        rows = clean(name, value, field._replace(staged=not name.startswith("gN")), (size,), horizon)
    except ValueError as error:
        if "must have shape" in str(error) and len(np.atleast_1d(real_array(name, value))) > max(size, horizon + 1):
            raise ValueError(f"{error}. For a limit that advances in time, pass mpcqp.Preview(rows)") from None
        raise
    return Signal(np.atleast_2d(rows), advances=False)


def _slides_past(lower: Signal, upper: Signal) -> bool:
    """Where one side advances and the other has a row for each stage, only a step can tell whether they cross."""
    return lower.advances != upper.advances and min(len(lower.rows), len(upper.rows)) > 1


def may_cross(signals: Signals) -> list[str]:
    return [prefix for prefix in LIMITED if _slides_past(signals[f"{prefix}_min"], signals[f"{prefix}_max"])]


def check_limits(prefix: str, lower: Signal, upper: Signal, sample: int) -> None:
    sides = lower.rows_from(sample), upper.rows_from(sample)
    count = max(map(len, sides))
    if not _slides_past(lower, upper) or 1 in map(len, sides):
        rows = 0 if count == 1 else np.arange(count)
        check_order(f"{prefix}_min", f"{prefix}_max", *(side.take(rows, 0, mode="clip") for side in sides))
