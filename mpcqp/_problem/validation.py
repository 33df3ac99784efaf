"""Checks that span whole matrices or several fields, with their messages: sizes, convexity, crossed bounds, memory."""

import math
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from .._jit.limits import memory_limit
from .._jit.record import address_of
from .arrays import checked_values, locate, matrix_size, real_array, whole_number
from .fields import BOUND_PAIRS, FIELDS, Sizes, Structure, bits_of, structure_of
from .rules import ASYMMETRIC, NOT_CONVEX, VALID, find_fault, rules_of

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


def check_order(lower_name: str, upper_name: str, lower: np.ndarray, upper: np.ndarray) -> None:
    crossed = lower > upper
    if crossed.any():
        entry, index = locate(lower_name, crossed, 1)
        low, high = (np.broadcast_to(bound, crossed.shape)[index] for bound in (lower, upper))
        raise ValueError(f"{lower_name} must not exceed {upper_name}, but {entry} is {low} and {upper_name} is {high}")


def _asymmetry(name: str, matrix: np.ndarray, place: int) -> str:
    entry, index = locate(name, np.arange(matrix.size).reshape(matrix.shape) == place, 2)
    is_triangular = not np.tril(matrix, -1).any() or not np.triu(matrix, 1).any()
    return (
        f"{name} must be symmetric, but {entry} is {matrix[index]:g} and its mirror image is "
        f"{matrix.swapaxes(-1, -2)[index]:g}{'; give the whole matrix, not one triangle' * is_triangular}"
    )


def _concavity(name: str, blocks: list[np.ndarray], stage: int) -> str:
    """Of one weight, or of Q, S and R together."""
    matrix, *others = (block[stage] if block.ndim == 3 else block for block in blocks)
    if others:
        name, (S, R) = "S is too large for Q and R: [[Q, S], [S', R]]", others
        matrix = np.block([[matrix, S], [S.T, R]])
    where = f" at stage {stage}" * any(block.ndim == 3 for block in blocks)
    return (
        f"{name} must be positive semidefinite for the cost to be convex, "
        f"but has the eigenvalue {np.linalg.eigvalsh(matrix)[0]:.3g}{where}"
    )


def check_fields(
    structure: Structure, data: np.ndarray, names: Collection[str], QN_follows_Q: bool, alias: str = ""
) -> None:
    """Apply the rules to `data`, in which the fields `names` are new, and put a refusal into words."""
    rules = rules_of(structure)
    scratch = np.empty(rules.scratch_size)
    fault = find_fault()(rules.address, address_of(data), address_of(scratch), bits_of(*names), QN_follows_Q)
    if fault == VALID:
        return
    arrays = {name: structure.view(data, name) for name in FIELDS}
    if fault in (ASYMMETRIC, NOT_CONVEX):
        name, place = list(FIELDS)[int(scratch[0])], int(scratch[1])
        if fault == ASYMMETRIC:
            raise ValueError(_asymmetry(alias or name, arrays[name], place))
        raise ValueError(_concavity(alias or name, [arrays[own] for own in ("QSR" if name == "S" else [name])], place))
    for name in names:
        checked_values(name, FIELDS[name], arrays[name])
    for lower, upper in BOUND_PAIRS:
        check_order(lower, upper, arrays[lower], arrays[upper])
    raise AssertionError(f"the rules found fault {fault}, for which there are no words")


def checked_weight(name: str, matrix: np.ndarray) -> np.ndarray:
    """A finite matrix, or one for each stage, as it would be accepted for Q."""
    sizes = Sizes(len(matrix), matrix.shape[-1], 1, 0, 0)
    structure = structure_of(sizes, frozenset(["Q"] * (matrix.ndim == 3)))
    data = structure.pack(dict(Q=matrix))
    check_fields(structure, data, ["Q"], False, name)
    return structure.view(data, "Q").copy()
