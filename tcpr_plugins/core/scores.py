"""Error measures: how surprising it would be for an item to hold a given rank."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.jit import kernel


class Items(NamedTuple):
    """Some items of one pool: their model scores and their predicted mid-ranks.

    >>> tcpr.Items(np.array([0.9, 0.2]), np.array([1.0, 2.0])).predicted_ranks.tolist()
    [1.0, 2.0]
    """

    scores: FloatArray
    predicted_ranks: FloatArray


class Pool(Protocol):
    """What an error measure may know of the pool, none of which tells calibration from test items."""

    @property
    def size(self) -> int:
        """The number of items."""

    def score_at(self, ranks: IntArray) -> FloatArray:
        """Return the model score that holds each predicted rank, 1 being the highest."""


@dataclass(frozen=True, eq=False)
class SortedPool:
    """A pool whose scores are all in memory."""

    ascending: FloatArray

    @property
    def size(self) -> int:
        return self.ascending.size

    def score_at(self, ranks: IntArray) -> FloatArray:
        return self.ascending[self.size - ranks]


class UnreadPool(NamedTuple):
    """A pool for `RankScore`, which reads only its size."""

    size: int

    def score_at(self, ranks: IntArray) -> FloatArray:
        raise NotImplementedError("This pool holds no scores.")


class ConformityScore(ABC):
    """The base of every error measure (conformity score). A subclass defines `__call__`.

    An item's error must depend only on that item, the rank and the pool, and must never fall as the rank
    moves away from the item's predicted rank. Its set of ranks is then an interval that grows with the
    threshold.

    >>> class LogRank(tcpr.ConformityScore):
    ...     def __call__(self, ranks, items, pool):
    ...         return np.abs(np.log(ranks / items.predicted_ranks))
    >>> LogRank()(np.array([4]), tcpr.Items(np.array([0.9]), np.array([4.0])), None).tolist()
    [0.0]
    """

    @abstractmethod
    def __call__(self, ranks: IntArray, items: Items, pool: Pool) -> FloatArray:
        """Return the error of each item i, were its true rank `ranks[i]`."""

    def interval(self, threshold: float, items: Items, pool: Pool) -> tuple[IntArray, IntArray]:
        """Return the first and last rank whose error is within `threshold`, or the predicted rank.

        This bisects. Override it only with a faster way to the same answer.
        """
        ends = []
        for rounding, beyond in ((np.floor, 0), (np.ceil, pool.size + 1)):
            inside = rounding(items.predicted_ranks).astype(np.int64)
            outside = np.full_like(inside, beyond)
            while (unsettled := np.abs(outside - inside) > 1).any():
                middle = np.where(unsettled, (inside + outside) // 2, inside)
                within = self(middle, items, pool) <= threshold
                inside = np.where(within, middle, inside)
                outside = np.where(within, outside, middle)
            ends.append(inside)
        return ends[0], ends[1]


class RankScore(ConformityScore):
    """The paper's RA measure: the distance from the predicted rank."""

    def __call__(self, ranks: IntArray, items: Items, pool: Pool) -> FloatArray:
        return np.abs(ranks - items.predicted_ranks)

    def interval(self, threshold: float, items: Items, pool: Pool) -> tuple[IntArray, IntArray]:
        # Errors are whole halves, so rounding the threshold to one keeps the sums exact.
        reach = max(0.5, np.floor(2 * min(threshold, pool.size)) / 2)
        lower = np.ceil(np.maximum(items.predicted_ranks - reach, 1))
        upper = np.minimum(items.predicted_ranks + reach, pool.size)
        return lower.astype(np.int64), upper.astype(np.int64)


class ValueScore(ConformityScore):
    """The paper's VA measure: the distance from the item's model score to the one that holds the rank."""

    def __call__(self, ranks: IntArray, items: Items, pool: Pool) -> FloatArray:
        with np.errstate(over="ignore"):
            return np.abs(pool.score_at(ranks) - items.scores)

    def interval(self, threshold: float, items: Items, pool: Pool) -> tuple[IntArray, IntArray]:
        if isinstance(pool, SortedPool):
            return _value_interval(pool.ascending, items.scores, float(threshold))
        return super().interval(threshold, items, pool)


def looks_up_scores(score: ConformityScore) -> bool:
    """Tell whether an error measure may read the pool, which is far faster for items in sorted order."""
    return type(score) is not RankScore


@kernel
def _value_interval(ascending: FloatArray, scores: FloatArray, threshold: float) -> tuple[IntArray, IntArray]:
    """Compare differences as the measure does: against score +- threshold, ties can drop out by rounding."""
    lower, upper = np.empty(scores.size, np.int64), np.empty(scores.size, np.int64)
    just_under = np.nextafter(-threshold, -np.inf)
    start = stop = 0
    for i in range(scores.size):
        start = 0 if threshold == np.inf else _count_up_to(ascending, scores[i], just_under, start)
        stop = _count_up_to(ascending, scores[i], threshold, stop)
        lower[i], upper[i] = ascending.size + 1 - stop, ascending.size - start
    return lower, upper


@kernel
def _count_up_to(ascending: FloatArray, score: float, limit: float, hint: int) -> int:
    """Count the values with value - score <= limit, galloping from `hint`, so sorted items cost little."""
    low, high, step = hint - 1, hint, 1
    while low >= 0 and ascending[low] - score > limit:
        low, high, step = max(low - step, -1), low, 2 * step
    while high < ascending.size and ascending[high] - score <= limit:
        low, high, step = high, min(high + step, ascending.size), 2 * step
    while high - low > 1:
        middle = (low + high) // 2
        if ascending[middle] - score <= limit:
            low = middle
        else:
            high = middle
    return high
