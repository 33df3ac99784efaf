"""Whether a sparse cost is convex."""

import math
from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .._jit.cache import entry_point
from .._jit.record import address_of
from .._jit.vector import LANES, lane_sum, splat
from .._jit.views import floats_at, vecs_from, with_width
from .._linalg.products import vecs_for
from .._problem.rules import DOUBLE_ROUNDING, LEAST_ROUNDING, SHARED_ROUNDING, SINGLE_ROUNDING

_LARGEST_DENSE = 200  # variables: up to here a dense factor takes less time than setting up a sparse one


@entry_point("boolean(int64, int64, int64)")
def has_dense_factor(address: int, n: int, width: int) -> bool:
    """Cholesky's, in place, of a lower triangle whose rows are padded with zeros to whole Vecs.

    LAPACK would wake the threads of BLAS, which on a busy machine takes many times as long as a solve.
    """
    factor = with_width(floats_at(address, (n + 1) * width), width)
    row = factor[n]  # the row so far
    for i in range(n):
        for j in range(i + 1):
            total, done, other = splat(0.0), vecs_from(row), vecs_from(row if i == j else factor[j])
            for v in range(vecs_for(j)):
                total += done[v] * other[v]
            rest = factor[i, j] - lane_sum(total)
            if i == j and not rest > 0.0:
                return False
            row[j] = math.sqrt(rest) if i == j else rest / factor[j, j]
        for j in range(i + 1):
            factor[i, j], row[j] = row[j], 0.0
    return True


@lru_cache(maxsize=4)  # a program that sets up at each step mostly gives the same P
def _has_cholesky_factor(starts: bytes, rows: bytes, entries: bytes) -> bool:
    """Once it is lifted by rounding, as a `Problem`'s weights are."""
    i, values, lengths = np.frombuffer(rows, np.int64), np.frombuffer(entries), np.diff(np.frombuffer(starts, np.int64))
    n = len(lengths)
    j = np.arange(n).repeat(lengths.astype(int))
    diagonal = abs(np.bincount(j, values * (i == j), n))
    with np.errstate(over="ignore"):
        precision = SINGLE_ROUNDING if (values.astype(np.float32) == values).all() else DOUBLE_ROUNDING
    lift = precision * diagonal + (SHARED_ROUNDING * diagonal.max() + LEAST_ROUNDING)
    if n <= _LARGEST_DENSE or 4 * len(values) > n * n:
        width = n + -n % LANES
        lower = np.bincount(j * width + i, values * (i <= j), (n + 1) * width)
        lower[: n * width : width + 1] += lift
        return bool(has_dense_factor()(address_of(lower), n, width))
    upper = sp.triu(sp.csc_matrix((values, (i, j)), (n, n)))
    try:
        whole = (upper + sp.triu(upper, 1).T + sp.diags(lift)).tocsc()
        factor = splu(whole, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=dict(SymmetricMode=True))
    except RuntimeError:  # a pivot is zero
        return False
    return bool((factor.perm_r == factor.perm_c).all() and (factor.U.diagonal() > 0).all())


def is_convex(starts: np.ndarray, rows: np.ndarray, entries: np.ndarray) -> bool:
    """Of a matrix compressed by columns, whose upper triangle counts."""
    return _has_cholesky_factor(starts.tobytes(), rows.tobytes(), entries.tobytes())
