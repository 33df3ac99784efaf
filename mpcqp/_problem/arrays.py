"""From input as people bring it to clean arrays of the right shape, or an error that says what is off."""

import math
from typing import Any

import numpy as np

from .fields import FIELDS, INFINITE, Field, Sizes


def _dense(value: Any) -> Any:
    if hasattr(value, "toarray"):
        return value.toarray()
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim:  # such as a MATLAB cell array
        value = list(value.ravel()) if value.size == max(value.shape) and np.ndim(value.flat[0]) else value.tolist()
    if isinstance(value, list | tuple) and any(hasattr(item, "toarray") for item in value):
        return [_dense(item) for item in value]
    return value


def real_array(name: str, value: Any) -> np.ndarray:
    """`value` as doubles. It may share memory with `value`."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    if hasattr(value, "mask") and np.ma.is_masked(value):
        raise ValueError(f"{name} must hold numbers, but has masked entries")
    value = _dense(value)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be rectangular, but {_first_odd_item(value)}") from None
    if array.dtype.kind == "c":
        raise ValueError(f"{name} must be real, but is complex")
    if array.dtype.kind in "biufO":
        try:
            if array.dtype.kind != "O" or not any(item is None for item in array.flat):
                return array.astype(np.float64)
        except (TypeError, ValueError, OverflowError):
            pass
    raise ValueError(f"{name} must hold real numbers, but got {value!r:.60}")


def _first_odd_item(items: Any) -> str:
    try:
        shapes = [np.shape(item) for item in items]
        odd = next(i for i, shape in enumerate(shapes) if shape != shapes[0])
    except (ValueError, TypeError, StopIteration):
        return "its rows differ in length"
    return f"stage or row {odd} has shape {shapes[odd]} and the first has {shapes[0]}"


def whole_number(name: str, value: Any, least: int) -> int:
    if type(value) is not int:
        array = None if isinstance(value, bool | np.bool_ | str) or value is None else real_array(name, value)
        if array is None or array.size != 1 or not array.item().is_integer():
            raise ValueError(f"{name} must be a whole number, but got {value!r:.60}")
        value = int(array.item())
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but got {value}")
    return int(value)


def positive_number(name: str, value: Any, below: float = math.inf) -> float:
    array = None if isinstance(value, bool | np.bool_) else real_array(name, value)
    if array is None or array.size != 1 or not 0 < array.item() < below:
        limit = "finite" if below == math.inf else f"below {below:g}"
        raise ValueError(f"{name} must be a positive number, {limit}, but got {value!r:.60}")
    return float(array.item())


def matrix_size(name: str, array: np.ndarray, axis: int, known: int) -> int:
    """A size read off a matrix whose other size is `known`. A 1-D array is one row or column."""
    if array.ndim > 3:
        raise ValueError(f"{name} must be a matrix, or one for each stage, but has shape {array.shape}")
    if array.ndim >= 2:
        return int(array.shape[axis])
    return array.size if known == 1 or array.size == 0 else 1


def _fit_vector(array: np.ndarray, field: Field, n: int, horizon: int) -> np.ndarray | None:
    if n and array.shape in ((), (1, 1)) and (n == 1 or field.kind != "vector" or array.item() == 0):
        return np.full(n, array.item())
    if array.shape in ((n, 1), (1, n)) or array.size == n == 0:
        return array.reshape(n)
    per_stage = [(horizon, n, 1), (horizon, 1, n)] + [(horizon,), (1, horizon)] * (n == 1)
    return array.reshape(horizon, n) if field.staged and array.shape in per_stage else None


def _fit_matrix(array: np.ndarray, field: Field, rows: int, columns: int) -> np.ndarray | None:
    if field.kind == "weight":
        if array.shape in ((), (1, 1), (rows,), (1, rows), (rows, 1)):
            return np.diag(np.broadcast_to(array.ravel(), rows))
    elif array.shape in ((), (1, 1)) and array.item() == 0:
        return np.zeros((rows, columns))
    elif array.size == rows * columns and (
        array.size == 0 or (array.shape[:-1] in ((), (1,)) and 1 in (rows, columns))
    ):
        return array.reshape(rows, columns)
    return None


def _shape_error(name: str, field: Field, got: tuple[int, ...], shape: tuple[int, ...], horizon: int) -> ValueError:
    per_stage = (horizon, *shape)
    expected = f"{shape}, or {per_stage} with one for each stage" if field.staged else f"{shape}"
    hint = ""
    if 0 in shape:
        hint = f"; the problem has no rows of {'CN' if 'nf' in field.sizes else 'C or D'}"
    elif field.staged and len(shape) == 2 and got == (*shape, horizon):
        hint = "; the stage must be the first axis"
    elif got[::-1] == shape or (field.staged and per_stage in (got[::-1], got[:1] + got[:0:-1])):
        hint = "; its transpose would fit"
    elif field.staged and got == (horizon + 1, *shape):
        rule = dict(x="row t bounds x_{t+1}, so leave out the first", q="the last goes in qN", Q="the last goes in QN")
        hint = f"; it has N+1 = {horizon + 1} rows for N = {horizon} stages ({rule.get(name[0], 'leave out the last')})"
    elif field.kind == "weight" and len(got) == 2 and got[0] != got[1]:
        hint = "; a 2-D weight is one matrix, and a diagonal must be 1-D"
    return ValueError(f"{name} must have shape {expected}, but has shape {got}{hint}")


def locate(name: str, faults: np.ndarray, dimensions: int) -> tuple[str, tuple[int, ...]]:
    """Words for the first true entry of `faults`, such as "q[1] at stage 3", and its index."""
    index = tuple(int(i) for i in np.argwhere(faults)[0])
    entry = f"{name}[{', '.join(map(str, index[-dimensions:]))}]"
    return (f"{entry} at stage {index[0]}" if len(index) > dimensions else entry), index


def is_finite(array: np.ndarray) -> bool:
    # The dot product is quicker on small arrays. On large ones it would wake the threads of BLAS.
    return (array.size < 4096 and math.isfinite(np.vdot(array, array))) or bool(np.isfinite(array).all())


def checked_values(name: str, field: Field, array: np.ndarray) -> np.ndarray:
    if field.kind in ("lower", "upper"):
        sign = -1.0 if field.kind == "lower" else 1.0
        valid, expected = sign * array > -INFINITE, f"a number or {sign * math.inf}"
        array = np.where(sign * array >= INFINITE, sign * math.inf, array)
    elif field.kind == "penalty":
        valid, expected = (array >= 0) & (array < math.inf), "finite and not negative (zero makes a bound hard)"
    elif is_finite(array):
        return array
    else:
        valid, expected = np.isfinite(array), "finite"
    if not valid.all():
        entry, index = locate(name, ~valid, len(field.sizes))
        value = array[index]
        raise ValueError(f"{name} must be {expected}, but {entry} is {'NaN' if math.isnan(value) else value}")
    return array


def fit(name: str, value: Any, field: Field, shape: tuple[int, ...], horizon: int) -> np.ndarray:
    """An array of `shape`, or of `(horizon, *shape)` if the field is staged."""
    if value is None:
        return np.full(shape, field.default)
    array = real_array(name, value)
    if array.shape == shape or (field.staged and array.shape == (horizon, *shape)):
        return array
    fitted = _fit_vector(array, field, shape[0], horizon) if len(shape) == 1 else _fit_matrix(array, field, *shape)
    if fitted is None:
        raise _shape_error(name, field, array.shape, shape, horizon)
    return fitted


def clean(name: str, value: Any, field: Field, shape: tuple[int, ...], horizon: int) -> np.ndarray:
    """`fit`, with values that are valid."""
    return checked_values(name, field, fit(name, value, field, shape, horizon))


def fit_field(name: str, value: Any, sizes: Sizes) -> np.ndarray:
    return fit(name, value, FIELDS[name], sizes.of(name), sizes.horizon)
