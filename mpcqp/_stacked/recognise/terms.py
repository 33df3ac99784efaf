"""The QP as a graph of variables and *terms*. A term is a row of A, or an entry above P's diagonal.

The graph has the entries that are not zero, in this QP or in those before it. It serves any QP that it covers.
"""

import math
from typing import Any

from ..._jit.iteration import leading
from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, shape
from ..._jit.views import Floats, Ints
from ..arrays import Arrays

NEW_A, NEW_P, NOT_COVERED = 1, 2, 4


class Terms(Record):
    n: int
    m: int
    count: int  # the rows come first
    entries: int
    given: Arrays
    start: Ints = shape("term")  # of each term's entries, which are in the order of their variables
    variable: Ints = shape("entry")
    term: Ints = shape("entry")
    value: Floats = shape("value")  # both entries of a term of P have its value; P's diagonal follows the entries
    use_start: Ints = shape("variable")
    use: Ints = shape("entry")  # the entries, by variable
    was_equality: Ints = shape("row")  # in every QP that the graph was made from,
    was_free: Ints = shape("row")  # and whether both its bounds were infinite
    hits: int  # how many entries of the QP last offered were in the graph,
    misses: int  # and how many were not
    incoming: Floats = shape("value")  # scratch
    in_row: Ints = shape("row")
    in_column: Ints = shape("variable")
    listed_term: Ints = shape("entry")
    listed_variable: Ints = shape("entry")


@inline
def entries_of(terms: Terms, term: int) -> Any:
    return range(terms.start[term], terms.start[term + 1])


@inline
def variables_of(terms: Terms, term: int) -> Any:
    return leading(terms.variable[terms.start[term] :], terms.start[term + 1] - terms.start[term])


@inline
def uses_of(terms: Terms, v: int) -> Any:
    return leading(terms.use[terms.use_start[v] :], terms.use_start[v + 1] - terms.use_start[v])


@inline
def partner_of(terms: Terms, entry: int) -> int:
    """The other variable of a term of P."""
    return terms.variable[2 * terms.start[terms.term[entry]] + 1 - entry]


@inline
def curvature_of(terms: Terms, v: int) -> float:
    return terms.value[terms.entries + v]


@kernel
def fill(array: Ints, count: int, value: int) -> None:
    for i in range(count):
        array[i] = value


@kernel
def clear(array: Floats, count: int) -> None:
    for i in range(count):
        array[i] = 0.0


@kernel
def sort_by_key(order: Ints, start: Ints, keys: Ints, count: int, key_count: int) -> None:
    """List the indices below `count` by their keys, with those of key k from `start[k]` on. Negative keys drop out."""
    fill(start, key_count + 2, 0)
    for key in leading(keys, count):
        start[key + 2] += key >= 0
    for key in range(key_count):
        start[key + 2] += start[key + 1]
    for i in range(count):
        if keys[i] >= 0:
            order[start[keys[i] + 1]] = i
            start[keys[i] + 1] += 1


@inline
def _list_entry(terms: Terms, term: int, v: int) -> None:
    terms.listed_term[terms.entries], terms.listed_variable[terms.entries] = term, v
    terms.entries += 1


@kernel
def _include(terms: Terms, is_of_A: bool, i: int, j: int) -> None:
    """Entry (i, j), unless it is there already. The columns come in order."""
    if is_of_A and terms.in_row[i] != j:
        terms.in_row[i] = j
        _list_entry(terms, i, j)
    elif not is_of_A and i < j and terms.in_column[i] != j:
        terms.in_column[i] = j
        _list_entry(terms, terms.count, i)
        _list_entry(terms, terms.count, j)
        terms.count += 1


@kernel
def build_graph(terms: Terms, earlier: Terms) -> None:
    """Of the given QP, and of all that an `earlier` graph covers. That may be `terms` itself, which is still empty."""
    given, n, m, has_earlier = terms.given, terms.given.n, terms.given.m, earlier.address != terms.address
    terms.n, terms.m, terms.count = n, m, m
    fill(terms.in_row, m, -1)
    fill(terms.in_column, n, -1)
    for j in range(n):
        for k in range(given.A_start[j], given.A_start[j + 1]):
            if given.A_value[k] != 0.0:
                _include(terms, True, given.A_row[k], j)
        for k in range(given.P_start[j], given.P_start[j + 1]):
            if given.P_value[k] != 0.0:
                _include(terms, False, given.P_row[k], j)
        for e in uses_of(earlier, j):
            is_of_A = earlier.term[e] < m
            _include(terms, is_of_A, earlier.term[e] if is_of_A else partner_of(earlier, e), j)
    sort_by_key(terms.use, terms.start, terms.listed_term, terms.entries, terms.count)
    for e in range(terms.entries):
        terms.term[e], terms.variable[e] = terms.listed_term[terms.use[e]], terms.listed_variable[terms.use[e]]
    sort_by_key(terms.use, terms.use_start, terms.variable, terms.entries, n)
    for r in range(m):
        terms.was_equality[r] = given.l[r] == given.u[r] and (not has_earlier or earlier.was_equality[r] != 0)
        is_free = given.l[r] == -math.inf and given.u[r] == math.inf
        terms.was_free[r] = is_free and (not has_earlier or earlier.was_free[r] != 0)


@kernel
def take_matrices(terms: Terms) -> int:
    """Returns which of NEW_A and NEW_P hold. If it returns NOT_COVERED, the graph's values stay as they were."""
    given, incoming, in_row, in_column, hits, misses = terms.given, terms.incoming, terms.in_row, terms.in_column, 0, 0
    clear(incoming, terms.entries + terms.n)
    fill(in_row, terms.m, -1)
    fill(in_column, terms.n, -1)
    for j in range(terms.n):
        for e in uses_of(terms, j):
            if terms.term[e] < terms.m:
                in_row[terms.term[e]] = e
            else:
                in_column[partner_of(terms, e)] = e
        for k in range(given.A_start[j], given.A_start[j + 1]):
            if given.A_value[k] != 0.0:
                e = in_row[given.A_row[k]]
                if e >= 0 and terms.variable[e] == j:
                    incoming[e], hits = incoming[e] + given.A_value[k], hits + 1
                else:
                    misses += 1
        for k in range(given.P_start[j], given.P_start[j + 1]):
            i = given.P_row[k]
            if i == j:
                incoming[terms.entries + j] += given.P_value[k]
            elif i < j and given.P_value[k] != 0.0:
                e = in_column[i]
                if e >= 0 and terms.variable[e] == j:
                    incoming[e - 1] = incoming[e] = incoming[e] + given.P_value[k]
                    hits += 2
                else:
                    misses += 2
    terms.hits, terms.misses, news, in_A = hits, misses, 0, terms.start[terms.m]
    for e in range(0 if misses else terms.entries + terms.n):
        news |= (terms.value[e] != incoming[e]) << (e >= in_A)
        terms.value[e] = incoming[e]
    return NOT_COVERED if misses else news
