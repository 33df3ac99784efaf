"""The one owner of the data that a solver works on. Python, C, batches and controllers all change it through here."""

from functools import lru_cache, partial
from sys import intern
from typing import Any, cast

import numpy as np

from .._jit.cache import entry_point
from .._jit.kernel import inline, kernel
from .._jit.objects import Item, data_if_alike, next_item, store_bytes
from .._jit.record import Record, address_of, ints, record_at, zeros
from .._jit.views import Floats, floats_at, ints_at
from .._linalg.copy import copy_floats
from .arrays import fit_field, real_array
from .fields import ALL_BITS, BITS, INFINITE, Structure
from .problem import Problem, from_parts
from .rules import BAD_VALUE, FIELD_COUNT, SIZE, STAGES, VALID, Rules, first_fault, rules_of, stage_of
from .validation import check_fields

Version = tuple[Problem, dict[str, Any]]
"""A problem, and the bytes of the fields that were overwritten since. Neither is ever altered."""
_Q_BIT, _QN_BIT = BITS["Q"], BITS["QN"]
_NOT_AS_STORED = 1  # unlike the refusals of the rules, it is positive


class ProblemData(Record):
    rules: Rules
    values: Floats  # all fields, laid out by the problem's `Structure`
    scratch: Floats
    changed: int  # the fields that the solver has not taken over yet, as bits
    forbidden: int  # and the bounds that must stay infinite
    QN_follows_Q: int
    item: Item  # scratch


_data_at = record_at(ProblemData)


def new_data(structure: Structure, forbidden: int) -> ProblemData:
    rules = rules_of(structure)
    values, scratch = zeros(structure.size), zeros(rules.scratch_size)
    return ProblemData(rules=rules, values=values, scratch=scratch, item=Item(), changed=ALL_BITS, forbidden=forbidden)


@inline
def field_at(data: ProblemData, index: int, t: int) -> Floats:
    return stage_of(data.rules.fields[index], data.values, t)


@kernel
def write_field(data: ProblemData, index: int, values: Floats, stages: int) -> None:
    """`values` are those of one stage or of all. They must pass `accept` before the next solve."""
    field = data.rules.fields[index]
    for t in range(field[STAGES]):
        copy_floats(field_at(data, index, t), values[t * field[SIZE] * (stages > 1) :], field[SIZE])


@inline
def accept(data: ProblemData, written: int) -> int:
    """Check the fields that were written, and mark them as changed. After a refusal, the writer must restore them."""
    for index in range(FIELD_COUNT if written & data.forbidden else 0):
        field = data.rules.fields[index]
        for i in range(field[STAGES] * field[SIZE] * (data.forbidden >> index & 1)):
            if abs(field_at(data, index, 0)[i]) < INFINITE:
                return BAD_VALUE
    follows = 0 if written & _QN_BIT else data.QN_follows_Q
    fault = first_fault(data.rules, data.values, data.scratch, written, follows)
    if fault == VALID:
        data.QN_follows_Q = follows
        data.changed |= written | (_QN_BIT if follows and written & _Q_BIT else 0)
    return fault


@entry_point("int64(int64, int64, int64, int64)", nogil=False)
def write_arrays(address: int, keywords: int, changes: int, fields: int) -> int:
    """Write the arrays in the dictionary `changes`, and put their bytes in `fields`. Returns VALID or a refusal.

    Each must be exactly as its field is stored. In Python, checking that would take as long as a small solve.
    """
    data, objects, written = _data_at(address), ints_at(keywords, 2 * FIELD_COUNT), 0
    data.item.position = 0
    while next_item(changes, data.item):
        index = 0
        while index < FIELD_COUNT and objects[2 * index] != data.item.key:
            index += 1
        start = data_if_alike(data.item.value, objects[2 * index + 1]) if index < FIELD_COUNT else 0
        if not start:
            return _NOT_AS_STORED
        size = data.rules.fields[index, STAGES] * data.rules.fields[index, SIZE]
        copy_floats(field_at(data, index, 0), floats_at(start, size), size)
        store_bytes(fields, data.item.key, start, 8 * size)
        written |= 1 << index
    return accept(data, written)


class _Expanded(bytes):
    """The bytes of a field that was given in another shape than it is stored in."""

    given_shape: tuple[int, ...]


def problem_of(version: Version) -> Problem:
    problem, fields = version
    structure, values, follows = problem._structure, problem._data.copy(), problem._QN_follows_Q and "QN" not in fields
    for name, content in fields.items():
        values[structure.slices[name]] = np.frombuffer(content)
    check_fields(structure, values, fields, follows)  # to tidy them as it did then
    shapes = {name: getattr(content, "given_shape", structure.shapes[name]) for name, content in fields.items()}
    return from_parts(structure, values, follows, problem._given_shapes() | shapes)


@lru_cache(maxsize=256)
def _keywords(structure: Structure) -> tuple[np.ndarray, list[Any]]:
    """For `write_arrays`: the addresses of each field's name and of an array of its shape, and those objects."""
    objects = [item for name, shape in structure.shapes.items() for item in (intern(name), np.broadcast_to(0.0, shape))]
    return ints([*map(id, objects)]), objects


class StoredProblem:
    """Python's side of a `ProblemData`. `version` stands for its present content, at the cost of no copy."""

    def __init__(self, data: ProblemData, problem: Problem) -> None:
        self._data, self.structure, self._keywords = data, problem._structure, _keywords(problem._structure)
        self._values = cast(np.ndarray, data.values)
        self._write = partial(write_arrays(), data.address, address_of(self._keywords[0]))
        self._take(problem)

    @property
    def is_changed(self) -> bool:
        """Since the last solve began."""
        return bool(self._data.read("changed"))

    def _take(self, problem: Problem) -> None:
        self._values[:] = problem._data
        self._data.write("QN_follows_Q", problem._QN_follows_Q)
        self.version: Version = problem, {}

    def replace(self, problem: Problem) -> None:
        """With one of the same structure. What the solver knows of the fields that stay equal, it keeps."""
        differs = problem._data != self._values
        changed = sum(BITS[name] for name, part in self.structure.slices.items() if differs[part].any())
        self._data.write("changed", self._data.read("changed") | changed | BITS["x0"])
        self._take(problem)

    def reset(self, problem: Problem) -> None:
        """To one of the same structure, all of whose fields are about to change."""
        self._data.write("changed", ALL_BITS)
        self._take(problem)

    def snapshot(self) -> Problem:
        """With what kernels have written, which `version` does not know of."""
        return from_parts(self.structure, self._values.copy(), False)

    def overwrite(self, changes: dict[str, Any]) -> bool:
        """The quick update. It changes nothing, and says so, if a value is refused or does not fit its field's room."""
        problem, fields = self.version
        fields, fault = fields.copy(), _NOT_AS_STORED
        try:
            if (fault := self._write(id(changes), id(fields))) == _NOT_AS_STORED:
                fault = self._convert_and_write(changes, fields)
            if not fault:
                self.version = problem, fields
            return not fault
        finally:
            if fault:
                self._values[:] = problem_of(self.version)._data

    def _convert_and_write(self, changes: dict[str, Any], fields: dict[str, Any]) -> int:
        arrays, short_forms = {}, {}
        for name, value in changes.items():
            if name not in BITS or value is None:
                return _NOT_AS_STORED
            given, shape = real_array(name, value), self.structure.shapes[name]
            array = given if given.shape == shape else fit_field(name, given, self.structure.sizes)
            if array.ndim > len(shape):
                return _NOT_AS_STORED
            arrays[intern(str(name))] = full = np.empty(shape)
            full[...] = array
            if given.shape != shape:
                short_forms[name] = content = _Expanded(full.tobytes())
                content.given_shape = given.shape
        fault = self._write(id(arrays), id(fields))
        fields.update(short_forms)
        return int(fault)
