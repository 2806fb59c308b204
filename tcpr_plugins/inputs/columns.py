"""Put a table's columns in the order that a model expects."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from tcpr_plugins.base.aliases import Rows
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.hugging_face import DatasetBatch, dataset_columns, dataset_frame, is_dataset
from tcpr_plugins.base.imported import is_instance
from tcpr_plugins.base.messages import counted


def align_columns(
    X: Rows,
    feature_names: Sequence[str] | None = None,
    n_features: int | None = None,
    *,
    spelling: Callable[[Any], str] = str,
) -> Any:
    """Return `X` with exactly the model's columns, in the model's order.

    A frame (pandas, polars, Arrow) is matched by name when the model has names, and its other columns are
    dropped. Any other input is matched by position, and only its width is checked. In that case a frame may
    have one extra column, called "qid". `X` is not changed. The result has the same type, except that a
    Hugging Face Dataset becomes a pandas frame, since model libraries cannot read a Dataset.

    Args:
        X: The rows to score.
        feature_names: The model's columns in order, or None if it has no names for them.
        n_features: The model's width. It defaults to the number of names.
        spelling: Turns the name of a frame's column into the name that the model would store for it.

    Raises:
        InputError: A column is missing or ambiguous, or the width is wrong.

    Returns:
        `X`, or a selection of its columns.

    >>> import pandas as pd
    >>> frame = pd.DataFrame({"b": [1], "a": [2]})
    >>> list(tcpr.align_columns(frame, ["a", "b"]))
    ['a', 'b']
    """
    width = n_features if feature_names is None else len(feature_names)
    columns = column_names(X)
    if columns is None:
        if width is not None:
            _check_shape(X, width)
        return X
    if feature_names is not None:
        return _select(X, columns, _positions([spelling(name) for name in columns], feature_names))
    if width is None or width == len(columns):
        return _select(X, columns, list(range(len(columns))))
    kept = [position for position, name in enumerate(columns) if name != "qid"]
    if len(kept) != width:
        raise _wrong_width(len(columns), width)
    return _select(X, columns, kept)


def same_column_order(X_cal: Rows, X_test: Rows) -> Any:
    """Return `X_test` in the column order of `X_cal`, if they are frames with the same columns.

    A model without feature names reads columns by position, and would otherwise score the two sets
    differently.

    Args:
        X_cal: The rows whose order of columns counts.
        X_test: The rows to reorder.

    Returns:
        `X_test`, reordered or as it is.

    >>> import pandas as pd
    >>> frame = pd.DataFrame({"b": [1], "a": [2]})
    >>> list(tcpr.same_column_order(frame[["a", "b"]], frame))
    ['a', 'b']
    """
    return in_column_order(X_test, column_names(X_cal) or ())


def in_column_order(X: Rows, names: Sequence[Any]) -> Any:
    """Reorder a frame, Dask's included, that has just these columns; return anything else as it is."""
    if not names:
        return X
    lazy = is_instance(X, "dask.dataframe", "DataFrame")
    columns = list(X.columns) if lazy else column_names(X) or []
    found, wanted = [str(name) for name in columns], [str(name) for name in names]
    if found == wanted or sorted(set(found)) != sorted(wanted):
        return X
    positions = _positions(found, wanted)
    if isinstance(X, DatasetBatch):
        return DatasetBatch({name: X[name] for name in wanted})
    if is_dataset(X):  # A transform orders its own columns.
        return X if X.format["type"] == "custom" else X.select_columns(wanted)
    return X[[columns[position] for position in positions]] if lazy else _select(X, columns, positions)


def column_names(X: Rows) -> list[Any] | None:
    """Return the names of a frame's columns, and None for anything but a frame.

    Args:
        X: The rows.

    Returns:
        The names as the frame holds them, or None.

    >>> import pandas as pd
    >>> frame = pd.DataFrame({"b": [1], "a": [2]})
    >>> tcpr.column_names(frame), tcpr.column_names(frame.to_numpy())
    (['b', 'a'], None)
    """
    if is_instance(X, "pandas", "DataFrame"):
        return list(X.columns)
    if _is_arrow(X):
        return list(X.schema.names)
    if is_dataset(X):
        return dataset_columns(X)
    if isinstance(X, DatasetBatch):
        return list(X)

    import narwhals as nw

    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise InputError(
            f"X is a lazy {type(X).__name__}. Call collect() or compute() on it first, or use tcpr_dask."
        )
    return list(frame.columns) if isinstance(frame, nw.DataFrame) else None


def _is_arrow(X: Rows) -> bool:
    # narwhals takes neither a record batch nor a table with a repeated name.
    return is_instance(X, "pyarrow", "Table") or is_instance(X, "pyarrow", "RecordBatch")


def _positions(columns: list[str], wanted: Sequence[str]) -> list[int]:
    found = defaultdict(list)
    for position, name in enumerate(columns):
        found[name].append(position)
    if missing := [name for name in wanted if name not in found]:
        raise InputError(
            f"X lacks these columns of the model: {_listed(missing)}. It has {_listed(columns)}. Add or "
            "rename them, or pass an array whose columns are in the model's order.",
            code="missing_columns",
            missing=tuple(missing),
            found=tuple(columns),
        )
    if repeated := [name for name in wanted if len(found[name]) > 1]:
        raise InputError(
            f"X has more than one column that the model would read as {_listed(repeated)}, which is "
            "ambiguous. Drop or rename the others."
        )
    return [found[name][0] for name in wanted]


def _select(X: Rows, columns: list[Any], positions: list[int]) -> Any:
    if is_dataset(X) or isinstance(X, DatasetBatch):
        return dataset_frame(X, [columns[position] for position in positions])
    if positions == list(range(len(columns))):
        return X
    if is_instance(X, "pandas", "DataFrame"):
        return X.iloc[:, positions]
    if _is_arrow(X):
        return X.select(positions)

    import narwhals as nw

    return nw.from_native(X, eager_only=True)[:, positions].to_native()


def _check_shape(X: Rows, width: int) -> None:
    shape = getattr(X, "shape", None)
    if shape is None:
        if isinstance(X, list | tuple) and X and isinstance(X[0], list | tuple) and len(X[0]) != width:
            raise _wrong_width(len(X[0]), width)
    elif len(shape) != 2:
        raise InputError(
            f"X must be 2-D, with a row for each item and {counted(width, 'column')}, but has shape "
            f"{tuple(shape)}. Reshape it to (-1, {width})."
        )
    elif shape[1] != width:
        raise _wrong_width(shape[1], width)


def _wrong_width(found: int, width: int) -> InputError:
    return InputError(
        f"X has {counted(found, 'column')} but the model takes {width:,} features. Pass the columns that it "
        "was trained on, in the same order."
    )


def _listed(names: Sequence[str], most: int = 8) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(str(name)) for name in names[:most]) + rest or "none"
