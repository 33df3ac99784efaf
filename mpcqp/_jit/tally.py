"""Tallies: the named sums and maxima that a job leaves for each group, for the leader to gather."""

from typing import Any

import numpy as np
from llvmlite import ir

from .kernel import I64, Definition, primitive
from .machine import CACHE_LINE
from .record import Record, zeros
from .views import Cursor


def lines_for(groups: int, count: int) -> np.ndarray:
    """`count` doubles for each group, on cache lines that no other group writes to."""
    per_line = CACHE_LINE // 8
    return zeros(groups, -(-count // per_line) * per_line)


def new_tallies(cls: type[Record], groups: int) -> np.ndarray:
    """Storage for one record of this class for each group. All its fields must be numbers."""
    return lines_for(groups, len(cls._type.fields))


def tally_in(cls: type[Record]) -> Any:
    """A primitive that reads a row of `new_tallies` as a record."""

    def define(row: Any) -> Definition:
        def emit(context: Any, builder: ir.IRBuilder, args: list[ir.Value]) -> ir.Value:
            return Cursor.unpack(builder, row, args[0]).address(ir.IntType(8), I64(8 * len(cls._type.fields)))

        return cls._type, emit

    return primitive(define)
