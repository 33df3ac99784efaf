"""The one owner of the data that a solver works on. Python, C, batches and controllers all change it through here."""

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any, cast

import numpy as np
from numpy import ndarray  # looking it up in numpy takes as long as a small copy

from .._jit.cache import entry_point
from .._jit.kernel import inline, kernel
from .._jit.record import Record, record_at, zeros
from .._jit.views import Floats
from .._linalg.copy import copy_floats
from .arrays import fit_field, real_array
from .fields import ALL_BITS, BITS, INFINITE, Structure
from .problem import Problem, from_parts
from .rules import BAD_VALUE, FIELD_COUNT, SIZE, STAGES, VALID, Rules, first_fault, rules_of, stage_of
from .validation import check_fields

Version = tuple[Problem, dict[str, Any]]
"""A problem, and the bytes of the fields that were overwritten since. Neither is ever altered."""
_FLOAT, _Q_BIT, _QN_BIT = np.dtype(np.float64), BITS["Q"], BITS["QN"]


class ProblemData(Record):
    rules: Rules
    values: Floats  # all fields, laid out by the problem's `Structure`
    scratch: Floats
    changed: int  # the fields that the solver has not taken over yet, as bits
    forbidden: int  # and the bounds that must stay infinite
    QN_follows_Q: int


_data_at = record_at(ProblemData)


def new_data(structure: Structure, forbidden: int) -> ProblemData:
    rules = rules_of(structure)
    values, scratch = zeros(structure.size), zeros(rules.scratch_size)
    return ProblemData(rules=rules, values=values, scratch=scratch, changed=ALL_BITS, forbidden=forbidden)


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


@entry_point("int64(int64, int64)", nogil=False, _nrt=False)
def accept_fields(address: int, written: int) -> int:
    return accept(_data_at(address), written)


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
def _slots(structure: Structure) -> dict[str, tuple[tuple[int, ...], slice, int]]:
    """The shape, bytes and bit of each field."""
    parts = structure.slices.items()
    return {name: (structure.shapes[name], slice(8 * part.start, 8 * part.stop), BITS[name]) for name, part in parts}


class StoredProblem:
    """Python's side of a `ProblemData`. `version` stands for its present content, at the cost of no copy."""

    def __init__(self, data: ProblemData, problem: Problem) -> None:
        self._data, self.structure, self._slots = data, problem._structure, _slots(problem._structure)
        self._values = cast(np.ndarray, data.values)
        self._bytes, self._accept = self._values.data.cast("B"), partial(accept_fields(), data.address)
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

    def snapshot(self) -> Problem:
        """With what kernels have written, which `version` does not know of."""
        return from_parts(self.structure, self._values.copy(), False)

    def overwrite(self, changes: Mapping[str, Any]) -> bool:
        """The quick update. It changes nothing, and says so, if a value is refused or does not fit its field's room."""
        problem, fields = self.version
        fields, written, is_accepted = fields.copy(), 0, False
        try:
            for name, value in changes.items():
                if name not in self._slots:
                    return False
                shape, place, bit = self._slots[name]
                if type(value) is ndarray and value.dtype is _FLOAT and value.shape == shape:
                    self._bytes[place] = fields[name] = value.tobytes()
                elif (content := self._fitted(name, value, shape)) is not None:
                    self._bytes[place] = fields[name] = content
                else:
                    return False
                written |= bit
            if is_accepted := not self._accept(written):
                self.version = problem, fields
            return is_accepted
        finally:
            if not is_accepted:
                self._values[:] = problem_of(self.version)._data

    def _fitted(self, name: str, value: Any, shape: tuple[int, ...]) -> bytes | None:
        if value is None:
            return None
        given = real_array(name, value)
        if given.shape == shape:
            return given.tobytes()
        array = fit_field(name, given, self.structure.sizes)
        if array.ndim > len(shape):
            return None
        content = _Expanded((array if array.shape == shape else np.full(shape, array)).tobytes())
        content.given_shape = given.shape
        return content
