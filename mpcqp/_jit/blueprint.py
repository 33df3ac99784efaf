"""A graph of records, and all that they point to, as one block of memory that can be set up anywhere.

Building records takes Python longer than a small solve. A blueprint of them is set up again by one
allocation and one scatter, here or in an exported C object.
"""

from bisect import bisect_right
from typing import Any, Generic, TypeVar, cast

import numpy as np

from .machine import CACHE_LINE
from .record import Record, Table, address_of, ints, zeros
from .views import CHECKED, ViewType

Root = TypeVar("Root", bound=Record)


class _Survey:
    """What kernels can reach from a record."""

    def __init__(self, root: Record) -> None:
        self.arrays: dict[int, np.ndarray] = {}  # by identity, in the order found
        # For the address of each word that is itself an address: what it holds, and a byte of what it points to.
        self.pointers: dict[int, tuple[int, int]] = {}
        self.tasks: dict[int, Any] = {}  # by the address of the word that holds each one's
        self._visit(root)

    def _visit(self, value: Record | np.ndarray) -> None:
        array = value._memory if isinstance(value, Record) else value
        if id(array) in self.arrays or not array.size:
            return
        self.arrays[id(array)] = array
        if isinstance(value, Record):
            self._visit_fields(value)
        elif isinstance(value, Table):
            for i, record in enumerate(value.records):
                self.pointers[address_of(value) + 8 * i] = record.address, record.address
                self._visit(record)

    def _visit_fields(self, record: Record) -> None:
        words = record._memory.view(np.int64).tolist()
        for name, (kind, i) in record._type.fields.items():
            value = vars(record).get(name)
            if hasattr(value, "bitcode"):
                self.tasks[record.address + 8 * i] = value
            elif isinstance(value, Record | np.ndarray):
                self._visit(value)
                places = [i]
                if CHECKED and isinstance(kind, ViewType):  # its extent
                    places += [i + len(kind.llvm) - 2, i + len(kind.llvm) - 1]
                is_empty = isinstance(value, np.ndarray) and not value.size
                for place in places:
                    self.pointers[record.address + 8 * place] = (0, 0) if is_empty else (words[place], words[i])


class Blueprint(Generic[Root]):
    """`root` must be fresh: a copy starts with the values that it has now. The root comes first in a copy."""

    def __init__(self, root: Root) -> None:
        self.root, survey = root, _Survey(root)
        arrays = {(address_of(array), array.nbytes): array for array in survey.arrays.values()}
        self._starts: list[int] = []
        self._ends: list[int] = []
        for start, size in sorted(arrays):  # arrays that overlap stay together
            if self._ends and start < self._ends[-1]:
                self._ends[-1] = max(self._ends[-1], start + size)
            else:
                self._starts.append(start)
                self._ends.append(start + size)
        self._offsets: dict[int, int] = {}
        self.size = 0
        """In bytes."""
        for block in (bisect_right(self._starts, start) - 1 for start, _ in arrays):
            if block not in self._offsets:
                self._offsets[block] = self.size
                length = self._ends[block] - self._starts[block]
                self.size += length + -length % CACHE_LINE

        image = np.zeros(self.size // 8, np.int64)
        for (start, size), array in arrays.items():
            image.view(np.uint8)[self.offset(start) :][:size] = array.reshape(-1).view(np.uint8)
        pointers = ints([self.offset(word) // 8 for word in survey.pointers])
        targets = ints([inside and self.offset(inside) + held - inside for held, inside in survey.pointers.values()])
        image[pointers] = 0
        numbers = np.flatnonzero(image)
        self.places = np.concatenate([pointers, numbers])
        """The words that do not start as zero. The first `pointer_count` are addresses."""
        self.words = np.concatenate([targets, image[numbers]])
        """What they start as. An address is counted from the start of the block."""
        self.pointer_count = len(pointers)
        self.tasks = {self.offset(word) // 8: task for word, task in survey.tasks.items()}
        """By the words that hold their addresses, which an exported object must fill in with its own."""

    def offset(self, address: int) -> int:
        """Where the byte at `address` lies in a copy."""
        block = bisect_right(self._starts, address) - 1
        if block < 0 or address >= self._ends[block]:
            raise LookupError("no kernel can reach this address")
        return self._offsets[block] + address - self._starts[block]

    def build(self) -> Root:
        """A copy of the root that shares no memory with it."""
        memory, words = zeros(self.size // 8, dtype=np.int64), self.words.copy()
        address = address_of(memory)
        words[: self.pointer_count] += address
        memory[self.places] = words
        return cast(Root, _Copy(self.root, self, memory, address))

    def _counterpart(self, value: Any, memory: np.ndarray) -> Any:
        try:
            if isinstance(value, np.ndarray) and value.size:
                return np.ndarray(value.shape, value.dtype, memory, self.offset(address_of(value)))
            if isinstance(value, Record):
                return _Copy(value, self, memory, address_of(memory) + self.offset(value.address))
        except LookupError:  # only Python uses it
            return value
        if type(value) in (list, tuple):
            return type(value)(self._counterpart(item, memory) for item in value)
        return value


class _Copy:
    """Stands for a record in a block that was built from a blueprint. Attributes are found when asked for."""

    read, write = Record.read, Record.write

    def __init__(self, original: Record, blueprint: Blueprint[Any], block: np.ndarray, address: int) -> None:
        self._original, self._blueprint, self._block, self.address = original, blueprint, block, address
        self._words = original._words

    def __getattr__(self, name: str) -> Any:
        value = self.__dict__[name] = self._blueprint._counterpart(getattr(self._original, name), self._block)
        return value
