"""Score the head of the student's list and a random sample, until the goal's rule says stop."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray
from tcpr_plugins.selection.goals import Goal
from tcpr_plugins.selection.next_step import Extent
from tcpr_plugins.teacher.sampling import shuffled_rows

#: Gives the teacher's scores for some positions.
ScoreRows = Callable[[IntArray], FloatArray]

_LONG_STEP = 8  # In a step of this many rounds, idle workers in the last one matter little.
_FEW_ROWS = 64
_LOOK_AHEAD = 64  # Rows to look through for each idle worker, since most may have a score already.


class Scored(NamedTuple):
    """Some positions in the pool, and the teacher's scores for them."""

    rows: IntArray
    scores: FloatArray


class Search:
    """What the teacher has scored, and whether that is enough.

    Its steps depend on the scores alone: not on the budget, the batches, the workers or the cache. So a rerun
    retraces them, and goes on from where the last run stopped. Other rows with a score join the answer.

    Attributes:
        extent: How much of the student's list, and of the sample, is scored.
        used: The number of distinct rows asked for, which is what a budget limits.
        calls: The number of distinct rows with a score, the cached ones included.
    """

    def __init__(self, goal: Goal, seed: int, cached: Scored, budget: int, width: int = 1) -> None:
        """`width` is the number of rows that the teacher works on at once."""
        self.extent, self.used, self.calls = Extent(0, 0), 0, cached.rows.size
        self._goal, self._seed, self._budget, self._width = goal, seed, budget, width
        self._size, self._drawn = goal.order.size, np.empty(0, np.int64)
        self._scores = np.empty(self._size)
        self._is_asked, self._is_counted, self._is_cached, self._is_first = np.zeros(
            (4, self._size), np.bool_
        )
        self._scores[cached.rows], self._is_cached[cached.rows] = cached.scores, True
        self._is_first[goal.order.first(goal.first)] = True

    def can_start(self) -> bool:
        """Tell whether the budget and the cache cover what every search needs."""
        depth, sampled = self._goal.opening
        rows = np.append(self._goal.order.first(depth), self._sample(sampled))
        return self._has_enough() or self._covered(rows).size == rows.size

    def steps(self) -> Iterator[Extent]:
        """Yield each extent to `extend` to, until the search is done or the budget cuts a step short."""
        while not self._has_enough() and (step := self._goal.next_step(self.extent)):
            yield step
            if self.extent != step:
                return

    def extend(self, step: Extent, score_rows: ScoreRows) -> None:
        """Score the head and the sample up to `step`, as far as the budget goes."""
        (depth, sampled), leaders = self.extent, self._goal.leaders
        if step.depth > depth:
            rows, is_new = self._score(self._goal.order.first, depth, step.depth, score_rows)
            leaders.add_head(rows, self._scores[rows], is_new)
            depth += rows.size
        if step.sampled > sampled:
            rows, is_new = self._score(self._sample, sampled, step.sampled, score_rows)
            if (new := np.flatnonzero(is_new)).size:
                leaders.add_sample(rows[new], self._scores[rows[new]], sampled + 1 + new)
            sampled += rows.size
        self.extent = Extent(depth, sampled)

    def is_certified(self) -> bool:
        """Apply the stopping rule."""
        return self._has_enough() or self._goal.is_certified(self.extent)

    def sample(self) -> Scored:
        """Return the random rows so far."""
        rows = self._sample(self.extent.sampled)
        return Scored(rows, self._scores[rows])

    def scored(self) -> Scored:
        """Return every row that has a score, in rising order."""
        rows = np.flatnonzero(self._is_asked | self._is_cached)
        return Scored(rows, self._scores[rows])

    def _has_enough(self) -> bool:
        """Tell whether so few rows lack a score that nothing is left to chance."""
        return self.calls >= max(self._goal.first, self._size - self._goal.misses)

    def _sample(self, count: int) -> IntArray:
        """Return the start of an audit's order, without the rows that every head holds."""
        first = self._goal.first
        count = min(count, self._size - first)
        length = min(2 * count * self._size // max(self._size - first, 1), 2 * count + first)
        while self._drawn.size < count:
            drawn = shuffled_rows(self._size, min(length, self._size), self._seed)
            self._drawn, length = drawn[~self._is_first[drawn]], count + first
        return self._drawn[:count]

    def _covered(self, rows: IntArray) -> IntArray:
        """Return `rows` up to the first that is beyond the budget and would have to be paid for."""
        if self.used + rows.size <= self._budget:
            return rows
        is_new = ~self._is_asked[rows]
        is_barred = is_new & ~self._is_cached[rows] & (self.used + np.cumsum(is_new) > self._budget)
        return rows[: is_barred.argmax()] if is_barred.any() else rows

    def _score(
        self, listing: Callable[[int], IntArray], start: int, stop: int, score_rows: ScoreRows
    ) -> tuple[IntArray, BoolArray]:
        """Score a stretch of the head or sample. Return its rows, and which of them the other lacks."""
        rows = self._covered(listing(stop)[start:])
        if (asked := rows[~self._is_asked[rows]]).size:
            if idle := self._idle_workers(asked.size):
                ahead = listing(stop + _LOOK_AHEAD * idle)[stop:]
                ahead = ahead[~self._is_asked[ahead]][:idle]
                asked = np.append(
                    asked, ahead[self._is_cached[ahead]] if self._is_cached[asked].all() else ahead
                )
            self._scores[asked], self._is_asked[asked] = score_rows(asked), True
            self.used += asked.size
            self.calls += asked.size - int(np.count_nonzero(self._is_cached[asked]))
        is_new = ~self._is_counted[rows]
        self._is_counted[rows] = True
        return rows, is_new

    def _idle_workers(self, needed: int) -> int:
        """Return how many rows to score early, so as to fill the last round of a step of `needed` rows.

        A later step will probably want them. In case none does, they are few beside those used so far, and
        are not taken from a budget that is nearly spent.
        """
        used = self.used + needed
        is_tight = self._size > self._budget < max(used, sum(self._goal.opening)) + 2 * self._width
        if is_tight or needed >= _LONG_STEP * self._width:
            return 0
        return min(-needed % self._width, max(min(used // 4, _FEW_ROWS), used // 16))
