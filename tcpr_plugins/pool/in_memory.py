"""One pool held in memory, from scores to intervals."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray, chunks
from tcpr_plugins.core.ranks import Cuts, sorted_mid_ranks, tie_blocks
from tcpr_plugins.core.scores import ConformityScore, Items, RankScore, SortedPool
from tcpr_plugins.core.sorting import sort_with_order, unsorted
from tcpr_plugins.options import Options, band_cuts
from tcpr_plugins.pool.bands import band_counts, band_intervals, pool_options, with_cuts
from tcpr_plugins.pool.calibration_set import Sample


@dataclass(frozen=True, eq=False)
class SolvedPool:
    """A pool's sample, thresholds and test items.

    Attributes:
        number: The pool's place among the queries of the call, which selects its random streams.
        sample: The calibration items.
        thresholds: One for each band.
        test: The test items, in the order of their input rows.
        lower: The best rank in each test item's interval.
        upper: The worst.
        auto_cuts: The cuts that bands="auto" chose, if that was asked for.
    """

    number: int
    sample: Sample
    thresholds: FloatArray
    test: Items
    lower: IntArray
    upper: IntArray
    auto_cuts: Cuts = ()

    @classmethod
    def solve(
        cls,
        cal_scores: FloatArray,
        labels: FloatArray,
        test_scores: FloatArray,
        score: ConformityScore,
        options: Options,
        number: int = 0,
    ) -> Self:
        """Calibrate on one pool and give each of its test items an interval."""
        m, chooses = test_scores.size, options.bands == "auto"
        options = pool_options(options, cal_scores.size, m)
        ascending, order = sort_with_order(test_scores)
        pool = _merge(ascending, cal_scores)
        predicted = sorted_mid_ranks(pool.ascending, ascending)
        sample = Sample.locate(cal_scores, labels, tie_blocks(pool.ascending, cal_scores), m, options, number)
        thresholds = sample.thresholds(score, pool, band_counts(predicted, pool.size, options), options)

        if looks_up_scores(score):
            lower, upper = chunked_intervals(score, thresholds, Items(ascending, predicted), pool, options)
            del ascending, pool  # Room for the copies below.
            lower, upper = unsorted(lower, order), unsorted(upper, order)
            test = Items(test_scores, unsorted(predicted, order))
        else:
            test = Items(test_scores, unsorted(predicted, order))
            del ascending, predicted, order
            lower, upper = chunked_intervals(score, thresholds, test, pool, options)
        return cls(number, sample, thresholds, test, lower, upper, band_cuts(options) if chooses else ())

    def own_options(self, options: Options) -> Options:
        """Return the options of the call, with bands="auto" settled as it was for this pool."""
        return with_cuts(options, self.auto_cuts) if options.bands == "auto" else options

    def band_counts(self, options: Options) -> IntArray:
        """Count the test items in each band."""
        return band_counts(self.test.predicted_ranks, self.size, self.own_options(options))

    @property
    def n(self) -> int:
        return self.sample.size

    @property
    def m(self) -> int:
        return self.lower.size

    @property
    def size(self) -> int:
        return self.n + self.m

    def sorted_pool(self) -> SortedPool:
        """Sort the pool's scores again; a result does not keep them."""
        return _merge(np.sort(self.test.scores), self.sample.scores)


def looks_up_scores(score: ConformityScore) -> bool:
    """Tell whether a score may read the pool, which is far faster for items in sorted order."""
    return type(score) is not RankScore


def chunked_intervals(
    score: ConformityScore, thresholds: FloatArray, items: Items, pool: SortedPool, options: Options
) -> tuple[IntArray, IntArray]:
    """Do what `band_intervals` does, a piece at a time."""
    lower, upper = np.empty(items.scores.size, np.int64), np.empty(items.scores.size, np.int64)
    for chunk in chunks(lower.size):
        piece = Items(items.scores[chunk], items.predicted_ranks[chunk])
        lower[chunk], upper[chunk] = band_intervals(score, thresholds, piece, pool, options)
    return lower, upper


def _merge(ascending: FloatArray, scores: FloatArray) -> SortedPool:
    extra = np.sort(scores)
    places = np.searchsorted(ascending, extra) + np.arange(extra.size)
    is_old = np.ones(ascending.size + extra.size, np.bool_)
    is_old[places] = False
    merged = np.empty(is_old.size)
    merged[places], merged[is_old] = extra, ascending
    return SortedPool(merged)
