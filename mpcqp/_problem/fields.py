"""The fields of a problem, and how they lie in one flat array."""

import math
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np

INFINITE = 1e20


class Field(NamedTuple):
    kind: Literal["matrix", "weight", "vector", "lower", "upper", "penalty"]
    sizes: tuple[str, ...]
    staged: bool = True

    @property
    def default(self) -> float:
        return {"lower": -math.inf, "upper": math.inf}.get(self.kind, 0.0)


FIELDS = {
    "x0": Field("vector", ("nx",), staged=False),  # first: the kernels rely on it
    "A": Field("matrix", ("nx", "nx")),
    "B": Field("matrix", ("nx", "nu")),
    "c": Field("vector", ("nx",)),
    "Q": Field("weight", ("nx", "nx")),
    "S": Field("matrix", ("nx", "nu")),
    "R": Field("weight", ("nu", "nu")),
    "q": Field("vector", ("nx",)),
    "r": Field("vector", ("nu",)),
    "QN": Field("weight", ("nx", "nx"), staged=False),
    "qN": Field("vector", ("nx",), staged=False),
    "u_min": Field("lower", ("nu",)),
    "u_max": Field("upper", ("nu",)),
    "x_min": Field("lower", ("nx",)),
    "x_max": Field("upper", ("nx",)),
    "C": Field("matrix", ("ng", "nx")),
    "D": Field("matrix", ("ng", "nu")),
    "g_min": Field("lower", ("ng",)),
    "g_max": Field("upper", ("ng",)),
    "CN": Field("matrix", ("nf", "nx"), staged=False),
    "gN_min": Field("lower", ("nf",), staged=False),
    "gN_max": Field("upper", ("nf",), staged=False),
    "x_soft_l1": Field("penalty", ("nx",)),
    "x_soft_l2": Field("penalty", ("nx",)),
    "g_soft_l1": Field("penalty", ("ng",)),
    "g_soft_l2": Field("penalty", ("ng",)),
}
BITS = {name: 1 << i for i, name in enumerate(FIELDS)}
ALL_BITS = sum(BITS.values())
BOUND_PAIRS = (("u_min", "u_max"), ("x_min", "x_max"), ("g_min", "g_max"), ("gN_min", "gN_max"))


def bits_of(*names: str) -> int:
    """A set of fields, as the kernels take it."""
    return sum(BITS[name] for name in {*names})


class Sizes(NamedTuple):
    horizon: int
    nx: int
    nu: int
    ng: int
    nf: int
    """The rows of CN."""

    def of(self, name: str) -> tuple[int, ...]:
        """The shape of a field at one stage."""
        return _stage_shapes(self)[name]


@lru_cache(maxsize=256)
def _stage_shapes(sizes: Sizes) -> dict[str, tuple[int, ...]]:
    return {name: tuple(getattr(sizes, size) for size in field.sizes) for name, field in FIELDS.items()}


class Structure:
    """Sizes, and which fields vary in time. Problems of one structure can share a workspace."""

    def __init__(self, sizes: Sizes, varying: frozenset[str]) -> None:
        self.sizes, self.varying = sizes, varying
        self.shapes = {name: (sizes.horizon,) * (name in varying) + sizes.of(name) for name in FIELDS}
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, shape in self.shapes.items():
            self.slices[name] = slice(self.size, self.size + math.prod(shape))
            self.size = self.slices[name].stop

    def view(self, data: np.ndarray, name: str) -> np.ndarray:
        return data[self.slices[name]].reshape(self.shapes[name])

    def stagewise(self, data: np.ndarray, name: str) -> np.ndarray:
        """A stage field with its time axis."""
        return np.broadcast_to(self.view(data, name), (self.sizes.horizon, *self.sizes.of(name)))

    @cached_property
    def _defaults(self) -> tuple[np.ndarray, np.ndarray]:
        lengths = [part.stop - part.start for part in self.slices.values()]
        return np.array([field.default for field in FIELDS.values()]), np.array(lengths)

    def pack(self, arrays: dict[str, np.ndarray]) -> np.ndarray:
        """One flat array of these fields, and of the others' defaults."""
        defaults, lengths = self._defaults
        data = defaults.repeat(lengths)
        for name, array in arrays.items():
            np.ndarray(self.shapes[name], float, data, 8 * self.slices[name].start)[...] = array
        return data


structure_of = lru_cache(maxsize=256)(Structure)


def varies(name: str, array: np.ndarray) -> bool:
    return array.ndim > len(FIELDS[name].sizes)
