"""Puts the signals' names into the messages of checks that know only their numbers."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from .plant import Plant

_ENTRY = re.compile(r"\b((u|rate|x|y)(?:_(?:min|max|ref|price|l1|soft_l[12]))?\[)(\d+)\]")


@contextmanager
def naming(plant: Plant) -> Iterator[None]:
    """In a ValueError, u_min[1] becomes u_min[steam]."""
    try:
        yield
    except ValueError as error:
        error.args = (_ENTRY.sub(lambda entry: f"{entry[1]}{plant._label(entry[2], int(entry[3]))}]", str(error)),)
        raise
