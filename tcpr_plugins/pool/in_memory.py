"""One pool held in memory, from scores to intervals."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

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


class _RankedPool(NamedTuple):
    """A pool as the model ranks it. `order` is that of `sorted_pool`, and `options` has its bands settled."""

    scores: SortedPool
    order: IntArray
    blocks: tuple[IntArray, IntArray]
    test: Items
    options: Options

    @classmethod
    def of(cls, cal_scores: FloatArray, test_scores: FloatArray, options: Options) -> Self:
        n, (scores, order) = cal_scores.size, sorted_pool(cal_scores, test_scores)
        predicted = unsorted(sorted_mid_ranks(scores.ascending, scores.ascending), order)
        blocks, test = blocks_around(scores.ascending, predicted[:n]), Items(test_scores, predicted[n:])
        return cls(scores, order, blocks, test, pool_options(options, n, test_scores.size))

    def thresholds(self, score: ConformityScore, sample: Sample) -> FloatArray:
        counts = band_counts(self.test.predicted_ranks, self.scores.size, self.options)
        return sample.thresholds(score, self.scores, counts, self.options)


def solve_pools(
    given: Sequence[tuple[FloatArray, FloatArray, FloatArray]], score: ConformityScore, options: Options
) -> tuple[SolvedPool, ...]:
    """Give each test item an interval, from its pool's calibration scores, labels and test scores.

    All the pools take each step before any takes the next. With many small ones that is much faster, since
    one step's code stays in the processor's cache.
    """
    pools = deque(_RankedPool.of(cal, test, options) for cal, _, test in given)
    samples = [
        Sample.locate(cal, labels, pool.blocks, test.size, pool.options, number)
        for number, (pool, (cal, labels, test)) in enumerate(zip(pools, given, strict=True))
    ]
    thresholds = [pool.thresholds(score, sample) for pool, sample in zip(pools, samples, strict=True)]
    solved = []
    for number, (sample, own) in enumerate(zip(samples, thresholds, strict=True)):
        pool = pools.popleft()  # Its sorted scores make room for the intervals.
        auto_cuts = band_cuts(pool.options) if options.bands == "auto" else ()
        bounds = intervals_of(pool.test, score, own, pool.scores, pool.order, pool.options)
        solved.append(SolvedPool(number, sample, own, pool.test, *bounds, auto_cuts))
    return tuple(solved)


def sorted_pool(cal_scores: FloatArray, test_scores: FloatArray) -> tuple[SortedPool, IntArray]:
    """Sort a pool's scores. Also return the items in that order, numbering the calibration items first."""
    ascending, order = sort_with_order(np.concatenate([cal_scores, test_scores]), stable=False)
    return SortedPool(ascending), order


def intervals_of(
    test: Items,
    score: ConformityScore,
    thresholds: FloatArray,
    pool: Pool,
    order: IntArray | None,
    options: Options,
) -> tuple[IntArray, IntArray]:
    """Give each test item its interval. A measure that reads the pool needs both parts of `sorted_pool`."""
    items = test
    if looks_up_scores(score) and isinstance(pool, SortedPool):  # Far faster in order of score.
        items = Items(pool.ascending, sorted_mid_ranks(pool.ascending, pool.ascending))
    lower, upper = np.empty(items.scores.size, np.int64), np.empty(items.scores.size, np.int64)
    for chunk in chunks(lower.size):
        piece = Items(items.scores[chunk], items.predicted_ranks[chunk])
        lower[chunk], upper[chunk] = band_intervals(score, thresholds, piece, pool, options)
    if items is not test and order is not None:
        del items, piece
        lower = unsorted(lower, order)[pool.size - test.scores.size :]  # One at a time, for the memory.
        upper = unsorted(upper, order)[pool.size - test.scores.size :]
    return lower, upper
