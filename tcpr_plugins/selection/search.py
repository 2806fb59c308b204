"""Score the head of the student's list and a random sample, until the rule of docs/top-k.md says stop."""

from collections.abc import Callable, Sequence

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.core.recall import Look
from tcpr_plugins.results.advice import runs_with
from tcpr_plugins.selection.next_step import Extent, Hits, deeper, is_still_rich, next_step
from tcpr_plugins.selection.student_order import StudentOrder
from tcpr_plugins.teacher.draw import shuffled_rows

#: Gives the teacher's scores for some positions.
Buy = Callable[[IntArray], FloatArray]

_ROWS_COMPARED = 1000


class Search:
    """What the teacher has scored, and whether that is enough.

    Its steps depend on the scores alone: not on the budget, the batches or the cache. So a rerun retraces
    them, and goes on from where the last run stopped.

    Attributes:
        depth: The student's first `depth` rows are scored.
        sampled: So are the first `sampled` rows of the sample.
        calls: The number of distinct rows scored.
        rows: The best k of them, best first.
        scores: The teacher's scores for `rows`.
    """

    def __init__(self, order: StudentOrder, k: int, misses: int, looks: Sequence[Look], seed: int) -> None:
        self.depth = self.sampled = self.calls = 0
        self.rows, self.scores = np.empty(0, np.int64), np.empty(0)
        self._order, self._k, self._misses, self._looks, self._seed = order, k, misses, looks, seed
        self._is_scored, self._in_head = np.zeros((2, order.size), np.bool_)
        self._turns = np.zeros(order.size, np.int64)  # A sampled row's place in the sample, from 1.
        self._latest = self.rows, self.scores

    def start(self, buy: Buy) -> None:
        """Score what every search needs: the student's first k rows, and the first look's sample."""
        self.extend(Extent(self._k, min(look.sampled for look in self._looks)), buy, self._order.size)

    def finish(self, buy: Buy, budget: int) -> None:
        """Go on until there is no reason to, or `budget` rows are scored."""
        while self.calls < budget and (goal := self.next_goal()):
            self.extend(goal, buy, budget)

    def next_goal(self) -> Extent | None:
        """Return how far to score next, or None to stop."""
        now, size = Extent(self.depth, self.sampled), self._order.size
        if not self.is_certified():
            return next_step(self._hits(), self._looks, now, size, self._k)
        # A lucky sample may certify an answer that the head itself casts doubt on. Going on is cheap.
        is_leader = np.isin(self._order.first(self.depth), self._leaders())
        has_room = size - self.calls > self._misses
        return deeper(now, size) if has_room and is_still_rich(is_leader, self._misses) else None

    def is_certified(self) -> bool:
        """Apply the stopping rule."""
        if self._order.size - self.calls <= self._misses:
            return True
        turns = self._hits().turns
        return any(
            look.sampled <= self.sampled and np.count_nonzero(turns <= look.sampled) <= look.hits
            for look in self._looks
        )

    def runs_against_student(self) -> bool:
        """Tell whether, after `start`, the sample's scores clearly fall as the student's rise."""
        rows, scores = self._latest
        return runs_with(self._order.rough_depths(rows).astype(np.float64), scores) > 0

    def extend(self, goal: Extent, buy: Buy, budget: int) -> None:
        """Score the head and the sample up to `goal`, as far as the budget goes."""
        if goal.depth > self.depth:
            rows = self._score(self._order.first(goal.depth)[self.depth :], buy, budget)
            self._in_head[rows] = True
            self.depth += rows.size
        if goal.sampled > self.sampled:
            # An audit's order, without the student's first k rows, which are scored in any case.
            drawn = shuffled_rows(self._order.size, goal.sampled + self._k, self._seed)
            drawn = drawn[~np.isin(drawn, self._order.first(self._k))]
            rows = self._score(drawn[self.sampled : goal.sampled], buy, budget)
            self._turns[rows] = self.sampled + 1 + np.arange(rows.size)
            self.sampled += rows.size

    def _score(self, rows: IntArray, buy: Buy, budget: int) -> IntArray:
        """Pay for those of `rows` that lack a score, and return as many of `rows` as the budget covered."""
        is_new = ~self._is_scored[rows]
        covered = np.searchsorted(np.cumsum(is_new), budget - self.calls, side="right")
        if (new := rows[:covered][is_new[:covered]]).size:
            scores = buy(new)
            self._keep_best(new, scores)
            self._latest = new[:_ROWS_COMPARED], scores[:_ROWS_COMPARED]
            self._is_scored[new] = True
            self.calls += new.size
        return rows[:covered]

    def _keep_best(self, rows: IntArray, scores: FloatArray) -> None:
        rows, scores = np.concatenate([self.rows, rows]), np.concatenate([self.scores, scores])
        is_contender = scores >= np.partition(scores, -self._k)[-self._k]
        rows, scores = rows[is_contender], scores[is_contender]
        by_student = self._order.argsort(rows)
        best = by_student[np.argsort(-scores[by_student], kind="stable")[: self._k]]
        self.rows, self.scores = rows[best], scores[best]

    def _leaders(self) -> IntArray:
        """If the answer lacks too many of the true top k, all those that it has are among these."""
        return self.rows[: self._k - self._misses - 1]

    def _hits(self) -> Hits:
        leaders = self._leaders()
        rows = leaders[~self._in_head[leaders]]
        return Hits(self._turns[rows], self._order.rough_depths(rows))
