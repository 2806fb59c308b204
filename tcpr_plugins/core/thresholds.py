"""The least threshold that leaves few enough calibration items outside, wherever they may truly rank."""

import sys
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.jit import kernel
from tcpr_plugins.core.scores import ConformityScore, Items, Pool


class Screen(NamedTuple):
    """Bounds for one calibration item at a time, and the most misses allowed to those that keep to them."""

    lower: IntArray
    upper: IntArray
    misses: int


@dataclass(frozen=True, eq=False)
class ThresholdSearch:
    """Some calibration items, an envelope and a score.

    Attributes:
        score: The conformity score.
        pool: The pool that the items are in.
        items: The items that count, in any order; sorted by model score is fastest.
        places: Each item's place, from 0, in the true order of all the calibration items.
        lower: The envelope's tight lower bounds, for all the calibration items.
        upper: Its upper bounds.
        screens: Made for the k that will be asked for. A threshold that passes them all will do too.
    """

    score: ConformityScore
    pool: Pool
    items: Items
    places: IntArray
    lower: IntArray
    upper: IntArray
    screens: tuple[Screen, ...] = ()

    def threshold(self, k: int, method: str) -> float:
        """Return the threshold of `method`, for a k no larger than the number of items."""
        threshold = self._proxy_threshold(k)
        if method == "adaptive":
            threshold = self._worst_path_threshold(k, threshold)
        self._check_contract(threshold, k)
        return threshold

    def _suffices(self, first: IntArray, last: IntArray, k: int) -> bool:
        """Tell whether the worst path in the envelope puts few enough items outside these intervals."""
        starts, stops = self.lower.copy(), self.upper.copy()  # Items that do not count are never missed.
        starts[self.places], stops[self.places] = first, last
        if self.screens and all(self._passes(screen, starts, stops) for screen in self.screens):
            return True
        return worst_path_misses(self.lower, self.upper, starts, stops) <= self.places.size - k

    def _passes(self, screen: Screen, starts: IntArray, stops: IntArray) -> bool:
        """A miss that the item's own bound rules out is not counted: the plan has paid for those."""
        starts = np.where(screen.lower < starts, starts, self.lower)
        stops = np.where(screen.upper > stops, stops, self.upper)
        return worst_path_misses(self.lower, self.upper, starts, stops) <= screen.misses

    def _check_contract(self, threshold: float, k: int) -> None:
        """Catch the ways in which a plugin's score most easily voids the guarantee."""
        first, last = self.score.interval(threshold, self.items, self.pool)
        some = np.linspace(0, self.places.size - 1, 3).astype(np.int64)
        apart = self.score.interval(threshold, Items(*(column[some] for column in self.items)), self.pool)
        if not np.array_equal(apart, (first[some], last[some])):
            fault = "An item's score must not depend on the other items in the call"
        elif not self._suffices(first, last, k):
            fault = "It must never fall as the rank moves away from the predicted one, and match its interval"
        else:
            return
        raise InputError(f"score: {type(self.score).__name__} breaks the contract of a score. {fault}.")

    def _at(self, ranks: IntArray) -> FloatArray:
        scores = np.asarray(self.score(ranks, self.items, self.pool), np.float64)
        if scores.shape != ranks.shape or np.isnan(scores).any():
            raise InputError(f"score: {type(self.score).__name__} must return one number for each item.")
        return scores

    def _proxy_threshold(self, k: int) -> float:
        """The paper's rule: each item at its own worst end of the envelope."""
        proxies = np.maximum(self._at(self.lower[self.places]), self._at(self.upper[self.places]))
        return float(np.partition(proxies, k - 1)[k - 1])

    def _worst_path_threshold(self, k: int, enough: float) -> float:
        """Bisect for the least threshold that suffices, snapping to values the score takes."""
        predicted = self.items.predicted_ranks
        floor = min(self._at(rounding(predicted).astype(np.int64)).min() for rounding in (np.floor, np.ceil))
        least = max(float(floor), -sys.float_info.max)
        while least < enough:
            trial = min(least / 2 + enough / 2, sys.float_info.max)
            if not least <= trial < enough:
                trial = least
            first, last = self.score.interval(trial, self.items, self.pool)
            if self._suffices(first, last, k):
                edges = np.concatenate([self._at(first), self._at(last)])
                enough = float(edges.max(where=edges <= trial, initial=least))
            else:
                before, after = np.maximum(first - 1, 1), np.minimum(last + 1, self.pool.size)
                edges = np.concatenate([self._at(before), self._at(after)])
                least = float(edges.min(where=edges > trial, initial=enough))
        return enough


@kernel
def worst_path_misses(lower: IntArray, upper: IntArray, first: IntArray, last: IntArray) -> int:
    """Return the most r with S_r outside first..last, over the increasing paths S within tight bounds.

    Write u = S_r - r, which never falls. The most misses so far on paths that end at or below u is a
    staircase: `base`, plus one for each entry of the sorted `steps[head:tail]` that is at most u.
    """
    steps = np.empty(lower.size, np.int64)
    base = head = tail = 0
    for r in range(lower.size):
        low, high, start, stop = lower[r] - r, upper[r] - r, first[r] - r, last[r] - r
        while head < tail and steps[head] <= low:
            base, head = base + 1, head + 1
        if stop < low or start > high:
            base += 1
            continue
        # Every u gains a miss, except that from `start` to `stop` the first step is put off.
        gap = tail
        if start > low:
            base += 1
            gap = head + np.searchsorted(steps[head:tail], start)
            if gap == tail or steps[gap] > stop:
                continue
        elif stop < high:
            tail += 1
        else:
            continue
        if stop >= high:
            tail -= 1
            for i in range(gap, tail):
                steps[np.uint64(i)] = steps[np.uint64(i + 1)]
        elif start > low:
            end = gap + np.searchsorted(steps[gap:tail], stop + 1) - 1
            for i in range(gap, end):
                steps[np.uint64(i)] = steps[np.uint64(i + 1)]
            steps[end] = stop + 1
        else:
            end = head + np.searchsorted(steps[head:gap], stop + 1)
            for i in range(gap, end, -1):
                steps[np.uint64(i)] = steps[np.uint64(i - 1)]
            steps[end] = stop + 1
    return base + tail - head
