"""A simulation as a table."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .plots import Names, Series

if TYPE_CHECKING:
    from pandas import DataFrame

_COLUMNS = ("y", "u", "x", "y_ref", "x_ref", "u_ref", "u_price", "y_measured", "y_estimate", "x_estimate", "d")


def simulation_frame(t: np.ndarray, series: Series, names: Names, timed: bool) -> DataFrame:
    try:
        import pandas as pd
    except ImportError:
        raise ImportError('to_frame needs pandas: pip install pandas, or install mpcqp\'s "table" extra') from None
    columns: dict[str, np.ndarray] = {}
    sources: dict[str, str] = {}
    for key in (key for key in _COLUMNS if key in series):
        prefix, _, kind = key.partition("_")
        for i, column in enumerate(series[key].T):
            name = names[prefix][i] if prefix in names else f"{prefix}[{i}]"
            name, column = f"{name} {kind}".strip(), np.r_[column, np.full(len(t) - len(column), np.nan)]
            is_an_output = prefix == "x" and sources.get(name) == f"y{key[1:]}"
            is_repeated = is_an_output and np.array_equal(columns[name], column, equal_nan=True)
            if is_repeated or (kind and np.isnan(column).all()):
                continue
            while name in columns:
                name += f" ({prefix})"
            columns[name], sources[name] = column, key
    index = "time" if timed else "sample"
    while index in columns:  # or reset_index would fail, and a CSV file have the name twice
        index += " (index)"
    return pd.DataFrame(columns, pd.Index(t, name=index))
