"""Count, select and join rows while keeping the container they came in."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tcpr_plugins.base.aliases import Rows
from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.hugging_face import DatasetBatch, is_dataset, is_dataset_column
from tcpr_plugins.base.imported import is_instance


def count_rows(X: Rows) -> int | None:
    """Return the number of rows, or None if it is unknown, as for a batch loader.

    Args:
        X: The rows.

    Returns:
        Their number, or None.

    >>> tcpr.count_rows(np.ones((5, 2))), tcpr.count_rows(iter([]))
    (5, None)
    """
    _refuse_splits(X)
    if isinstance(X, DatasetBatch):
        return count_pool_rows(X)
    shape: Sequence[Any] = getattr(X, "shape", ())
    if len(shape) and isinstance(shape[0], int | np.integer):
        return int(shape[0])
    if hasattr(X, "num_row"):
        return int(X.num_row())
    if isinstance(X, Sequence) and not isinstance(X, str | bytes):
        return len(X)
    if is_instance(X, "torch.utils.data", "Dataset") and hasattr(X, "__len__"):
        return len(X)
    return None


def count_pool_rows(X: Rows) -> int | None:
    """Count a dict of columns too. Elsewhere a dict may hold padded lists, with many scores to a row."""
    if not isinstance(X, Mapping):
        return count_rows(X)
    _refuse_splits(X)
    lengths = {count_rows(column) for column in X.values()}
    return lengths.pop() if len(lengths) == 1 else None


def _refuse_splits(X: Rows) -> None:
    if is_instance(X, "datasets", "DatasetDict"):
        raise InputError(f"X is a DatasetDict with the splits {list(X)}. Pass one of them.", code="splits")


def row_index(X: Rows) -> Any | None:
    """Return the index of a pandas frame or series, and None for anything else."""
    return X.index if _is_pandas(X) else None


def warn_if_misaligned(rows_name: str, rows: Any, name: str, labels: Any) -> None:
    """Warn if two pandas objects list the same items in different orders. Other types are not checked.

    Args:
        rows_name: The first argument's name, for the warning.
        rows: A frame, a series, or the index of one.
        name: The second argument's name.
        labels: What is paired with `rows` by position.

    >>> import pandas as pd
    >>> scores = pd.Series([0.2, 0.7])
    >>> with tcpr.collected_warnings() as advice:
    ...     tcpr.warn_if_misaligned("scores", scores, "y", scores[::-1])
    >>> advice[0].code
    'misaligned_index'
    """
    ours = rows if is_instance(rows, "pandas", "Index") else row_index(rows)
    if _is_reordering(ours, row_index(labels)):
        warn(
            f"{name} has the index of {rows_name} in another order, but rows are paired by position. Pass "
            f"{name}.loc[{rows_name}.index], or {name}.to_numpy() if the positions are right.",
            "misaligned_index",
            names=(rows_name, name),
        )


def warn_if_any_misaligned(**aligned: Any) -> None:
    """Check each pandas argument against the first. All of them describe the same rows."""
    indexed = [(name, value) for name, value in aligned.items() if _is_pandas(value)]
    for other in indexed[1:]:
        warn_if_misaligned(*indexed[0], *other)


def in_row_order(X: Rows, name: str, output: Any) -> Any:
    """Undo a sort or a `groupby` in a function of the pandas rows `X`, where its output's index shows one."""
    ours, theirs = row_index(X), row_index(output)
    if ours is None or theirs is None or _is_default(theirs):
        return output
    if theirs.nlevels > ours.nlevels:  # `groupby` puts its keys first.
        theirs = theirs.droplevel(list(range(theirs.nlevels - ours.nlevels)))
    if not _is_reordering(ours, theirs):
        return output
    if theirs.dtype.kind == "i" and np.array_equal(theirs, np.arange(len(theirs))):
        warn(
            f"{name} is indexed 0, 1, 2 and so on, while X has the same index values in a different order. "
            "Scores are paired with rows by position, which is wrong if the function sorts by index. Return "
            "an array in row order.",
            "ambiguous_index",
        )
        return output
    if not ours.is_unique:
        raise InputError(
            f"{name} has its input's index in a different order, and that index has duplicates, so scores "
            "cannot be paired with rows. Return them in the order of the rows, or call reset_index on X.",
            code="duplicate_index",
        )
    return output.iloc[theirs.get_indexer(ours)]


def _is_default(index: Any) -> bool:
    """Tell the index that pandas makes up, which says nothing of the rows."""
    return is_instance(index, "pandas", "RangeIndex") and (index.start, index.step) == (0, 1)


def _is_reordering(ours: Any, theirs: Any) -> bool:
    if ours is None or theirs is None or (len(ours), ours.nlevels) != (len(theirs), theirs.nlevels):
        return False
    if ours.equals(theirs) or not (ours.isin(theirs).all() and theirs.isin(ours).all()):
        return False
    return not ours.astype(object).equals(theirs.astype(object))  # `equals` can mind the dtype.


def take_rows(X: Rows, positions: IntArray) -> Any:
    """Return the rows at `positions`, in that order.

    Args:
        X: The rows.
        positions: An array of positions, from 0.

    Returns:
        Those rows, in a container that the model reads as it reads `X`.

    >>> tcpr.take_rows(["a", "b", "c"], np.array([2, 0]))
    ['c', 'a']
    """
    if _is_pandas(X):
        return X.iloc[positions]
    if is_dataset(X):
        rows = X[positions.tolist()]
        return DatasetBatch(rows) if type(rows) is dict else rows
    if is_dataset_column(X):
        return X[positions.tolist()]
    if isinstance(X, Mapping):
        columns = {name: take_rows(column, positions) for name, column in X.items()}
        return DatasetBatch(columns) if isinstance(X, DatasetBatch) else columns
    if _is_sparse(X):
        return X.tocsr()[positions]
    if hasattr(X, "num_row"):
        return X.slice(positions, allow_groups=True)
    if is_instance(X, "torch.utils.data", "Dataset"):
        return sys.modules["torch.utils.data"].Subset(X, positions.tolist())
    if isinstance(X, Sequence):
        return [X[position] for position in positions.tolist()]
    if type(X).__module__.startswith("pyarrow"):
        return X.take(positions)
    try:
        return X[positions]
    except (TypeError, KeyError) as error:
        raise InputError(
            f"Rows cannot be selected from a {type(X).__name__}. Pass an array, a frame or a list."
        ) from error


def rows_at(X: Any, places: IntArray) -> Any:
    """Take rows in any order, from a container that may accept only a rising one."""
    if type(X) is np.ndarray:
        return X[places]
    order = np.argsort(places)
    return take_rows(take_rows(X, places[order]), np.argsort(order))


def join_rows(first: Any, second: Any) -> Any:
    """Return the rows of `first` followed by those of `second`. Frames are matched by column name."""
    widths = [tuple(getattr(X, "shape", ())[1:]) for X in (first, second)]
    if widths[0] != widths[1] and type(first) is type(second):
        raise _different_columns()
    if _is_pandas(first) and _is_pandas(second):
        return _join_pandas(first, second)
    if is_dataset(first) and is_dataset(second):
        if set(first.column_names) != set(second.column_names):
            raise _different_columns()
        return sys.modules["datasets"].concatenate_datasets([first, second])
    if _is_sparse(first) and _is_sparse(second):
        return sys.modules["scipy.sparse"].vstack([first, second], format="csr")
    if isinstance(first, Sequence) and isinstance(second, Sequence):
        return [*first, *second]
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.concatenate([first, second])
    if is_instance(first, "torch", "Tensor") and is_instance(second, "torch", "Tensor"):
        return sys.modules["torch"].cat([first, second])
    return _join_frames(first, second)


def _join_pandas(first: Any, second: Any) -> Any:
    pd = sys.modules["pandas"]
    if set(getattr(first, "columns", ())) != set(getattr(second, "columns", ())):
        raise _different_columns()
    joined = pd.concat([first, second])
    # pandas turns a categorical column into plain values when the two sets of categories differ.
    for name, dtype in first.dtypes.items() if first.ndim == 2 else ():
        if isinstance(dtype, pd.CategoricalDtype) and joined[name].dtype != dtype:
            new = pd.Index(second[name].dropna().unique().tolist()).difference(dtype.categories)
            joined[name] = pd.Categorical(joined[name], [*dtype.categories, *new], dtype.ordered)
    return joined


def _join_frames(*parts: Any) -> Any:
    import narwhals as nw

    tables = (
        sys.modules["pyarrow"].table(X) if is_instance(X, "pyarrow", "RecordBatch") else X for X in parts
    )
    try:
        first, second = (nw.from_native(X, eager_only=True) for X in tables)
        if set(first.columns) == set(second.columns):
            return nw.concat([first, second.select(first.columns)]).to_native()
    except Exception as error:  # Each frame library has errors of its own for types that do not match.
        raise InputError(
            f"A pool-level model scores X_cal and X_test together, but this {type(parts[0]).__name__} and "
            f"{type(parts[1]).__name__} cannot be joined ({error}). Pass two arrays, frames or lists of one "
            "type, or use from_scores."
        ) from error
    raise _different_columns()


def _different_columns() -> InputError:
    return InputError("X_cal and X_test have different columns. Give both the same ones.")


def _is_pandas(X: Rows) -> bool:
    return is_instance(X, "pandas", "DataFrame") or is_instance(X, "pandas", "Series")


def _is_sparse(X: Rows) -> bool:
    return hasattr(X, "tocsr")
