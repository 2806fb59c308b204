"""Rows as a judge takes them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tcpr_plugins.base.imported import is_instance
from tcpr_plugins.inputs.rows import take_rows


def row_at(X: Any, place: int) -> Any:
    """Return one row. That of a frame, or of a dict of columns, is a dict by column name."""
    if isinstance(X, Mapping):
        return {name: row_at(column, place) for name, column in X.items()}
    if is_instance(X, "pandas", "DataFrame"):  # `iloc[place]` would give all the columns one type.
        return X.iloc[place : place + 1].to_dict("records")[0]
    if is_instance(X, "pandas", "Series"):
        return X.iloc[place]
    if is_instance(X, "polars", "DataFrame"):
        return X.row(place, named=True)
    if type(X).__module__.startswith("pyarrow"):
        return X.slice(place, 1).to_pylist()[0]
    if hasattr(X, "tocsr") or hasattr(X, "num_row"):
        return take_rows(X, np.array([place]))
    return X[place]
