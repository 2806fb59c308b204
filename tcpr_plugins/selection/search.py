"""Score the head of the student's list and a random sample, until the rule of docs/top-k.md says stop."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray
from tcpr_plugins.core.sorting import descending_within
from tcpr_plugins.core.top_k.recall import Look
from tcpr_plugins.selection.leaders import Leaders
from tcpr_plugins.selection.next_step import Extent, deeper, is_still_rich, next_step
from tcpr_plugins.selection.student_order import StudentOrder
from tcpr_plugins.teacher.sampling import shuffled_rows

#: Gives the teacher's scores for some positions.
Buy = Callable[[IntArray], FloatArray]


class Scored(NamedTuple):
    """Some positions in the pool, and the teacher's scores for them."""

    rows: IntArray
    scores: FloatArray


class Search:
    """What the teacher has scored, and whether that is enough.

    Its steps depend on the scores alone: not on the budget, the batches or the cache. So a rerun retraces
    them, and goes on from where the last run stopped. Cached rows that it never asks for join the answer.

    Attributes:
        depth: The student's first `depth` rows are scored.
        sampled: So are the first `sampled` rows of the sample.
        used: The number of distinct rows among those, which is what a budget limits.
        calls: The number of distinct rows with a score, the cached ones included.
        latest: The rows of the last step.
    """

    def __init__(
        self, order: StudentOrder, k: int, misses: int, looks: Sequence[Look], seed: int, cached: Scored
    ) -> None:
        self.depth = self.sampled = self.used = 0
        self.calls, self.latest = cached.rows.size, Scored(np.empty(0, np.int64), np.empty(0))
        self._order, self._k, self._misses, self._looks, self._seed = order, k, misses, looks, seed
        self._first_goal = Extent(k, min(look.sampled for look in looks))
        self._leaders, self._scores = Leaders(order, k - misses - 1), np.empty(order.size)
        self._is_used, self._is_cached, self._in_first_k = np.zeros((3, order.size), np.bool_)
        self._scores[cached.rows], self._is_cached[cached.rows] = cached.scores, True
        self._in_first_k[order.first(k)] = True

    def can_start(self, budget: int) -> bool:
        """Tell whether the budget and the cache cover what every search needs."""
        rows = np.append(self._order.first(self._k), self._sample(self._first_goal.sampled))
        return self._has_enough() or self._covered(rows, budget).size == rows.size

    def start(self, buy: Buy) -> None:
        """Score what every search needs: the student's first k rows, and the first look's sample."""
        if not self._has_enough():
            self.extend(self._first_goal, buy, self._order.size)

    def finish(self, buy: Buy, budget: int) -> None:
        """Go on until there is no reason to, or the budget does not cover the next row."""
        while goal := self.next_goal():
            self.extend(goal, buy, budget)
            if (self.depth, self.sampled) != goal:
                return

    def next_goal(self) -> Extent | None:
        """Return how far to score next, or None to stop."""
        now, size = Extent(self.depth, self.sampled), self._order.size
        if self._has_enough():
            return None
        if not self.is_certified():
            return next_step(self._leaders.hits, self._looks, now, size, self._k)
        # A lucky sample may certify an answer that the head itself casts doubt on. Going on is cheap.
        return deeper(now, size) if is_still_rich(self._leaders.in_head(), self._misses) else None

    def is_certified(self) -> bool:
        """Apply the stopping rule."""
        turns = self._leaders.hits.turns
        return self._has_enough() or any(
            look.sampled <= self.sampled and np.count_nonzero(turns <= look.sampled) <= look.hits
            for look in self._looks
        )

    def answer(self) -> Scored:
        """Return the best k rows that have a score, best first."""
        rows = np.flatnonzero(self._is_used | self._is_cached)
        scores = self._scores[rows]
        lowest = np.partition(scores, -self._k)[-self._k]
        above, tied = rows[scores > lowest], rows[scores == lowest]
        best = np.sort(np.append(above, tied[self._order.preferred(tied, self._k - above.size)]))
        best = best[descending_within(self._scores[best], self._order.argsort(best))]
        return Scored(best, self._scores[best])

    def extend(self, goal: Extent, buy: Buy, budget: int) -> None:
        """Score the head and the sample up to `goal`, as far as the budget goes."""
        if goal.depth > self.depth:
            rows = self._covered(self._order.first(goal.depth)[self.depth :], budget)
            is_new = self._score(rows, buy)
            self._leaders.add_head(rows, self._scores[rows], is_new)
            self.depth += rows.size
        if goal.sampled > self.sampled:
            rows = self._covered(self._sample(goal.sampled)[self.sampled :], budget)
            if (new := np.flatnonzero(self._score(rows, buy))).size:
                self._leaders.add_sample(*self.latest, self.sampled + 1 + new)
            self.sampled += rows.size

    def _has_enough(self) -> bool:
        """Tell whether so few rows lack a score that nothing is left to chance."""
        return self.calls >= max(self._k, self._order.size - self._misses)

    def _sample(self, count: int) -> IntArray:
        """Return the start of an audit's order, without the student's first k rows."""
        size = self._order.size
        likely_enough = 2 * count * size // max(size - self._k, 1)
        for length in (min(likely_enough, count + self._k), count + self._k):
            drawn = shuffled_rows(size, length, self._seed)
            if (others := drawn[~self._in_first_k[drawn]]).size >= count:
                break
        return others[:count]

    def _covered(self, rows: IntArray, budget: int) -> IntArray:
        """Return `rows` up to the first that is beyond the budget and would have to be paid for."""
        if self.used + rows.size <= budget:
            return rows
        is_new = ~self._is_used[rows]
        is_barred = is_new & ~self._is_cached[rows] & (self.used + np.cumsum(is_new) > budget)
        return rows[: is_barred.argmax()] if is_barred.any() else rows

    def _score(self, rows: IntArray, buy: Buy) -> BoolArray:
        """Get the scores of the rows that have not been used yet, and tell which those were."""
        is_new = ~self._is_used[rows]
        if (new := rows[is_new]).size:
            self.latest = Scored(new, buy(new))
            self._scores[new], self._is_used[new] = self.latest.scores, True
            self.used += new.size
            self.calls += new.size - int(np.count_nonzero(self._is_cached[new]))
        return is_new
