"""Puts the signals' names into the messages of checks that know only their numbers."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from .plant import Plant

_ENTRY = re.compile(r"\b((u|rate|x|y)(?:_(?:min|max|ref|price|l1|soft_l[12]))?\[)(\d+)\]")


@contextmanager
def naming(plant: Plant) -> Iterator[None]:
    """In a ValueError, u_min[1] becomes u_min[steam]."""

    def named(entry: re.Match[str]) -> str:
        names, i = plant._names(entry[2]), int(entry[3])
        return (
            entry[0] if i >= len(names) or names[i] in (f"u[{i}]", f"x[{i}]", f"y[{i}]") else f"{entry[1]}{names[i]}]"
        )

    try:
        yield
    except ValueError as error:
        error.args = (_ENTRY.sub(named, str(error)),)
        raise
