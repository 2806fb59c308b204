"""What a search is for: the best k rows, or every row that reaches a score."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.core.sorting import descending_within
from tcpr_plugins.core.top_k.recall import Look, allowed_misses, looks, match_looks, provable_misses
from tcpr_plugins.selection.leaders import Leaders, Matches
from tcpr_plugins.selection.next_step import (
    Caution,
    Extent,
    deeper,
    is_still_rich,
    next_step,
    recent_share,
    towards,
)
from tcpr_plugins.selection.student_order import StudentOrder

_LAST_ROWS = 16
_THINNING_MARGIN = 8


class Levels(NamedTuple):
    """What is promised, and the number of students among whom the risk is shared."""

    recall: float
    confidence: float
    students: int = 1


class Goal(ABC):
    """Which rows lead, when they are enough, and where to look next.

    Attributes:
        order: The student's list.
        leaders: The search tells it every score of the head and the sample.
        first: The head is at least this deep, and the sample leaves those rows out.
        opening: What any search for this goal must score.
    """

    order: StudentOrder
    leaders: Leaders
    first = 0
    opening = Extent(0, 0)

    @property
    @abstractmethod
    def misses(self) -> int:
        """A number of wanted rows that the answer can lack and still keep its promise."""

    @property
    @abstractmethod
    def least_sample(self) -> int:
        """The size of the first look, as things stand."""

    @abstractmethod
    def next_step(self, now: Extent) -> Extent | None:
        """Return how far to score next, or None to stop."""

    def is_certified(self, now: Extent) -> bool:
        """Apply the stopping rule."""
        turns = self.leaders.hits.turns
        reached = self._looks_within(now.sampled)
        return any(np.count_nonzero(turns <= look.sampled) <= look.hits for look in reached)

    def answer(self, rows: IntArray, scores: FloatArray) -> IntArray:
        """Return the indexes of the wanted ones among these rising rows, best first."""
        wanted = self._wanted(rows, scores)
        return wanted[descending_within(scores[wanted], self.order.argsort(rows[wanted]))]

    @abstractmethod
    def _looks_within(self, sampled: int) -> Iterable[Look]:
        """Return the looks that a sample of this size has reached."""

    @abstractmethod
    def _wanted(self, rows: IntArray, scores: FloatArray) -> IntArray:
        """Return those indexes in rising order."""


class BestRows(Goal):
    """The top k, of a teacher whose scores never exceed `max_score` if that is given."""

    # A rerun on a stored cache pays nothing only if it takes the same steps, so these must not change.
    _CAUTION = Caution(slim_chance=0.2, unseen=0)

    def __init__(self, order: StudentOrder, k: int, levels: Levels, max_score: float | None = None) -> None:
        self.order, self.first, self._max_score = order, k, max_score
        self._misses, self._looks = allowed_misses(k, levels.recall), looks(order.size, k, *levels)
        self.leaders = Leaders(order, k - self._misses - 1)
        self.opening = Extent(k, self.least_sample if max_score is None else 0)

    @property
    def misses(self) -> int:
        return self._misses

    @property
    def least_sample(self) -> int:
        return min(look.sampled for look in self._looks)

    @property
    def certain(self) -> int:
        """How many of the head's rows are in the top k for certain, since they have the highest score."""
        if self._max_score is None:
            return 0
        return min(self.first, int(np.count_nonzero(self.leaders.head_scores == self._max_score)))

    def is_certified(self, now: Extent) -> bool:
        return self.certain >= self.first - self._misses or super().is_certified(now)

    def next_step(self, now: Extent) -> Extent | None:
        size, k = self.order.size, self.first
        if now.depth < k:
            return Extent(k, 0)
        if now.sampled == 0 and (step := self._walk(now)):
            return step
        if self.certain >= k - self._misses:
            return None
        if now.sampled < self.least_sample:
            return Extent(now.depth, self.least_sample)
        if not self.is_certified(now):
            return next_step(self.leaders.hits, self._looks, now, size, k, self._CAUTION)
        # A lucky sample may certify an answer that the head itself casts doubt on. Going on is cheap.
        return deeper(now, size) if is_still_rich(self.leaders.in_head(), self._misses) else None

    def _walk(self, now: Extent) -> Extent | None:
        """Go down the list while rows with the highest score come often enough to spare the sample."""
        head, lacking, sample = self.leaders.head_scores, self.first - self.certain, self.least_sample
        if self._max_score is None or lacking == 0:
            return None
        share = recent_share(head, self._max_score, sample)
        if lacking <= self._misses:  # Certified already, but the exact answer may be near.
            goes_on = lacking <= share * min(sample, now.depth / 2)
        else:
            # Rows that thin out may run out, so the walk must then look far cheaper than the sample.
            worth = sample / _THINNING_MARGIN if share < self.certain / now.depth / 2 else sample
            # Where many such rows seem to lie just ahead, a sample would only send the search there.
            goes_on = lacking - self._misses <= share * worth or (
                share > 0 and is_still_rich(head == self._max_score, self._misses)
            )
        return deeper(now, min(self.order.size, now.depth + math.ceil(lacking / share))) if goes_on else None

    def _looks_within(self, sampled: int) -> Iterable[Look]:
        return (look for look in self._looks if look.sampled <= sampled)

    def _wanted(self, rows: IntArray, scores: FloatArray) -> IntArray:
        lowest = np.partition(scores, -self.first)[-self.first]
        above, tied = np.flatnonzero(scores > lowest), np.flatnonzero(scores == lowest)
        return np.sort(np.append(above, tied[self.order.preferred(rows[tied], self.first - above.size)]))


class MatchingRows(Goal):
    """Every row that scores `at_least` or more."""

    leaders: Matches
    _CAUTION = Caution(slim_chance=0.01, unseen=0.15)

    def __init__(self, order: StudentOrder, at_least: float, levels: Levels) -> None:
        self.order, self.leaders = order, Matches(order, at_least)
        self._at_least, self._levels = at_least, levels

    @property
    def misses(self) -> int:
        return provable_misses(self.leaders.found, self._levels.recall)

    @property
    def least_sample(self) -> int:
        return next(match_looks(self.order.size, self.leaders.found, *self._levels)).sampled

    def next_step(self, now: Extent) -> Extent | None:
        size, found, sample = self.order.size, self.leaders.found, self.least_sample
        # While most calls return a match, stopping saves little, even if a lucky sample would allow it.
        if now.depth == 0 or np.mean(self.leaders.head_scores[-_LAST_ROWS:] >= self._at_least) > 0.5:
            return deeper(now, size)
        if self.is_certified(now):
            return None
        if now.sampled < sample:
            # A row of the head costs a call unless the sample would have drawn it. Each match takes about
            # one part in `found` off the sample.
            drawn, share = sample / size, recent_share(self.leaders.head_scores, self._at_least, sample)
            if share * (size - now.depth) * drawn / (found + 1) > 1 - drawn:
                return deeper(now, size)
            if now.sampled == 0:
                return towards(now, sample)
        planned = list(match_looks(size, found, *self._levels))
        step = next_step(self.leaders.hits, planned, now, size, 0, self._CAUTION)
        return step if step.depth > now.depth else towards(now, step.sampled)

    def _looks_within(self, sampled: int) -> Iterable[Look]:
        planned = match_looks(self.order.size, self.leaders.found, *self._levels)
        return takewhile(lambda look: look.sampled <= sampled, planned)

    def _wanted(self, rows: IntArray, scores: FloatArray) -> IntArray:
        return np.flatnonzero(scores >= self._at_least)
