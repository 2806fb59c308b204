"""The leaders and hits of docs/proofs/search.md, kept up as scores arrive.

If an answer lacks too many of the true top k, all those that it has are leaders.
"""

from typing import NamedTuple

import numpy as np

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray
from tcpr_plugins.selection.student_order import StudentOrder


class Hits(NamedTuple):
    """The leaders beyond the head, with their places from 1 in the sample and in the student's order."""

    rows: IntArray
    scores: FloatArray
    turns: IntArray
    depths: IntArray

    def take(self, which: IntArray | BoolArray) -> "Hits":
        return Hits(self.rows[which], self.scores[which], self.turns[which], self.depths[which])


class Leaders:
    """The best `count` rows scored, by the teacher's score and then in the student's order.

    There may be millions, so only their scores are kept, which tell the leaders from the rest but for a tie
    with the lowest. A row that drops out never returns, since the others only get better.
    """

    def __init__(self, order: StudentOrder, count: int) -> None:
        none = np.empty(0, np.int64)
        self.hits = Hits(none, np.empty(0), none, none)
        self._order, self._count = order, count
        self._scores, self._lowest = np.empty(0), -np.inf if count else np.inf
        self._head_scores, self._depth = np.empty(order.size), 0
        self._in_head = np.zeros(order.size, np.bool_)

    def add_head(self, rows: IntArray, scores: FloatArray, is_new: BoolArray) -> None:
        """Take in the student's next rows. Those that are not new were in the sample."""
        self._head_scores[self._depth : self._depth + rows.size] = scores
        self._depth += rows.size
        self._in_head[rows[scores >= self._lowest]] = True  # No other can be a hit.
        self._admit(scores[is_new])
        self.hits = self.hits.take(~self._in_head[self.hits.rows])
        self.hits = self.hits.take(self._still_lead(self.hits.rows, self.hits.scores))

    def add_sample(self, rows: IntArray, scores: FloatArray, turns: IntArray) -> None:
        """Take in sampled rows that lie beyond the head."""
        self._admit(scores)
        rows, scores = np.append(self.hits.rows, rows), np.append(self.hits.scores, scores)
        leading = np.flatnonzero(self._still_lead(rows, scores))
        rows, turns = rows[leading], np.append(self.hits.turns, turns)[leading]
        hits = Hits(rows, scores[leading], turns, self._order.rough_depths(rows))
        deepest_first = np.argsort(-hits.depths)  # Every step sorts them so, and then has little to do.
        self.hits = hits.take(deepest_first)

    @property
    def head_scores(self) -> FloatArray:
        """The teacher's scores for the head, in the student's order."""
        return self._head_scores[: self._depth]

    def in_head(self) -> BoolArray:
        """Tell which of the head's rows are leaders, in the student's order."""
        scores = self.head_scores
        is_leader = scores > self._lowest
        is_leader[np.flatnonzero(scores == self._lowest)[: self._room_for_ties()]] = True
        return is_leader

    def _admit(self, scores: FloatArray) -> None:
        better = scores[scores > self._lowest]
        if better.size:
            self._scores = np.append(self._scores, better)
            if (surplus := self._scores.size - self._count) >= 0:
                self._scores.partition(surplus)
                self._scores, self._lowest = self._scores[surplus:], self._scores[surplus]

    def _still_lead(self, rows: IntArray, scores: FloatArray) -> BoolArray:
        """Tell the leaders among some rows beyond the head, which must include all that are."""
        leads, tied = scores > self._lowest, np.flatnonzero(scores == self._lowest)
        if tied.size:
            # The student prefers every row of the head to these.
            room = self._room_for_ties() - np.count_nonzero(self.head_scores == self._lowest)
            leads[tied[self._order.preferred(rows[tied], int(room))]] = True
        return leads

    def _room_for_ties(self) -> int:
        return int(np.count_nonzero(self._scores == self._lowest))


class Matches(Leaders):
    """The leaders of a search for every row that scores `at_least` or more: all `found` of them so far."""

    def __init__(self, order: StudentOrder, at_least: float) -> None:
        super().__init__(order, 0)
        self.found, self._lowest = 0, at_least

    def in_head(self) -> BoolArray:
        return self.head_scores >= self._lowest

    def _admit(self, scores: FloatArray) -> None:
        self.found += int(np.count_nonzero(scores >= self._lowest))

    def _still_lead(self, rows: IntArray, scores: FloatArray) -> BoolArray:
        return scores >= self._lowest
