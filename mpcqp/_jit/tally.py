"""Tallies: the named sums and maxima that a job leaves for each group, for the leader to gather."""

from typing import Any

from llvmlite import ir

from .kernel import I64, Definition, primitive
from .record import Record, shape
from .views import Cursor


def tallies_of(cls: type[Record]) -> Any:
    """The shape of an array with one record of this class for each group. All its fields must be numbers."""
    return shape("group", len(cls._type.fields))


def tally_in(cls: type[Record]) -> Any:
    """A primitive that reads a row of such an array as a record."""

    def define(row: Any) -> Definition:
        def emit(context: Any, builder: ir.IRBuilder, args: list[ir.Value]) -> ir.Value:
            return Cursor.unpack(builder, row, args[0]).address(ir.IntType(8), I64(8 * len(cls._type.fields)))

        return cls._type, emit

    return primitive(define)
