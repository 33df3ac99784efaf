"""Reads an explanation as a user would, and keeps only the bounds that it names."""

import re

import numpy as np

from ..modelling import sizes_of
from ..problems import Fields

_BOUND = re.compile(r"\b(x|u|g|gN)_(min|max)\[(\d+)\](?: at (.*?)(?= and | cannot |\. ))?")


def _stages(words: str) -> list[int]:
    """A phrase like "7 stages from 2 to 20" does not say which, so it stands for all between."""
    runs = re.findall(r"(\d+)(?: to (\d+))?", words.split("from")[-1])
    return [stage for first, last in runs for stage in range(int(first), int(last or first) + 1)]


def only_named(fields: Fields, explanation: str) -> Fields:
    """`fields` without the other bounds. A list that ends in "3 more bounds" keeps all of its kind."""
    subject, cause = explanation.split(" cannot be met ")
    if not _BOUND.match(subject):
        raise ValueError(f"no subject in {explanation!r}")
    sizes = sizes_of(fields)
    shapes = {prefix: (fields["horizon"], sizes[prefix]) for prefix in "xug"} | dict(gN=sizes["f"])
    kept = {
        (prefix, side): np.full(shape, "more bounds" in (cause if prefix == "u" else subject))
        for prefix, shape in shapes.items()
        for side in ("min", "max")
    }
    for prefix, side, i, words in _BOUND.findall(explanation):
        stages = ... if prefix == "gN" else np.array(_stages(words)) - (prefix == "x")
        kept[prefix, side][stages, int(i)] = True
    return fields | {
        name: np.where(mask, fields[name], np.inf if side == "max" else -np.inf)
        for (prefix, side), mask in kept.items()
        if (name := f"{prefix}_{side}") in fields
    }
