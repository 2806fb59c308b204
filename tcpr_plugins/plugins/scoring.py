"""The one way to score rows that may form queries."""

import numpy as np

from tcpr_plugins.base.aliases import GroupSizes, Ids, Rows
from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.streams import random_stream
from tcpr_plugins.inputs.query_ids import QueryIds, as_queries
from tcpr_plugins.inputs.rows import count_rows, take_rows
from tcpr_plugins.plugins.algorithms import ValueAlgorithm


def score_rows(
    algorithm: ValueAlgorithm, X: Rows, queries: QueryIds | None, seed: int, purpose: str
) -> FloatArray:
    """Return the scores in row order. A pool-level algorithm is called once for each pool or query."""
    if not algorithm.pool_level:
        return algorithm(X)
    size = count_rows(X)
    if size is None:
        raise InputError(
            "X: a pool-level model is called once for each query, on shuffled rows, but a "
            f"{type(X).__name__} cannot be split into queries or shuffled. Pass an array, a frame or a list."
        )
    scores, shuffle = np.empty(size), random_stream(seed, f"{purpose} order")
    for rows in [np.arange(size)] if queries is None else queries.rows:
        # Shuffled, or an algorithm that breaks ties by position would treat calibration rows apart, or
        # profit from a file sorted by label.
        order = shuffle.permutation(rows)
        scores[order] = algorithm(take_rows(X, order))
    return scores


def score_queries(
    algorithm: ValueAlgorithm, X: Rows, qid: Ids, group: GroupSizes, seed: int, purpose: str
) -> tuple[FloatArray, QueryIds]:
    """Score the rows, having first checked the queries if the rows can be counted."""
    rows = count_rows(X)
    if X is None or rows == 0:
        raise InputError("X is empty. Pass at least one row.")
    queries = None if rows is None else as_queries(qid, group, "X", rows)
    scores = score_rows(algorithm, X, queries, seed, purpose)
    return scores, queries or as_queries(qid, group, "X", scores.size)
