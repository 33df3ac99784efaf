"""The shape in which a field was given, as a map from the entries of the full field to the given ones."""

import math
from functools import lru_cache

import numpy as np

from ..._jit.kernel import inline
from ..._jit.record import Record
from ..._problem.arrays import fit_field
from ..._problem.fields import FIELDS, Sizes
from ..._problem.rules import INDEX


class FieldForm(Record):
    """A vector counts as one column."""

    field: int  # its index
    rows: int
    columns: int
    size: int  # of what was given
    stage_step: int
    row_step: int
    column_step: int
    is_diagonal: int  # whether only the diagonal was given
    is_placeholder: int  # whether it is a 0 that stands for zeros, where no other number could


@lru_cache(maxsize=1024)
def form_of(sizes: Sizes, name: str, shape: tuple[int, ...]) -> FieldForm:
    full, kind = fit_field(name, np.zeros(shape), sizes), FIELDS[name].kind
    rows, columns = (*sizes.of(name), 1)[:2]
    size = math.prod(shape)
    is_short = size < full.size
    return FieldForm(
        field=INDEX[name],
        rows=rows,
        columns=columns,
        size=size,
        stage_step=rows * columns * (full.ndim > len(sizes.of(name))),
        row_step=int(size > 1) if is_short else columns,
        column_step=int(not is_short),
        is_diagonal=is_short and kind == "weight",
        is_placeholder=size != full.size and kind in ("matrix", "vector"),
    )


@inline
def place_in(form: FieldForm, t: int, i: int, j: int) -> int:
    return t * form.stage_step + i * form.row_step + j * form.column_step
