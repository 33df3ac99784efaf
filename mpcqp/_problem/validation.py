"""Checks that span whole matrices or several fields, with their messages: sizes, convexity, crossed bounds, memory."""

import math
from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np

from .._jit.limits import memory_limit
from .arrays import checked_values, locate, matrix_size, real_array, whole_number
from .fields import BOUND_PAIRS, FIELDS, Sizes, Structure
from .rules import ASYMMETRY, DOUBLE_ROUNDING, LEAST_ROUNDING, SHARED_ROUNDING, SINGLE_ROUNDING

_GIB = 2**30


def memory_needed(sizes: Sizes, varying: Iterable[str]) -> int:
    """About how many bytes the factors, iterates and data take."""
    nx, nu, rows = sizes.nx, sizes.nu, sizes.nx + sizes.nu + max(sizes.ng, sizes.nf)
    per_stage = 2 * nx * nx + nu * (2 * nx + nu) + 30 * rows + 4 * sum(math.prod(sizes.of(name)) for name in varying)
    return 8 * ((sizes.horizon + 1) * per_stage + 128 * rows * (nx + nu))


def check_memory(sizes: Sizes, varying: Iterable[str]) -> None:
    needed, (limit, whose) = memory_needed(sizes, varying), memory_limit()
    if needed > limit:
        raise ValueError(
            f"horizon = {sizes.horizon} with {sizes.nx} states and {sizes.nu} inputs would need about "
            f"{needed / _GIB:,.2f} GiB of memory, and the limit is {whose} {limit / _GIB:,.2f} GiB"
        )


def plant_sizes(A: np.ndarray, B: np.ndarray) -> tuple[int, int]:
    if A.size == 0 or A.ndim > 3 or (A.size > 1 and (A.ndim < 2 or A.shape[-1] != A.shape[-2])):
        raise ValueError(f"A must have shape (nx, nx), or (N, nx, nx) with the stage first, but has shape {A.shape}")
    nx = A.shape[-1] if A.ndim else 1
    if B.shape == (1, nx):  # a vector, as MATLAB's files hold it
        return nx, 1
    if B.ndim in (2, 3) and B.shape[-2] != nx:
        hint = "; its transpose would fit" if B.shape[-1] == nx else ""
        raise ValueError(f"B must have shape ({nx}, nu), a row for each row of A, but has shape {B.shape}{hint}")
    if B.size == 0:
        raise ValueError(f"B must have at least one column, but has shape {B.shape}")
    return nx, matrix_size("B", B, -1, nx)


def _row_count(name: str, array: np.ndarray, columns: int) -> int:
    if array.ndim in (2, 3) and array.shape[-2] == columns != array.shape[-1]:
        return int(array.shape[-1])  # transposed: the shape check will say so
    return matrix_size(name, array, -2, columns)


def find_sizes(horizon: Any, given: dict[str, Any]) -> Sizes:
    """Also turns the matrices in `given` that set the sizes into arrays."""
    for name in ("A", "B", "C", "D", "CN"):
        if name in given:
            given[name] = real_array(name, given[name])
        elif name in ("A", "B"):
            raise ValueError(f"{name} must be a matrix, but got None")
    nx, nu = plant_sizes(given["A"], given["B"])
    ng = _row_count("C", given["C"], nx) if "C" in given else _row_count("D", given["D"], nu) if "D" in given else 0
    nf = _row_count("CN", given["CN"], nx) if "CN" in given else 0
    return Sizes(whole_number("horizon", horizon, 1), nx, nu, ng, nf)


def _rounding(matrix: np.ndarray) -> np.ndarray:
    """How far rounding can have moved each diagonal entry. Single precision is recognised by its values."""
    diagonal = np.abs(np.diagonal(matrix, axis1=-2, axis2=-1))
    mantissa = np.frexp(matrix)[0]
    share = SINGLE_ROUNDING if (mantissa.astype(np.float32) == mantissa).all() else DOUBLE_ROUNDING
    return share * diagonal + SHARED_ROUNDING * diagonal.max(-1, keepdims=True) + LEAST_ROUNDING


def symmetric(name: str, matrix: np.ndarray) -> np.ndarray:
    mirrored = matrix.swapaxes(-1, -2)
    if (matrix == mirrored).all():
        return matrix
    root = np.sqrt(_rounding(matrix))
    faults = np.abs(matrix - mirrored) > ASYMMETRY * root[..., :, None] * root[..., None, :]
    if faults.any():
        entry, index = locate(name, faults, 2)
        triangular = not np.tril(matrix, -1).any() or not np.triu(matrix, 1).any()
        hint = "; give the whole matrix, not one triangle" if triangular else ""
        raise ValueError(
            f"{name} must be symmetric, but {entry} is {matrix[index]:g} "
            f"and its mirror image is {mirrored[index]:g}{hint}"
        )
    return 0.5 * matrix + 0.5 * mirrored


def check_semidefinite(what: str, matrix: np.ndarray, slack: np.ndarray | None = None) -> None:
    slack = _rounding(matrix) if slack is None else slack
    lifted = matrix + slack[..., None] * np.eye(matrix.shape[-1])
    try:
        np.linalg.cholesky(lifted)
    except np.linalg.LinAlgError:
        root = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)) + slack)
        scaled = np.clip(lifted / root[..., :, None], -1e150, 1e150) / root[..., None, :]
        lowest = np.atleast_1d(np.linalg.eigvalsh(scaled)[..., 0])
        stage = int(np.argmax(lowest <= max(lowest.min(), 0.0)))
        where, eigenvalue = (f" at stage {stage}", matrix[stage]) if matrix.ndim > 2 else ("", matrix)
        raise ValueError(
            f"{what} must be positive semidefinite for the cost to be convex, "
            f"but has the eigenvalue {np.linalg.eigvalsh(eigenvalue)[0]:.3g}{where}"
        ) from None


def _check_cross_term(Q: np.ndarray, S: np.ndarray, R: np.ndarray) -> None:
    nx, nu = S.shape[-2:]
    stages = max((Q.shape[:-2], S.shape[:-2], R.shape[:-2]))
    joint, slack = np.empty((*stages, nx + nu, nx + nu)), np.empty((*stages, nx + nu))
    joint[..., :nx, :nx], joint[..., nx:, nx:] = Q, R
    joint[..., :nx, nx:], joint[..., nx:, :nx] = S, S.swapaxes(-1, -2)
    slack[..., :nx], slack[..., nx:] = _rounding(Q), _rounding(R)
    check_semidefinite("S is too large for Q and R: [[Q, S], [S', R]]", joint, slack)


def check_order(lower_name: str, upper_name: str, lower: np.ndarray, upper: np.ndarray) -> None:
    crossed = lower > upper
    if crossed.any():
        entry, index = locate(lower_name, crossed, 1)
        low, high = (np.broadcast_to(bound, crossed.shape)[index] for bound in (lower, upper))
        raise ValueError(f"{lower_name} must not exceed {upper_name}, but {entry} is {low} and {upper_name} is {high}")


def refuse(structure: Structure, data: np.ndarray, names: Iterable[str]) -> NoReturn:
    """Say why the rules refused `data`, in which the fields `names` are new."""
    arrays = {name: structure.view(data, name) for name in FIELDS}
    for name in names:
        arrays[name] = checked_values(name, FIELDS[name], arrays[name])
        if FIELDS[name].kind == "weight":
            arrays[name] = symmetric(name, arrays[name])
            check_semidefinite(name, arrays[name])
    if arrays["S"].any():
        _check_cross_term(arrays["Q"], arrays["S"], arrays["R"])
    for lower, upper in BOUND_PAIRS:
        check_order(lower, upper, arrays[lower], arrays[upper])
    raise ValueError("the weights must be symmetric and positive semidefinite, but miss that by more than rounding")
