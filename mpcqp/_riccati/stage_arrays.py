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
    row_slot: Ints  # LANES * slot + lane of each stage


def new_stage_array(layout: Layout, varies: bool, rows: int, columns: int) -> StageArray:
    slot, first_stage = layout.own_slots if varies else layout.shared_slots
    row_slot = layout.own_rows if varies else layout.shared_rows
    values = vecs(len(first_stage), rows, columns)
    return StageArray(values=values, slot=slot, first_stage=first_stage, slots=len(values), row_slot=row_slot)


@inline
def at_block(array: StageArray, block: int) -> Vecs2:
    return array.values[array.slot[block]]
