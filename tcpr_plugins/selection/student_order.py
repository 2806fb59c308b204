"""The pool in the student's order, worked out only as deep as a search goes."""

import numpy as np

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray
from tcpr_plugins.base.streams import random_stream
from tcpr_plugins.core.ranks import tie_blocks
from tcpr_plugins.core.sorting import descending_within, sort_with_order
from tcpr_plugins.results.advice import runs_with

_LEAST_EXTENSION = 2**16  # Each extension reads the whole pool, so they are few and long.
ROWS_COMPARED = 1000


class StudentOrder:
    """Rows by falling score. Ties go by seeded keys, never by position, since files are often sorted."""

    def __init__(self, scores: FloatArray, seed: int) -> None:
        self.size = scores.size
        self._scores, self._ascending = scores, np.sort(scores)
        self._keys = random_stream(seed, "top k ties").random(scores.size)
        self._first, self._listed, self._reach = np.empty(scores.size, np.int64), 0, 0
        self._is_listed = np.zeros(scores.size, np.bool_)

    def first(self, depth: int) -> IntArray:
        """Return the student's first `depth` rows, in order."""
        while self._listed < min(depth, self.size):
            self._reach = min(self.size, max(depth, self._reach) * 3 // 2 + _LEAST_EXTENSION)
            rows = np.flatnonzero(self._is_within(self._reach) & ~self._is_listed)
            self._is_listed[rows] = True
            self._first[self._listed : self._listed + rows.size] = rows[self.argsort(rows)]
            self._listed += rows.size
        return self._first[:depth]

    def argsort(self, rows: IntArray) -> IntArray:
        """Return the indexes that put these rows in the student's order. They must be in rising order."""
        falling, order = sort_with_order(-self._scores[rows])
        repeats = np.flatnonzero(falling[1:] == falling[:-1])
        is_tied = np.zeros(rows.size, np.bool_)
        is_tied[repeats] = is_tied[repeats + 1] = True
        tied = order[is_tied]
        by_key = sort_with_order(self._keys[rows[tied]])[1]
        order[is_tied] = tied[descending_within(-falling[is_tied], by_key)]
        return order

    def preferred(self, rows: IntArray, count: int) -> IntArray:
        """Return the indexes of the `count` of these rows that come first, without sorting them."""
        chosen, tied = [np.empty(0, np.int64)], np.arange(rows.size)
        for merit in (self._scores.take, lambda rows: -self._keys[rows], np.negative):
            if not 0 < count < tied.size:
                break
            merits = merit(rows[tied])
            lowest = np.partition(merits, -count)[-count]
            chosen.append(tied[merits > lowest])
            tied, count = tied[merits == lowest], count - chosen[-1].size
        return np.concatenate([*chosen, tied[: max(count, 0)]])

    def rough_depths(self, rows: IntArray) -> IntArray:
        """Return the rows' places in the order, from 1. Within a tie they are estimated from the keys."""
        first, last = tie_blocks(self._ascending, self._scores[rows])
        return first + (self._keys[rows] * (last - first + 1)).astype(np.int64)

    def runs_against(self, rows: IntArray, scores: FloatArray) -> bool:
        """Tell whether the scores of some random rows clearly rise down the student's list."""
        return runs_with(self.rough_depths(rows[:ROWS_COMPARED]).astype(float), scores[:ROWS_COMPARED]) > 0

    def _is_within(self, depth: int) -> BoolArray:
        """Mark the first rows of the order, as many as `depth` unless that splits a tie, and then about."""
        lowest = self._ascending[[-depth]]
        [first], [last] = tie_blocks(self._ascending, lowest)
        if depth == last:
            return self._scores >= lowest
        share = (depth - first + 1) / (last - first + 1)
        is_within: BoolArray = (self._scores > lowest) | ((self._scores == lowest) & (self._keys < share))
        return is_within
