"""Checks on the pool and the teacher, for every call that takes them."""

import numbers
from typing import Any

from tcpr_plugins.base.aliases import Rows
from tcpr_plugins.base.checks import check_integer, check_level, check_same_length
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.hugging_face import plain_values
from tcpr_plugins.base.imported import is_instance
from tcpr_plugins.base.messages import option
from tcpr_plugins.inputs.rows import count_pool_rows, row_index, warn_if_misaligned


def check_pool(X: Rows, column: Any) -> tuple[int, Any]:
    """Return the pool's size and its pandas index, if any. `column` is the teacher's as given, or None."""
    if is_instance(X, "dask.dataframe", "DataFrame"):
        raise InputError(
            "X is a Dask frame. Call .compute() on it, or for an audit use tcpr_dask.sample and "
            "tcpr_dask.audit."
        )
    length = 0 if column is None else len(plain_values("teacher", column))
    size = length if X is None and column is not None else count_pool_rows(X)
    if not size:
        problem = "is empty" if size == 0 else f"is a {type(X).__name__}, whose rows cannot be sampled"
        raise InputError(
            f"X {problem}. Pass the pool as an array, a frame, a list, a torch Dataset, or a dict of arrays "
            "of one length."
        )
    if column is not None:
        check_same_length("The teacher's column", length, "X", size)
        warn_if_misaligned("X", X, "teacher", column)
    return size, row_index(column if X is None else X)


def check_recall(recall: object) -> float:
    """Return a share up to 1, which asks for the whole top k."""
    is_number = isinstance(recall, numbers.Real) and not isinstance(recall, bool)
    return 1.0 if is_number and recall == 1 else check_level("recall", recall)


def check_teacher_name(name: object, argument: str = "teacher_name") -> None:
    """Refuse a name that a report could not show."""
    if name is not None and not (isinstance(name, str) and name.strip() and name.isprintable()):
        raise InputError(f"{argument} must be one line of text, or None, not {name!r}.")


def check_cache_use(cache: object, verify: object, *, column: bool, adopt: object = False) -> int:
    """Return `verify`, having refused what a teacher that is a `column` cannot do, and a blind `adopt`."""
    rows, file = check_integer("verify", verify, minimum=0), option("cache")
    if column and cache is not None:
        raise InputError(f"teacher is a column of scores, so there is nothing to cache. Leave {file} out.")
    if column and rows:
        raise InputError(
            f"teacher is a column of scores, so it cannot be called again. Leave {option('verify')} out."
        )
    if not isinstance(adopt, bool):
        raise InputError(f"adopt_cache must be True or False, not {adopt!r}.")
    if adopt and not (rows and cache is not None):
        raise InputError(
            f"{option('adopt_cache')} has to check that the cached scores come from this teacher. Pass "
            f"{file} and {option('verify', 50)} too."
        )
    return rows
