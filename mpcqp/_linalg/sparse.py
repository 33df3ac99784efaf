"""Products across lanes that skip the entries which are zero at every stage."""

import numpy as np

from .._jit.kernel import inline, kernel
from .._jit.record import Record, zeros
from .._jit.vector import Vec, lane_max, maximum, splat
from .._jit.views import Floats, Floats2, Ints2, Vecs, Vecs2, Vecs3
from .products import matvec, vecmat

# An indexed entry costs about two dense ones, and each row or column about as much again.
_INDEXED_COST = 2


class Pattern(Record):
    rows: int
    columns: int
    magnitude: Floats2  # the largest of each entry over all stages
    in_row: Ints2  # [row]: a count, then as many columns, rising
    in_column: Ints2
    is_sparse: int


def new_pattern(rows: int, columns: int) -> Pattern:
    return Pattern(
        rows=rows,
        columns=columns,
        magnitude=zeros(rows, columns),
        in_row=zeros(rows, columns + 1, dtype=np.int64),
        in_column=zeros(columns, rows + 1, dtype=np.int64),
    )


@kernel
def find_pattern(pattern: Pattern, matrices: Vecs3, count: int, usual_rows: int) -> None:
    """Survey `count` matrices. Most products will use only their first `usual_rows` rows."""
    cost = 0
    for j in range(pattern.columns):
        pattern.in_column[j, 0] = 0
    for i in range(pattern.rows):
        in_row, entries = pattern.in_row[i], 0
        for j in range(pattern.columns):
            largest = splat(0.0)
            for slot in range(count):
                largest = maximum(abs(matrices[slot, i, j]), largest)
            pattern.magnitude[i, j] = lane_max(largest)
            if pattern.magnitude[i, j] > 0.0:
                in_column = pattern.in_column[j]
                entries, in_column[0] = entries + 1, in_column[0] + 1
                in_row[entries], in_column[in_column[0]] = j, i
        in_row[0] = entries
        cost += _INDEXED_COST * (entries + 1) * (i < usual_rows)
    pattern.is_sparse = cost < usual_rows * pattern.columns


@inline
def row_times(matrix: Vecs2, pattern: Pattern, i: int, vector: Vecs) -> Vec:
    row, in_row, total = matrix[i], pattern.in_row[i], splat(0.0)
    for k in range(1, in_row[0] + 1):
        total += row[in_row[k]] * vector[in_row[k]]
    return total


@kernel
def multiply(out: Vecs, matrix: Vecs2, pattern: Pattern, vector: Vecs, rows: int) -> None:
    """out = matrix @ vector, for the first `rows`."""
    if not pattern.is_sparse:
        matvec(out, None, matrix, vector, rows, pattern.columns)
        return
    for i in range(rows):
        out[i] = row_times(matrix, pattern, i, vector)


@kernel
def multiply_transposed(out: Vecs, matrix: Vecs2, pattern: Pattern, vector: Vecs, rows: int) -> None:
    """out = vector @ matrix, for the first `rows`."""
    if not pattern.is_sparse:
        vecmat(out, None, vector, matrix, pattern.columns, rows)
        return
    for j in range(pattern.columns):
        in_column, total = pattern.in_column[j], splat(0.0)
        for k in range(1, in_column[0] + 1):
            if in_column[k] >= rows:
                break
            total += matrix[in_column[k], j] * vector[in_column[k]]
        out[j] = total


@kernel
def row_bound(pattern: Pattern, i: int, sizes: Floats) -> float:
    """What the terms of row i can add up to, if the vector's entries are no larger than `sizes`."""
    in_row, total = pattern.in_row[i], 0.0
    for k in range(1, in_row[0] + 1):
        total += pattern.magnitude[i, in_row[k]] * sizes[in_row[k]]
    return total


@kernel
def column_bound(pattern: Pattern, j: int, sizes: Floats) -> float:
    in_column, total = pattern.in_column[j], 0.0
    for k in range(1, in_column[0] + 1):
        total += pattern.magnitude[in_column[k], j] * sizes[in_column[k]]
    return total
