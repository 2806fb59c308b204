"""The threshold that carries over from labelled queries to a new one.

Queries are exchangeable, not items. A query's FCP at a threshold is the share of its error measures
above it. All arithmetic on levels is exact: a close call must not go the wrong way by rounding.
"""

import math
from bisect import bisect_right
from fractions import Fraction

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.core.levels import exact
from tcpr_plugins.core.queries.ranks import order_within


def query_threshold(
    conformity: FloatArray, sizes: IntArray, alpha: float, confidence: float | None, unseen: int = 1
) -> float:
    """Return the smallest threshold with the guarantee, or infinity if there are too few queries.

    Args:
        conformity: The items' error measures at their true ranks, query after query.
        sizes: The number of items in each query, none 0.
        alpha: The FCP allowed.
        confidence: None bounds a new query's mean FCP; a number, its chance of an FCP within alpha.
        unseen: The number of further queries, taken to miss every item. With 0 there is no guarantee:
            the answer is the threshold that hindsight would choose for these queries.
    """
    total = sizes.size + unseen
    if sizes.size == 0:
        return math.inf
    if confidence is None:
        budget = exact(alpha) * total - unseen
        return math.inf if budget < 0 else within_budget(conformity, np.repeat(sizes, sizes), budget)
    k = math.ceil(exact(confidence) * total)
    return math.inf if k > sizes.size else float(np.sort(own_thresholds(conformity, sizes, alpha))[k - 1])


def own_thresholds(conformity: FloatArray, sizes: IntArray, alpha: float) -> FloatArray:
    """Return the smallest threshold at which each query's FCP is within alpha."""
    distinct, inverse = np.unique(sizes, return_inverse=True)
    level = exact(alpha)
    allowed = np.array([math.floor(level * size) for size in distinct.tolist()])[inverse]
    places: IntArray = np.cumsum(sizes) - 1 - allowed
    return conformity[order_within(conformity, sizes)[places]]


def smallest_query_count(alpha: float, confidence: float | None) -> int:
    """Return the least number of calibration queries that gives a finite threshold."""
    return math.ceil(1 / (exact(alpha) if confidence is None else 1 - exact(confidence))) - 1


def within_budget(conformity: FloatArray, size_at: IntArray, budget: Fraction) -> float:
    """Return the smallest threshold at which the FCPs add up to at most `budget`, itself below Q.

    `size_at` is the number of items in each item's query.
    """
    worst_first = np.argsort(-conformity)
    size_of = size_at[worst_first]

    def exactly_spent(last: int) -> Fraction:
        distinct, counts = np.unique(size_of[: last + 1], return_counts=True)
        return sum(map(Fraction, counts.tolist(), distinct.tolist()), Fraction(0))

    # The running sum places the first miss that is one too many; fractions settle it within rounding.
    spent, rounding = np.cumsum(1 / size_of), (size_of.size + 4) * np.finfo(np.float64).eps
    low = int(np.searchsorted(spent, float(budget) * (1 - rounding)))
    high = int(np.searchsorted(spent, float(budget) * (1 + rounding), side="right"))
    return float(conformity[worst_first[bisect_right(range(high), budget, low, high, key=exactly_spent)]])
