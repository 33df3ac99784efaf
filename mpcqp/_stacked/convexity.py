"""Whether a sparse cost is convex."""

from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf
from scipy.sparse.linalg import splu

from .._problem.rules import DOUBLE_ROUNDING, LEAST_ROUNDING, SHARED_ROUNDING, SINGLE_ROUNDING

_LARGEST_DENSE = 200  # variables: up to here a dense factor takes less time than setting up a sparse one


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
        transposed = np.bincount(j * n + i, values, n * n)
        transposed[:: n + 1] += lift
        return not dpotrf(transposed.reshape(n, n).T, overwrite_a=True, clean=False)[1]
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
