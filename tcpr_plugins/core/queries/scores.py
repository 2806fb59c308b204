"""Error measures and intervals for many queries at once. Arrays are by position.

One threshold serves queries of every size, so the rank score is divided by the size. The value score and a
plugin's are used as they are, with each query as the pool.
"""

from collections.abc import Iterator

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.jit import kernel
from tcpr_plugins.core.queries.ranks import RankedQueries
from tcpr_plugins.core.scores import ConformityScore, Items, RankScore, SortedPool, ValueScore


def query_conformity(score: ConformityScore, queries: RankedQueries, ranks: IntArray) -> FloatArray:
    """Return the score of each item, were its true rank that in `ranks`."""
    if type(score) is RankScore:
        return np.abs(ranks - queries.predicted_ranks) / queries.size_at
    if type(score) is ValueScore:
        holders: IntArray = np.repeat(queries.starts - 1, queries.sizes) + ranks
        with np.errstate(over="ignore"):
            return np.abs(queries.scores[holders] - queries.scores)
    found = np.empty(ranks.size)
    for span, items, pool in _each_query(queries):
        values = np.asarray(score(ranks[span], items, pool), np.float64)
        if values.shape != (pool.size,) or np.isnan(values).any():
            raise InputError(
                f"score: {type(score).__name__} must return one number for each item, and never NaN. It "
                f"failed to on a query of {pool.size:,} item(s). Mend the plugin, or use another score."
            )
        found[span] = values
    return found


def query_intervals(
    score: ConformityScore, queries: RankedQueries, thresholds: FloatArray
) -> tuple[IntArray, IntArray]:
    """Return the first and last rank whose score is within each item's threshold, or its predicted rank."""
    if type(score) is RankScore:
        return _rank_intervals(queries.predicted_ranks, queries.size_at, thresholds)
    if type(score) is ValueScore:
        return _value_intervals(queries.scores, queries.sizes, thresholds)
    lower, upper = np.ones(thresholds.size, np.int64), queries.size_at.copy()
    for span, items, pool in _each_query(queries):
        for threshold in set(thresholds[span].tolist()) - {np.inf}:
            at = np.flatnonzero(thresholds[span] == threshold)
            members = Items(items.scores[at], items.predicted_ranks[at])
            lower[span][at], upper[span][at] = score.interval(threshold, members, pool)
    return lower, upper


def _each_query(queries: RankedQueries) -> Iterator[tuple[slice, Items, SortedPool]]:
    for start, size in zip(queries.starts.tolist(), queries.sizes.tolist(), strict=True):
        span = slice(start, start + size)
        scores = queries.scores[span]
        yield span, Items(scores, queries.predicted_ranks[span]), SortedPool(scores[::-1].copy())


def _rank_intervals(predicted: FloatArray, sizes: IntArray, limits: FloatArray) -> tuple[IntArray, IntArray]:
    # Distances are whole halves. The product may round either way (15 / 22 * 22 is below 15), so take
    # the nearest half and settle it by dividing, as the score does.
    reach = np.rint(2 * np.minimum(limits, 1) * sizes) / 2
    reach = np.maximum(reach - 0.5 * (reach / sizes > limits), 0.5)
    lower, upper = np.ceil(np.maximum(predicted - reach, 1)), np.minimum(predicted + reach, sizes)
    return lower.astype(np.int64), upper.astype(np.int64)


@kernel
def _value_intervals(scores: FloatArray, sizes: IntArray, limits: FloatArray) -> tuple[IntArray, IntArray]:
    """Both ends only move down a query while the limit stays the same, so each band takes one pass."""
    lower, upper = np.empty(scores.size, np.int64), np.empty(scores.size, np.int64)
    start = 0
    for size in sizes:
        first = last = start
        for i in range(start, start + size):
            if i > start and limits[i] != limits[i - 1]:
                first = last = start
            while first < i and scores[first] - scores[i] > limits[i]:
                first += 1
            while last + 1 < start + size and scores[i] - scores[last + 1] <= limits[i]:
                last += 1
            lower[i], upper[i] = first - start + 1, last - start + 1
        start += size
    return lower, upper
