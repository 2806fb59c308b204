"""A ranking metric of each query at every rerank depth, as trec_eval defines it."""

from typing import NamedTuple

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.jit import kernel
from tcpr_plugins.core.queries.ranks import RankedQueries, order_within

KINDS = ("nDCG", "RR", "P", "R", "Success")


class Metric(NamedTuple):
    """One of `KINDS`, its cutoff, and for all but nDCG the least grade that is relevant."""

    kind: str
    k: int
    relevant: float | None

    def __str__(self) -> str:
        return f"{self.kind}@{self.k}"

    def gains(self, grades: FloatArray) -> FloatArray:
        """Return what each item is worth."""
        return np.maximum(grades, 0.0) if self.relevant is None else (grades >= self.relevant).astype(float)

    def at_each_depth(self, queries: RankedQueries, gains: FloatArray, new_ranks: IntArray) -> FloatArray:
        """Return at each position its query's metric, were the items up to there put in order of `new_ranks`.

        An item with no score counts in the ideal ranking alone. Depths below k have no meaning, unless the
        list ends there.
        """
        ranks = np.arange(1.0, min(self.k, queries.sizes.max()) + 1)
        weights = {"nDCG": 1 / np.log2(ranks + 1), "RR": 1 / ranks}.get(self.kind, np.ones(ranks.size))
        values, top = np.empty(gains.size), np.empty(ranks.size, np.int64)
        first_only = self.kind in ("RR", "Success")
        _sweep(new_ranks, gains, queries.sizes, queries.listed, weights, first_only, top, values)
        if first_only:
            return values
        if self.kind == "P":
            return values / self.k
        best = np.add.reduceat(gains, queries.starts) if self.kind == "R" else _ideal(queries, gains, weights)
        # Rounding must not take a loss past 1.
        return np.minimum(values / np.where(best > 0, best, 1.0)[queries.query_at], 1.0)


def _ideal(queries: RankedQueries, gains: FloatArray, weights: FloatArray) -> FloatArray:
    """Return each query's discounted gain in the best possible order."""
    codes, gains = queries.query_at[gains > 0], gains[gains > 0]
    sizes = np.bincount(codes, minlength=queries.sizes.size)
    places = np.arange(codes.size) - (np.cumsum(sizes) - sizes)[codes]
    discounts = np.append(weights, 0.0)[np.minimum(places, weights.size)]
    best_first = gains[order_within(-gains, sizes[sizes > 0])]
    return np.bincount(codes, best_first * discounts, sizes.size).astype(np.float64)


@kernel
def _sweep(
    new_ranks: IntArray,
    gains: FloatArray,
    sizes: IntArray,
    listed: IntArray,
    weights: FloatArray,
    first_only: bool,
    top: IntArray,
    values: FloatArray,
) -> None:
    """Go down each list with its best k so far in `top`, and add up their gains whenever they change."""
    start, k = 0, weights.size
    for query in range(sizes.size):
        held, value, end = 0, 0.0, start + listed[query]
        for item in range(start, start + sizes[query]):
            if item < end and (held < k or new_ranks[item] < new_ranks[top[k - 1]]):
                held = min(held + 1, k)
                place = held - 1
                while place > 0 and new_ranks[top[place - 1]] > new_ranks[item]:
                    top[place] = top[place - 1]
                    place -= 1
                top[place] = item
                if held == k or item == end - 1:
                    value = 0.0
                    for place in range(held):
                        gain = gains[top[place]] * weights[place]
                        value = max(value, gain) if first_only else value + gain
            values[item] = value
        start += sizes[query]
