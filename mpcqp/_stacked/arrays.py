"""The caller's QP as kernels see it: minimise ½ z'P z + q'z subject to l ≤ A z ≤ u.

It lies in two flat arrays. `pattern` has n, m, the column starts of P and of A, and their row indices.
`values` has q, l, u, and the entries of P and of A. Entries below P's diagonal are ignored.
"""

import math

import numpy as np

from .._jit.cache import entry_point
from .._jit.kernel import inline
from .._jit.record import Record
from .._jit.views import Floats, Ints, floats_at, ints_at
from .._problem.fields import INFINITE

VALID, INVALID, MAYBE_CONCAVE = range(3)


class Arrays(Record):
    """A kernel's view of the two arrays."""

    P_start: Ints
    A_start: Ints
    P_row: Ints
    A_row: Ints
    q: Floats
    l: Floats
    u: Floats
    P_value: Floats
    A_value: Floats


@inline
def attach(arrays: Arrays, pattern: int, values: int) -> None:
    n, m = ints_at(pattern, 2)[0], ints_at(pattern, 2)[1]
    starts = ints_at(pattern, 2 * n + 4)
    in_P, in_A = starts[n + 2], starts[2 * n + 3]
    rows, numbers = ints_at(pattern, 2 * n + 4 + in_P + in_A)[2 * n + 4 :], floats_at(values, n + 2 * m + in_P + in_A)
    arrays.P_start, arrays.A_start, arrays.P_row, arrays.A_row = starts[2:], starts[n + 3 :], rows, rows[in_P:]
    arrays.q, arrays.l, arrays.u = numbers, numbers[n:], numbers[n + m :]
    arrays.P_value, arrays.A_value = numbers[n + 2 * m :], numbers[n + 2 * m + in_P :]


@entry_point("int64(int64[::1], float64[::1])", nogil=False)
def inspect_vectors(pattern: np.ndarray, values: np.ndarray) -> int:
    """Also makes huge bounds infinite."""
    n, m, is_valid = pattern[0], pattern[1], True
    q, l, u = values[:n], values[n : n + m], values[n + m :]
    for j in range(n):
        is_valid &= abs(q[j]) < math.inf
    for i in range(m):
        is_valid &= (l[i] <= u[i]) & (l[i] < INFINITE) & (u[i] > -INFINITE)
        l[i], u[i] = l[i] if l[i] > -INFINITE else -math.inf, u[i] if u[i] < INFINITE else math.inf
    return VALID if is_valid else INVALID


@entry_point("int64(int64[::1], float64[::1], float64[::1])", nogil=False)
def inspect_matrices(pattern: np.ndarray, entries: np.ndarray, margins: np.ndarray) -> int:
    """A P whose diagonal dominates is convex. `margins` is room for working that out, and must be zero."""
    n, m, is_valid, is_dominant = pattern[0], pattern[1], True, True
    P_start, A_start, rows = pattern[2 : n + 3], pattern[n + 3 : 2 * n + 4], pattern[2 * n + 4 :]
    for j in range(n):
        is_valid &= (0 <= P_start[j] <= P_start[j + 1]) & (0 <= A_start[j] <= A_start[j + 1])
    for k in range(entries.size):
        is_valid &= (rows[k] >= 0) & (rows[k] < (n if k < P_start[n] else m)) & (abs(entries[k]) < math.inf)
    for j in range(n * is_valid):
        for k in range(P_start[j], P_start[j + 1]):
            if rows[k] == j:
                margins[j] += entries[k]
            elif rows[k] < j:
                margins[rows[k]] -= abs(entries[k])
                margins[j] -= abs(entries[k])
    for j in range(n):
        is_dominant &= margins[j] >= 0.0
    return INVALID if not is_valid else VALID if is_dominant else MAYBE_CONCAVE
