"""A pandas index as plain data, and back."""

from contextlib import suppress
from typing import Any

import numpy as np


def index_parts(index: Any) -> dict[str, Any]:
    """Take an index apart into arrays, plain values and smaller indexes."""
    import pandas as pd

    parts: dict[str, Any]
    if isinstance(index, pd.MultiIndex):
        parts = {"form": "multi", "levels": list(index.levels), "codes": [np.asarray(c) for c in index.codes]}
    elif isinstance(index, pd.RangeIndex):
        parts = {"form": "range", "range": [index.start, index.stop, index.step]}
    elif isinstance(index, pd.CategoricalIndex):
        parts = {
            "form": "category",
            "codes": index.codes,
            "values": index.categories,
            "ordered": index.ordered,
        }
    elif isinstance(index, pd.IntervalIndex):
        parts = {"form": "interval", "left": index.left, "right": index.right, "closed": index.closed}
    elif isinstance(index, pd.PeriodIndex):
        parts = {"form": "period", "values": index.asi8}
    elif isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        parts = {"form": "zoned", "values": index.tz_convert(None).to_numpy(), "zone": str(index.tz)}
    elif isinstance(index.dtype, np.dtype):
        parts = {"form": "plain", "values": index.to_numpy(), "dtype": str(index.dtype)}
    else:
        values = np.array(index, dtype=object)
        values[index.isna()] = None
        parts = {"form": "plain", "values": values, "dtype": str(index.dtype)}
    return {**parts, "names": list(index.names), "frequency": getattr(index, "freqstr", None)}


def index_from_parts(parts: dict[str, Any]) -> Any:
    """Undo `index_parts`."""
    import pandas as pd

    match parts["form"]:
        case "multi":
            index = pd.MultiIndex(parts["levels"], parts["codes"])
        case "range":
            index = pd.RangeIndex(*parts["range"])
        case "category":
            index = pd.Index(pd.Categorical.from_codes(parts["codes"], parts["values"], parts["ordered"]))
        case "interval":
            index = pd.IntervalIndex.from_arrays(parts["left"], parts["right"], parts["closed"])
        case "period":
            index = pd.PeriodIndex.from_ordinals(parts["values"], freq=parts["frequency"])
        case "zoned":
            index = pd.DatetimeIndex(parts["values"]).tz_localize("UTC").tz_convert(parts["zone"])
        case _:
            index = pd.Index(parts["values"], dtype=parts["dtype"], tupleize_cols=False)
    if parts["frequency"] and parts["form"] != "period":
        with suppress(ValueError):  # A custom calendar's name does not describe it; the times are all there.
            index = type(index)(index, freq=parts["frequency"])
    return index.set_names(parts["names"])
