"""Data for every stage, in the lane layout."""

from .._jit.kernel import inline
from .._jit.record import Record, vecs
from .._jit.views import Ints, Vecs2, Vecs3
from .layout import Layout


class StageArray(Record):
    """One matrix for each stage. Blocks with equal data share a slot."""

    values: Vecs3  # [slot, row, column]
    slot: Ints  # of each block
    first_stage: Ints  # of each slot
    slots: int
    varies: int  # or else all stages but the last are equal


def new_stage_array(layout: Layout, varies: bool, rows: int, columns: int) -> StageArray:
    slot, first_stage = layout.own_slots if varies else layout.shared_slots
    values = vecs(len(first_stage), rows, columns)
    return StageArray(values=values, slot=slot, first_stage=first_stage, slots=len(values), varies=varies)


@inline
def at_block(array: StageArray, block: int) -> Vecs2:
    return array.values[array.slot[block]]
