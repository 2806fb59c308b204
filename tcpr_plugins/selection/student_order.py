"""The pool in the student's order, worked out only as deep as a search goes."""

import math

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.streams import random_stream
from tcpr_plugins.core.ranks import tie_blocks

_LEAST_EXTENSION = 2**16  # Each extension reads the whole pool, so they are few and long.
_ROWS_COMPARED = 1000
_CLEAR = 3.0  # Standard deviations of a rank correlation under no association.


class StudentOrder:
    """Rows by falling score. Ties go by seeded keys, never by position, since files are often sorted."""

    def __init__(self, scores: FloatArray, seed: int) -> None:
        self.size = scores.size
        self._scores, self._ascending = scores, np.sort(scores)
        self._keys = random_stream(seed, "top k ties").random(scores.size)
        self._first = np.empty(0, np.int64)

    def first(self, depth: int) -> IntArray:
        """Return the student's first `depth` rows, in order."""
        if depth > self._first.size:
            head = self._head(min(self.size, max(2 * depth, _LEAST_EXTENSION)))
            self._first = head[self.argsort(head)]
        return self._first[:depth]

    def argsort(self, rows: IntArray) -> IntArray:
        """Return the indexes that put these rows, one or more, in the student's order."""
        falling = -self._scores[rows]
        order = np.argsort(falling)
        repeats = np.diff(falling[order]) == 0
        # A sort on several keys is slow, so only the ties get one.
        is_tied = np.append(repeats, False) | np.append(False, repeats)
        tied = order[is_tied]
        order[is_tied] = tied[np.lexsort((rows[tied], self._keys[rows[tied]], falling[tied]))]
        return order

    def rough_depths(self, rows: IntArray) -> IntArray:
        """Return the rows' places in the order, from 1. Within a tie they are estimated from the keys."""
        first, last = tie_blocks(self._ascending, self._scores[rows])
        return first + (self._keys[rows] * (last - first + 1)).astype(np.int64)

    def runs_against(self, rows: IntArray, scores: FloatArray) -> bool:
        """Tell whether the scores of some random rows clearly rise down the student's list."""
        rows, scores = rows[:_ROWS_COMPARED], scores[:_ROWS_COMPARED]
        depths, ranks = self.rough_depths(rows), np.add(*tie_blocks(np.sort(scores), scores))
        if rows.size < 2 or not (np.ptp(depths) and np.ptp(ranks)):
            return False
        return bool(np.corrcoef(depths, ranks)[0, 1] * math.sqrt(rows.size - 1) < -_CLEAR)

    def _head(self, depth: int) -> IntArray:
        """Return the first `depth` rows in any order."""
        lowest = self._ascending[-depth]
        above, tied = np.flatnonzero(self._scores > lowest), np.flatnonzero(self._scores == lowest)
        keys, room = self._keys[tied], depth - above.size
        return np.concatenate([above, tied[keys <= np.partition(keys, room - 1)[room - 1]]])
