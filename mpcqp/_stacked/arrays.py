"""The caller's QP as kernels see it: minimise ½ z'P z + q'z subject to l ≤ A z ≤ u.

It lies in two flat arrays. `pattern` has n, m, the column starts of P and of A, and their row indices.
`values` has q, l, u, and the entries of P and of A. Entries below P's diagonal are ignored.
"""

import math

import numpy as np

from .._jit.cache import entry_point
from .._jit.kernel import inline
from .._jit.objects import data_if_alike
from .._jit.record import Record
from .._jit.views import Floats, Ints, floats_at, ints_at
from .._linalg.copy import copy_floats
from .._problem.fields import INFINITE

VALID, INVALID, MAYBE_CONCAVE, UNLIKE = range(4)


class Arrays(Record):
    n: int
    m: int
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
    arrays.n, arrays.m, starts = n, m, ints_at(pattern, 2 * n + 4)
    in_P, in_A = starts[n + 2], starts[2 * n + 3]
    rows, numbers = ints_at(pattern, 2 * n + 4 + in_P + in_A)[2 * n + 4 :], floats_at(values, n + 2 * m + in_P + in_A)
    arrays.P_start, arrays.A_start, arrays.P_row, arrays.A_row = starts[2:], starts[n + 3 :], rows, rows[in_P:]
    arrays.q, arrays.l, arrays.u = numbers, numbers[n:], numbers[n + m :]
    arrays.P_value, arrays.A_value = numbers[n + 2 * m :], numbers[n + 2 * m + in_P :]


@inline
def _source(vector: int, example: int, own: int) -> int:
    return data_if_alike(vector, example) if vector else own


@entry_point("int64(int64, int64, int64, int64, int64, int64, int64)", nogil=False)
def write_vectors(pattern: int, values: int, q: int, l: int, u: int, like_q: int, like_l: int) -> int:
    """Copy three Python objects into `values`, if they are valid and exactly like the examples. 0 keeps a vector.

    Huge bounds become infinite. In Python, checking all that would take as long as a small solve.
    """
    n, m, is_valid = ints_at(pattern, 2)[0], ints_at(pattern, 2)[1], True
    q, l, u = _source(q, like_q, values), _source(l, like_l, values + 8 * n), _source(u, like_l, values + 8 * (n + m))
    if not (q and l and u):
        return UNLIKE
    slope, low, high, own = floats_at(q, n), floats_at(l, m), floats_at(u, m), floats_at(values, n + 2 * m)
    for j in range(n):
        is_valid &= abs(slope[j]) < math.inf
    for i in range(m):
        is_valid &= (low[i] <= high[i]) & (low[i] < INFINITE) & (high[i] > -INFINITE)
    if not is_valid:
        return INVALID
    copy_floats(own, slope, n)
    for i in range(m):
        own[n + i], own[n + m + i] = (
            low[i] if low[i] > -INFINITE else -math.inf,
            high[i] if high[i] < INFINITE else math.inf,
        )
    return VALID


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
