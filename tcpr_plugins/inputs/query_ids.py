"""Query ids: from whatever the caller has to whole-number codes."""

from collections.abc import Callable, Hashable, Sequence
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray
from tcpr_plugins.base.checks import as_vector
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.inputs.rows import take_rows


def as_query_ids(name: str, qid: Any) -> NDArray[Any]:
    """Return one id for each row. Ids may be any hashable values, but none may be missing."""
    if isinstance(qid, list | tuple) and set(map(type, qid)) - {int}:
        # NumPy would split tuples into columns, and turn a 1 beside a "1" into a string.
        qid = np.fromiter(qid, object, len(qid))
    ids = as_vector(name, qid)
    missing = _missing_objects(name, ids) if ids.dtype.kind == "O" else ids != ids
    if missing.any():
        raise InputError(f"{name} is missing at position {missing.argmax()}. Give every row a query id.")
    return ids


def encode_queries(*id_arrays: NDArray[Any]) -> tuple[list[Hashable], list[IntArray]]:
    """Number the ids of several arrays together, in order of first appearance.

    Returns the distinct ids, as Python values, and each array's codes.
    """
    kinds = {ids.dtype.kind for ids in id_arrays}
    if len(kinds) == 1 and kinds <= set("iufb"):
        joined = np.concatenate(id_arrays)
        distinct, first, codes = np.unique(joined, return_index=True, return_inverse=True)
        by_appearance = np.argsort(first)
        names, codes = distinct[by_appearance].tolist(), np.argsort(by_appearance)[codes]
    else:
        # `tolist` would turn nanosecond times into bare integers.
        values = list(chain(*(ids if ids.dtype.kind in "mM" else ids.tolist() for ids in id_arrays)))
        numbers = {value: number for number, value in enumerate(dict.fromkeys(values))}
        codes = np.fromiter(map(numbers.__getitem__, values), np.int64, len(values))
        names = [_plain(value) for value in numbers]
    return names, np.split(codes, np.cumsum([ids.size for ids in id_arrays])[:-1])


def rows_by_query(codes: IntArray, queries: int) -> list[IntArray]:
    """Return the rows of each query, in their input order."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes, minlength=queries))[:-1])


def score_by_pool(
    score: Callable[[Any], FloatArray], X: Any, pools: Sequence[IntArray], shuffle: np.random.Generator
) -> FloatArray:
    """Call a pool-level algorithm once on the rows of each pool, and return the scores in row order."""
    scores = np.empty(sum(rows.size for rows in pools))
    for rows in pools:
        # Shuffled, or an algorithm that breaks ties by position would treat calibration rows apart, or
        # profit from a file sorted by label.
        order = shuffle.permutation(rows)
        scores[order] = score(take_rows(X, order))
    return scores


def _plain(value: Any) -> Any:
    is_plain = isinstance(value, np.generic) and value.dtype.kind in "iufbU"
    return value.item() if is_plain else value


def _missing_objects(name: str, ids: NDArray[Any]) -> BoolArray:
    def is_missing(value: Any) -> bool:
        return value is None or type(value).__name__ == "NAType" or bool(value != value)

    try:
        distinct = set(ids.tolist())
    except TypeError as error:
        raise InputError(
            f"{name} holds a value that is not hashable ({error}). Use numbers, strings or tuples."
        ) from error
    if not any(map(is_missing, distinct)):
        return np.zeros(ids.size, np.bool_)
    return np.fromiter(map(is_missing, ids), np.bool_, ids.size)
