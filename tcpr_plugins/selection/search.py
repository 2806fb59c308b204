"""Score the head of the student's list and a random sample, until the rule of docs/top-k.md says stop."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.core.recall import Look
from tcpr_plugins.selection.next_step import Extent, Hits, deeper, is_still_rich, next_step
from tcpr_plugins.selection.student_order import StudentOrder
from tcpr_plugins.teacher.draw import shuffled_rows

#: Gives the teacher's scores for some positions.
Buy = Callable[[IntArray], FloatArray]


class Scored(NamedTuple):
    """Some positions in the pool, and the teacher's scores for them."""

    rows: IntArray
    scores: FloatArray

    def take(self, places: IntArray) -> "Scored":
        return Scored(self.rows[places], self.scores[places])

    def joined(self, other: "Scored") -> "Scored":
        return Scored(np.append(self.rows, other.rows), np.append(self.scores, other.scores))


NOTHING = Scored(np.empty(0, np.int64), np.empty(0))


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
        self.calls, self.latest = cached.rows.size, NOTHING
        self._order, self._k, self._misses, self._looks, self._seed = order, k, misses, looks, seed
        self._first_goal = Extent(k, min(look.sampled for look in looks))
        self._cached, self._best, self._leaders = cached, NOTHING, NOTHING.rows
        self._is_used, self._in_head, self._is_cached = np.zeros((3, order.size), np.bool_)
        self._is_cached[cached.rows] = True
        self._turns = np.zeros(order.size, np.int64)  # A sampled row's place in the sample, from 1.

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
            hits = self._hits()
            places = Hits(self._turns[hits], self._order.rough_depths(hits))
            return next_step(places, self._looks, now, size, self._k)
        # A lucky sample may certify an answer that the head itself casts doubt on. Going on is cheap.
        is_leader = np.zeros(size, np.bool_)
        is_leader[self._leaders] = True
        is_rich = is_still_rich(is_leader[self._order.first(self.depth)], self._misses)
        return deeper(now, size) if is_rich else None

    def is_certified(self) -> bool:
        """Apply the stopping rule."""
        turns = self._turns[self._hits()]
        return self._has_enough() or any(
            look.sampled <= self.sampled and np.count_nonzero(turns <= look.sampled) <= look.hits
            for look in self._looks
        )

    def answer(self) -> Scored:
        """Return the best k rows that have a score, best first."""
        unused = self._cached.take(np.flatnonzero(~self._is_used[self._cached.rows]))
        best = self._top(self._best.joined(unused), self._k)
        best = best.take(self._order.argsort(best.rows))
        return best.take(np.argsort(-best.scores, kind="stable"))

    def extend(self, goal: Extent, buy: Buy, budget: int) -> None:
        """Score the head and the sample up to `goal`, as far as the budget goes."""
        if goal.depth > self.depth:
            rows = self._covered(self._order.first(goal.depth)[self.depth :], budget)
            self._score(rows, buy)
            self._in_head[rows] = True
            self.depth += rows.size
        if goal.sampled > self.sampled:
            rows = self._covered(self._sample(goal.sampled)[self.sampled :], budget)
            self._score(rows, buy)
            self._turns[rows] = self.sampled + 1 + np.arange(rows.size)
            self.sampled += rows.size

    def _has_enough(self) -> bool:
        """Tell whether so few rows lack a score that nothing is left to chance."""
        return self.calls >= max(self._k, self._order.size - self._misses)

    def _hits(self) -> IntArray:
        return self._leaders[~self._in_head[self._leaders]]

    def _sample(self, count: int) -> IntArray:
        """Return the start of an audit's order, without the student's first k rows."""
        drawn = shuffled_rows(self._order.size, count + self._k, self._seed)
        is_other = np.ones(self._order.size, np.bool_)
        is_other[self._order.first(self._k)] = False
        return drawn[is_other[drawn]][:count]

    def _covered(self, rows: IntArray, budget: int) -> IntArray:
        """Return `rows` up to the first that is beyond the budget and would have to be paid for."""
        if self.used + rows.size <= budget:
            return rows
        is_new = ~self._is_used[rows]
        is_barred = is_new & ~self._is_cached[rows] & (self.used + np.cumsum(is_new) > budget)
        return rows[: is_barred.argmax()] if is_barred.any() else rows

    def _score(self, rows: IntArray, buy: Buy) -> None:
        if (new := rows[~self._is_used[rows]]).size == 0:
            return
        self.latest = Scored(new, buy(new))
        self._is_used[new] = True
        self.used += new.size
        self.calls += int(np.count_nonzero(~self._is_cached[new]))
        self._best = self._top(self._best.joined(self.latest), self._k)
        # If the answer lacks too many of the true top k, all those that it has are among these.
        self._leaders = self._top(self._best, self._k - self._misses - 1).rows

    def _top(self, scored: Scored, count: int) -> Scored:
        """Return the best `count` rows in any order: by the teacher's score, then in the student's order."""
        if count == 0:
            return NOTHING
        lowest = np.partition(scored.scores, -count)[-count]
        above, tied = np.flatnonzero(scored.scores > lowest), np.flatnonzero(scored.scores == lowest)
        preferred = tied[self._order.argsort(scored.rows[tied])[: count - above.size]]
        return scored.take(np.append(above, preferred))
