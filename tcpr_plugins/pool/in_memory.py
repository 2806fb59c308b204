"""One pool held in memory, from scores to intervals."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.core.ranks import Cuts, sorted_mid_ranks, tie_blocks
from tcpr_plugins.core.scores import ConformityScore, Items, SortedPool
from tcpr_plugins.options import Options, band_cuts
from tcpr_plugins.pool.bands import band_counts, band_intervals, pool_options, with_cuts
from tcpr_plugins.pool.calibration_set import Sample

_CHUNK = 2**16  # Test items go through the score in pieces that stay in the processor's cache.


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
        order = np.argsort(test_scores)
        ascending = test_scores[order]
        pool = _merge(ascending, cal_scores)
        predicted = sorted_mid_ranks(pool.ascending, ascending)
        sample = Sample.locate(cal_scores, labels, tie_blocks(pool.ascending, cal_scores), m, options, number)
        thresholds = sample.thresholds(score, pool, band_counts(predicted, pool.size, options), options)

        # Work in sorted order, where look-ups in the pool are close together, then put the rows back.
        ranks, lower, upper = np.empty(m), np.empty(m, np.int64), np.empty(m, np.int64)
        for start in range(0, m, _CHUNK):
            chunk = slice(start, start + _CHUNK)
            rows, items = order[chunk], Items(ascending[chunk], predicted[chunk])
            ranks[rows] = items.predicted_ranks
            lower[rows], upper[rows] = band_intervals(score, thresholds, items, pool, options)
        auto_cuts = band_cuts(options) if chooses else ()
        return cls(number, sample, thresholds, Items(test_scores, ranks), lower, upper, auto_cuts)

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


def _merge(ascending: FloatArray, scores: FloatArray) -> SortedPool:
    extra = np.sort(scores)
    return SortedPool(np.insert(ascending, np.searchsorted(ascending, extra), extra))
