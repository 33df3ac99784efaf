"""Between a field as it was given, such as a diagonal or one bound for all inputs, and the field in full."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._problem.arrays import fit_field
from ..._problem.fields import FIELDS, Sizes
from ..._problem.problem import Problem

Shape = tuple[int, ...]


class Form(NamedTuple):
    """Its methods keep any leading axes."""

    name: str
    given: Shape
    full: Shape  # with a stage axis, of length 1 if the field is constant
    basis: np.ndarray | None  # for a short form: what each of its entries adds to the full field

    @property
    def is_placeholder(self) -> bool:
        """Whether it is a 0 that stands for zeros, where no other number could."""
        return self.basis is not None and FIELDS[self.name].kind in ("matrix", "vector")

    def expand(self, array: np.ndarray) -> np.ndarray:
        return _mapped(array, self.given, self.basis, self.full)

    def reduce(self, gradient: np.ndarray) -> np.ndarray:
        """The transpose of `expand`."""
        return _mapped(gradient, self.full, None if self.basis is None else self.basis.T, self.given)


def _mapped(array: np.ndarray, old: Shape, matrix: np.ndarray | None, new: Shape) -> np.ndarray:
    leading = array.shape[: array.ndim - len(old)]
    if matrix is not None:
        array = np.einsum("...i,ij", array.reshape(*leading, math.prod(old)), matrix)
    return array.reshape(leading + new)


@lru_cache(maxsize=1024)
def form_of(sizes: Sizes, name: str, shape: Shape) -> Form:
    full, size = fit_field(name, np.zeros(shape), sizes).shape, math.prod(shape)
    basis = None
    if size != math.prod(full):
        basis = np.ones((1, math.prod(full)))
        if FIELDS[name].kind == "weight":
            basis = np.array([fit_field(name, unit.reshape(shape), sizes).ravel() for unit in np.eye(size)])
    return Form(name, shape, (1,) * (full == sizes.of(name)) + full, basis)


def in_full(problem: Problem, name: str) -> np.ndarray:
    """A field of `problem`, with a stage axis."""
    return getattr(problem, name)[() if name in problem._structure.varying else None]  # type: ignore[no-any-return]
