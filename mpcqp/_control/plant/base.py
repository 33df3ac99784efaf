"""What linear and nonlinear plants share: sizes, names, a sample time and an operating point."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .systems import default_names

_ENTRY = re.compile(r"\b((u|rate|x|y)(?:_(?:min|max|ref|price|l1|soft_l[12]))?\[)(\d+)\]")


def checked_names(keyword: str, value: Any, size: int) -> tuple[str, ...]:
    names = np.atleast_1d(np.array(value, dtype=object)).ravel().tolist()
    if len(names) != size or not all(isinstance(name, str) and name for name in names) or len(set(names)) < size:
        raise ValueError(f"{keyword} must be {size} different name{'s' * (size > 1)}, but got {value!r:.80}")
    return tuple(map(str, names))


class AnyPlant:
    dt: float | None
    x_op: np.ndarray
    u_op: np.ndarray
    y_op: np.ndarray
    d_op: np.ndarray
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    states: tuple[str, ...]
    nx: int
    nu: int
    ny: int
    _given: dict[str, Any]  # the keywords
    _continuous: bool
    _depths: np.ndarray  # how many past values of each input still matter

    def _names(self, prefix: str) -> tuple[str, ...]:
        return dict(x=self.states, y=self.outputs, u=self.inputs, rate=self.inputs)[prefix]

    def _label(self, prefix: str, index: int) -> str | int:
        """For messages: a signal's name if it was given one, or else its number."""
        names, defaults = self._names(prefix), (f"u[{index}]", f"x[{index}]", f"y[{index}]")
        return index if index >= len(names) or names[index] in defaults else names[index]

    @contextmanager
    def _naming(self) -> Iterator[None]:
        """In a ValueError, u_min[1] becomes u_min[steam]."""
        try:
            yield
        except ValueError as error:
            error.args = (_ENTRY.sub(lambda entry: f"{entry[1]}{self._label(entry[2], int(entry[3]))}]", str(error)),)
            raise

    def _summary(self) -> str:
        def count(size: int, kind: str) -> str:
            names = getattr(self, kind)
            named = f" ({', '.join(names)})" if names != default_names(kind, size) and size <= 6 else ""
            return f"{size} {kind[:-1] if size == 1 else kind}{named}"

        parts = [count(self.nx, "states"), count(self.nu, "inputs"), count(self.ny, "outputs")]
        parts += [f"dt {self.dt:g}"] if self.dt else []
        parts += [f"dead time up to {np.max(self._given['delay']):g}"] if self._depths.any() else []
        return ", ".join(parts)

    def __repr__(self) -> str:
        points = [name for name in ("x_op", "u_op", "y_op", "d_op") if getattr(self, name).any()]
        about = ", ".join(f"{name} {np.array2string(getattr(self, name), threshold=6)}" for name in points)
        return f"<{type(self).__name__}: {self._summary()}{'; ' * bool(about)}{about}>"
