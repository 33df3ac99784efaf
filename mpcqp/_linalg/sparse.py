"""Products across lanes that skip the entries which are zero at every stage."""

from typing import Any

from .._jit.iteration import leading
from .._jit.kernel import inline, kernel
from .._jit.record import Record, shape
from .._jit.vector import lane_max, maximum, splat
from .._jit.views import Floats, Floats2, Ints2, Vecs, Vecs2, Vecs3
from .products import matvec, vecmat

# An indexed entry costs about two dense ones, and each row or column about as much again.
_INDEXED_COST = 2


class Pattern(Record):
    rows: int
    columns: int
    magnitude: Floats2 = shape("row", "column")  # the largest of each entry over all stages
    in_row: Ints2 = shape("row", "column_list")  # a count, then as many columns, rising
    in_column: Ints2 = shape("column", "row_list")
    is_sparse: int


def new_pattern(rows: int, columns: int) -> Pattern:
    lengths = dict(row=rows, column=columns, row_list=rows + 1, column_list=columns + 1)
    return Pattern(lengths, rows=rows, columns=columns)


@inline
def columns_in(pattern: Pattern, row: int) -> Any:
    """Those in which the row has an entry, rising."""
    return leading(pattern.in_row[row, 1:], pattern.in_row[row, 0])


@inline
def rows_in(pattern: Pattern, column: int) -> Any:
    return leading(pattern.in_column[column, 1:], pattern.in_column[column, 0])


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


@kernel
def multiply(out: Vecs, matrix: Vecs2, pattern: Pattern, vector: Vecs, rows: int) -> None:
    """out = matrix @ vector, for the first `rows`."""
    if not pattern.is_sparse:
        matvec(out, None, matrix, vector, rows, pattern.columns)
        return
    for i in range(rows):
        total = splat(0.0)
        for j in columns_in(pattern, i):
            total += matrix[i, j] * vector[j]
        out[i] = total


@kernel
def multiply_transposed(out: Vecs, matrix: Vecs2, pattern: Pattern, vector: Vecs, rows: int) -> None:
    """out = vector @ matrix, for the first `rows`."""
    if not pattern.is_sparse:
        vecmat(out, None, vector, matrix, pattern.columns, rows)
        return
    for j in range(pattern.columns):
        total = splat(0.0)
        for i in rows_in(pattern, j):
            if i >= rows:
                break
            total += matrix[i, j] * vector[i]
        out[j] = total


@kernel
def row_bound(pattern: Pattern, i: int, sizes: Floats) -> float:
    """What the terms of row i can add up to, if the vector's entries are no larger than `sizes`."""
    total = 0.0
    for j in columns_in(pattern, i):
        total += pattern.magnitude[i, j] * sizes[j]
    return total


@kernel
def column_bound(pattern: Pattern, j: int, sizes: Floats) -> float:
    total = 0.0
    for i in rows_in(pattern, j):
        total += pattern.magnitude[i, j] * sizes[i]
    return total
