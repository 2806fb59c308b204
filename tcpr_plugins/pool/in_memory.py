"""One pool held in memory, from scores to intervals."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray, chunks
from tcpr_plugins.core.ranks import Cuts, blocks_around, sorted_mid_ranks
from tcpr_plugins.core.scores import ConformityScore, Items, Pool, SortedPool, looks_up_scores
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
        n, m, chooses = cal_scores.size, test_scores.size, options.bands == "auto"
        options = pool_options(options, n, m)
        pool, order = sorted_pool(cal_scores, test_scores)
        predicted = unsorted(sorted_mid_ranks(pool.ascending, pool.ascending), order)
        test, blocks = Items(test_scores, predicted[n:]), blocks_around(pool.ascending, predicted[:n])
        sample = Sample.locate(cal_scores, labels, blocks, m, options, number)
        counts = band_counts(test.predicted_ranks, pool.size, options)
        thresholds = sample.thresholds(score, pool, counts, options)

        if looks_up_scores(score):
            lower, upper = intervals_in_order(score, thresholds, pool, options)
            del pool  # Room for the copies below.
            lower, upper = unsorted(lower, order)[n:], unsorted(upper, order)[n:]
        else:
            del order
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


def sorted_pool(cal_scores: FloatArray, test_scores: FloatArray) -> tuple[SortedPool, IntArray]:
    """Sort a pool's scores. Also return the items in that order, numbering the calibration items first."""
    ascending, order = sort_with_order(np.concatenate([cal_scores, test_scores]), stable=False)
    return SortedPool(ascending), order


def chunked_intervals(
    score: ConformityScore, thresholds: FloatArray, items: Items, pool: Pool, options: Options
) -> tuple[IntArray, IntArray]:
    """Do what `band_intervals` does, a piece at a time."""
    lower, upper = np.empty(items.scores.size, np.int64), np.empty(items.scores.size, np.int64)
    for chunk in chunks(lower.size):
        piece = Items(items.scores[chunk], items.predicted_ranks[chunk])
        lower[chunk], upper[chunk] = band_intervals(score, thresholds, piece, pool, options)
    return lower, upper


def intervals_in_order(
    score: ConformityScore, thresholds: FloatArray, pool: SortedPool, options: Options
) -> tuple[IntArray, IntArray]:
    """Give every item of the pool its interval, from the lowest model score to the highest."""
    items = Items(pool.ascending, sorted_mid_ranks(pool.ascending, pool.ascending))
    return chunked_intervals(score, thresholds, items, pool, options)
