"""Where each stage lives in the lane layout.

The horizon is cut into segments of `length` stages. As many segments as there are SIMD lanes make
a group. A block holds stage j of the segments of a group. Each group has one more block
than stages, for the states and costates at which its segments end; they repeat, bit for bit, the
start of the next segments. So the successor of block b is b + 1, and groups share no memory.
"""

from functools import cached_property, lru_cache

import numpy as np

from .._jit.record import ints
from .._jit.vector import LANES


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


class Layout:
    def __init__(self, count: int, length: int) -> None:
        self.count, self.length = count, min(length, count)
        self.segments = ceil_div(count, self.length)
        self.groups = ceil_div(self.segments, LANES)
        self.blocks = self.groups * (self.length + 1)

    @cached_property
    def first_stage(self) -> np.ndarray:
        """The stage in lane 0 of each block. Each further lane is `length` stages later."""
        group, j = np.divmod(np.arange(self.blocks), self.length + 1)
        return group * LANES * self.length + j

    @cached_property
    def places(self) -> np.ndarray:
        """(block, lane) of each stage."""
        segment, j = np.divmod(np.arange(self.count), self.length)
        return ints(np.column_stack([segment // LANES * (self.length + 1) + j, segment % LANES]))

    @cached_property
    def own_slots(self) -> tuple[np.ndarray, np.ndarray]:
        """For data that varies in time: the slot of each block, and the first stage of each slot."""
        real = np.arange(self.blocks) % (self.length + 1) < self.length
        return ints(np.cumsum(real) - 1), ints(self.first_stage[real])

    @cached_property
    def shared_slots(self) -> tuple[np.ndarray, np.ndarray]:
        """The same for constant data. Blocks differ only in holding the first or last stage, or padding."""
        remaining = self.count - 1 - self.first_stage
        lanes_before_last = np.clip(-(-remaining // self.length), 0, LANES)
        holds_last = (remaining == lanes_before_last * self.length) & (lanes_before_last < LANES)
        pattern = np.where(self.first_stage == 0, -1, 2 * lanes_before_last + holds_last)
        _, example, slot = np.unique(pattern, return_index=True, return_inverse=True)
        return ints(slot), ints(self.first_stage[example])


_recent_layouts = lru_cache(maxsize=64)(Layout)


def layout_of(count: int, length: int) -> Layout:
    """Small layouts are kept: working one out takes longer than the solve."""
    return (_recent_layouts if count <= 4096 else Layout)(count, length)
