"""The caller's QP in Python: checked copies of its data, and their updates."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy import asarray, concatenate, empty  # looking them up in numpy takes as long as a small copy

from .._jit.record import address_of
from .._problem.arrays import is_finite, real_array
from .._problem.fields import INFINITE
from .arrays import INVALID, MAYBE_CONCAVE, VALID, inspect_matrices, write_vectors
from .convexity import is_convex

_FLOAT = np.dtype(np.float64)


class NotConvexError(ValueError):
    pass


def checked_vector(name: str, value: Any, size: int) -> np.ndarray:
    array = asarray(value)
    if array.dtype != _FLOAT:
        array = real_array(name, value)
    if array.shape != (size,):
        if array.size != size or sum(length > 1 for length in array.shape) > 1:
            raise ValueError(f"{name} must have {size} entries, but has shape {array.shape}")
        array = array.reshape(size)
    return array


class Matrices:
    """P and A. They are valid, and do not change."""

    def __init__(self, pattern: np.ndarray, entries: np.ndarray, is_P_known: bool = False) -> None:
        self.pattern, self.entries, self.address = pattern, entries, address_of(pattern)
        n, self.m = pattern[:2].tolist()
        self.n, self.in_P = n, pattern.item(n + 2)
        self._starts, self._rows = pattern[2 : n + 3], pattern[2 * n + 4 :][: self.in_P]  # of P
        if is_P_known and is_finite(entries):
            return
        verdict = inspect_matrices()(pattern, entries, np.zeros(n))
        if verdict == INVALID:
            for name, own in dict(P=entries[: self.in_P], A=entries[self.in_P :]).items():
                for index in np.flatnonzero(~np.isfinite(own)):
                    raise ValueError(f"{name} must be finite, but its stored entry {index} is {own[index]}")
            raise ValueError("the indices of P or A do not fit their shapes")
        if verdict == MAYBE_CONCAVE and not is_convex(self._starts, self._rows, entries[: self.in_P]):
            raise NotConvexError("P must be positive semidefinite for the cost to be convex")

    def sparse(self) -> dict[str, Any]:
        n, pattern, entries, in_P = self.n, self.pattern.copy(), self.entries.copy(), self.in_P
        A = sp.csc_matrix((entries[in_P:], pattern[2 * n + 4 + in_P :], pattern[n + 3 : 2 * n + 4]), (self.m, n))
        return dict(P=sp.csc_matrix((entries[:in_P], self._rows.copy(), self._starts.copy()), (n, n)), A=A)

    def changed(self, changes: dict[str, tuple[Any, Any]]) -> Matrices:
        """For "P" or "A": values, and their indices or None. Of P, only the upper triangle's entries count."""
        entries = self.entries.copy()
        for name, (values, indices) in changes.items():
            places: Any = slice(self.in_P, None)
            if name == "P":
                places = np.flatnonzero(self._rows <= np.arange(self.n).repeat(np.diff(self._starts)))
            own = entries[places]
            if indices is None:
                own = checked_vector(f"{name}x", values, len(own))
            else:
                chosen = asarray(indices).ravel()
                if chosen.size and not (chosen.dtype.kind in "iu" and 0 <= chosen.min() <= chosen.max() < len(own)):
                    raise ValueError(f"{name}x_idx must hold whole numbers from 0 to {len(own) - 1}")
                own[chosen.astype(int)] = checked_vector(f"{name}x", values, chosen.size)
            entries[places] = own
        return Matrices(self.pattern, entries, "P" not in changes)


_latest: list[Any] = [((), None)]


def _content_of(P: Any, A: Any) -> tuple[Any, ...]:
    arrays = P.data, A.data, P.indices, A.indices, P.indptr, A.indptr
    return A.shape, P.data.dtype, A.data.dtype, *[array.tobytes() for array in arrays]


def matrices_of(P: Any, A: Any) -> Matrices:
    """Of two that are compressed by columns. A program that sets up at each step mostly gives the same ones again."""
    content, (last_content, matrices) = _content_of(P, A), _latest[0]
    if content != last_content:
        if not (P.has_sorted_indices and A.has_sorted_indices):
            P.sort_indices()  # in place, as OSQP does: callers go on to pass `A.data` as `Ax`
            A.sort_indices()
            content = _content_of(P, A)
        in_P, in_A = P.indptr[-1], A.indptr[-1]
        pattern = concatenate((A.shape[::-1], P.indptr, A.indptr, P.indices[:in_P], A.indices[:in_A]), dtype=np.int64)
        entries = concatenate((checked_vector("P", P.data[:in_P], in_P), checked_vector("A", A.data[:in_A], in_A)))
        if len(pattern) != 2 * A.shape[1] + 4 + len(entries):
            raise ValueError("the indices of P or A do not fit their shapes")
        matrices = Matrices(pattern, entries)
        _latest[0] = content, matrices
    return matrices  # type: ignore[no-any-return]


def _complaint(q: np.ndarray, l: np.ndarray, u: np.ndarray) -> str:
    for index in np.flatnonzero(~np.isfinite(q)):
        return f"q must be finite, but q[{index}] is {q[index]}"
    for name, bounds, sign in (("l", l, 1), ("u", u, -1)):
        for index in np.flatnonzero(~(sign * bounds < INFINITE)):
            return f"{name} must hold numbers that a row can reach, but {name}[{index}] is {bounds[index]}"
    index = np.argmax(l > u)
    return f"l must not exceed u, but l[{index}] is {l[index]} and u[{index}] is {u[index]}"


@lru_cache(maxsize=64)
def _example(size: int) -> np.ndarray:
    return np.broadcast_to(0.0, size)


class StackedQp:
    """It is always valid: a refused update changes nothing."""

    def __init__(self, matrices: Matrices, q: Any, l: Any, u: Any) -> None:
        n, m = self.n, self.m = matrices.n, matrices.m
        self.matrices, self.values = matrices, empty(n + 2 * m + len(matrices.entries))
        self.values[n + 2 * m :], self.address = matrices.entries, address_of(self.values)
        self._examples, self._write = (_example(n), _example(m)), write_vectors()
        self.update(q, l, u, {})

    @property
    def vectors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Views of q, l and u."""
        n, m, values = self.n, self.m, self.values
        return values[:n], values[n : n + m], values[n + m : n + 2 * m]

    def update(self, q: Any, l: Any, u: Any, entries: dict[str, tuple[Any, Any]]) -> None:
        """None keeps a vector. For `entries`, see `Matrices.changed`."""
        matrices, (like_q, like_l) = self.matrices.changed(entries) if entries else self.matrices, self._examples
        objects = q is not None and id(q), l is not None and id(l), u is not None and id(u)
        verdict = self._write(matrices.address, self.address, *objects, id(like_q), id(like_l))
        if verdict != VALID:
            given = zip("qlu", (q, l, u), self.vectors, strict=True)
            vectors = [own if new is None else checked_vector(name, new, len(own)) + 0.0 for name, new, own in given]
            if self._write(matrices.address, self.address, *map(id, vectors), id(like_q), id(like_l)) != VALID:
                raise ValueError(_complaint(*vectors))
        if entries:
            self.matrices, self.values[self.n + 2 * self.m :] = matrices, matrices.entries
