"""The least threshold that leaves few enough calibration items outside, wherever they may truly rank."""

import sys
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.core.scores import ConformityScore, Items, Pool, RankScore
from tcpr_plugins.core.threshold.worst_path import Bounds, least_reach, worst_path_misses


class Screen(NamedTuple):
    """Bounds for one calibration item at a time, and the most misses allowed to those that keep to them."""

    lower: IntArray
    upper: IntArray
    misses: int


@dataclass(frozen=True, eq=False)
class ThresholdSearch:
    """Some calibration items, an envelope and an error measure.

    Attributes:
        score: The error measure.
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
        if method == "adaptive" and type(self.score) is RankScore:  # A subclass may measure otherwise.
            return self._rank_threshold(k)
        threshold = self._proxy_threshold(k)
        if method == "adaptive":
            threshold = self._worst_path_threshold(k, threshold)
        self._check_contract(threshold, k)
        return threshold

    def _by_place(self, first: IntArray, last: IntArray) -> Bounds:
        """Put intervals in true order. Items that do not count get ones that are never missed."""
        starts, stops = self.lower.copy(), self.upper.copy()
        starts[self.places], stops[self.places] = first, last
        return starts, stops

    def _suffices(self, intervals: Bounds, k: int) -> bool:
        """Tell whether the worst path puts few enough items outside these intervals."""
        envelope, allowed = (self.lower, self.upper), self.places.size - k
        for lower, upper, misses in self.screens:
            if worst_path_misses(envelope, intervals, (lower, upper)) > misses:
                # The envelope alone counts no fewer, so it can only help if it may count more.
                return misses < allowed and worst_path_misses(envelope, intervals, envelope) <= allowed
        return bool(self.screens) or worst_path_misses(envelope, intervals, envelope) <= allowed

    def _rank_threshold(self, k: int) -> float:
        """Do what `_worst_path_threshold` does, several times faster, on errors that are whole halves."""
        predicted = self.items.predicted_ranks
        floors, ceilings = np.floor(predicted).astype(np.int64), np.ceil(predicted).astype(np.int64)
        envelope, intervals = (self.lower, self.upper), self._by_place(floors, ceilings)
        allowed, whole = self.places.size - k, 0 if self.screens else self.pool.size
        for lower, upper, misses in self.screens:
            whole = least_reach(envelope, intervals, (lower, upper), misses, whole, self.pool.size)
        if not self.screens or any(screen.misses < allowed for screen in self.screens):
            whole = least_reach(envelope, intervals, envelope, allowed, 0, whole)
        # That many ranks beyond a mid-rank between two others is an error of one half more.
        halves = floors < ceilings
        if whole == 0:
            return 0.5 if halves.all() else 0.0
        if np.count_nonzero(halves) and not self._suffices(
            self._by_place(ceilings - whole, floors + whole), k
        ):
            return whole + 0.5
        return float(whole)

    def _check_contract(self, threshold: float, k: int) -> None:
        """Catch the ways in which a plugin's error measure most easily voids the guarantee."""
        first, last = self.score.interval(threshold, self.items, self.pool)
        some = np.linspace(0, self.places.size - 1, 3).astype(np.int64)
        apart = self.score.interval(threshold, Items(*(column[some] for column in self.items)), self.pool)
        if not np.array_equal(apart, (first[some], last[some])):
            fault = "An item's score must not depend on the other items in the call"
        elif not self._suffices(self._by_place(first, last), k):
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
        """Bisect for the least threshold that suffices, snapping to values the error takes."""
        predicted = self.items.predicted_ranks
        floor = min(self._at(rounding(predicted).astype(np.int64)).min() for rounding in (np.floor, np.ceil))
        least = max(float(floor), -sys.float_info.max)
        while least < enough:
            trial = min(least / 2 + enough / 2, sys.float_info.max)
            if not least <= trial < enough:
                trial = least
            first, last = self.score.interval(trial, self.items, self.pool)
            if self._suffices(self._by_place(first, last), k):
                edges = np.concatenate([self._at(first), self._at(last)])
                enough = float(edges.max(where=edges <= trial, initial=least))
            else:
                before, after = np.maximum(first - 1, 1), np.minimum(last + 1, self.pool.size)
                edges = np.concatenate([self._at(before), self._at(after)])
                least = float(edges.min(where=edges > trial, initial=enough))
        return enough
