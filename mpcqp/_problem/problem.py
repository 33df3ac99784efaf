"""The problem: checked once, then unchanging."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._jit.record import address_of
from .arrays import fit_field, real_array, whole_number
from .fields import BOUND_PAIRS, FIELDS, Sizes, Structure, structure_of, varies
from .hints import Data, FieldKeywords, NoKeywords
from .keywords import refuse_unknown
from .validation import check_fields, check_memory, find_sizes

if TYPE_CHECKING:
    from scipy.sparse import csc_matrix
    from typing_extensions import Unpack


Shapes = dict[str, tuple[int, ...]]
_SHAPES_KEY = "given_shapes"


class Problem:
    """A linear MPC problem over N = `horizon` stages::

        minimise    sum over t < N of  ½ x'Q x + x'S u + ½ u'R u + q'x + r'u
                    + ½ x_N' QN x_N + qN' x_N
        subject to  x_0 = x0,   x_{t+1} = A x_t + B u_t + c
                    u_min ≤ u_t ≤ u_max               t = 0..N-1
                    x_min ≤ x_t ≤ x_max               t = 1..N
                    g_min ≤ C x_t + D u_t ≤ g_max     t = 0..N-1
                    gN_min ≤ CN x_N ≤ gN_max

    A stage field is one value for all stages, or has a leading axis of length N. Left out, `QN`
    is the last `Q`, a bound is infinite and anything else is zero. A violation v of a bound with
    a soft penalty costs l1·v + ½·l2·v². Every field can be read back as a read-only array.

    Raises ValueError, naming the field, if the data is not that of a convex problem.
    """

    _structure: Structure
    _data: np.ndarray
    _address: int
    _QN_follows_Q: bool
    _shapes: Shapes | None  # see `_given_shapes`

    def __init__(
        self,
        A: Data,
        B: Data,
        Q: Data = None,
        R: Data = None,
        *,
        horizon: int,
        x0: Data = None,
        c: Data = None,
        S: Data = None,
        q: Data = None,
        r: Data = None,
        QN: Data = None,
        qN: Data = None,
        u_min: Data = None,
        u_max: Data = None,
        x_min: Data = None,
        x_max: Data = None,
        C: Data = None,
        D: Data = None,
        g_min: Data = None,
        g_max: Data = None,
        CN: Data = None,
        gN_min: Data = None,
        gN_max: Data = None,
        x_soft_l1: Data = None,
        x_soft_l2: Data = None,
        g_soft_l1: Data = None,
        g_soft_l2: Data = None,
        **unknown: Unpack[NoKeywords],
    ) -> None:
        given = {name: value for name, value in locals().items() if name in FIELDS and value is not None}
        if unknown:
            refuse_unknown(unknown, FIELDS, "field")
        sizes = find_sizes(horizon, given)
        check_memory(sizes, ())
        arrays, shapes = _fitted(given, sizes)
        self._assign(*_checked(sizes, {}, arrays, QN is None), shapes)

    def _assign(self, structure: Structure, data: np.ndarray, QN_follows_Q: bool, shapes: Shapes | None) -> Problem:
        address = address_of(data)
        data.flags.writeable = False
        vars(self).update(_structure=structure, _data=data, _address=address, _QN_follows_Q=QN_follows_Q)
        vars(self).update(_shapes=shapes)
        return self

    def _given_shapes(self) -> Shapes:
        """The fields that were given, each with the shape that it last came in. Derivatives take these shapes."""
        if self._shapes is None:
            return {name: array.shape for name, array in self._arguments().items() if name != "horizon"}
        return self._shapes

    @property
    def horizon(self) -> int:
        return self._structure.sizes.horizon

    @property
    def nx(self) -> int:
        return self._structure.sizes.nx

    @property
    def nu(self) -> int:
        return self._structure.sizes.nu

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in FIELDS:
            raise AttributeError(f"'Problem' object has no attribute {name!r}")
        return self._structure.view(self._data, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *FIELDS]

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Problem does not change: use problem.replace({name}=...) or Solver.update")

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickles name only the public class and its keywords, so they outlive changes to the internals.
        return Problem.__new__, (Problem,), self._arguments() | {_SHAPES_KEY: self._shapes}

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Problem.__init__(self, **{name: value for name, value in arguments.items() if name != _SHAPES_KEY})
        self.__dict__["_shapes"] = arguments.get(_SHAPES_KEY)

    def __repr__(self) -> str:
        return f"<Problem: {self._summary()}>"

    def _summary(self) -> str:
        bounds = [name for pair in BOUND_PAIRS for name in pair if np.isfinite(getattr(self, name)).any()]
        return f"horizon {self.horizon}, nx {self.nx}, nu {self.nu}, {', '.join(bounds) or 'no bounds'}"

    def _arguments(self) -> dict[str, Any]:
        """Keywords that make this problem again."""
        names = [name for name in FIELDS if not (name == "QN" and self._QN_follows_Q)]
        return {"horizon": self.horizon} | {name: getattr(self, name) for name in names}

    def _stagewise(self, name: str) -> np.ndarray:
        return self._structure.stagewise(self._data, name)

    def replace(self, **changes: Unpack[FieldKeywords]) -> Problem:
        """A problem of the same sizes with some fields changed. None restores a field's default."""
        sizes = self._structure.sizes
        if whole_number("horizon", changes.pop("horizon", sizes.horizon), 1) != sizes.horizon:
            raise ValueError(f"horizon must stay {sizes.horizon}: other sizes need a new Problem")
        refuse_unknown(changes, FIELDS, "field")
        for name in ("A", "B"):
            if changes.get(name, True) is None:
                raise ValueError(f"{name} must be a matrix, but got None")
        arrays, shapes = _fitted(changes, sizes)
        shapes = {name: shape for name, shape in self._given_shapes().items() if name not in arrays} | shapes
        kept = {name: self._structure.view(self._data, name) for name in FIELDS if name not in arrays}
        follows = changes["QN"] is None if "QN" in changes else self._QN_follows_Q
        return from_parts(*_checked(sizes, kept, arrays, follows), shapes)

    def to_qp(self) -> tuple[csc_matrix, np.ndarray, csc_matrix, np.ndarray, np.ndarray]:
        """The sparse (P, q, A, l, u) of: minimise ½ z'P z + q'z subject to l ≤ A z ≤ u, as OSQP takes it.

        z is (x_0, u_0, x_1, u_1, ..., x_N), then one slack for each soft row. P is the whole
        symmetric matrix. The objective equals this problem's, soft penalties included.
        """
        from .sparse_qp import to_qp

        return to_qp(self._structure, self._data)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the problem to exactly `path`, as an .npz archive. An old file is replaced whole or not at all."""
        from .storage import save_arguments

        save_arguments(self._arguments(), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Problem:
        """Read what `save` wrote. Raises ValueError if the file is damaged, foreign or from a newer release."""
        from .storage import load_arguments

        arguments = load_arguments(path)
        try:
            return cls(**arguments)
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)} does not hold a valid problem: {error}") from None


def _fitted(given: Mapping[str, Any], sizes: Sizes) -> tuple[dict[str, np.ndarray], Shapes]:
    """The fields in full, and the shapes in which those that are not None came."""
    arrays, shapes = {}, {}
    for name, value in given.items():
        if value is None:
            arrays[name] = fit_field(name, None, sizes)
        else:
            array = real_array(name, value)
            shapes[name] = shape = array.shape
            arrays[name] = array if shape == sizes.of(name) else fit_field(name, array, sizes)
    return arrays, shapes


def _checked(
    sizes: Sizes, kept: dict[str, np.ndarray], new: dict[str, np.ndarray], QN_follows_Q: bool
) -> tuple[Structure, np.ndarray, bool]:
    """The parts of a problem with the fields `kept`, which are valid, and `new`, which may not be."""
    arrays = kept | new
    varying = frozenset([name for name, array in arrays.items() if varies(name, array)])
    if varying:
        check_memory(sizes, varying)
    structure = structure_of(sizes, varying)
    data = structure.pack(arrays)
    check_fields(structure, data, new, QN_follows_Q)
    return structure, data, QN_follows_Q


def from_parts(structure: Structure, data: np.ndarray, QN_follows_Q: bool, shapes: Shapes | None = None) -> Problem:
    """A problem that takes over `data`, which must be valid. With no `shapes`, all fields count as given in full."""
    return Problem.__new__(Problem)._assign(structure, data, QN_follows_Q, shapes)


def widened(problem: Problem, varying: frozenset[str]) -> Problem:
    """The same problem, with room for the fields `varying` to vary in time."""
    sizes, varying = problem._structure.sizes, problem._structure.varying | varying
    if varying == problem._structure.varying:
        return problem
    check_memory(sizes, varying)
    structure = structure_of(sizes, varying)
    data = structure.pack({name: getattr(problem, name) for name in FIELDS})
    return from_parts(structure, data, problem._QN_follows_Q, problem._given_shapes())
