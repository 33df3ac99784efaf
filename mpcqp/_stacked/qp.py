"""The caller's QP: minimise ½ z'P z + q'z subject to l ≤ A z ≤ u. Entries below P's diagonal are ignored.

It lies in two flat arrays. `pattern` has n, m, the column starts of P and of A, and their row indices.
`values` has q, l, u, and the entries of P and of A.
"""

import copy
import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy import asarray  # looking it up in numpy takes as long as a small copy

from .._jit.cache import entry_point
from .._jit.kernel import inline
from .._jit.record import Record, address_of
from .._jit.views import Floats, Ints, floats_at, ints_at
from .._problem.arrays import real_array
from .._problem.fields import INFINITE
from .convexity import is_convex

_VALID, _INVALID, _MAYBE_CONCAVE = range(3)
_FLOAT = np.dtype(np.float64)


class NotConvexError(ValueError):
    pass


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


@entry_point("int64(int64[::1], float64[::1], float64[::1])", nogil=False)
def inspect(pattern: np.ndarray, values: np.ndarray, margins: np.ndarray) -> int:
    """Check the vectors, and make huge bounds infinite. Given room for P's `margins`, check the matrices too."""
    n, m, is_valid, is_dominant = pattern[0], pattern[1], True, True
    for j in range(n):
        is_valid &= abs(values[j]) < math.inf
    for i in range(n, n + m):
        low, high = values[i], values[i + m]
        is_valid &= (low <= high) & (low < INFINITE) & (high > -INFINITE)
        values[i], values[i + m] = low if low > -INFINITE else -math.inf, high if high < INFINITE else math.inf
    if not (is_valid and margins.size):
        return _VALID if is_valid else _INVALID
    in_P, rows = pattern[n + 2], 2 * n + 4
    for j in range(2, n + 2):
        is_valid &= (0 <= pattern[j] <= pattern[j + 1]) & (0 <= pattern[j + n + 1] <= pattern[j + n + 2])
    for k in range(pattern.size - rows):
        is_valid &= (0 <= pattern[rows + k] < (n if k < in_P else m)) & (abs(values[n + 2 * m + k]) < math.inf)
    for j in range(n * is_valid):
        for k in range(pattern[j + 2], pattern[j + 3]):
            i, entry = pattern[rows + k], values[n + 2 * m + k]
            if i == j:
                margins[j] += entry
            elif i < j:
                margins[i], margins[j] = margins[i] - abs(entry), margins[j] - abs(entry)
    for j in range(n):
        is_dominant &= margins[j] >= 0.0
    return _INVALID if not is_valid else _VALID if is_dominant else _MAYBE_CONCAVE


def checked_vector(name: str, value: Any, size: int) -> np.ndarray:
    array = asarray(value)
    if array.dtype is not _FLOAT:
        array = real_array(name, value)
    if array.shape != (size,):
        if array.size != size or sum(length > 1 for length in array.shape) > 1:
            raise ValueError(f"{name} must have {size} entries, but has shape {array.shape}")
        array = array.reshape(size)
    return array


class StackedQp:
    """It owns copies of its data, which are always valid. `P` and `A` are compressed by columns."""

    def __init__(self, P: Any, q: Any, A: Any, l: Any, u: Any) -> None:
        m, n = self.m, self.n = A.shape
        in_P, in_A = P.indptr[-1], A.indptr[-1]
        pattern = np.concatenate(((n, m), P.indptr, A.indptr, P.indices[:in_P], A.indices[:in_A]), dtype=np.int64)
        vectors = checked_vector("q", q, n), checked_vector("l", l, m), checked_vector("u", u, m)
        self._keep(
            pattern,
            np.concatenate(
                (*vectors, checked_vector("P", P.data[:in_P], in_P), checked_vector("A", A.data[:in_A], in_A))
            ),
        )
        self._check(self.values, True)

    def _keep(self, pattern: np.ndarray, values: np.ndarray) -> None:
        self.pattern, self.values, self._draft = pattern, values, None
        self.addresses = address_of(pattern), address_of(values)
        self.matrices = object()
        """Stands for P and A as they are now."""

    def copy(self) -> "StackedQp":
        twin = copy.copy(self)
        twin._keep(self.pattern, self.values.copy())
        twin.matrices = self.matrices
        return twin

    def arguments(self) -> dict[str, Any]:
        """Keywords that make this QP again."""
        n, parts, (starts, rows) = self.n, self.parts(self.values.copy()), self._pattern_of_P()
        P = sp.csc_matrix((parts["P"], rows, starts), (n, n))
        A = sp.csc_matrix(
            (parts["A"], self.pattern[2 * n + 4 + len(rows) :], self.pattern[n + 3 : 2 * n + 4]), (self.m, n)
        )
        return parts | dict(P=P, A=A)

    def parts(self, values: np.ndarray) -> dict[str, np.ndarray]:
        n, m, P_end = self.n, self.m, self.n + 2 * self.m + self.pattern.item(self.n + 2)
        l, u = values[n : n + m], values[n + m : n + 2 * m]
        return dict(q=values[:n], l=l, u=u, P=values[n + 2 * m : P_end], A=values[P_end:])

    def _pattern_of_P(self) -> tuple[np.ndarray, np.ndarray]:
        starts = self.pattern[2 : self.n + 3]
        return starts, self.pattern[2 * self.n + 4 :][: starts[-1]]

    def _check(self, values: np.ndarray, with_matrices: bool) -> None:
        verdict = inspect()(self.pattern, values, np.zeros(self.n * with_matrices))
        if verdict == _INVALID:
            raise ValueError(self._complaint(self.parts(values)))
        if verdict == _MAYBE_CONCAVE and not is_convex(*self._pattern_of_P(), self.parts(values)["P"]):
            raise NotConvexError("P must be positive semidefinite for the cost to be convex")

    @staticmethod
    def _complaint(parts: dict[str, np.ndarray]) -> str:
        l, u = parts["l"], parts["u"]
        for name, values in parts.items():
            is_fine = l < INFINITE if name == "l" else u > -INFINITE if name == "u" else np.isfinite(values)
            if not is_fine.all():
                index, what = np.argmin(is_fine), "stored entry" if name in "PA" else "entry"
                return f"{what} {index} of {name} is {values[index]}" + ", or not a number" * (name in "lu")
        if (l > u).any():
            return f"l must not exceed u, but in row {np.argmax(l > u)} l is {l[l > u][0]} and u is {u[l > u][0]}"
        return "the indices of P or A do not fit their shapes"

    def _new_draft(self) -> Any:
        draft, size = self.values.copy(), self.n + 2 * self.m
        return draft, self.parts(draft), draft[:size], self.values[:size]

    def _places(self, name: str, indices: Any, count: int) -> Any:
        """Indices count the entries of A, or of P's upper triangle."""
        places: Any = slice(None)
        if name == "P":
            starts, rows = self._pattern_of_P()
            places = np.flatnonzero(rows <= np.arange(self.n).repeat(np.diff(starts)))
            count = len(places)
        if indices is None:
            return places, count
        chosen = asarray(indices).ravel()
        if chosen.size and not (chosen.dtype.kind in "iu" and 0 <= chosen.min() <= chosen.max() < count):
            raise ValueError(f"{name}x_idx must hold whole numbers from 0 to {count - 1}")
        return places[chosen.astype(int)] if name == "P" else chosen.astype(int), chosen.size

    def update(self, q: Any, l: Any, u: Any, entries: dict[str, tuple[Any, Any]]) -> None:
        """None keeps a vector. `entries` has values and indices for "P" or "A". A refused update changes nothing."""
        draft, parts, new_vectors, vectors = self._draft = self._draft or self._new_draft()  # type: ignore[assignment]
        try:
            if q is not None:
                parts["q"][...] = checked_vector("q", q, self.n)
            if l is not None:
                parts["l"][...] = checked_vector("l", l, self.m)
            if u is not None:
                parts["u"][...] = checked_vector("u", u, self.m)
            for name, (values, indices) in entries.items():
                places, count = self._places(name, indices, len(parts[name]))
                parts[name][places] = checked_vector(f"{name}x", values, count)
            self._check(draft, bool(entries))
        except BaseException:
            self._draft = None
            raise
        if entries:
            self.values[...], self.matrices = draft, object()
        else:
            vectors[...] = new_vectors
