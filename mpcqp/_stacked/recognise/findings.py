"""The record that holds an analysis."""

from functools import cache

from ..._jit.blueprint import Blueprint
from ..._jit.record import Record, shape
from ..._jit.views import Ints
from ..arrays import Arrays
from .levels import MOST_BORN, Levels
from .pivots import Pivots
from .roles import Roles
from .terms import Terms

ON_INPUT, ON_STATE, MIXED, TERMINAL, ON_CONSTANTS, MERGED = range(6)
"""Where a limit goes. A MERGED one shares the place of an earlier row that bounds the same form."""
WITH_SUMS, WITHOUT_SUMS, AS_ONE_STAGE = range(3)
_BLUEPRINT_SIZES = 64, 256  # variables, with two rows and sixteen entries for each


class Analysis(Record):
    terms: Terms
    roles: Roles
    levels: Levels
    pivots: Pivots
    home: Ints = shape("row")  # of a limit
    next_merged: Ints = shape("row")  # the rows of one place form a list, which ends at -1
    sum_start: Ints = shape("row")  # the first stage that adds to a sum
    taken: Ints = shape("variable")  # which of its two bounds, as an input and as a state, a limit has: two bits
    states: Ints = shape("stage")  # how many each stage has
    counts: Ints = shape("stage")  # scratch
    way: int  # to look for stages
    sums: int  # how many rows are added up by states
    core: int  # how many variables need room
    horizon: int
    nx: int
    nu: int
    ng: int
    nf: int
    is_soft: int
    most_defined: int  # in one stage
    inverse_size: int  # the squares of those counts, added up


def _new_records(n: int, m: int, entries: int) -> Analysis:
    count = m + entries // 2
    lengths = dict(variable=n + 2, row=m, term=count + 2, entry=entries, value=entries + n, length=n + count + 2)
    lengths |= dict(stage=2 * n + count + 8, pivot=min(m, n, MOST_BORN) + 1, born=min(n, MOST_BORN))
    terms = Terms(lengths, given=Arrays())
    roles = Roles(lengths, terms=terms)
    levels = Levels(lengths, terms=terms, roles=roles)
    return Analysis(lengths, terms=terms, roles=roles, levels=levels, pivots=Pivots(lengths, levels=levels))


@cache
def _blueprint(size: int) -> Blueprint[Analysis]:
    return Blueprint(_new_records(size, 2 * size, 16 * size))


def new_analysis(n: int, m: int, entries: int) -> Analysis:
    """With room for a graph of so many entries. For a small QP, building the records would take longest."""
    for size in _BLUEPRINT_SIZES:
        if max(n, m / 2, entries / 16) <= size:
            return _blueprint(size).build()
    return _new_records(n, m, entries)
