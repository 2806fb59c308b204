"""Keep rows with their labels and their intervals, although Dask may order them anew in each computation.

Its disk and peer-to-peer shuffles, behind most merges and groupbys, fill a partition in the order in which
the pieces happen to arrive. Each such shuffle has one task that waits for them, called a barrier.
"""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.core import flatten
from dask.optimization import cull
from dask.utils import key_split

import tcpr_plugins as tcpr
from tcpr_dask.partitions import Partitions


class _Inspected(Exception):
    """Ends a computation once its graph has been seen."""


def in_memory(X_cal: tcpr.Rows, y_cal: tcpr.Labels) -> tuple[Any, Any]:
    """Compute the calibration rows and labels if they are lazy, and check that they are paired."""
    if dask.is_dask_collection(X_cal) or dask.is_dask_collection(y_cal):
        with warnings.catch_warnings():
            # A frame beside an array is then computed apart from it, which is checked for.
            warnings.filterwarnings("ignore", "Computing mixed collections")
            X_cal, y_cal = _computed(X_cal, y_cal)
    if X_cal is None or (rows := tcpr.count_rows(X_cal)) == 0:
        raise tcpr.InputError("X_cal is empty. Pass at least one row.")
    if rows is not None and (labels := tcpr.count_rows(y_cal)) not in (None, rows):
        raise tcpr.InputError(
            f"X_cal has {rows:,} rows but y_cal has {labels:,}. Pass one label for each row."
        )
    tcpr.warn_if_misaligned("X_cal", X_cal, "y_cal", y_cal)
    return X_cal, y_cal


def warn_if_rows_lack_ids(pool: Partitions, keep: Sequence[str]) -> None:
    """Warn if only their position ties the intervals to their rows, and a shuffle makes that unreliable."""
    if keep or not _barriers(tasks := pool.parts[0].__dask_graph__()):
        return
    is_renumbered = any(word in key_split(task) for task in tasks for word in ("merge", "join"))
    if pool.is_array or (is_renumbered and not any(pool.meta.index.names)):
        tcpr.warn(
            "X_test comes from a shuffle, such as a merge, so its row order and index can change each time "
            "it is computed, and the intervals cannot be matched to its rows. Pass a frame with an id "
            "column, and name that column in keep.",
            "shuffled_pool",
        )


def same_rows(rows: Any, others: Any) -> bool:
    """Compare two reads of the same rows. NaN equals NaN."""
    if isinstance(rows, pd.DataFrame | pd.Series):
        return bool(rows.equals(others))
    if hasattr(rows, "toarray"):
        return same_rows(rows.data, others.data) and same_rows(rows.indices, others.indices)
    return same_rows(pd.Series(np.ravel(rows)), pd.Series(np.ravel(others)))


def _computed(X_cal: tcpr.Rows, y_cal: tcpr.Labels) -> tuple[Any, Any]:
    row_tasks, label_tasks = _tasks(X_cal, y_cal)
    rows, labels = dask.compute(X_cal, y_cal, traverse=False)
    if _have_same_ids(rows, labels):
        return rows, labels
    if _barriers(row_tasks) != _barriers(label_tasks):
        cause = (
            "they do not come from the same shuffle (such as a merge), and a shuffle has no fixed row order"
        )
    # The rows are read again and not the labels, which may be a teacher's and cost money.
    elif row_tasks and row_tasks.isdisjoint(label_tasks) and not same_rows(rows, X_cal.compute()):
        cause = "they are computed separately, and the row order of X_cal changes each time"
    else:
        return rows, labels
    raise tcpr.InputError(
        f"X_cal and y_cal cannot be paired: {cause}. Compute them as one frame, as in judged = "
        "judged.compute(), and pass its columns."
    )


def _tasks(*values: Any) -> list[set[Any]]:
    """Return the keys of the tasks that each value needs when all are computed together."""
    needed: list[set[Any]] = []

    def inspect(graph: Any, outputs: Sequence[Any], **options: Any) -> None:
        # Only the scheduler sees the graph as optimised, and optimising can part what was shared.
        tasks = dict(graph.__dask_graph__() if hasattr(graph, "__dask_graph__") else graph)
        needed.extend(set(cull(tasks, list(flatten([keys])))[0]) for keys in outputs)
        raise _Inspected

    lazy = [value for value in values if dask.is_dask_collection(value)]
    with suppress(_Inspected):
        dask.compute(*lazy, traverse=False, scheduler=inspect)
    if len(needed) == 1:  # One collection, given twice.
        needed *= len(lazy)
    return [needed.pop(0) if dask.is_dask_collection(value) else set() for value in values]


def _barriers(tasks: Iterable[Any]) -> set[Any]:
    return {task for task in tasks if key_split(task) in ("barrier", "shuffle-barrier")}


def _have_same_ids(rows: Any, labels: Any) -> bool:
    """Tell whether both carry the same ids, and not merely the numbers that a merge deals out."""
    if not all(isinstance(each, pd.DataFrame | pd.Series) for each in (rows, labels)):
        return False
    index = rows.index
    is_numbering = not any(index.names) and index.equals(pd.RangeIndex(len(index)))
    return bool(index.is_unique and index.equals(labels.index) and not is_numbering)
